"""A rough filter nominates every sample at which a plain sum with its template is loud."""

import numpy as np
import pytest
from groups import as_segment, make_templates, model_psd, overwhitened_noise, plain_series
from hypothesis import given, settings
from hypothesis import strategies as st
from searches import dense_masses

from pycbc_ratiofilter.design.accuracy import recovered_waveform
from pycbc_ratiofilter.design.rough import design_rough_group
from pycbc_ratiofilter.filtering import FilterSettings, Noise, Nominator, Workspace

MEMBERS, SECONDS, RATE, THRESHOLD = 6, 64, 1024, 5.5


class Rough:
    """Time-domain templates that start at 50 Hz, and ring down to the cutoff of 30 Hz."""

    def __init__(self, folder):
        columns = dense_masses(MEMBERS, 1.76) | {"f_lower": 50.0}
        self.templates = make_templates(folder, columns, "TaylorT4", 30, SECONDS, sample_rate=RATE)
        self.psd = model_psd(self.templates, start=30)
        self.noise, self.frequencies = Noise(self.psd), self.psd.sample_frequencies.numpy()
        self.group = design_rough_group(self.templates, np.arange(MEMBERS), self.noise, 1e-4)
        self.waveforms = [
            self.templates.full_waveform(row).numpy() * (self.frequencies >= 30)
            for row in self.group.members
        ]
        self.quiet = overwhitened_noise(self.psd, np.random.default_rng(2))
        self.analyze = slice(RATE, (SECONDS - 1) * RATE)
        settings = FilterSettings(THRESHOLD, (30 * SECONDS, len(self.psd) - 1))
        self.nominator = Nominator(self.group, self.templates, self.noise.grid, settings)

    def norm(self, shape):
        return np.sqrt(4 / SECONDS * np.sum(np.abs(shape) ** 2 / self.psd.numpy()))

    def bursts(self, shape, times):
        """Overwhitened, and of SNR 1 each."""
        delays = np.exp(-2j * np.pi * np.outer(self.frequencies, times)).sum(axis=1)
        return shape / self.norm(shape) / self.psd.numpy() * delays

    def outcome(self, data):
        """How many samples are loud, how many of those are lost, and how many members give up."""
        segment = as_segment(data, self.noise, self.analyze)
        found = self.nominator.nominate(segment, Workspace(), np.ones(MEMBERS, dtype=bool))
        loud = lost = 0
        for member, waveform in enumerate(self.waveforms):
            snr = np.abs(plain_series(waveform, segment.data)) * 4 / SECONDS / self.norm(waveform)
            samples = np.flatnonzero(snr[self.analyze] > THRESHOLD) + self.analyze.start
            loud += len(samples)
            if member not in found.unknown:
                lost += len(np.setdiff1d(samples, found.samples.get(member, [])))
        return loud, lost, len(found.unknown)


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    return Rough(tmp_path_factory.mktemp("rough"))


def test_signals_near_the_threshold_are_nominated(rough):
    signals = THRESHOLD * rough.bursts(rough.waveforms[2], np.arange(3, 60, 1.9))
    loud, lost, unknown = rough.outcome(rough.quiet + signals)
    assert loud > 20
    assert (lost, unknown) == (0, 0)


@pytest.mark.parametrize("frequency", [33, 45, 49.5, 52, 300, 505])
@pytest.mark.parametrize("snr", [30, 1500])
def test_a_burst_at_any_frequency_hides_nothing(rough, frequency, snr):
    """Below 50 Hz the filters have nothing, and the templates ring."""
    burst = snr * rough.bursts(np.exp(-(((rough.frequencies - frequency) * 1.5) ** 2)), [20.3])
    signals = THRESHOLD * rough.bursts(rough.waveforms[2], np.arange(3, 60, 0.93))
    loud, lost, _ = rough.outcome(rough.quiet + burst + signals)
    assert loud > 20
    assert lost == 0


@settings(max_examples=5)
@given(st.integers(0, MEMBERS - 1), st.floats(4, 12))
def test_a_burst_that_is_the_filters_error_hides_nothing(rough, member, snr):
    error = rough.waveforms[member] - recovered_waveform(
        rough.group, member, rough.templates, 1 / SECONDS
    )
    times = np.arange(3, 60, 1.9)
    data = snr * rough.bursts(error, times) + 5.3 * rough.bursts(rough.waveforms[member], times)
    loud, lost, _ = rough.outcome(0.1 * rough.quiet + data)
    assert loud > 0
    assert lost == 0
