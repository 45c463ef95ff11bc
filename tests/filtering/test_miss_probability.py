"""The two promises over their whole ranges, beside a double-precision sum with PyCBC's templates.

Only the interface of docs/engine.md is used, so the guard is on, as it is for users.
"""

import numpy as np
import pytest
from groups import as_segment, make_templates, model_psd, overwhitened_noise, plain_series
from scipy import fft
from scipy.stats import binom
from searches import dense_masses

from pycbc_ratiofilter import DesignOptions
from pycbc_ratiofilter.filtering import BankFilters, FilterSettings, GroupFilter, Noise, Workspace

RATE, SECONDS, MEMBERS = 1024, 128, 8
#: In a segment. More would count as excess noise, and the guard's margin would hide their misses.
PEAKS = 32
TOLERANCES = (2e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
MISS_PROBABILITIES = (0, 1e-6, 1e-3, 1e-2, 1e-1, 0.5)
#: The approximant, chirp mass and SNR threshold.
SEARCHES = {
    "neutron stars": ("TaylorF2", 1.4, 5.5),
    "ending in band": ("TaylorF2", 4.5, 6.5),
    "black holes": ("IMRPhenomD", 8, 4.5),
}


class Trials:
    """Gaussian noise, given that one member has a chosen SNR at `PEAKS` evenly spaced samples."""

    def __init__(self, folder, search, realisations):
        approximant, mchirp, self.threshold = SEARCHES[search]
        self.templates = make_templates(
            folder, dense_masses(MEMBERS, mchirp), approximant, 25, SECONDS, sample_rate=RATE
        )
        psd = model_psd(self.templates)
        self.noise, self.workspace, self.rng = Noise(psd), Workspace(), np.random.default_rng(7)
        waveforms = np.array([self.templates.bank[row].numpy().copy() for row in range(MEMBERS)])
        waveforms[:, -1] = 0
        # So scaled, a waveform's plain series in overwhitened data is its SNR.
        sigmasq = 4 * psd.delta_f * np.sum(np.abs(waveforms.astype(complex)) ** 2 / psd.numpy(), 1)
        self.waveforms = waveforms * (4 * psd.delta_f / np.sqrt(sigmasq))[:, None]
        self.data = [overwhitened_noise(psd, self.rng) for _ in range(realisations)]
        # The bank's lightest template, whose filter is among the longest.
        self.series = [plain_series(self.waveforms[0], data) for data in self.data]
        self.signal = self.waveforms[0] / psd.numpy()
        self.response = fft.fft(
            plain_series(self.waveforms[0], self.signal)[:: RATE * SECONDS // PEAKS]
        )

    def group(self, tolerance):
        filters = BankFilters(self.templates, None, DesignOptions(tolerance))
        (group,) = filters.load(0, [self.noise]).groups
        assert len(group.members) == MEMBERS
        return group

    def engine(self, group, miss_probability):
        settings = FilterSettings(
            self.threshold, miss_probability=miss_probability, exact_sums=True
        )
        return GroupFilter(group, self.templates, self.noise.grid, settings)

    def segment(self, snr):
        """A segment, and the samples at which the first template has that SNR."""
        which, length = self.rng.integers(len(self.data)), RATE * SECONDS
        times = np.arange(self.rng.integers(length // PEAKS), length, length // PEAKS)
        shortfall = snr * np.exp(2j * np.pi * self.rng.random(PEAKS)) - self.series[which][times]
        pulses = np.resize(fft.fft(shortfall) / self.response, len(self.signal))
        delay = np.exp(-2j * np.pi * times[0] / length * np.arange(len(self.signal)))
        data = self.data[which] + pulses * delay * self.signal
        return as_segment(data, self.noise, slice(0, length)), times

    def misses(self, engine, segments):
        missed = 0
        for segment, times in segments:
            found = engine.triggers(segment, self.workspace)
            missed += len(np.setdiff1d(times, found.indices[found.rows == 0]))
        return missed


def just_above(threshold, tolerance):
    """Clear of the filter's own error, within which a trigger may differ."""
    return threshold + 5 * tolerance + 1e-4


@pytest.mark.parametrize("search", SEARCHES)
def test_every_tolerance_and_miss_probability_holds(tmp_path, search):
    trials = Trials(tmp_path, search, realisations=2)
    exact = [plain_series(waveform, trials.data[0]) for waveform in trials.waveforms]
    for tolerance in TOLERANCES:
        group = trials.group(tolerance)
        engine = trials.engine(group, 0)
        series = engine.series(trials.data[0].astype(np.complex64), trials.workspace)
        for member, row in enumerate(group.members):
            snr = series.whole(member) * engine.norms(trials.noise).norm[member]
            assert np.sqrt(np.mean(np.abs(snr - exact[row]) ** 2) / 2) < tolerance

        segments = [trials.segment(just_above(trials.threshold, tolerance)) for _ in range(4)]
        for allowed in MISS_PROBABILITIES:
            missed = trials.misses(trials.engine(group, allowed), segments)
            assert missed <= binom.isf(1e-4, 4 * PEAKS, allowed), (tolerance, allowed)


def test_the_default_misses_under_one_in_ten_thousand(tmp_path):
    trials, count = Trials(tmp_path, "neutron stars", realisations=8), 500
    group, snr = trials.group(1e-4), just_above(trials.threshold, 1e-4)
    most = binom.isf(0.01, count * PEAKS, 1e-4)
    assert binom.sf(most, count * PEAKS, 1e-3) > 0.99, "too few peaks to see a rate of 1e-3"

    def misses(allowed, count):
        segments = (trials.segment(snr) for _ in range(count))
        return trials.misses(trials.engine(group, allowed), segments)

    assert misses(1e-4, count) <= most
    # These peaks do reach the scan: allowed to, it misses some.
    assert 0.002 < misses(0.1, 30) / (30 * PEAKS) < 0.1


def test_the_peaks_are_planted_as_stated_and_zero_finds_every_sample(tmp_path):
    trials = Trials(tmp_path, "black holes", realisations=1)
    segment, times = trials.segment(just_above(trials.threshold, 1e-4))
    snr = np.abs(plain_series(trials.waveforms[0], segment.data))
    np.testing.assert_allclose(snr[times], just_above(trials.threshold, 1e-4), atol=1e-5)
    found = trials.engine(trials.group(1e-4), 0).triggers(segment, trials.workspace)
    own = found.indices[found.rows == 0]
    assert set(np.flatnonzero(snr > trials.threshold + 5e-4)) <= set(own)
    assert snr[own].min() > trials.threshold - 5e-4
