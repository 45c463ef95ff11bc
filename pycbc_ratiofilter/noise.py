"""How much each frequency counts in the SNR of a reference, under a PSD."""

import weakref
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A running sum is kept at every so many bins only, since a long job has many PSDs.
_STEP = 16
_CACHE: dict[int, "NoiseWeights"] = {}


class NoiseWeights:
    """Sums of ``4 * delta_f * f**(-7/3) / psd`` over any range of bins."""

    def __init__(self, psd: Any) -> None:
        self.delta_f = float(psd.delta_f)
        self._psd = psd.numpy()
        steps = np.add.reduceat(self._all_terms(), np.arange(0, len(psd), _STEP))
        self._running = np.concatenate([[0], np.cumsum(steps)])
        self._moments: dict[float, NDArray] = {}

    @classmethod
    def of(cls, psd: Any) -> "NoiseWeights":
        """The weights of a PyCBC ``FrequencySeries``, kept for as long as it lives."""
        if id(psd) not in _CACHE:
            _CACHE[id(psd)] = cls(psd)
            weakref.finalize(psd, _CACHE.pop, id(psd), None)
        return _CACHE[id(psd)]

    @cached_property
    def single_terms(self) -> NDArray[np.float32]:
        """Each bin's ``f**(-7/3) / psd``, at the scale and precision at which stock sums it."""
        return (self._all_terms() / (4 * self.delta_f)).astype(np.float32)

    def terms(self, bins: NDArray[np.int64]) -> NDArray[np.float64]:
        """The weights of bins: zero where the PSD is zero, as it is below its own cutoff."""
        psd = self._psd.take(bins, mode="clip")
        frequencies = np.maximum(bins, 1) * self.delta_f
        steepness = frequencies**2 * np.cbrt(frequencies)
        return 4 * self.delta_f / (steepness * np.where(psd > 0, psd, np.inf))

    def _all_terms(self) -> NDArray[np.float64]:
        return self.terms(np.arange(len(self._psd)))

    def _below(self, bins: Any) -> NDArray[np.float64]:
        steps, rest = np.divmod(np.minimum(np.atleast_1d(bins), len(self._psd)), _STEP)
        sums = self._running[steps]
        if len(cut := np.flatnonzero(rest)):
            within = np.arange(_STEP)
            terms = self.terms(_STEP * steps[cut, None] + within)
            sums[cut] += (terms * (within < rest[cut, None])).sum(axis=1)
        return sums.reshape(np.shape(bins))

    def between(self, first: Any, stop: Any) -> NDArray[np.float64]:
        """The sum over bins ``first`` up to, but without, ``stop``."""
        return self._below(stop) - self._below(first)

    def in_bands(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        """The sum between each two frequencies, sharing the bins that they cut."""
        position = np.clip(edges / self.delta_f, 0, len(self._psd))
        whole = position.astype(np.int64)
        return np.maximum(np.diff(self._below(whole) + (position - whole) * self.terms(whole)), 0)

    def at_nodes(self, count: int, spacing: float, first: int, stop: int) -> NDArray[np.float64]:
        """Weights that sum a function over bins ``first:stop``, given its values at nodes.

        The function is linear between the nodes, which lie at ``arange(count) * spacing`` Hz.
        """
        bins_per_cell = spacing / self.delta_f
        nodes = np.arange(count) * bins_per_cell
        bounds = np.clip(np.ceil(nodes).astype(np.int64), first, min(stop, len(self._psd)))
        total = np.diff(self._below(bounds))
        moment = np.zeros(count - 1)
        whole = np.diff(bounds) == np.diff(np.ceil(nodes))
        moment[whole] = self._cell_moments(bins_per_cell)[np.flatnonzero(whole)]
        for cell in np.flatnonzero(~whole & (total > 0)):
            bins = np.arange(bounds[cell], bounds[cell + 1])
            moment[cell] = self.terms(bins) @ (bins / bins_per_cell - cell)
        return np.append(total - moment, 0) + np.append(0, moment)

    def _cell_moments(self, bins_per_cell: float) -> NDArray[np.float64]:
        if bins_per_cell not in self._moments:
            position = np.arange(len(self._psd)) / bins_per_cell
            cell = position.astype(np.int64)
            self._moments[bins_per_cell] = np.bincount(cell, self._all_terms() * (position - cell))
        return self._moments[bins_per_cell]
