"""How a job filters its bank: with stored filters, with new ones, or directly."""

import logging
import mmap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank.layout import GROUP_COLUMN
from pycbc_ratiofilter.bank.matching import fit_templates
from pycbc_ratiofilter.bank.reader import RatioBank, grouping_key, holds_filters
from pycbc_ratiofilter.bank.recorded_groups import recorded_groups
from pycbc_ratiofilter.design.accuracy import expected_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.methods import (
    design_filters,
    direct_batches,
    form_groups,
)
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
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
    #: The largest expected rms SNR error of any member under any of the job's PSDs.
    largest_error: float


class BankPlan:
    """A job's templates in batches, which can be prepared in any order and in forked processes.

    ``templates`` may be any selection of the rows of ``bank_file``. The batches do not depend on
    the PSDs, whose last digits vary from run to run, so a resumed job finds the same ones.
    """

    def __init__(
        self,
        templates: Templates,
        bank_file: str | Path,
        psds: Sequence[FrequencySeries],
        options: DesignOptions,
    ) -> None:
        self._templates, self._bank_file, self._options = templates, bank_file, options
        self._psds = list(psds)
        self._stored = RatioBank(bank_file) if holds_filters(bank_file) else None
        #: For each row, its entry in the ratio bank, or -1.
        self._entries = np.full(len(templates), -1)
        # Shared memory, so that all forked processes together warn once.
        self._warned_of_tolerance = mmap.mmap(-1, 1)
        #: The rows of each batch. Every row is in exactly one.
        self.batches: list[NDArray[np.int64]] = (
            self._plain_batches() if self._stored is None else self._stored_batches(self._stored)
        )

    def prepare(self, batch: int) -> PreparedBatch:
        """Read or design the filters of ``batches[batch]``."""
        rows = self.batches[batch]
        groups, errors = [], [0.0]
        undesigned = rows
        if self._stored is not None and self._entries[rows[0]] >= 0:
            undesigned = rows[:0]
            if (group := self._read(self._stored, rows)) is not None:
                expected = self._errors(group)
                fits = self._meets_tolerance(self._stored, expected)
                undesigned = group.members[~fits]
                if fits.any():
                    groups.append(group.select(np.flatnonzero(fits)))
                    errors.append(expected[fits].max())
        stored = sum(map(len, groups))
        new = design_filters(self._templates, undesigned, self._psds, self._options)
        if new is not None:
            groups.append(new)
            errors.append(self._errors(new).max())
        served = np.concatenate([rows[:0], *(group.members for group in groups)])
        direct = rows[:0] if len(served) == len(rows) else rows[~np.isin(rows, served)]
        return PreparedBatch(groups, direct, stored, len(served) - stored, float(np.max(errors)))

    def _plain_batches(self) -> list[NDArray[np.int64]]:
        key = grouping_key(self._bank_file)
        if key is None and GROUP_COLUMN in self._templates.table.fieldnames:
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
        fit = fit_templates(stored, self._templates, self._options)
        for difference, count in fit.differences.items():
            logger.warning(
                "The filters stored in %s do not fit %d of %d templates: %s. Designing afresh.",
                self._bank_file,
                count,
                len(self._templates),
                difference,
            )
        self._entries = fit.entries
        rows = np.argsort(fit.entries, kind="stable")
        misfits, *groups, direct = np.split(
            rows, np.searchsorted(fit.entries[rows], stored.group_bounds)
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

    def _errors(self, group: RatioGroup) -> NDArray[np.float64]:
        return np.max([expected_errors(group, self._templates, psd) for psd in self._psds], axis=0)

    def _meets_tolerance(self, stored: RatioBank, errors: NDArray[np.float64]) -> NDArray[np.bool_]:
        if stored.header.design.method == PAPER:
            return np.isfinite(errors)
        fits = errors <= self._options.tolerance
        if not fits.all() and not self._warned_of_tolerance[0]:
            self._warned_of_tolerance[0] = 1
            logger.warning(
                "Some filters stored in %s miss --ratio-tolerance %g under this job's PSD (one has "
                "an error of %.2g; they were built for %g under another). Designing those afresh.",
                self._bank_file,
                self._options.tolerance,
                errors.max(),
                stored.header.design.tolerance,
            )
        return fits
