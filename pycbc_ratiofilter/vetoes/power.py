"""Power chi-squared, from the reference's spectrum and each member's filter.

``docs/method.md`` explains how the triggers near one time share their sums over the data.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering import SegmentTriggers
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Bins, ComplexArray, Indices
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.stock.chisq_bins import UNTESTED_DOF, bin_counts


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
        #: The members whose row of `_power_table` is filled.
        self._tabulated = np.zeros(len(members), dtype=bool)
        group = members.group
        self._taper = np.array([group.bands[:, 1], group.taper_width], float) / members.delta_f

    def values(
        self,
        triggers: SegmentTriggers,
        dropped: SegmentTriggers | None = None,
        largest_reduced: NDArray[np.float64] | None = None,
        last_terms: ComplexArray | None = None,
    ) -> tuple[NDArray[np.float32], NDArray[np.int32]]:
        """Each trigger's chi-squared and degrees of freedom, as PyCBC returns them.

        It is infinite where some of its bins already put it over the trigger's ``largest_reduced``.
        ``last_terms`` are the `GroupFilter.last_terms` in the triggers, which lie in no bin.
        """
        members, samples, tested = self._members, triggers.samples, self._tested(triggers)
        chisq = np.zeros(len(samples.members), dtype=np.float32)
        dof = np.full(len(members), UNTESTED_DOF, dtype=np.int32)
        if dropped:
            # One tested trigger gives the degrees of freedom to all of its template's.
            witnessed = np.unique(dropped.samples.members[self._tested(dropped)])
            dof[witnessed] = 2 * self._bin_counts(witnessed) - 2
        if len(tested):
            loud = samples.take(tested)
            chosen = np.unique(loud.members)
            dof[chosen] = 2 * self._bin_counts(chosen) - 2
            counts, scale = self._counts[loud.members], triggers.norms.norm[loud.members] ** 2
            total = np.abs(loud.values.astype(np.complex128)) ** 2
            limits = np.full(len(tested), np.inf)
            if largest_reduced is not None:
                # A single bin has no degrees of freedom, and so no reduced chi-squared.
                largest = largest_reduced[tested] * np.where(counts > 1, 2 * counts - 2, np.inf)
                limits = (largest / scale + total) / counts
            if last_terms is not None:
                loud.values[:] -= last_terms[loud.members] * (1 - 2 * (loud.indices % 2))
            powers = active_kernels().bin_powers(
                triggers.series.reference.spectrum,
                members.length,
                members.group.stride,
                members.filters,
                self._filtered_bins(chosen, triggers.norms.noise),
                loud,
                limits,
            )
            chisq[tested] = np.where(powers > limits, np.inf, (counts * powers - total) * scale)
        return chisq, dof[samples.members]

    def bin_edges(self, chosen: Indices, noise: Noise) -> list[Indices]:
        """PyCBC's bin edges for these members, from its running sums. The latest PSD's are kept."""
        if noise is not self._noise:
            self._noise, self._edges = noise, {}
        if new := [member for member in chosen.tolist() if member not in self._edges]:
            self._edges.update(zip(new, self._find_edges(np.array(new), noise), strict=True))
        return [self._edges[member] for member in chosen.tolist()]

    def _filtered_bins(self, chosen: Indices, noise: Noise) -> Bins:
        """The edges of the rising ``chosen``, within and between the ends of each one's band."""
        members, edges = self._members, np.concatenate(self.bin_edges(chosen, noise))
        sizes = np.zeros(len(members), dtype=np.int64)
        sizes[chosen] = self._counts[chosen] + 3
        bounds = np.append(0, sizes.cumsum())
        ended = np.zeros(bounds[-1], dtype=np.int64)
        inner = np.ones(bounds[-1], dtype=bool)
        inner[bounds[chosen]] = inner[bounds[chosen + 1] - 1] = False
        ended[inner], ended[bounds[chosen + 1] - 1] = edges, members.length
        ended.clip(members.first.repeat(sizes), members.stop.repeat(sizes), out=ended)
        return Bins(ended, bounds, *self._taper)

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

    @cached_property
    def _power_table(self) -> NDArray[np.float32]:
        return np.empty_like(self._members.power.table)

    def _powers(self, chosen: Indices) -> NDArray[np.float32]:
        """The members' power for running sums, which is the same under every PSD."""
        if len(new := chosen[~self._tabulated[chosen]]):
            self._power_table[new], self._tabulated[new] = self._members.power.unbiased(new), True
        return self._power_table[chosen]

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
                self._powers(chosen),
                members.power.spacing / members.delta_f,
                members.own_first[chosen],
                members.own_stop[chosen],
                bounds,
                self._exact_sums,
            )
        edges = np.insert(lower, bounds[1:], last)
        return [edges[a:b] for a, b in pairwise((bounds + np.arange(len(bounds))).tolist())]
