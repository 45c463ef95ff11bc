"""The scan's model of its own samples, against plain sums over simulated noise."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from pycbc_ratiofilter.filtering.scan.thresholds import ScanModel
from pycbc_ratiofilter.kernels.records import SCAN_REACH, TURNS

NODES, TRIALS, SNR, ALLOWED = 120, 6000, 5.0, 0.02
CYCLES = np.linspace(0.16, 1.09, NODES)
TAPER = np.sin(np.pi / 2 * np.minimum((CYCLES[-1] - CYCLES) / 0.25, 1)) ** 2


class Trigger:
    """Noise whose SNR at time zero is `SNR`, in a template with a fifth of its power above."""

    def __init__(self, slope, seed):
        rng = np.random.default_rng(seed)
        shares = np.append(0.8 * CYCLES**slope / np.sum(CYCLES**slope), 0.2)
        terms = np.sqrt(shares) * (rng.normal(size=(TRIALS, NODES + 1, 2)) @ [1, 1j])
        terms += shares * (SNR - terms.sum(axis=1, keepdims=True))
        self.spectrum, self._terms = shares[:-1], terms[:, :-1] * TAPER
        #: The scanned part along the trigger's phase, of which the bound leaves nothing in doubt.
        self.level = self.scanned(np.zeros(1))[:, 0].real

    def scanned(self, times):
        return self._terms @ np.exp(2j * np.pi * np.outer(CYCLES, times))

    def rows(self, model, offset):
        """The scan's series around the sample ``offset`` data samples before the trigger."""
        rows = np.arange(-SCAN_REACH, SCAN_REACH + 1)
        turned = np.exp(-2j * np.pi * model.turns / TURNS * rows)
        return self.scanned(rows - offset / model.decimation) * turned

    def estimate(self, model, offset):
        return self.rows(model, offset) @ model.interpolator[:, model.decimation - 1 + offset]


def is_plausible(missed, probability):
    return missed <= binom.ppf(0.999, TRIALS, probability)


@settings(max_examples=8)
@given(st.floats(-2.5, 0), st.sampled_from([2, 4, 8, 16]))
def test_the_first_threshold_misses_its_share(slope, decimation):
    trigger = Trigger(slope, decimation)
    model = ScanModel(CYCLES, TAPER, decimation, trigger.spectrum, TURNS)
    typical = trigger.level.mean()
    first, gentle = model.under(trigger.spectrum[None]).first_threshold(typical, 1e-6, ALLOWED)
    thresholds = first + np.minimum(trigger.level - typical, gentle * (trigger.level - typical))
    (inner, outer), missed = model.midway, 0
    for offset in range(decimation):
        near = trigger.rows(model, offset)[:, SCAN_REACH - 1 : SCAN_REACH + 3]
        tested = np.abs([near[:, 1], near[:, 2], near @ [outer, inner, inner, outer]])
        missed += np.sum(tested.max(axis=0) < thresholds) / decimation
    assert is_plausible(missed, ALLOWED)
    assert missed > ALLOWED * TRIALS / 30, "a threshold this low would waste time"


@settings(max_examples=8)
@given(st.floats(-2.5, 0), st.sampled_from([2, 8, 16, 32]), st.integers(0, 31))
def test_the_second_threshold_misses_its_share(slope, decimation, offset):
    trigger, offset = Trigger(slope, offset), offset % decimation
    model = ScanModel(CYCLES, TAPER, decimation, trigger.spectrum, TURNS)
    factor, allowance = model.under(trigger.spectrum[None]).second_threshold(1e-6, ALLOWED)
    tested = np.abs(trigger.estimate(model, offset))
    assert is_plausible(np.sum(tested < factor * trigger.level - allowance), ALLOWED)
    assert factor > 0.98
    assert allowance < 0.15


@pytest.mark.parametrize("decimation", [2, 16])
def test_the_interpolation_errs_as_stated(decimation):
    trigger = Trigger(-1.5, 1)
    model = ScanModel(CYCLES, TAPER, decimation, trigger.spectrum, TURNS)
    exact = trigger.scanned(np.zeros(1))[:, 0]
    errors = [trigger.estimate(model, o) - exact for o in range(decimation)]
    variance, lost = model.under(trigger.spectrum[None]).interpolation
    assert 0.5 * variance < np.var(np.real(errors), axis=1).max() < 1.1 * variance
    assert np.abs(np.mean(np.real(errors), axis=1)).max() < 1.1 * SNR * lost + 2e-3
