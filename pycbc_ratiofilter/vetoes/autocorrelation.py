"""The SNR series that a member would find around its own signal, at a few lags."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve

from pycbc_ratiofilter.design.filters import end_taper, power_of_two
from pycbc_ratiofilter.filtering.engine import GroupFilter, MemberSeries
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Filters, Indices, Nodes, Values
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.vetoes.memory import inverse_psd
from pycbc_ratiofilter.waveforms.chirp import phasors

#: In Hz. A member's power, relative to the reference's, is linear over a cell this wide.
_CELL_WIDTH = 0.5
#: Tables beyond this many bytes in all are made again whenever they are wanted.
_KEPT_BYTES = 1 << 28
#: Nodes for each tap of a filter, at which its squared response can be interpolated.
_OVERSAMPLING = 16


class _Tables(NamedTuple):
    """Sums over bins of the noise weight times each lag's phasor, by node and lag."""

    psd: Any
    #: With each bin shared between the two nodes around it.
    at_nodes: Values
    #: Over all the bins below the node.
    running: Values


class Autocorrelations:
    """Any member's autocorrelation at fixed lags, as its power at nodes times a table.

    The tables take every bin's own phase, so the nodes need resolve only the power, not the lags.
    """

    def __init__(self, lags: Indices, band: tuple[int, int], length: int, delta_f: float) -> None:
        self._band, self._delta_f = band, delta_f
        self._negative = lags < 0
        distinct, self._columns = np.unique(np.abs(lags), return_inverse=True)
        turns = np.append(distinct, 0) / length
        self._cell = max(int(_CELL_WIDTH / delta_f), 1)
        self._nodes = np.arange(band[0], band[1] + self._cell + 1, self._cell)
        self._node_phasors = phasors(np.outer(self._nodes, turns))
        self._cell_phasors = phasors(np.outer(np.arange(self._cell), turns))
        self._tables: dict[int, _Tables] = {}

    def of(self, members: Members, chosen: Indices, psd: Any) -> Values:
        """By member and lag, scaled to 1 at lag zero."""
        tables, power = self._tables_of(psd), members.power.table[chosen]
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

    def _weights(self, cells: Indices, psd: Any, stop: Any) -> NDArray[np.float32]:
        bins = self._nodes[cells, None] + np.arange(self._cell)
        return np.where(bins < stop, NoiseWeights.of(psd).terms(bins), 0).astype(np.float32)

    def _sums(self, cells: Indices, weights: NDArray[np.float32]) -> Values:
        within = (weights @ self._cell_phasors.view(np.float32)).view(np.complex64)
        return within * self._node_phasors[cells]

    def _below(self, bins: Indices, tables: _Tables) -> Values:
        distinct, which = np.unique(bins, return_inverse=True)
        cells = (distinct - self._band[0]) // self._cell
        rest = self._sums(cells, self._weights(cells, tables.psd, distinct[:, None]))
        return (tables.running[cells] + rest)[which]

    def _tables_of(self, psd: Any) -> _Tables:
        if id(psd) in self._tables:
            return self._tables[id(psd)]
        cells = np.arange(len(self._nodes) - 1)
        weights = self._weights(cells, psd, self._band[1])
        whole = self._sums(cells, weights)
        weights *= np.arange(self._cell, dtype=np.float32) / self._cell
        upper = self._sums(cells, weights)
        at_nodes, running = np.zeros((2, *self._node_phasors.shape), dtype=np.complex64)
        at_nodes[:-1] = whole - upper
        at_nodes[1:] += upper
        running[1:] = np.cumsum(whole, axis=0, dtype=np.complex128)
        tables = _Tables(psd, at_nodes, running)
        if 2 * at_nodes.nbytes * len(self._tables) < _KEPT_BYTES:
            self._tables[id(psd)] = tables
        return tables


def reversed_correlations(
    group_filter: GroupFilter, chosen: Indices, lags: Indices, psd: Any, workspace: Workspace
) -> NDArray:
    """Each member's unnormalised correlation with its own time reverse, by member and lag.

    That is the series of the template's square: the reference taken twice, and the filter too.
    """
    members, group = group_filter.members, group_filter.members.group
    once = group_filter.series(inverse_psd(psd).astype(np.complex64), workspace)
    twice = group_filter.series(once.reference.spectrum.copy(), workspace)
    taps = [fftconvolve(each, each) for each in map(group.member_taps, chosen)]
    filters = Filters(
        np.concatenate(taps), np.cumsum([0, *map(len, taps)]), 2 * group.first_tap[chosen]
    )
    rows, times = np.arange(len(chosen)).repeat(len(lags)), np.tile(-lags, len(chosen))
    sums = active_kernels().evaluate(twice.reference.planes, filters, rows, times)
    sums = sums.reshape(len(chosen), len(lags))
    for row in np.flatnonzero(twice.strips.present[chosen]):
        sums[row] += _squared_strips(members, chosen[row], twice, -lags)
    return sums.conj()


def _squared_strips(members: Members, member: int, twice: MemberSeries, times: Indices) -> NDArray:
    """What turns a squared filter into the squared template, at the member's own band edges."""
    group, strips = members.group, twice.strips
    size = power_of_two(_OVERSAMPLING * group.tap_counts[member])
    squared = group.responses(size, np.array([member]))[0] ** 2
    spacing = members.length / group.stride / size
    times = times - 2 * group.stride * group.middle_tap[member]
    f_end, width = members.templates.f_end[group.members[member]], group.taper_width[member]

    def passed(first: int, stop: int, untapered: bool = False) -> NDArray:
        if stop <= first:
            return np.zeros(len(times))
        nodes = np.arange(int(first / spacing) - 3, int(stop / spacing) + 5)
        values = squared.take(nodes, mode="wrap")
        if untapered:
            values /= end_taper(nodes * spacing * members.delta_f, f_end, width) ** 2
        return active_kernels().sum_band(
            twice.reference.spectrum,
            members.length,
            Nodes(values, spacing),
            nodes[0],
            first,
            stop,
            times,
        )

    return (
        passed(strips.upper_first[member], members.stop[member], untapered=True)
        - passed(strips.upper_first[member], strips.upper_stop[member])
        - passed(members.band[0], members.first[member])
    )
