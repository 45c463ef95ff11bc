"""Filtering a bank a group at a time, for ``pycbc_ratio_inspiral`` and for the control alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank.loading import BankPlan, PreparedBatch
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.filtering.engine import FilterSettings, GroupFilter, SegmentTriggers
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.waveforms.templates import NARROWEST_BAND, Rows, Templates


@dataclass(frozen=True)
class GroupTriggers:
    """A group's triggers in one segment, by template and time."""

    #: The segment's number.
    segment: int
    #: For each trigger, its row of the bank, and its sample from ``analyze.start``.
    rows: Rows
    indices: NDArray[np.int64]
    #: What the vetoes work from. Valid until the next segment is filtered.
    group_filter: GroupFilter
    triggers: SegmentTriggers

    @property
    def snr(self) -> NDArray[np.complex64]:
        """Normalised."""
        return self.triggers.snr

    @property
    def sigmasq(self) -> NDArray[np.float64]:
        return self.triggers.sigmasq[self.triggers.samples.members]


class GroupSearch:
    """One bank's plan for some segments, whose distinct PSDs are ``psds``."""

    def __init__(
        self,
        templates: Templates,
        segments: Sequence[FrequencySeries],
        psds: Sequence[FrequencySeries],
        band: tuple[int, int],
        design: DesignOptions,
    ) -> None:
        self.templates, self.segments, self.psds = templates, segments, psds
        self._plan = BankPlan(templates, templates.bank.filename, psds, design)
        self.batches = self._plan.batches
        lowest, highest = np.multiply(band, templates.delta_f)
        width = np.minimum(templates.f_end, highest) - np.maximum(templates.f_lower, lowest)
        self._wide_enough = width >= NARROWEST_BAND - templates.delta_f
        self._workspace = Workspace()
        #: The last filter, with the group and the choice of members that it was made from.
        self._last: tuple[RatioGroup, Rows, GroupFilter] | None = None

    def prepare(self, batch: int) -> PreparedBatch:
        """`BankPlan.prepare`, leaving direct the templates that the filter's band barely holds."""
        prepared = self._plan.prepare(batch)
        if all(self._wide_enough[group.members].all() for group in prepared.groups):
            return prepared
        kept = [g.select(np.flatnonzero(self._wide_enough[g.members])) for g in prepared.groups]
        served = np.concatenate([group.members for group in kept])
        stored = len(kept[0]) if prepared.stored else 0
        return replace(
            prepared,
            groups=[group for group in kept if len(group)],
            direct=np.setdiff1d(self.batches[batch], served),
            stored=stored,
            designed=len(served) - stored,
        )

    def filter(
        self,
        group: RatioGroup,
        settings: FilterSettings,
        wanted: NDArray[np.bool_],
        exact_sums: bool = False,
        stopwatch: Stopwatch | None = None,
    ) -> Iterator[GroupTriggers]:
        """The triggers in each segment (column of ``wanted``) that any member (row) wants."""
        for number in np.flatnonzero(wanted.any(axis=0)).tolist():
            segment, chosen = self.segments[number], np.flatnonzero(wanted[:, number])
            group_filter = self._filter_for(group, chosen, settings, segment, stopwatch)
            sigmasq = group_filter.members.sigmasq(segment.psd, exact_sums)
            triggers = group_filter.triggers(segment, sigmasq, self._workspace)
            rows = group.members[chosen][triggers.samples.members]
            indices = triggers.samples.indices - segment.analyze.start
            yield GroupTriggers(number, rows, indices, group_filter, triggers)

    def _filter_for(
        self,
        group: RatioGroup,
        chosen: Rows,
        settings: FilterSettings,
        segment: FrequencySeries,
        stopwatch: Stopwatch | None,
    ) -> GroupFilter:
        if (
            self._last
            and self._last[0] is group
            and np.array_equal(self._last[1], chosen)
            and self._last[2].settings == settings
        ):
            return self._last[2]
        self._last = None  # frees its tables first
        stopwatch = stopwatch or Stopwatch()
        with stopwatch.stage("filters"):
            made = GroupFilter(group.select(chosen), self.templates, settings, segment, stopwatch)
        self._last = group, chosen, made
        return made
