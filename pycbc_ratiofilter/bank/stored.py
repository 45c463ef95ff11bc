"""What a bank's file brings beside its templates, where that still applies: groups, and filters."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank import layout
from pycbc_ratiofilter.bank.matching import match_templates
from pycbc_ratiofilter.bank.reader import RatioBank, grouping_key, holds_filters
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.methods import form_groups
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

logger = logging.getLogger(__name__)


class StoredFilters:
    """The filters in the file at ``path`` that fit some templates. A plain bank has none."""

    def __init__(
        self, templates: Templates, path: str | Path | None, options: DesignOptions
    ) -> None:
        self._templates = templates
        self.differences: dict[str, int] = {}
        self.bank = bank = RatioBank(path) if path and holds_filters(path) else None
        #: For each row, its entry in the ratio bank, or -1.
        self.entries = np.full(len(templates), -1)
        #: For each row, whether it has a rough filter, and whether building left it without any.
        self.rough, self.declined = np.zeros((2, len(templates)), dtype=bool)
        if bank is not None:
            self.entries, self.differences = match_templates(bank, templates, options)
            self.rough = np.append(bank.is_rough, False)[self.entries]
            self.declined = self.entries >= bank.group_bounds[-1]

    def warn(self) -> None:
        for difference, count in self.differences.items():
            logger.warning(
                "The filters stored in %s do not fit %d of %d templates: %s. Designing afresh.",
                *(self._templates.bank.filename, count, len(self._templates), difference),
            )

    def groups(self, rows: Rows) -> dict[int, Rows]:
        """Those of ``rows`` that have a filter, by the number of the group that it is in."""
        if self.bank is None:
            return {}
        rows = rows[np.argsort(self.entries[rows])]
        pieces = np.split(rows, np.searchsorted(self.entries[rows], self.bank.group_bounds))[1:-1]
        return {number: piece for number, piece in enumerate(pieces) if len(piece)}

    def read(self, rows: Rows) -> RatioGroup:
        """The filters of some rows of one of `groups`."""
        assert self.bank is not None
        # Another version of PyCBC or LAL may estimate durations otherwise, so one is compared.
        durations = self.bank.durations[self.entries[rows]]
        if durations[0] > 0 and np.isclose(durations[0], self._templates.durations(rows[:1]), 1e-9):
            self._templates.note_durations(rows, durations)
        return replace(self.bank.read_entries(self.entries[rows]), members=rows)

    def close(self) -> None:
        if self.bank is not None:
            self.bank.close()


def grouping_digest(
    templates: Templates, rows: NDArray[np.int64], labels: NDArray[np.int64], options: DesignOptions
) -> int:
    """A checksum of the groups ``labels`` of ``rows``, and of all that shaped them."""
    by_paper = options.method == PAPER
    names, numbers = np.unique(templates.approximant[rows], return_inverse=True)
    return layout.checksum(
        np.asarray(labels, np.int64),
        np.asarray(templates.table["template_hash"])[rows],
        np.frombuffer(" ".join(names).encode(), np.uint8),
        numbers,
        (templates.ratio_filterable if by_paper else templates.groupable)[rows],
        np.array([templates.f_lower[rows], templates.f_end[rows]], np.float32),
        np.array([options.paper_duration_spread, options.paper_group_size] if by_paper else []),
    )


def plain_groups(
    templates: Templates, path: str | Path | None, options: DesignOptions, warn: bool = False
) -> list[Rows]:
    """The groups in the bank's own column if they suit these templates and options, or new ones."""
    rows = np.arange(len(templates))
    if path and layout.GROUP_COLUMN in templates.table.fieldnames:
        labels, key = np.asarray(templates.table[layout.GROUP_COLUMN]), grouping_key(path)
        if key == grouping_digest(templates, rows, labels, options):
            return np.split(rows, np.flatnonzero(np.diff(labels)) + 1)
        if warn and key is not None:
            logger.warning(
                "%s was grouped with other waveform or design options, or has been edited since. "
                "Grouping it afresh.",
                path,
            )
    return form_groups(templates, rows, options)
