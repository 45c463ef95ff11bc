"""Long inverse FFTs of a band of a spectrum, and the memory that they reuse."""

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Levels, Values

#: The native transform takes bands in whole vectors of this many bins.
BAND_ALIGNMENT = 16


class Workspace:
    """Named arrays that outlive their use: mapping fresh pages costs as much as an FFT."""

    def __init__(self) -> None:
        self._arrays: dict[str, Values] = {}

    def take(self, name: str, size: int) -> Values:
        """``size`` values, aligned for vectors, that still hold whatever was last written."""
        if name not in self._arrays or len(self._arrays[name]) < size:
            raw = np.zeros(size + 8, dtype=np.complex64)
            self._arrays[name] = raw[-raw.ctypes.data % 64 // 8 :][:size]
        return self._arrays[name][:size]


def _is_native(size: int, first: int, stop: int) -> bool:
    aligned = first % BAND_ALIGNMENT == 0 and stop % BAND_ALIGNMENT == 0
    return aligned and size >= 4096 and size & (size - 1) == 0


def band_series(
    spectrum: Values, first: int, stop: int, shift: float, workspace: Workspace, out: Values
) -> Values:
    """The unscaled series of bins ``first:stop`` at ``len(out)`` times, ``shift`` samples late."""
    size = len(out)
    if _is_native(size, first, stop):
        work = workspace.take("transform", size)
        active_kernels().band_series(spectrum, first, stop, size, shift, work, out)
        return out
    out[:] = 0
    out[: stop - first] = spectrum[first:stop]
    if shift:
        out[: stop - first] *= np.exp(2j * np.pi * shift / size * np.arange(first, stop))
    return ducc0.fft.c2c(np.roll(out, first), forward=False, out=out)


def band_peaks(
    spectrum: Values, first: int, stop: int, size: int, cells: int, workspace: Workspace
) -> Levels:
    """The largest magnitude of that series, of ``size`` samples, in each of ``cells`` stretches.

    Both numbers are powers of two.
    """
    size = max(size, 16 * cells)
    if _is_native(size, first, stop):
        work = workspace.take("transform", size)
        return np.sqrt(active_kernels().band_peaks(spectrum, first, stop, size, work, cells))
    series = band_series(spectrum, first, stop, 0, workspace, np.empty(size, np.complex64))
    return cell_maxima(np.abs(series), cells)


def cell_maxima(values: NDArray, cells: int) -> NDArray:
    """The largest of ``values`` in each of ``cells`` equal stretches."""
    return np.maximum.reduceat(values, np.arange(cells) * len(values) // cells)
