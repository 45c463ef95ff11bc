"""What stock/statistic.py assumes. tests/coincidence compares its results with PyCBC's programs."""

import inspect
import re

import h5py
import numpy as np
from pycbc.events import stat

from benchmarks.coincidence.made_up import write_histogram
from pycbc_ratiofilter.stock.statistic import (
    BATCHED_FEATURES,
    BATCHED_STATISTICS,
    keep_detectors_apart,
)


def test_every_statistic_and_feature_has_a_fast_path():
    assert set(stat.statistic_dict) == BATCHED_STATISTICS
    assert set(stat._allowed_statistic_features) == BATCHED_FEATURES


def test_the_statistics_remember_no_more_of_the_current_template_than_we_set():
    remembered = set(re.findall(r"self\.(curr_\w+)", inspect.getsource(stat)))
    assert remembered == {"curr_tnum", "curr_mchirp", "curr_ifo"}


def test_phasetd_looks_up_each_of_three_detectors(tmp_path):
    ifos, count, rng = ("H1", "L1", "V1"), 300, np.random.default_rng(0)
    path = write_histogram(tmp_path / "histogram.hdf", ifos)
    # H1 is the quietest, and so the reference. The others lie in the middle of a bin.
    bins = np.stack([rng.integers(0, 2, (2, count)) for _ in "tp"] + [np.full((2, count), 2)])
    lags, phases, ratios = np.pad((bins + 0.5).T * [0.01, 2.1, 0.5], ((0, 0), (1, 0), (0, 0))).T
    ratios[0] = 1
    singles = {
        ifo: {"end_time": -lag, "coa_phase": -phase, "snr": 5 * ratio, "sigmasq": np.ones(count)}
        for ifo, lag, phase, ratio in zip(ifos, lags, phases, ratios, strict=True)
    }
    with h5py.File(path) as file:
        weights = dict(zip(map(tuple, file["H1/param_bin"][:]), file["H1/weights"][:], strict=True))
    expected = np.log([weights[tuple(own.ravel())] for own in bins.T])

    statistic = stat.PhaseTDStatistic("snr", files=[str(path)], ifos=list(ifos), phasetd=True)
    keep_detectors_apart(statistic, count)
    found = statistic.logsignalrate(singles, np.zeros(count), [0, 0, 0])
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-4)
