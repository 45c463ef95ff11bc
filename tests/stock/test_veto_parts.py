"""What the ratio path takes for granted about stock's sine-Gaussian and bank vetoes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.filter import matched_filter
from pycbc.types import FrequencySeries
from pycbc.vetoes import bank_chisq_from_filters
from pycbc.waveform import FilterBank
from pycbc.waveform.sinegauss import fd_sine_gaussian
from pycbc.waveform.utils import apply_fseries_time_shift
from pycbc_ratiofilter.kernels._native import Kernels
from searches import write_bank

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.kernels import instruction_sets
from pycbc_ratiofilter.kernels.records import Tiles
from pycbc_ratiofilter.stock.bank_veto import LARGEST_OVERLAP, veto_snrs
from pycbc_ratiofilter.stock.full_templates import squared_norm
from pycbc_ratiofilter.stock.sine_gaussian import TileLayout, phase_steps
from pycbc_ratiofilter.vetoes import BankChisqSettings, SharedVetoes, VetoSettings

LENGTH, DELTA_F = 8193, 1 / 16
#: These put the template's end at 100 Hz.
EDGES = np.array([640, 1200, 1400, 8192])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bank")
    return str(write_bank(folder / "bank.hdf", mass1=[5.0, 8.0], mass2=[4.0, 6.0]))


def open_bank(path, approximant="TaylorF2"):
    return FilterBank(
        path, LENGTH, DELTA_F, np.complex64, approximant=approximant, low_frequency_cutoff=40
    )


def layout_of(bank, tiles="20-15"):
    return TileLayout([f"mass1>6:{tiles}"], bank)


def noise():
    values = np.random.default_rng(0).standard_normal(2 * LENGTH, np.float32).view(np.complex64)
    return FrequencySeries(values, delta_f=DELTA_F)


@pytest.mark.parametrize("instruction_set", instruction_sets())
@given(
    quality=st.floats(0.5, 200),
    offset=st.floats(0.01, 300),
    time=st.floats(-16, 16),
    coarser=st.sampled_from([1, 8]),
)
def test_a_tile_is_pycbcs_sine_gaussian_at_pycbcs_time_shift(
    path, instruction_set, quality, offset, time, coarser
):
    (tile,) = layout_of(open_bank(path), f"{quality}-{offset}").tiles(1, 640, EDGES)
    assert tile[:2] == (quality, 100 + offset)
    assert tile[2:] == (round((tile.centre - 50) / DELTA_F), int((tile.centre + 50) / DELTA_F))
    delta_f, band = DELTA_F * coarser, slice(tile.first // coarser, tile.stop // coarser)
    data, psd = FrequencySeries(noise().numpy(), delta_f), np.linspace(1, 9, LENGTH, dtype="f4")
    amplitudes = fd_sine_gaussian(1, quality, tile.centre, 1, 512, delta_f).numpy().real[band]
    shifted = apply_fseries_time_shift(data, -time).numpy()[band]
    expected = abs(amplitudes @ shifted) / np.sqrt(np.sum(amplitudes**2 / psd[band]))
    tiles = Tiles(
        *(np.array([[x]]) for x in (band.start, band.stop, tile.centre / delta_f, quality))
    )
    steps = phase_steps(np.array([time]), delta_f)
    found = Kernels(instruction_set).tile_powers(data.numpy(), psd, tiles, steps)
    assert np.sqrt(found.item()) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize(
    ("tiles", "edges", "cure"),
    [("20-150,20-15", EDGES, "rising offset"), ("20-15", EDGES[::3], "Raise --chisq-bins")],
)
def test_tiles_that_crash_stock_are_refused(path, tiles, edges, cure):
    with pytest.raises(InputError, match=cure):
        layout_of(open_bank(path), tiles).tiles(1, 640, edges)


@pytest.mark.parametrize("approximant", ["SPAtmplt", "TaylorF2", "IMRPhenomD", "TaylorT4"])
def test_epochs_are_each_templates_own(path, approximant):
    bank = open_bank(path, approximant)
    layout = layout_of(bank)
    assert [layout.epoch(row) for row in (0, 1)] == [float(each.epoch) for each in bank]


def test_a_near_copy_of_the_template_adds_two():
    snr = noise()[:1]
    below, above = (
        bank_chisq_from_filters(snr, 1.0, [snr * 9], [1.0], [np.complex128(overlap)], [0])[0]
        for overlap in (LARGEST_OVERLAP, LARGEST_OVERLAP + 1e-9)
    )
    assert below > 100
    assert above == 2


def test_the_bank_veto_holds_each_veto_templates_snr(path):
    settings = VetoSettings(low_frequency_cutoff=40, bank=BankChisqSettings(path, ("TaylorF2",)))
    bank, segment = open_bank(path), noise()
    segment.psd = FrequencySeries(np.ones(LENGTH, np.float32), delta_f=DELTA_F)
    veto, indices = SharedVetoes(settings, bank).bank_veto, np.array([5, 9000])
    for template, found in zip(bank, veto_snrs(veto, segment, indices), strict=True):
        expected = matched_filter(template, segment, low_frequency_cutoff=40).numpy()[indices]
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("approximant", ["IMRPhenomD", "TaylorF2"])
def test_the_shared_squared_norm_leaves_sigmasq_as_it_is(path, approximant):
    options = {"approximant": approximant, "low_frequency_cutoff": 40}
    bank = FilterBank(str(path), LENGTH, DELTA_F, np.complex64, **options)
    psd = FrequencySeries(np.linspace(1, 2, LENGTH, dtype=np.float32), DELTA_F)
    plain, shared = bank[0], bank[0]
    np.testing.assert_array_equal(squared_norm(shared), plain.squared_norm().numpy())
    assert shared.sigmasq(psd) == plain.sigmasq(psd) > 0
    np.testing.assert_array_equal(shared.sigma_view.numpy(), plain.sigma_view.numpy())
