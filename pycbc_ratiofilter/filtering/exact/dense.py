"""Computing every sample of the stretches where candidates would be too many, as near a glitch."""

import numpy as np

from pycbc_ratiofilter.filtering.reference.correlation import ReferenceSeries
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Blocks, Candidates, Cuts, Indices, Span
from pycbc_ratiofilter.planning.costs import best_block


class DenseStretches:
    """The blocks of the reference's series that cover a span's dense cells, for every member."""

    def __init__(self, reference: ReferenceSeries, span: Span) -> None:
        self._members, self._span = reference.members, span
        group = self._members.group
        changes = np.flatnonzero(np.diff(span.dense, prepend=0, append=0))
        bounds = -(-changes * span.length // len(span.dense))
        stretches = np.clip(bounds, span.begin, span.end).reshape(-1, 2)
        stretches = stretches[stretches[:, 1] > stretches[:, 0]]
        #: How many data samples are computed for each member.
        self.samples = int(np.diff(stretches).sum())
        if not self.samples:
            return

        self._longest = int(group.tap_counts.max())
        earliest, latest = group.first_tap.min(), group.first_tap.max()
        typical = self.samples / len(stretches) / group.stride + latest - earliest
        size = best_block(self._longest, typical)[0]
        step = size - self._longest + 1
        rows = [
            np.arange(begin // group.stride - latest, end // group.stride + 1 - earliest, step)
            for begin, end in stretches
        ]
        starts = np.concatenate(rows) - (self._longest - 1)
        keep = np.repeat(stretches, [len(row) for row in rows], axis=0)
        spectra = [
            active_kernels().transform_blocks(phase_series, starts, size).spectra
            for phase_series in reference.phases
        ]
        self._blocks = Blocks(np.concatenate(spectra), np.tile(starts, group.stride))
        self._phases = np.repeat(np.arange(group.stride), len(starts))
        self._keep = np.tile(keep, (group.stride, 1))

    def filter(self, chosen: Indices, cuts: Cuts, window: int) -> Candidates:
        """The samples that matter of the members at the rising positions ``chosen``.

        With a ``window``, only those that may be the loudest of a symmetric cluster window.
        """
        found = active_kernels().filter_blocks(
            self._blocks,
            self._phases,
            self._keep,
            self._members.group.stride,
            self._members.filters.take(chosen),
            self._longest,
            self._span,
            cuts.take(chosen),
            window,
        )
        return found._replace(members=chosen[found.members])
