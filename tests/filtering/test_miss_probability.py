"""The scan skips a trigger at the threshold no more often than it was allowed to."""

import numpy as np
import pytest
from groups import as_segment, make_templates, model_psd, overwhitened_noise, plain_series
from scipy.linalg import solve_toeplitz
from scipy.stats import poisson
from searches import dense_masses

from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.filtering import FilterSettings, GroupFilter, Noise
from pycbc_ratiofilter.filtering.reference.guard import Disturbance
from pycbc_ratiofilter.kernels.transforms import Workspace

#: Samples between planted peaks: odd, so that they fall everywhere between the scan's samples.
SPACING = 1021
#: Above the filter's own error, and far below the width of the thresholds.
JUST_ABOVE = 1e-3


class Trial:
    def __init__(self, folder, approximant, mchirp):
        self.templates = make_templates(folder, dense_masses(8, mchirp), approximant, 25, 128)
        self.psd = model_psd(self.templates)
        self.noise = Noise(self.psd)
        self.group = design_group(self.templates, np.arange(8), self.noise, 1e-4)
        self.template = self.templates.full_waveform(self.group.members[0]).numpy().copy()
        self.analyze = slice(2048, self.templates.bank.N - 2048)
        self.times = np.arange(self.analyze.start + 5, self.analyze.stop, SPACING)
        self.response = plain_series(self.template, self.template / self.psd.numpy())
        self.norm = np.sqrt(4 * self.psd.delta_f / self.response[0].real)
        self.rng, self.workspace = np.random.default_rng(7), Workspace()

    def conditioned_noise(self, snr):
        """Gaussian noise, given that the template has exactly this SNR at each of the times."""
        data = overwhitened_noise(self.psd, self.rng)
        wanted = snr / self.norm * np.exp(2j * np.pi * self.rng.random(len(self.times)))
        shortfall = wanted - plain_series(self.template, data)[self.times]
        pulses = np.zeros(len(self.response), complex)
        pulses[self.times] = solve_toeplitz(self.response[self.times - self.times[0]], shortfall)
        data = data + np.fft.fft(pulses)[: len(data)] * self.template / self.psd.numpy()
        return as_segment(data, self.noise, self.analyze)

    def engine(self, threshold, miss_probability):
        settings = FilterSettings(threshold, (0, len(self.psd) - 1), None, 0, miss_probability)
        return GroupFilter(self.group, self.templates, self.noise.grid, settings)

    def triggers(self, engine, segment):
        return engine.triggers(segment, self.workspace)


@pytest.mark.parametrize(
    ("approximant", "mchirp", "threshold", "allowed", "segments"),
    [
        ("TaylorF2", 1.4, 5.5, 1e-1, 6),
        ("TaylorF2", 1.4, 5.5, 1e-2, 30),
        ("TaylorF2", 1.4, 5.5, 1e-4, 60),
        ("TaylorF2", 3.5, 5.5, 3e-2, 12),
        ("IMRPhenomD", 8, 4.5, 3e-2, 12),
    ],
)
def test_misses_at_the_threshold(
    tmp_path, monkeypatch, approximant, mchirp, threshold, allowed, segments
):
    # So many peaks alarm the guard, which would hide what the thresholds alone let through.
    monkeypatch.setattr(Disturbance, "margin", lambda self, *_: np.zeros_like(self.ringing))
    trial = Trial(tmp_path, approximant, mchirp)
    engine = trial.engine(threshold, allowed)
    missed = scanned = 0
    for _ in range(segments):
        found = trial.triggers(engine, trial.conditioned_noise(threshold + JUST_ABOVE))
        own = found.samples.indices[found.samples.members == 0]
        missed += len(np.setdiff1d(trial.times, own))
        scanned += len(trial.times) - found.slow_samples / SPACING
    print(f"missed {missed} of {scanned:.0f}")
    assert scanned > 0.9 * segments * len(trial.times), "the scan was not what found them"
    assert missed <= poisson.ppf(0.99, allowed * scanned)
    assert missed > 0 or allowed * scanned < 20, "thresholds this low would not be tested here"


def test_zero_computes_every_sample(tmp_path):
    trial = Trial(tmp_path, "TaylorF2", 2.6)
    segment = trial.conditioned_noise(3.5 + JUST_ABOVE)
    found = trial.triggers(trial.engine(3.5, 0), segment)
    assert found.scanned_samples == 0
    snr = np.abs(plain_series(trial.template, segment.data)) * trial.norm
    own = found.samples.indices[found.samples.members == 0]
    loud = np.flatnonzero(snr[trial.analyze] > 3.5 + JUST_ABOVE / 2) + trial.analyze.start
    assert set(trial.times) <= set(loud) <= set(own)
    assert snr[own].min() > 3.5 - JUST_ABOVE
