"""Groups for a live search: each on one buffer length, since PyCBC's SNR depends on that length.

A reference is filtered over the whole buffer, and a member only over the newest block. So groups
pay best when they are several times larger than those of an offline search.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.stored import StoredFilters
from pycbc_ratiofilter.planning.costs import GroupCosts
from pycbc_ratiofilter.planning.grouping import filtering_cost, group_templates
from pycbc_ratiofilter.waveforms.templates import Rows, Templates


@dataclass(frozen=True)
class Group:
    """Rows of a bank that are filtered together. A row that is filtered directly is alone."""

    rows: Rows
    #: Of its buffer, in samples.
    length: int
    #: In nanoseconds for each block.
    cost: float
    stored: bool = False


def form_groups(
    templates: Templates, lengths: NDArray[np.int64], stored: StoredFilters
) -> list[Group]:
    """Every row once, in order of ``lengths``: those of the rows' buffers, in samples."""
    groups: list[Group] = []
    for length in np.unique(lengths).tolist():
        rows, costs = np.flatnonzero(lengths == length), GroupCosts.live(length)
        for is_stored in (True, False):
            # A rough filter only nominates samples, and here no full template would finish them.
            smooth = rows[templates.ratio_filterable[rows] & ~(stored.rough[rows] & is_stored)]
            for piece in (
                stored.groups(smooth).values()
                if is_stored
                else group_templates(templates, smooth, costs)
            ):
                if (cost := filtering_cost(templates, piece, costs)) < costs.direct * len(piece):
                    groups.append(Group(piece, length, cost, is_stored))
                    rows = np.setdiff1d(rows, piece, assume_unique=True)
        groups += [Group(row, length, costs.direct) for row in rows[:, None]]
    return groups
