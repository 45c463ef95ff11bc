"""How much each frequency counts in the SNR of a reference, under a PSD."""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CACHE: dict[int, "NoiseWeights"] = {}


class NoiseWeights:
    """Sums of ``4 * delta_f * f**(-7/3) / psd`` over any range of bins."""

    def __init__(self, psd: Any) -> None:
        self.delta_f = float(psd.delta_f)
        self._psd = psd.numpy()
        self._running = np.concatenate([[0], np.cumsum(self.terms())])
        self._moments: dict[float, NDArray[np.float64]] = {}

    @classmethod
    def of(cls, psd: Any) -> "NoiseWeights":
        """The weights of a PyCBC ``FrequencySeries``, kept for as long as it lives."""
        if id(psd) not in _CACHE:
            _CACHE[id(psd)] = cls(psd)
            weakref.finalize(psd, _CACHE.pop, id(psd), None)
        return _CACHE[id(psd)]

    def terms(self) -> NDArray[np.float64]:
        """Each bin's weight: zero where the PSD is zero, as it is below its own cutoff."""
        frequencies = np.maximum(np.arange(len(self._psd)), 1) * self.delta_f
        psd = np.where(self._psd > 0, self._psd, np.inf)
        return 4 * self.delta_f / (frequencies**2 * np.cbrt(frequencies) * psd)

    def between(self, first: Any, stop: Any) -> NDArray[np.float64]:
        """The sum over bins ``first`` up to, but without, ``stop``."""
        return self._running.take(stop, mode="clip") - self._running.take(first, mode="clip")

    def in_bands(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        """The sum between each two frequencies, sharing the bins that they cut."""
        position = np.clip(edges / self.delta_f, 0, len(self._running) - 1)
        whole = position.astype(np.int64)
        running = self._running[whole] + (position - whole) * self.between(whole, whole + 1)
        return np.maximum(np.diff(running), 0)

    def at_nodes(self, count: int, spacing: float, first: int, stop: int) -> NDArray[np.float64]:
        """Weights that sum a function over bins ``first:stop``, given its values at nodes.

        The function is linear between the nodes, which lie at ``arange(count) * spacing`` Hz.
        """
        bins_per_cell = spacing / self.delta_f
        nodes = np.arange(count) * bins_per_cell
        bounds = np.clip(np.ceil(nodes).astype(np.int64), first, min(stop, len(self._psd)))
        total = self.between(bounds[:-1], bounds[1:])
        moment = np.zeros(count - 1)
        whole = np.diff(bounds) == np.diff(np.ceil(nodes))
        moment[whole] = self._cell_moments(bins_per_cell)[np.flatnonzero(whole)]
        for cell in np.flatnonzero(~whole & (total > 0)):
            bins = np.arange(bounds[cell], bounds[cell + 1])
            moment[cell] = self.between(bins, bins + 1) @ (bins / bins_per_cell - cell)
        return np.append(total - moment, 0) + np.append(0, moment)

    def _cell_moments(self, bins_per_cell: float) -> NDArray[np.float64]:
        if bins_per_cell not in self._moments:
            position = np.arange(len(self._psd)) / bins_per_cell
            cell = position.astype(np.int64)
            self._moments[bins_per_cell] = np.bincount(cell, self.terms() * (position - cell))
        return self._moments[bins_per_cell]
