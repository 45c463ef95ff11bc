"""A short filter applied to a whole SNR series."""

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import power_of_two

#: Shorter blocks than this spend their time in Python.
SHORTEST_BLOCK = 1 << 14
_BLOCK_OVER_FILTER = 4


def convolve_around(series: NDArray, taps: NDArray, first_tap: int, stride: int = 1) -> NDArray:
    """``sum(taps[j] * series[n - stride * (first_tap + j)])`` for every ``n``, by overlap-add.

    The series wraps around, as the output of a matched filter does, and keeps its precision.
    Unlike SciPy's ``oaconvolve``, this works on one block at a time, which stays in the cache.
    """
    reach = stride * (len(taps) - 1)
    size = max(power_of_two(_BLOCK_OVER_FILTER * (reach + 1)), SHORTEST_BLOCK)
    response = np.zeros(size, dtype=series.dtype)
    response[: reach + 1 : stride] = taps / size
    ducc0.fft.c2c(response, out=response)
    block, result = np.empty_like(response), np.zeros_like(series)
    for start in range(0, len(series), size - reach):
        piece = series[start : start + size - reach]
        block[: len(piece)], block[len(piece) :] = piece, 0
        ducc0.fft.c2c(block, out=block)
        block *= response
        ducc0.fft.c2c(block, forward=False, out=block)
        _add_around(result, start + stride * first_tap, block[: len(piece) + reach])
    return result


def _add_around(circle: NDArray, start: int, values: NDArray) -> None:
    start %= len(circle)
    while len(values):
        target = circle[start : start + len(values)]
        target += values[: len(target)]
        start, values = 0, values[len(target) :]
