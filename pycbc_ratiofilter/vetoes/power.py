"""Power chi-squared from a few seconds of the reference's series around each trigger.

Its bins have hard edges. With the edges smoothed, each bin is a short filter, summed over the
spectrum of a window around the trigger. A direct sum over the bins near each edge then restores it.
A bin that is narrower than that direct sum is summed directly as a whole.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering.engine import SegmentTriggers
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import WINDOW_OFFSET, Bins, Indices
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.stock.chisq_bins import UNTESTED_DOF, bin_counts

#: Of the Kaiser window that smooths an edge. It leaves 1.4e-3 of the edge's ringing at the end of
#: the spare time, and under 3e-4 beyond.
_KAISER_BETA = 9.5
#: In seconds, and in taps, which is the least that the kernel transforms.
_SHORTEST_WINDOW, _FEWEST_TAPS = 4.0, 4096
#: In seconds: the sums near one edge of a segment of 1 s, over the work on each second of a window.
_WINDOW_BALANCE = 5e-4
#: A smoothed edge lasts at most this share of the segment, so that it spans several bins.
_LONGEST_RINGING = 1 / 16


class PowerChisq:
    """``pycbc.vetoes.SingleDetPowerChisq`` for the members of one group."""

    def __init__(
        self, members: Members, bins: str, snr_threshold: float | None, exact_sums: bool
    ) -> None:
        self._members, self._expression = members, bins
        self._snr_threshold, self._exact_sums = snr_threshold, exact_sums
        self._counts = np.zeros(len(members), dtype=np.int64)
        self._noise: Noise | None = None
        #: By member, under that noise.
        self._edges: dict[int, Indices] = {}
        group = members.group
        self._taper = np.array([group.bands[:, 1], group.taper_width], float) / members.delta_f

    def values(
        self, triggers: SegmentTriggers, dropped: SegmentTriggers | None = None
    ) -> tuple[NDArray[np.float32], NDArray[np.int32]]:
        """Each trigger's chi-squared and degrees of freedom, as PyCBC returns them."""
        samples, tested = triggers.samples, self._tested(triggers)
        chisq = np.zeros(len(samples.members), dtype=np.float32)
        dof = np.full(len(self._members), UNTESTED_DOF, dtype=np.int32)
        if dropped:
            # One tested trigger gives the degrees of freedom to all of its template's.
            witnessed = np.unique(dropped.samples.members[self._tested(dropped)])
            dof[witnessed] = 2 * self._bin_counts(witnessed) - 2
        if len(tested):
            loud, reference = samples.take(tested), triggers.series.reference
            chosen = np.unique(loud.members)
            powers = active_kernels().bin_powers(
                reference.spectrum,
                reference.phases,
                self._members.filters,
                self._filtered_bins(chosen, triggers.norms.noise),
                *self._smoothing,
                loud.members,
                loud.indices,
            )
            dof[chosen] = 2 * self._counts[chosen] - 2
            total = np.abs(loud.values.astype(np.complex128)) ** 2
            excess = self._counts[loud.members] * powers - total
            chisq[tested] = excess * triggers.norms.norm[loud.members] ** 2
        return chisq, dof[samples.members]

    def bin_edges(self, chosen: Indices, noise: Noise) -> list[Indices]:
        """PyCBC's bin edges for these members, from its running sums. The latest PSD's are kept."""
        if noise is not self._noise:
            self._noise, self._edges = noise, {}
        if new := [member for member in chosen.tolist() if member not in self._edges]:
            self._edges.update(zip(new, self._find_edges(np.array(new), noise), strict=True))
        return [self._edges[member] for member in chosen.tolist()]

    @cached_property
    def _smoothing(self) -> tuple[NDArray[np.float32], int]:
        """A hard edge less a smooth one, and the taps of the window that holds the smooth one."""
        members, group = self._members, self._members.group
        longest, edges = int(group.tap_counts.max()), self._bin_counts(np.arange(1))[0] + 1
        # The sums near the edges shrink as the window grows, and its transform takes longer.
        balanced = np.sqrt(_WINDOW_BALANCE * edges / members.delta_f)
        seconds = max(balanced, _SHORTEST_WINDOW)
        size = power_of_two(max(3 * longest, seconds * group.tap_rate, _FEWEST_TAPS))
        spare_seconds = ((size - longest) / 2 - WINDOW_OFFSET * size) / group.tap_rate
        spare_seconds = min(spare_seconds, max(_LONGEST_RINGING / members.delta_f, 1))
        reach = max(int(_KAISER_BETA / (2 * np.pi * spare_seconds) / members.delta_f) + 1, 2)
        rise = np.cumsum(np.kaiser(2 * reach + 1, _KAISER_BETA))
        return (rise[:-1] / rise[-1] - (np.arange(2 * reach) >= reach)).astype(np.float32), size

    def _filtered_bins(self, chosen: Indices, noise: Noise) -> Bins:
        """The edges of the rising ``chosen``, cut to the band that each is filtered in."""
        members, edges = self._members, np.concatenate(self.bin_edges(chosen, noise))
        sizes = np.zeros(len(members), dtype=np.int64)
        sizes[chosen] = self._counts[chosen] + 1
        inside = edges.clip(members.first.repeat(sizes), members.stop.repeat(sizes))
        return Bins(inside, np.append(0, sizes.cumsum()), *self._taper)

    def _tested(self, triggers: SegmentTriggers) -> Indices:
        if not self._snr_threshold:
            return np.arange(len(triggers.indices))
        return np.flatnonzero(np.abs(triggers.snr) > self._snr_threshold)

    def _bin_counts(self, chosen: Indices) -> Indices:
        if len(new := chosen[self._counts[chosen] == 0]):
            templates, rows = self._members.templates, self._members.group.members[new]
            self._counts[new] = bin_counts(
                self._expression, templates.table, templates.describe, rows
            )
        return self._counts[chosen]

    def _find_edges(self, chosen: Indices, noise: Noise) -> list[Indices]:
        members, counts = self._members, self._bin_counts(chosen)
        bounds = np.append(0, counts.cumsum())
        if members.source.shares_running_sum:
            running = members.running_sum(noise, self._exact_sums)
            first, last = members.start_index[chosen], members.end_index[chosen]
            numbers = np.arange(bounds[-1]) - bounds[:-1].repeat(counts)
            targets = numbers * running[last - 1].repeat(counts) / counts.repeat(counts)
            lower = running[: last.max()].searchsorted(targets, side="right")
            lower = lower.clip(first.repeat(counts), last.repeat(counts))
        else:
            last = np.full(len(chosen), members.length // 2)
            lower = active_kernels().equal_power_edges(
                noise.single_terms,
                members.power.unbiased(chosen),
                members.power.spacing / members.delta_f,
                members.own_first[chosen],
                members.own_stop[chosen],
                bounds,
                self._exact_sums,
            )
        edges = np.insert(lower, bounds[1:], last)
        return np.split(edges, bounds[1:-1] + np.arange(1, len(chosen)))
