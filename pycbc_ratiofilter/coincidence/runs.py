"""Array operations on runs of rows, one run for each template, with no loop over the runs."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Columns = dict[str, NDArray]

_LOW_BITS = 32


def first_rows(counts: NDArray) -> Indices:
    """Where each run starts, if runs of these lengths lie end to end."""
    return np.cumsum(counts) - counts


def expand(starts: NDArray, counts: NDArray) -> Indices:
    """The rows of all the runs, in turn."""
    rows = np.repeat(starts - first_rows(counts), counts)
    rows += np.arange(len(rows))
    return rows


def equal_runs(values: NDArray) -> tuple[Indices, Indices]:
    """The start and length of each run of equal neighbours."""
    starts = np.flatnonzero(np.r_[len(values) > 0, values[1:] != values[:-1]])
    return starts, np.diff(starts, append=len(values))


def stable_order(groups: NDArray) -> Indices:
    """The stable order of integers below 2**31. Sorting packed keys is several times quicker."""
    keys = groups.astype(np.int64) << _LOW_BITS | np.arange(len(groups))
    keys.sort()
    return keys & (2**_LOW_BITS - 1)


def order_within(groups: NDArray, values: NDArray) -> Indices:
    """The order by group, and within each group by value."""
    by_value = np.argsort(values)
    return by_value[stable_order(groups[by_value])]


def batches(sizes: NDArray, limit: int) -> Iterator[slice]:
    """Divide items into slices whose ``sizes`` sum to at most ``limit``, or that hold one item."""
    ends, start = np.cumsum(sizes), 0
    while start < len(ends):
        reach = ends[start] - sizes[start] + limit
        stop = max(start + 1, int(np.searchsorted(ends, reach, side="right")))
        yield slice(start, stop)
        start = stop


def take(columns: Columns, rows: NDArray | slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def join(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
