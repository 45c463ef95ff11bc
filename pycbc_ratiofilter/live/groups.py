"""Groups for a live search: each on one buffer length, since PyCBC's SNR depends on that length.

A reference is filtered over the whole buffer, and a member only over the newest block. So groups
pay best when they are several times larger than those of an offline search.
"""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.matching import match_templates
from pycbc_ratiofilter.bank.reader import RatioBank, holds_filters
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.planning.costs import GroupCosts
from pycbc_ratiofilter.planning.grouping import (
    filtering_cost,
    group_templates,
)
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Group:
    """Rows of a bank that are filtered together. A row that is filtered directly is alone."""

    rows: Rows
    #: Of its buffer, in samples.
    length: int
    #: In nanoseconds for each block.
    cost: float
    stored: bool = False


@dataclass(frozen=True)
class StoredFilters:
    """A ratio bank, and for each of a search's templates the entry with its filter, or -1."""

    bank: RatioBank
    entries: NDArray[np.int64]

    def groups(self, rows: Rows) -> list[Rows]:
        """Those of ``rows`` that have a filter, by the group that it is in."""
        rows = rows[np.argsort(self.entries[rows])]
        return np.split(rows, np.searchsorted(self.entries[rows], self.bank.group_bounds))[1:-1]

    def read(self, rows: Rows) -> RatioGroup:
        """The filters of one of `groups`."""
        return replace(self.bank.read_entries(self.entries[rows]), members=rows)


@contextmanager
def stored_filters(templates: Templates, warn: bool = False) -> Iterator[StoredFilters | None]:
    """The filters in the templates' own file, if it has any that are held to a tolerance."""
    path = templates.bank.filename
    if not holds_filters(path):
        yield None
        return
    with closing(RatioBank(path)) as bank:
        match = match_templates(bank, templates, DesignOptions())
        for difference, count in match.differences.items() if warn else ():
            logger.warning(
                "The filters stored in %s do not fit %d templates: %s. Designing afresh.",
                path,
                count,
                difference,
            )
        # A rough filter only nominates samples, and here no full template would finish them.
        rough = np.append(bank.is_rough, False)[match.entries]
        yield StoredFilters(bank, np.where(rough, -1, match.entries))


def form_groups(
    templates: Templates, lengths: NDArray[np.int64], stored: StoredFilters | None
) -> list[Group]:
    """Every row once, in order of ``lengths``: those of the rows' buffers, in samples."""
    groups: list[Group] = []
    for length in np.unique(lengths).tolist():
        rows, costs = np.flatnonzero(lengths == length), GroupCosts.live(length)
        for is_stored in (True, False):
            if is_stored:
                pieces = stored.groups(rows) if stored else []
            else:
                pieces = group_templates(templates, rows[templates.ratio_filterable[rows]], costs)
            for piece in pieces:
                if (cost := filtering_cost(templates, piece, costs)) < costs.direct * len(piece):
                    groups.append(Group(piece, length, cost, is_stored))
                    rows = np.setdiff1d(rows, piece, assume_unique=True)
        groups += [Group(row, length, costs.direct) for row in rows[:, None]]
    return groups
