"""A short filter applied to a whole SNR series."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import oaconvolve


def convolve_around(series: NDArray, taps: NDArray, first_tap: int, stride: int = 1) -> NDArray:
    """``sum(taps[j] * series[n - stride * (first_tap + j)])`` for every ``n``, by overlap-add.

    The series wraps around, as the output of a matched filter does, and keeps its precision.
    """
    spaced = np.zeros(stride * (len(taps) - 1) + 1, dtype=series.dtype)
    spaced[::stride] = taps
    linear = oaconvolve(series, spaced)
    circular = linear[: len(series)]
    for start in range(len(series), len(linear), len(series)):
        overhang = linear[start : start + len(series)]
        circular[: len(overhang)] += overhang
    return np.roll(circular, stride * first_tap)
