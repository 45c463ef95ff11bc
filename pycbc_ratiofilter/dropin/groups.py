"""The engine behind `RatioFilterControl`: one bank's groups, on the caller's segments."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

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
    Templates,
    Workspace,
    worth_filtering,
)
from pycbc_ratiofilter.kernels.records import Candidates
from pycbc_ratiofilter.noise import distinct_noises
from pycbc_ratiofilter.waveforms.templates import Rows


class GroupTriggers(NamedTuple):
    """A group's triggers in the numbered ``segment``, by template and time."""

    segment: int
    #: For each trigger, its row of the bank, and its sample from ``analyze.start``.
    rows: Rows
    indices: NDArray[np.int64]
    snr: NDArray[np.complex64]
    sigmasq: NDArray[np.float64]
    #: Each trigger's member, and its unnormalised value.
    samples: Candidates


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
        self, group: RatioGroup, settings: FilterSettings, wanted: NDArray[np.bool_]
    ) -> Iterator[GroupTriggers]:
        """The triggers in each segment (column of ``wanted``) that any member (row) wants."""
        for number in np.flatnonzero(wanted.any(axis=0)).tolist():
            segment, engine = self.segments[number], self._engine
            known = engine is not None and engine.members.group is group
            if not (engine and known and engine.settings == settings):
                self._engine = engine = None  # frees its tables first
                grid = segment.noise.grid
                self._engine = engine = GroupFilter(
                    group, self.templates, grid, settings, like=segment
                )
            found = engine.triggers(segment, self._workspace, wanted[:, number])
            if not known:
                check_group(engine, found.series, segment.data, segment.noise)
            indices = found.indices - segment.analyze.start
            yield GroupTriggers(
                number, found.rows, indices, found.snr, found.sigmasq, found.samples
            )
