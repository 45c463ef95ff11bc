"""How a job filters its bank: with stored filters, with new ones, or directly."""

import logging
import mmap
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.layout import GROUP_COLUMN
from pycbc_ratiofilter.bank.matching import match_templates
from pycbc_ratiofilter.bank.reader import RatioBank, grouping_key, holds_filters
from pycbc_ratiofilter.bank.recorded_groups import recorded_groups
from pycbc_ratiofilter.design.accuracy import checked_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.methods import (
    design_filters,
    design_rough_filters,
    direct_batches,
    form_groups,
)
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.design.weighting import design_noise
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import SMALLEST_GROUP
from pycbc_ratiofilter.planning.ways import (
    Offer,
    Reason,
    Way,
    WayCosts,
    choose_ways,
    why_undesigned,
)
from pycbc_ratiofilter.waveforms.templates import Templates

logger = logging.getLogger(__name__)

Worthwhile = Callable[[RatioGroup], NDArray[np.bool_]]


@dataclass(frozen=True)
class PreparedBatch:
    """A batch that is ready to filter. Each row is in ``groups``, ``nominating`` or ``direct``."""

    #: Their ``members`` are rows of the job's templates.
    groups: list[RatioGroup]
    direct: NDArray[np.int64]
    #: How many rows have a stored filter, and how many a new one.
    stored: int
    designed: int
    #: The bound on the rms SNR error of any member of ``groups`` under any of the noises.
    largest_error: float
    #: Groups that miss the tolerance, and serve only to say where a full template is needed.
    nominating: list[RatioGroup] = field(default_factory=list)
    #: How many rows are direct for each reason.
    reasons: dict[Reason, int] = field(default_factory=dict)


class BankFilters:
    """A bank's templates in batches, whose filters can be loaded in any order and process.

    Parameters
    ----------
    templates
        Any selection of the rows of ``bank_file``.
    bank_file
        A plain bank, a grouped bank or a ratio bank. None if the templates have no file.
    design
        How new filters are designed, and which stored ones are accepted.

    Attributes
    ----------
    batches : list of ndarray
        The rows of each batch. Every row is in exactly one. They do not depend on any PSD.
    """

    def __init__(
        self,
        templates: Templates,
        bank_file: str | Path | None,
        design: DesignOptions | None = None,
    ) -> None:
        self._templates, self._bank_file = templates, bank_file
        self._options = design or DesignOptions()
        self._stored = RatioBank(bank_file) if bank_file and holds_filters(bank_file) else None
        #: For each row, its entry in the ratio bank, or -1.
        self._entries = np.full(len(templates), -1)
        #: The noises of the latest design, and the one noise that stood for them.
        self._designed_for: tuple[list[Noise], Noise] | None = None
        # Shared memory, so that all forked processes together warn once.
        self._warned_of_tolerance = mmap.mmap(-1, 1)
        self.batches: list[NDArray[np.int64]] = (
            self._plain_batches() if self._stored is None else self._stored_batches(self._stored)
        )

    def load(
        self,
        batch: int,
        noises: Sequence[Noise],
        worthwhile: Worthwhile | None = None,
        finishing: WayCosts | None = None,
    ) -> PreparedBatch:
        """Read or design the filters of ``batches[batch]``.

        Parameters
        ----------
        noises
            Every filter of the result's ``groups`` meets the tolerance under each of these.
        worthwhile
            Says for each member of a group whether to keep its filter, as `worth_filtering` does.
        finishing
            Given by a caller that can finish candidates with full templates. Only then are rough
            filters designed, and those that miss the tolerance returned as ``nominating``.
        """
        rows, templates, options = self.batches[batch], self._templates, self._options
        by_paper, delta_f = options.method == PAPER, noises[0].delta_f
        # The paper's design promises no tolerance.
        tolerance = np.inf if by_paper else options.tolerance
        groups: dict[Way, list[RatioGroup]] = {way: [] for way in Way}
        counts: Counter[Way | Reason] = Counter()
        pending, largest_error = rows, 0.0
        excuse: Reason | None = None

        def designable() -> NDArray[np.int64]:
            return pending[templates.whole_on(pending, delta_f)]

        def settle(group: RatioGroup) -> float:
            """Send the members their ways, but for those that another design may serve."""
            nonlocal pending, largest_error

            def pays(chosen: NDArray[np.int64]) -> NDArray[np.bool_]:
                return worthwhile(group.select(chosen)) if worthwhile else chosen >= 0

            errors, rough = checked_errors(group, templates, noises, tolerance), group.rough
            offer = Offer(errors, tolerance, pays, None if rough is None else finishing)
            ways = choose_ways(templates, group.members, offer)
            for way in Way:
                if len(chosen := np.flatnonzero(ways == way)):
                    groups[way].append(group.select(chosen))
            if rough is not None:
                templates.note_durations(group.members, rough["duration"])
            settled = (ways != Reason.NO_FILTER) | (rough is not None)
            counts.update(ways[settled])
            pending = pending[~np.isin(pending, group.members[settled])]
            largest_error = errors[ways == Way.RATIO].max(initial=largest_error)
            return errors[~settled].max(initial=0)

        def worth_designing(rows: NDArray[np.int64], period: int, error: float) -> bool:
            nonlocal excuse
            objection = finishing and finishing.against_designing(rows, period, error)
            excuse = objection or excuse
            return not objection

        if self._stored is not None and (entry := self._entries[rows[0]]) >= 0:
            if entry >= self._stored.group_bounds[-1]:
                excuse = Reason.NOT_BUILT
            elif len(designable()) and (error := settle(self._read(self._stored, designable()))):
                self._warn_of_tolerance(self._stored, error)
        stored = counts[Way.RATIO] + counts[Way.FINISH]
        if not excuse and len(designable()) >= SMALLEST_GROUP:
            noise = self._design_noise(noises)
            if group := design_filters(templates, designable(), noise, options):
                settle(group)
            if finishing and (
                group := design_rough_filters(
                    templates, designable(), noise, options, worth_designing
                )
            ):
                settle(group)
        excuse = excuse or why_undesigned(len(pending))
        counts.update(choose_ways(templates, pending, excuse, by_paper, delta_f))
        served = [group.members for way in Way for group in groups[way]]
        return PreparedBatch(
            groups=groups[Way.RATIO],
            direct=rows[~np.isin(rows, np.concatenate([rows[:0], *served]))],
            stored=stored,
            designed=counts[Way.RATIO] + counts[Way.FINISH] - stored,
            largest_error=float(largest_error),
            nominating=groups[Way.FINISH],
            reasons={why: count for why, count in counts.items() if isinstance(why, Reason)},
        )

    def _design_noise(self, noises: Sequence[Noise]) -> Noise:
        if self._designed_for is None or self._designed_for[0] != list(noises):
            self._designed_for = list(noises), design_noise(noises)
        return self._designed_for[1]

    def _plain_batches(self) -> list[NDArray[np.int64]]:
        key = grouping_key(self._bank_file) if self._bank_file else None
        if self._bank_file and key is None and GROUP_COLUMN in self._templates.table.fieldnames:
            logger.warning(
                "%s has been rewritten by a tool that drops groups and stored filters, such as "
                "pycbc_hdf5_splitbank. Designing afresh. To store filters, split with "
                "pycbc_ratio_group_bank and then run pycbc_ratio_build_bank on each part.",
                self._bank_file,
            )
        return recorded_groups(self._templates, key, self._options) or form_groups(
            self._templates, np.arange(len(self._templates)), self._options
        )

    def _stored_batches(self, stored: RatioBank) -> list[NDArray[np.int64]]:
        match = match_templates(stored, self._templates, self._options)
        for difference, count in match.differences.items():
            logger.warning(
                "The filters stored in %s do not fit %d of %d templates: %s. Designing afresh.",
                self._bank_file,
                count,
                len(self._templates),
                difference,
            )
        self._entries = match.entries
        rows = np.argsort(match.entries, kind="stable")
        misfits, *groups, direct = np.split(
            rows, np.searchsorted(match.entries[rows], stored.group_bounds)
        )
        batches = []
        for number, members in enumerate(groups):
            if len(members):
                stored.check_group(number)  # now, and not hours into the job
                batches.append(members)
        fresh = form_groups(self._templates, misfits, self._options)
        return [*batches, *fresh, *direct_batches(direct)]

    def _read(self, stored: RatioBank, rows: NDArray[np.int64]) -> RatioGroup:
        entries = self._entries[rows]
        # Another version of PyCBC or LAL may estimate durations otherwise, so one is compared.
        durations = stored.durations[entries]
        if durations[0] > 0 and np.isclose(durations[0], self._templates.durations(rows[:1]), 1e-9):
            self._templates.note_durations(rows, durations)
        return replace(stored.read_entries(entries), members=rows)

    def _warn_of_tolerance(self, stored: RatioBank, largest_error: float) -> None:
        if not self._warned_of_tolerance[0]:
            self._warned_of_tolerance[0] = 1
            logger.warning(
                "Some filters stored in %s miss --ratio-tolerance %g under this job's PSD (one has "
                "an error of %.2g; they were built for %g under another). Designing those afresh.",
                self._bank_file,
                self._options.tolerance,
                largest_error,
                stored.header.design.tolerance,
            )
