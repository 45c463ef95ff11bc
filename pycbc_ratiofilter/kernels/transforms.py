"""Long inverse FFTs of a band of a spectrum, and the memory that they reuse."""

import math
from functools import lru_cache

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import ComplexArray, Indices, Levels, Nodes, aligned_zeros

#: The native transform takes bands in whole vectors of this many bins.
BAND_ALIGNMENT = 16
#: For `band_samples`: its transform's least size over the band's, and the samples in each sum.
_OVERSAMPLING, _KERNEL_WIDTH = 1.3, 10
#: Of its kernel: the exponential of a semicircle, of Barnett, Magland and af Klinteberg.
_KERNEL_STEEPNESS = 0.97 * np.pi * _KERNEL_WIDTH * (1 - 0.5 / _OVERSAMPLING)


class Workspace:
    """Named arrays that outlive their use: mapping fresh pages costs as much as an FFT."""

    def __init__(self) -> None:
        self._arrays: dict[str, ComplexArray] = {}
        #: How many series it has held. Each overwrites the one before.
        self.turn = 0

    def take(self, name: str, size: int) -> ComplexArray:
        """``size`` values, aligned for vectors, that still hold whatever was last written.

        :meta private:
        """
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = aligned_zeros(size, np.complex64)
        return self._arrays[name][:size]


def inverse_rows(values: ComplexArray) -> ComplexArray:
    """Replace each row by its unscaled inverse FFT. Wheels of ducc0 have only narrow vectors."""
    size = values.shape[1]
    if _is_native_size(size):
        active_kernels().inverse_rows(values)
    elif len(values):
        ducc0.fft.c2c(values, axes=(1,), forward=False, out=values)
    return values


def peak_correlations(filters: ComplexArray, spectra: ComplexArray, size: int) -> Levels:
    """The peak of each filter (first axis) times each spectrum, in an inverse FFT of ``size``."""
    if _is_native_size(size):
        return active_kernels().peak_correlations(filters, spectra, size)
    peaks = np.empty((len(filters), len(spectra)), np.float32)
    for number, spectrum in enumerate(spectra):
        padded = np.pad(filters * spectrum, ((0, 0), (0, size - len(spectrum))))
        peaks[:, number] = np.abs(inverse_rows(padded)).max(axis=1)
    return peaks


def _is_native_size(size: int, least: int = 64) -> bool:
    return size >= least and size & (size - 1) == 0


def _is_native(size: int, first: int, stop: int) -> bool:
    aligned = first % BAND_ALIGNMENT == 0 and stop % BAND_ALIGNMENT == 0
    return aligned and _is_native_size(size, least=4096)


def band_series(
    spectrum: ComplexArray,
    first: int,
    stop: int,
    shift: float,
    workspace: Workspace,
    out: ComplexArray,
) -> ComplexArray:
    """The unscaled series of bins ``first:stop`` at ``len(out)`` times, ``shift`` samples late."""
    size = len(out)
    if _is_native(size, first, stop):
        work = workspace.take("transform", size)
        active_kernels().band_series(spectrum, first, stop, size, shift, work, out)
        return out
    # The series is periodic in frequency, so the band wraps around the transform.
    band, start = spectrum[first:stop], first % size
    if shift:
        band = band * _delay(shift / size, first, stop)
    unwrapped = min(len(band), size - start)
    out[:] = 0
    out[start : start + unwrapped], out[: len(band) - unwrapped] = np.split(band, [unwrapped])
    return ducc0.fft.c2c(out, forward=False, out=out)


@lru_cache(maxsize=2)
def _delay(cycles_per_bin: float, first: int, stop: int) -> ComplexArray:
    return np.exp(2j * np.pi * cycles_per_bin * np.arange(first, stop)).astype(np.complex64)


def band_envelope(
    spectrum: ComplexArray, first: int, stop: int, size: int, workspace: Workspace
) -> ComplexArray:
    """`band_series` at ``size`` times, with bin ``first`` moved to zero frequency.

    That leaves the magnitudes as they are, and spares the band from being aligned.
    """
    width = stop - first
    band, padded = spectrum[first:stop], width + -width % BAND_ALIGNMENT
    if width < padded <= size:
        band = workspace.take("padded band", padded)
        band[:width], band[width:] = spectrum[first:stop], 0
    return band_series(band, 0, len(band), 0, workspace, workspace.take("envelope", size))


def band_sums(spectrum: ComplexArray, first: int, stop: int, times: Indices) -> ComplexArray:
    """The unscaled series of bins ``first:stop`` at a few samples, summed directly.

    ``spectrum`` runs from zero frequency to Nyquist.
    """
    length = 2 * (len(spectrum) - 1)
    level = Nodes(np.ones(8, dtype=np.complex64), float(length))
    return active_kernels().sum_band(spectrum, length, level, -2, first, stop, times)


def band_samples(band: ComplexArray, first: int, length: int, times: Indices) -> NDArray:
    """At ``times``, the unscaled series of ``length`` samples with ``band`` from bin ``first``.

    It is interpolated, to about 1e-5, from one short transform. So it suits many times.
    """
    size = max(1 << math.ceil(math.log2(_OVERSAMPLING * (len(band) + 2 * BAND_ALIGNMENT))), 4096)
    spreading = _KERNEL_WIDTH, _KERNEL_STEEPNESS, _boost(size)
    return active_kernels().band_samples(band, first, length, *spreading, times)


@lru_cache(maxsize=8)
def _boost(size: int) -> NDArray[np.float32]:
    """For each bin about the middle of a band, the inverse of what the interpolation does to it."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * _KERNEL_WIDTH)
    weights *= _KERNEL_WIDTH / 2 * np.exp(_KERNEL_STEEPNESS * (np.sqrt(1 - nodes**2) - 1))
    # It is so smooth that a few thousand values serve any size.
    cycles = np.linspace(0, 0.5, 4097)
    response = np.cos(np.pi * _KERNEL_WIDTH * np.outer(cycles, nodes)) @ weights
    distances = np.abs(np.arange(size) / size - 0.5)
    return (1 / np.interp(distances, cycles, response)).astype(np.float32)
