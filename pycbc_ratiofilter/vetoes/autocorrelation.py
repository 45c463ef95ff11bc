"""The SNR series that a member would find around its own signal, at a few lags."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve

from pycbc_ratiofilter.filtering.engine import GroupFilter
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import ComplexArray, Filters, Indices
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Grid, Noise
from pycbc_ratiofilter.waveforms.chirp import phasors

#: Tables beyond this many bytes in all are made again whenever they are wanted.
_KEPT_BYTES = 1 << 28


class _Tables(NamedTuple):
    """Sums over bins of the noise weight times each lag's phasor, by node and lag."""

    noise: Noise
    #: With each bin shared between the two nodes around it.
    at_nodes: ComplexArray
    #: Over all the bins below the node.
    running: ComplexArray


class Autocorrelations:
    """Any member's autocorrelation at fixed lags, as its power at nodes times a table.

    The tables take every bin's own phase, so the nodes need resolve only the power, not the lags.
    """

    def __init__(self, lags: Indices, band: tuple[int, int], grid: Grid, spacing: float) -> None:
        """``spacing`` is the width in Hz over which a member's power is linear."""
        length, delta_f = grid.length, grid.delta_f
        self._band, self._delta_f = band, delta_f
        self._negative = lags < 0
        distinct, self._columns = np.unique(np.abs(lags), return_inverse=True)
        turns = np.append(distinct, 0) / length
        self._bins_per_node = max(int(spacing / delta_f), 1)
        self._nodes = np.arange(band[0], band[1] + self._bins_per_node + 1, self._bins_per_node)
        self._node_phasors = phasors(np.outer(self._nodes, turns))
        self._bin_phasors = phasors(np.outer(np.arange(self._bins_per_node), turns))
        self._tables: dict[Noise, _Tables] = {}

    def of(self, members: Members, chosen: Indices, noise: Noise) -> ComplexArray:
        """By member and lag, scaled to 1 at lag zero."""
        tables, power = self._tables_of(noise), members.power.table[chosen]
        position = np.minimum(self._nodes * self._delta_f, members.power.frequencies[-1])
        position /= members.power.spacing
        left = np.minimum(position.astype(np.int64), power.shape[1] - 2)
        share = (position - left).astype(np.float32)
        at_nodes = power[:, left] * (1 - share) + power[:, left + 1] * share
        sums = (at_nodes @ tables.at_nodes.view(np.float32)).view(np.complex64)
        # The power is held level outside a member's own band.
        sums -= power[:, :1] * self._below(members.first[chosen], tables)
        sums -= power[:, -1:] * (tables.running[-1] - self._below(members.stop[chosen], tables))
        values = sums[:, self._columns] / sums[:, -1:].real
        return np.where(self._negative, values.conj(), values)

    def _weights(self, intervals: Indices, noise: Noise, stop: Any) -> NDArray[np.float32]:
        bins = self._nodes[intervals, None] + np.arange(self._bins_per_node)
        return np.where(bins < stop, noise.weights(bins), 0).astype(np.float32)

    def _sums(self, intervals: Indices, weights: NDArray[np.float32]) -> ComplexArray:
        within = (weights @ self._bin_phasors.view(np.float32)).view(np.complex64)
        return within * self._node_phasors[intervals]

    def _below(self, bins: Indices, tables: _Tables) -> ComplexArray:
        distinct, which = np.unique(bins, return_inverse=True)
        intervals = (distinct - self._band[0]) // self._bins_per_node
        rest = self._sums(intervals, self._weights(intervals, tables.noise, distinct[:, None]))
        return (tables.running[intervals] + rest)[which]

    def _tables_of(self, noise: Noise) -> _Tables:
        if noise in self._tables:
            return self._tables[noise]
        intervals = np.arange(len(self._nodes) - 1)
        weights = self._weights(intervals, noise, self._band[1])
        whole = self._sums(intervals, weights)
        weights *= np.arange(self._bins_per_node, dtype=np.float32) / self._bins_per_node
        upper = self._sums(intervals, weights)
        at_nodes, running = np.zeros((2, *self._node_phasors.shape), dtype=np.complex64)
        at_nodes[:-1] = whole - upper
        at_nodes[1:] += upper
        running[1:] = np.cumsum(whole, axis=0, dtype=np.complex128)
        tables = _Tables(noise, at_nodes, running)
        if 2 * at_nodes.nbytes * len(self._tables) < _KEPT_BYTES:
            self._tables[noise] = tables
        return tables


def reversed_correlations(
    engine: GroupFilter, chosen: Indices, lags: Indices, noise: Noise, workspace: Workspace
) -> NDArray:
    """Each member's unnormalised correlation with its own time reverse, by member and lag.

    That is the series of the template's square: the reference taken twice, and the filter too.
    """
    group = engine.members.group
    once = engine.series(noise.inverse().astype(np.complex64), workspace)
    twice = engine.series(once.reference.spectrum.copy(), workspace)
    taps = [fftconvolve(each, each) for each in map(group.member_taps, chosen)]
    filters = Filters(
        np.concatenate(taps), np.cumsum([0, *map(len, taps)]), 2 * group.first_tap[chosen]
    )
    rows, times = np.arange(len(chosen)).repeat(len(lags)), np.tile(-lags, len(chosen))
    sums = active_kernels().evaluate(twice.reference.phases, filters, rows, times)
    sums = sums.reshape(len(chosen), len(lags))
    for row in np.flatnonzero(twice.edges.present[chosen]):
        sums[row] += twice.edges.squared(chosen[row], twice.reference.spectrum, -lags)
    return sums.conj()
