"""How much a segment holds beyond Gaussian noise of its PSD, whatever the shape."""

import math
from collections.abc import Iterable

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

#: Noise alone puts one tile over the limit in about this share of the tilings.
_FALSE_ALARM = 1e-2


def excess_snr(white: NDArray[np.complex64], tile_bins: Iterable[int]) -> float:
    """The SNR of all that stands out of the noise, in the tiling that shows it best.

    Each tiling of time and frequency is orthonormal, so the squares of a line, a burst or a loud
    band add up to its optimal SNR squared.

    Parameters
    ----------
    white : ndarray of complex64, shape (bins,)
        A whitened spectrum, whose real and imaginary parts have unit variance in noise.
    tile_bins
        The tiles' bandwidth in each tiling, in bins. 1 suits lines, and thousands suit glitches.
    """
    limit, largest = 2 * math.log(len(white) / _FALSE_ALARM), 0.0
    for width in tile_bins:
        tiles = np.pad(white, (0, -len(white) % width)).reshape(-1, width)
        if width > 1:
            fft.c2c(tiles, axes=(1,), forward=False, inorm=1, out=tiles)
        power = np.square(np.abs(tiles))
        largest = max(largest, float(power[power > limit].sum(dtype=np.float64)))
    return math.sqrt(largest)
