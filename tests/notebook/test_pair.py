"""The ratio filter of two waveforms, held against PyCBC's matched filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.filter import matched_filter
from pycbc.noise import frequency_noise_from_psd
from pycbc.psd import aLIGOZeroDetHighPower
from pycbc.types import FrequencySeries
from pycbc.waveform import get_fd_waveform

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering.exact.convolution import SHORTEST_BLOCK, convolve_around
from pycbc_ratiofilter.notebook.pair import ratio_filter

DELTA_F, LENGTH = 1 / 64, 64 * 512 + 1


def waveform(mass1, mass2, approximant="TaylorF2", f_lower=30, **more):
    plus, _ = get_fd_waveform(
        approximant=approximant, mass1=mass1, mass2=mass2, f_lower=f_lower, delta_f=DELTA_F, **more
    )
    plus.resize(LENGTH)
    return plus


@pytest.fixture(scope="module")
def psd():
    return aLIGOZeroDetHighPower(LENGTH, DELTA_F, 10)


@pytest.fixture(scope="module")
def data(psd):
    noise = frequency_noise_from_psd(psd, seed=1)
    return FrequencySeries(noise.numpy(), DELTA_F, epoch=1_000_000_000)


@given(
    st.integers(1, 40) | st.integers(SHORTEST_BLOCK - 100, 3 * SHORTEST_BLOCK),
    st.integers(1, 50),
    st.integers(-90, 90),
    st.integers(1, 2),
)
def test_convolution_is_the_circular_sum(length, tap_count, first_tap, stride):
    values = np.random.default_rng(length).standard_normal(2 * (length + tap_count)).view(complex)
    series, taps = values[:length], values[length:]
    expected = sum(tap * np.roll(series, stride * (first_tap + j)) for j, tap in enumerate(taps))
    np.testing.assert_allclose(
        convolve_around(series, taps, first_tap, stride), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    ("template", "reference", "cutoffs"),
    [
        ((1.4, 1.4), (1.45, 1.4), (30, None)),
        ((1.45, 1.4), (1.4, 1.4), (35.01, 400.3)),
        ((1.4, 1.4), (1.4, 1.4), (None, None)),
        ((3.0, 0.73), (1.4, 1.4), (30, None)),
        ((9.0, 1.4), (8.5, 1.4), (None, None)),
        ((1.4, 1.4, "TaylorF2", 30.01), (1.45, 1.4), (30.01, None)),
        ((20, 15, "IMRPhenomD"), (21, 15, "IMRPhenomD"), (30, 512)),
    ],
    ids=["longer", "shorter", "same", "turning delay", "ends early", "off the grid", "merger"],
)
def test_snr_series_is_pycbcs(template, reference, cutoffs, data, psd):
    template, reference = waveform(*template), waveform(*reference)
    ratio = ratio_filter(template, reference, *cutoffs)
    snr = ratio.apply(matched_filter(reference, data, psd, ratio.f_lower, ratio.f_upper), psd)
    expected = matched_filter(template, data, psd, cutoffs[0] or 30, cutoffs[1])
    assert (snr.start_time, snr.delta_t) == (expected.start_time, expected.delta_t)
    assert np.abs(snr.numpy() - expected.numpy()).max() < 3e-4
    assert ratio.duration < 8


def test_threshold_trades_length_for_accuracy_in_white_noise():
    template, reference = waveform(1.4, 1.4), waveform(1.45, 1.4)
    data = frequency_noise_from_psd(FrequencySeries(np.ones(LENGTH), DELTA_F), seed=2)
    expected = matched_filter(template, data, None, 30)
    lengths, errors = [], []
    for threshold in (1e-1, 1e-3):
        ratio = ratio_filter(template, reference, 30, amplitude_threshold=threshold)
        snr = ratio.apply(matched_filter(reference, data, None, 30))
        lengths.append(ratio.duration)
        errors.append(np.std(snr.numpy() - expected.numpy()))
    assert lengths[0] < lengths[1] / 1.5
    assert errors[0] > 10 * errors[1]


def test_taps_carry_their_delays_as_times():
    reference = waveform(1.4, 1.4)
    earlier = reference * np.exp(2j * np.pi * 2.0 * reference.sample_frequencies.numpy())
    taps = ratio_filter(earlier, reference).taps
    assert taps.sample_times[np.abs(taps.numpy()).argmax()] == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda h: (h.numpy(), h), "template is a ndarray"),
        (lambda h: (h, h[:1001]), "reference has 1001 bins"),
        (lambda h: (h * np.nan, h), "template holds NaN"),
        (lambda h: (h * 0, h), "share no band"),
        (lambda h: (h, h, 20), "Choose cutoffs between 30 and 512 Hz"),
        (lambda h: (h, h, 100, 50), "Choose cutoffs"),
        (lambda h: (h, h, np.nan), "Choose cutoffs"),
        (lambda h: (waveform(9, 1.4), h, 30, 500), "between 30 and 422.8"),
        (lambda h: (h, h, 30, 500, 0), "amplitude_threshold is 0"),
        (lambda h: (waveform(0.8, 0.8), h), "too long for delta_f"),
        (lambda h: (h[:3201], h[:3201]), "no room for the window"),
    ],
)
def test_unusable_waveforms_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        ratio_filter(*arguments(waveform(1.4, 1.4)))


def test_unusable_series_are_refused(data, psd):
    reference = waveform(1.4, 1.4)
    ratio = ratio_filter(waveform(1.41, 1.4), reference)
    snr = matched_filter(reference, data, psd, 30)
    for unusable in (snr.crop(4, 4), abs(snr), snr.numpy()):
        with pytest.raises(InputError, match="whole result of matched_filter"):
            ratio.apply(unusable, psd)
    with pytest.raises(InputError, match="psd is not positive"):
        ratio.apply(snr, aLIGOZeroDetHighPower(LENGTH, DELTA_F, 40))
