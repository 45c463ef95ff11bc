"""How a job filters its bank: with stored filters, with new ones, or directly."""

import logging
import mmap
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.layout import GROUP_COLUMN
from pycbc_ratiofilter.bank.matching import match_templates
from pycbc_ratiofilter.bank.reader import RatioBank, grouping_key, holds_filters
from pycbc_ratiofilter.bank.recorded_groups import recorded_groups
from pycbc_ratiofilter.bank.ways import Reason, undesigned_reasons
from pycbc_ratiofilter.design.accuracy import checked_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.grouping import SMALLEST_GROUP
from pycbc_ratiofilter.design.methods import (
    design_filters,
    design_rough_filters,
    direct_batches,
    form_groups,
)
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.design.weighting import design_noise
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.waveforms.templates import Templates

logger = logging.getLogger(__name__)

Worthwhile = Callable[[RatioGroup], NDArray[np.bool_]]


class Finishing(Protocol):
    """What rough filters are worth to a search. `filtering.ways.WayCosts` is one."""

    @property
    def objection(self) -> Reason:
        """Why a template is not `worth_finishing`."""

    def worth_finishing(self, errors: NDArray[np.float64]) -> NDArray[np.bool_]:
        """For filters of these rms errors, whether nominating beats filtering directly."""

    def against_designing(
        self, rows: NDArray[np.int64], period: int, error: float
    ) -> Reason | None:
        """Why not to fit ``rows`` on a grid of ``period`` seconds, if they leave this error."""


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
        finishing: Finishing | None = None,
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
        rows = self.batches[batch]
        templates, options = self._templates, self._options
        sorter = _Sorter(templates, noises, options.tolerance, worthwhile, finishing)
        whole = undesigned = rows[templates.whole_on(rows, noises[0].delta_f)]
        sorter.reasons[Reason.OFF_GRID] = len(rows) - len(whole)
        if self._stored is not None and len(whole) and self._entries[rows[0]] >= 0:
            undesigned = rows[:0]
            if (group := self._read(self._stored, whole)) is None:
                sorter.reasons[Reason.NOT_BUILT] += len(whole)
            else:
                undesigned, error = sorter.add(group, self._stored.header.design.method)
                if len(undesigned):
                    self._warn_of_tolerance(self._stored, error)
        stored = sorter.count
        if templates.ratio_filterable[undesigned].any() and (
            group := design_filters(templates, undesigned, self._design_noise(noises), options)
        ):
            served = np.setdiff1d(group.members, sorter.add(group, options.method)[0])
            undesigned = undesigned[~np.isin(undesigned, served)]
        if finishing and templates.may_be_rough[undesigned].sum() >= SMALLEST_GROUP:
            noise, ask = self._design_noise(noises), sorter.worth_designing
            if group := design_rough_filters(templates, undesigned, noise, options, ask):
                sorter.add(group, options.method)
                undesigned = undesigned[~np.isin(undesigned, group.members)]
            undesigned = undesigned[~np.isin(undesigned, sorter.declined)]
        sorter.reasons.update(undesigned_reasons(templates, undesigned, options.method))
        served = np.concatenate([rows[:0], *(g.members for g in sorter.groups + sorter.nominating)])
        return PreparedBatch(
            groups=sorter.groups,
            direct=rows[~np.isin(rows, served)],
            stored=stored,
            designed=sorter.count - stored,
            largest_error=sorter.largest_error,
            nominating=sorter.nominating,
            reasons=dict(+sorter.reasons),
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

    def _read(self, stored: RatioBank, rows: NDArray[np.int64]) -> RatioGroup | None:
        """The stored filters of ``rows``, or None if the bank found them cheaper without."""
        entries = self._entries[rows]
        if entries[0] >= stored.group_bounds[-1]:
            return None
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


class _Sorter:
    """Sends each member of a batch's groups its way."""

    def __init__(
        self,
        templates: Templates,
        noises: Sequence[Noise],
        tolerance: float,
        worthwhile: Worthwhile | None,
        finishing: Finishing | None,
    ) -> None:
        self._templates, self._noises, self._tolerance = templates, noises, tolerance
        self._worthwhile, self._finishing = worthwhile, finishing
        self.groups: list[RatioGroup] = []
        self.nominating: list[RatioGroup] = []
        self.reasons: Counter[Reason] = Counter()
        self.largest_error = 0.0
        #: The rows that were not worth designing.
        self.declined = np.zeros(0, dtype=np.int64)

    @property
    def count(self) -> int:
        return sum(map(len, self.groups + self.nominating))

    def add(self, group: RatioGroup, method: str) -> tuple[NDArray[np.int64], float]:
        """Returns the rows that another design might serve better, and the largest error."""
        # The paper's design promises no tolerance.
        tolerance = np.inf if method == PAPER else self._tolerance
        errors = checked_errors(group, self._templates, self._noises, tolerance)
        fits = np.isfinite(errors) & (errors <= tolerance)
        if len(chosen := self._keep(group, np.flatnonzero(fits), self.groups)):
            self.largest_error = max(self.largest_error, float(errors[chosen].max()))
        if group.rough is None:
            return group.members[~fits], float(errors.max())
        self._templates.note_durations(group.members, group.rough["duration"])
        if len(missing := np.flatnonzero(~fits)):
            chosen, reason = missing[:0], Reason.NO_FILTER
            if self._finishing:
                chosen = missing[self._finishing.worth_finishing(errors[missing])]
                reason = self._finishing.objection
            self.reasons[reason] += len(missing) - len(chosen)
            self._keep(group, chosen, self.nominating)
        return group.members[:0], float(errors.max())

    def worth_designing(self, rows: NDArray[np.int64], period: int, error: float) -> bool:
        assert self._finishing
        if reason := self._finishing.against_designing(rows, period, error):
            self.declined = rows
            self.reasons[reason] += len(rows)
        return reason is None

    def _keep(
        self, group: RatioGroup, chosen: NDArray[np.int64], groups: list[RatioGroup]
    ) -> NDArray[np.int64]:
        """Add the ``chosen`` members that are worthwhile to ``groups``, and return them."""
        if len(chosen):
            group = group.select(chosen)
            if self._worthwhile:
                kept = np.flatnonzero(self._worthwhile(group))
                self.reasons[Reason.EDGES] += len(chosen) - len(kept)
                group, chosen = group.select(kept), chosen[kept]
            if len(chosen):
                groups.append(group)
        return chosen
