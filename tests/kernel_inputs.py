"""Random arguments for the kernels."""

import numpy as np
from hypothesis import strategies as st
from kernel_twins import noise

from pycbc_ratiofilter.kernels.records import Filters, Span

generators = st.integers(0, 2**32).map(np.random.default_rng)


def assert_close(found, expected, tolerance=3e-6):
    scale = np.sqrt(np.mean(np.abs(expected) ** 2)) if np.size(expected) else 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale)


def random_filters(rng, count, longest):
    """Filters of unit gain, so that their output in unit noise is unit noise."""
    taps = [noise(rng, length) for length in rng.integers(1, longest + 1, count)]
    taps = [each / np.linalg.norm(each) for each in taps]
    bounds = np.cumsum([0, *map(len, taps)])
    return Filters(np.concatenate(taps), bounds, rng.integers(-40, 40, count))


def random_span(rng, length, dense_share):
    begin, end = np.sort(rng.integers(0, length + 1, 2))
    dense = rng.random(rng.integers(1, min(20, length) + 1)) < dense_share
    span = Span(length, begin, end, dense.astype(np.uint8))
    index = np.arange(length)
    return span, (index >= begin) & (index < end), dense[index * len(dense) // length]
