"""The engine behind `RatioFilterControl`: one bank's groups, on the caller's segments."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.batch.check import check_group
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.filtering import (
    BankFilters,
    FilterSettings,
    GroupFilter,
    Noise,
    PreparedBatch,
    Segment,
    SegmentTriggers,
    Templates,
    Workspace,
    worth_filtering,
)
from pycbc_ratiofilter.noise import distinct_noises
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.waveforms.templates import Rows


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
        return self.triggers.sigmasq


class GroupSearch:
    """One bank's groups, for the ``segments`` that have a PSD, by their numbers.

    ``settings`` are those that filters are judged worthwhile for.
    """

    def __init__(
        self,
        templates: Templates,
        segments: dict[int, Segment],
        settings: FilterSettings,
        design: DesignOptions,
    ) -> None:
        self.templates, self.segments, self._settings = templates, segments, settings
        self.noises: Sequence[Noise] = distinct_noises(segments.values())
        self._filters = BankFilters(templates, templates.bank.filename, design)
        self.batches = self._filters.batches
        self._workspace = Workspace()
        self._engine: GroupFilter | None = None

    def prepare(self, batch: int) -> PreparedBatch:
        """Read or design the filters of ``batches[batch]``."""
        worthwhile = partial(
            worth_filtering, templates=self.templates, noise=self.noises[0], settings=self._settings
        )
        return self._filters.load(batch, self.noises, worthwhile)

    def filter(
        self,
        group: RatioGroup,
        settings: FilterSettings,
        wanted: NDArray[np.bool_],
        stopwatch: Stopwatch | None = None,
    ) -> Iterator[GroupTriggers]:
        """The triggers in each segment (column of ``wanted``) that any member (row) wants."""
        stopwatch = stopwatch or Stopwatch()
        for number in np.flatnonzero(wanted.any(axis=0)).tolist():
            segment, engine = self.segments[number], self._engine
            known = self._engine is not None and self._engine.members.group is group
            if not (engine and known and engine.settings == settings):
                self._engine = engine = None  # frees its tables first
                with stopwatch.stage("filters"):
                    engine = GroupFilter(
                        group, self.templates, segment.noise.grid, settings, like=segment
                    )
            self._engine, engine.stopwatch = engine, stopwatch
            triggers = engine.triggers(segment, self._workspace, wanted[:, number])
            if not known:
                check_group(engine, triggers.series, segment.data, segment.noise)
            indices = triggers.indices - segment.analyze.start
            yield GroupTriggers(number, triggers.rows, indices, engine, triggers)
