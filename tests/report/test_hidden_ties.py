"""A tie with a sample that neither file holds is told from a lost trigger."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.events import ThresholdCluster, cluster_reduce
from pycbc.types import Array
from trigger_files import START, write_triggers

from pycbc_ratiofilter.filtering.exact.ties import near_ties
from pycbc_ratiofilter.report.comparison import compare_files

THRESHOLD, WINDOW, RATE, ERROR = 5.0, 16, 16, 1e-3
SETTINGS = {"snr_threshold": THRESHOLD, "cluster_window": WINDOW / RATE, "snr_error": ERROR}


def clustered_by_pycbc(series, clustering):
    series = series.astype(np.complex64)
    if clustering == "symmetric":
        found = ThresholdCluster(Array(series)).threshold_and_cluster(THRESHOLD, WINDOW)[1]
    else:
        loud = np.flatnonzero(np.abs(series) > THRESHOLD)
        found = cluster_reduce(loud, series[loud], WINDOW)[0]
    return np.array(found, dtype=np.int64)


def write(path, series, kept, ties=None):
    triggers = {"end_time": START + kept / RATE, "snr": series[kept], "coa_phase": kept % 628 / 100}
    write_triggers(path, {"template_hash": np.full(len(kept), 7), **triggers})
    if ties is not None and len(ties):
        columns = [np.full(len(ties), 7), START + ties["index"] / RATE]
        with h5py.File(path, "r+") as file:
            file["H1/search/clustering_ties"] = np.rec.fromarrays(
                [*columns, ties["snr"], ties["margin"], ties["kept"]],
                names="template_hash,end_time,snr,margin,kept",
            )
    return path


def two_searches(folder, seed, clustering):
    """Peaks at a few levels, which tie all the time, as two searches with errors see them."""
    random = np.random.default_rng(seed)
    true = np.zeros(40 * WINDOW)
    true[::4] = random.choice([0, 6, 6.5, 7, 7.5], len(true) // 4, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    theirs, ours = (true + random.uniform(-ERROR, ERROR, (2, len(true)))).astype(np.float32)
    kept, samples = clustered_by_pycbc(ours, clustering), np.arange(len(true))
    settings = {"threshold": THRESHOLD, "begin": 0, "window": WINDOW, "error": ERROR}
    ties = near_ties(0 * samples, samples, ours, kept, clustering=clustering, **settings)
    expected = clustered_by_pycbc(theirs, clustering)
    return write(folder / "pycbc.hdf", theirs, expected), expected, ours, kept, ties


@pytest.mark.parametrize("clustering", ["symmetric", "findchirp"])
@given(seed=st.integers(0, 10**6))
def test_every_tie_is_explained(seed, clustering, tmp_path):
    theirs, _, ours, kept, ties = two_searches(tmp_path, seed, clustering)
    path = write(tmp_path / "ours.hdf", ours, kept, ties)
    assert compare_files(theirs, path, **SETTINGS).unexplained == 0


@pytest.mark.parametrize("clustering", ["symmetric", "findchirp"])
def test_only_the_record_excuses_and_never_a_deleted_trigger(clustering, tmp_path):
    without_record = 0
    for seed in range(6):
        theirs, expected, ours, kept, ties = two_searches(tmp_path, seed, clustering)
        path = write(tmp_path / "ours.hdf", ours, kept)
        without_record += compare_files(theirs, path, **SETTINGS).unexplained
        for lost in np.intersect1d(kept, expected):
            rest = kept[kept != lost]
            near = np.setdiff1d(rest[np.abs(rest - lost) <= 2 * WINDOW], expected)
            if not np.isclose(ours[near], ours[lost], atol=0.1).any():  # else a visible tie
                write(path, ours, rest, ties)
                assert compare_files(theirs, path, **SETTINGS).unexplained >= 1
    assert without_record
