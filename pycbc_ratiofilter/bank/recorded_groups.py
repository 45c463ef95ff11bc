"""The groups that a grouped bank records in its own column, and whether they still apply."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank import layout
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.waveforms.templates import Templates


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


def recorded_groups(
    templates: Templates, digest: int | None, options: DesignOptions
) -> list[NDArray[np.int64]] | None:
    """The groups in the bank's own column, if ``digest`` shows that they suit these options."""
    if layout.GROUP_COLUMN not in templates.table.fieldnames:
        return None
    rows, labels = np.arange(len(templates)), np.asarray(templates.table[layout.GROUP_COLUMN])
    if digest != grouping_digest(templates, rows, labels, options):
        return None
    return np.split(rows, np.flatnonzero(np.diff(labels)) + 1)
