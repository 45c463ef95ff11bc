"""A detector's band, as a hundred or so cells that are even in the logarithm of frequency."""

import math

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

#: Of a cell, in ln f. Waveforms that match differ slowly, however fast each of them turns.
_CELL_WIDTH = 0.04
_LEAST_CELLS = 32


class Band:
    """The cells from ``f_lower`` to Nyquist, each with the power that an inspiral has in it.

    Attributes
    ----------
    frequencies : ndarray, shape (cells,)
        The cells' middles, in Hz.
    """

    def __init__(self, psd: FrequencySeries, f_lower: float, sample_rate: int) -> None:
        self.psd, self.f_lower, self.sample_rate = psd, f_lower, sample_rate
        self.nyquist = sample_rate / 2
        cells = max(math.ceil(math.log(self.nyquist / f_lower) / _CELL_WIDTH), _LEAST_CELLS)
        edges = np.geomspace(f_lower, self.nyquist, cells + 1)
        self.frequencies = np.sqrt(edges[1:] * edges[:-1])
        # Every bin of the PSD counts, so that its lines weigh what they should.
        bins = np.arange(math.ceil(f_lower / psd.delta_f), round(self.nyquist / psd.delta_f))
        power = np.cumsum((bins * psd.delta_f) ** (-7 / 3) / psd.numpy()[bins])
        self._fine = np.append(bins, bins[-1] + 1) * psd.delta_f, np.append(0, power / power[-1])
        self._below_edges = self._power_below(edges)

    def spans(self, f_lower: NDArray, f_end: NDArray) -> NDArray[np.float32]:
        """Starts and ends in Hz as places among the cells, of shape (binaries, 2).

        At 3.25, the cells 0 to 2 and a quarter of the power of cell 3 lie below.
        """
        below = self._power_below(np.column_stack([f_lower, f_end]))
        places = np.interp(below, self._below_edges, np.arange(len(self._below_edges)))
        return places.astype(np.float32)

    def power(self, spans: NDArray[np.float32]) -> NDArray[np.float32]:
        """For each of ``spans``, each cell's share of a whole inspiral's power."""
        whole = np.diff(self._below_edges).astype(np.float32)
        shares, cells = np.tile(whole, (len(spans), 1)), np.arange(len(whole), dtype=np.float32)
        cut = np.flatnonzero((spans[:, 0] > 0) | (spans[:, 1] < len(whole)))
        filled = np.minimum(spans[cut, 1:], cells + 1) - np.maximum(spans[cut, :1], cells)
        shares[cut] *= np.maximum(filled, 0)
        return shares

    def _power_below(self, frequencies: NDArray) -> NDArray[np.float64]:
        return np.interp(frequencies, *self._fine)
