"""How a job filters its bank: with stored filters, with new ones, or directly."""

import logging
import mmap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
    direct_batches,
    form_groups,
)
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.design.weighting import design_noise
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.waveforms.templates import Templates

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PreparedBatch:
    """A batch that is ready to filter. Each of its rows is in one of the groups, or direct."""

    #: Their ``members`` are rows of the job's templates.
    groups: list[RatioGroup]
    direct: NDArray[np.int64]
    #: How many of the groups' members have a stored filter, and how many a new one.
    stored: int
    designed: int
    #: The bound on the rms SNR error of any member under any of the noises.
    largest_error: float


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
        worthwhile: Callable[[RatioGroup], NDArray[np.bool_]] | None = None,
    ) -> PreparedBatch:
        """Read or design the filters of ``batches[batch]``.

        Parameters
        ----------
        noises
            Every filter that is returned meets the tolerance under each of these.
        worthwhile
            Says for each member of a group whether to keep its filter, as `worth_filtering` does.
        """
        rows = self.batches[batch]
        stored = designed = None
        undesigned = rows
        if self._stored is not None and self._entries[rows[0]] >= 0:
            undesigned = rows[:0]
            if (group := self._read(self._stored, rows)) is not None:
                method = self._stored.header.design.method
                errors, fits = self._check(group, noises, method)
                if not fits.all():
                    self._warn_of_tolerance(self._stored, errors.max())
                stored, undesigned = _kept(group, errors, fits, worthwhile), group.members[~fits]
        if self._templates.ratio_filterable[undesigned].any():
            noise = self._design_noise(noises)
            if group := design_filters(self._templates, undesigned, noise, self._options):
                errors, fits = self._check(group, noises, self._options.method)
                designed = _kept(group, errors, fits, worthwhile)
        found = [each for each in (stored, designed) if each]
        served = np.concatenate([rows[:0], *(group.members for group, _ in found)])
        return PreparedBatch(
            groups=[group for group, _ in found],
            direct=rows[~np.isin(rows, served)],
            stored=len(stored[0]) if stored else 0,
            designed=len(designed[0]) if designed else 0,
            largest_error=max((error for _, error in found), default=0.0),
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
        if batches and stored.header.design.method == PAPER and self._options.design is None:
            logger.warning(
                "The filters stored in %s have the paper's design, whose error is reported but "
                "not bounded. Give --ratio-tolerance to design filters that are.",
                self._bank_file,
            )
        fresh = form_groups(self._templates, misfits, self._options)
        return [*batches, *fresh, *direct_batches(direct)]

    def _read(self, stored: RatioBank, rows: NDArray[np.int64]) -> RatioGroup | None:
        """The stored filters of ``rows``, or None if the bank found them cheaper without."""
        entries = self._entries[rows]
        if entries[0] >= stored.group_bounds[-1]:
            return None
        return replace(stored.read_entries(entries), members=rows)

    def _check(
        self, group: RatioGroup, noises: Sequence[Noise], method: str
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Each member's error, and whether it will do. The paper's design promises no tolerance."""
        tolerance = np.inf if method == PAPER else self._options.tolerance
        errors = checked_errors(group, self._templates, noises, tolerance)
        return errors, np.isfinite(errors) & (errors <= tolerance)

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


def _kept(
    group: RatioGroup,
    errors: NDArray[np.float64],
    fits: NDArray[np.bool_],
    worthwhile: Callable[[RatioGroup], NDArray[np.bool_]] | None,
) -> tuple[RatioGroup, float] | None:
    """The members that fit and are worthwhile, with their largest error."""
    chosen = np.flatnonzero(fits)
    if worthwhile and len(chosen):
        chosen = chosen[worthwhile(group.select(chosen))]
    return (group.select(chosen), float(errors[chosen].max())) if len(chosen) else None
