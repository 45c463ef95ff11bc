"""A template's correlation with a segment, which PyCBC's power chi-squared wants in full."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.dropin.buffer import Recipe, SharedBuffer
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.stock import spa
from pycbc_ratiofilter.stock.deferred import ComplexArray, SpareArrays
from pycbc_ratiofilter.stock.generators import SPA

#: The lowest bin is at least this many nodes from zero, so that the phase interpolates well.
_NODES_BELOW_BAND = 160


class Correlations:
    """``conj(template) * data`` within ``band``, padded with zeros to ``length`` bins."""

    def __init__(self, buffer: SharedBuffer, band: slice, length: int) -> None:
        self._buffer, self._band, self._spare = buffer, band, SpareArrays(length)

    def of(self, recipe: Recipe, data: ComplexArray) -> ComplexArray:
        product, band = self._spare.take(), self._band
        if recipe.templates.approximant[recipe.row] == SPA:
            band = self._smooth_spa(recipe, data, product)
        else:
            np.conjugate(self._buffer.generated(recipe).numpy()[band], out=product[band])
            product[band] *= data[band]
        product[: band.start] = product[band.stop :] = 0
        return product

    def _smooth_spa(self, recipe: Recipe, data: ComplexArray, product: ComplexArray) -> slice:
        """The waveform that the ratio filters follow, in one pass and without generating it."""
        templates, rows = recipe.templates, np.array([recipe.row])
        delta_f = templates.bank.delta_f
        lowest = max(self._band.start, int(templates.f_lower.min() / delta_f))
        spacing, basis, amplitudes = _spa_nodes(lowest, self._band.stop, delta_f)
        own_band = np.ravel(templates.source(rows).band(rows, delta_f))
        first, stop = np.clip(own_band, lowest, self._band.stop).tolist()
        skipped = first // spacing - lowest // spacing
        series = spa.phase_series(templates.table[rows], templates.settings)
        cycles = series.ravel() @ basis
        scale = np.float32(spa.SINE_GAIN * spa.amplitudes(templates.table, rows)[0])
        active_kernels().dechirp(
            data, cycles[skipped:], scale * amplitudes[skipped:], spacing, first, stop, product
        )
        return slice(first, stop)


@lru_cache(maxsize=2)
def _spa_nodes(first: int, stop: int, delta_f: float) -> tuple[int, NDArray, NDArray]:
    """The nodes' spacing in bins, and at them each term of the phase, and the amplitude."""
    spacing = power_of_two((first // _NODES_BELOW_BAND + 1) / 2)
    bins = np.maximum(np.arange(first // spacing - 2, stop // spacing + 4) * spacing, 1)
    each_term = np.array(np.hsplit(np.eye(16), 2))
    amplitudes = (bins * delta_f) ** (-7 / 6) * spa.amplitude_shift(bins)
    return spacing, spa.smooth_cycles(each_term, bins * delta_f), amplitudes.astype(np.float32)
