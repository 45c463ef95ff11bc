"""Our clustering of the samples above threshold is stock's clustering of the whole series."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pycbc import events
from pycbc.types import Array

from pycbc_ratiofilter.kernels import cluster
from pycbc_ratiofilter.kernels.records import Candidates

THRESHOLD = 4.0


def stock_indices(series, clustering, window):
    if clustering == "symmetric":
        return events.ThresholdCluster(Array(series)).threshold_and_cluster(THRESHOLD, window)[1]
    indices, values = events.threshold(Array(series), THRESHOLD)
    if clustering == "findchirp" and len(indices):
        return events.cluster_reduce(indices, values, window)[0]
    return indices


@settings(max_examples=400)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["symmetric", "findchirp", None]),
    st.integers(1, 40),
    st.integers(2, 200),
)
def test_same_triggers_as_stock_among_many_ties(seed, clustering, window, length):
    rng = np.random.default_rng(seed)
    levels = rng.integers(4, 8, (3, length)) * (rng.random((3, length)) < rng.random())
    series = levels.astype(np.complex64)
    members, indices = np.divmod(rng.permutation(series.size), length)
    samples = Candidates(members, indices + 77, series[members, indices])
    thresholds = np.full(3, THRESHOLD**2, np.float32)
    found = samples.take(cluster(samples, thresholds, clustering, 77, window))
    for member in range(3):
        np.testing.assert_array_equal(
            found.indices[found.members == member] - 77,
            stock_indices(series[member], clustering, window),
        )
