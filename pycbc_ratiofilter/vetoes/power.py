"""Power chi-squared from a few seconds of the reference's series around each trigger.

Its bins have hard edges. With the edges smoothed, each bin is a short filter, summed over the
spectrum of a window around the trigger. A direct sum over the bins near each edge then restores it.
"""

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from pycbc_ratiofilter.design.amplitudes import TAPER_REACH
from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering.engine import SegmentTriggers
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.reference import ReferenceSeries
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import (
    Candidates,
    ComplexArray,
    Indices,
    Nodes,
    Windows,
    runs,
)
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.stock.chisq_bins import UNTESTED_DOF, bin_count

#: Standard deviations at which a smoothed edge is cut off, in time and in frequency.
_REACH = 3.5
#: Windows start on a lattice of this fraction of their length, so that triggers can share them.
_LATTICE = 8
_SHORTEST_WINDOW = 4.0
#: Bounds the memory of the responses and windows in hand, in values.
_BATCH_VALUES = 1 << 21


class PowerChisq:
    """``pycbc.vetoes.SingleDetPowerChisq`` for the members of one group."""

    def __init__(
        self, members: Members, bins: str, snr_threshold: float | None, exact_sums: bool
    ) -> None:
        self._members, self._expression = members, bins
        self._snr_threshold, self._exact_sums = snr_threshold, exact_sums
        self._counts = np.zeros(len(members), dtype=np.int64)
        group = members.group
        longest = int(group.tap_counts.max())
        self._size = power_of_two(max(3 * longest, _SHORTEST_WINDOW * group.tap_rate))
        spare_seconds = (self._size - longest - self._size / _LATTICE) / 2 / group.tap_rate
        width = _REACH / (2 * np.pi * spare_seconds) / members.delta_f
        reach = max(int(_REACH * width) + 1, 2)
        offsets = np.arange(-reach, reach) + 0.5
        self._correction = (ndtr(offsets / width) - (offsets > 0)).astype(np.float32)
        self._spacing = members.length / group.stride / self._size

    def values(self, triggers: SegmentTriggers) -> tuple[NDArray[np.float32], NDArray[np.int32]]:
        """Each trigger's chi-squared and degrees of freedom, as PyCBC returns them."""
        samples = triggers.samples
        tested = np.arange(len(samples.members))
        if self._snr_threshold:
            tested = np.flatnonzero(np.abs(triggers.snr) > self._snr_threshold)
        chisq = np.zeros(len(samples.members), dtype=np.float32)
        dof = np.full(len(self._members), UNTESTED_DOF, dtype=np.int32)
        if len(tested):
            loud = samples.take(tested)
            chosen = np.unique(loud.members)
            edges = dict(
                zip(chosen.tolist(), self.bin_edges(chosen, triggers.norms.noise), strict=True)
            )
            dof[chosen] = 2 * self._counts[chosen] - 2
            step = _BATCH_VALUES // self._size
            powers = [
                self._bin_powers(loud.take(slice(at, at + step)), edges, triggers.series.reference)
                for at in range(0, len(tested), step)
            ]
            total = np.abs(loud.values.astype(np.complex128)) ** 2
            excess = self._counts[loud.members] * np.concatenate(powers) - total
            chisq[tested] = excess * triggers.norms.norm[loud.members] ** 2
        return chisq, dof[samples.members]

    def bin_edges(self, chosen: Indices, noise: Noise) -> list[Indices]:
        """PyCBC's bin edges for these members, from its running sums."""
        members = self._members
        for member in chosen[self._counts[chosen] == 0]:
            row = members.group.members[member]
            self._counts[member] = bin_count(self._expression, members.templates.describe, row)
        counts = self._counts[chosen]
        if members.source.shares_running_sum:
            running = members.running_sum(noise, self._exact_sums)
            bands = zip(members.start_index[chosen], members.end_index[chosen], counts, strict=True)
            return [_edges_in(running, *band) for band in bands]
        bounds = np.concatenate([[0], np.cumsum(counts)])
        lower = active_kernels().equal_power_edges(
            noise.single_terms,
            members.power.table[chosen],
            members.power.spacing / members.delta_f,
            members.own_first[chosen],
            members.own_stop[chosen],
            bounds,
            self._exact_sums,
        )
        with_last = np.insert(lower, bounds[1:], members.length // 2)
        return np.split(with_last, bounds[1:-1] + np.arange(1, len(chosen)))

    def _bin_powers(
        self, loud: Candidates, edges: dict[int, Indices], reference: ReferenceSeries
    ) -> NDArray[np.float64]:
        """Each trigger's sum over the bins of the squared magnitude of their matched filters."""
        members, group, size = self._members, self._members.group, self._size
        times = loud.indices - group.stride * group.middle_tap[loud.members]
        hop = size // _LATTICE
        starts = (times // group.stride + hop // 2) // hop * hop - size // 2
        distinct, which = np.unique(starts, return_inverse=True)
        spectra = np.array([_stretch(reference.phases[0], start, size) for start in distinct])
        ducc0.fft.c2c(spectra, axes=(1,), out=spectra)
        starts *= group.stride

        member_runs = runs(loud.members)
        responses = group.responses(size, np.array([member for member, _ in member_runs]))
        powers = np.empty(len(times))
        kernels = active_kernels()
        for (member, run), response in zip(member_runs, responses, strict=True):
            self._undo_taper(member, response)
            inside = np.minimum(
                np.maximum(edges[member], members.first[member]), members.stop[member]
            )
            sums = kernels.sum_bins(
                reference.spectrum,
                members.length,
                Nodes(response, self._spacing),
                Windows(spectra, which[run], starts[run], times[run]),
                inside,
                self._correction,
            )
            powers[run] = np.square(sums.view(np.float32), dtype=np.float64).sum(axis=1)
        return powers

    def _undo_taper(self, member: int, response: ComplexArray) -> None:
        members, width = self._members, self._members.group.taper_width[member]
        if width:
            f_end = members.group.bands[member, 1]
            per_node = self._spacing * members.delta_f
            first = max(int((f_end - (TAPER_REACH + 1) * width) / per_node), 0)
            last = int((members.stop[member] + len(self._correction) / 2) / self._spacing) + 5
            nodes = np.arange(first, min(last, len(response)))
            response[nodes] /= members.group.taper(member, nodes * per_node)


def _edges_in(running: NDArray[np.float64], first: int, stop: int, count: int) -> Indices:
    targets = np.arange(count + 1) * running[stop - 1] / count
    edges = first + running[first:stop].searchsorted(targets, side="right")
    edges[-1] = stop
    return edges


def _stretch(series: ComplexArray, start: int, size: int) -> ComplexArray:
    if 0 <= start <= len(series) - size:
        return series[start : start + size]
    return series.take(np.arange(start, start + size), mode="wrap")
