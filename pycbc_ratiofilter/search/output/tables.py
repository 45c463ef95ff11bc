"""Tables of triggers, held as one array for each column, and fast ways to order them."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Columns = dict[str, NDArray]


def is_constant(column: NDArray) -> bool:
    return len(column) > 0 and (column.strides == (0,) or bool((column == column[0]).all()))


def compact(column: NDArray) -> NDArray:
    """A contiguous copy of ``column`` or, as for a veto that is off, its one value repeated."""
    column = np.array(column)
    return np.broadcast_to(column[0], column.shape) if is_constant(column) else column


def take(table: Columns, rows: NDArray[np.integer]) -> Columns:
    """The given rows, in the given order."""
    return {
        name: np.broadcast_to(column[:1], rows.shape) if column.strides == (0,) else column[rows]
        for name, column in table.items()
    }


def concatenate(tables: Sequence[Columns]) -> Columns:
    return {name: compact(np.concatenate([table[name] for table in tables])) for name in tables[0]}


def length(table: Columns) -> int:
    return len(table["template_id"])


def stable_order(keys: Iterable[NDArray], count: int) -> NDArray[np.int64]:
    """``np.lexsort(keys)``, several times faster, for keys that fit int32 or float32.

    Each pass packs a key and a position into one integer, which NumPy sorts with vector code.
    """
    order = np.arange(count)
    positions = order.copy()
    for key in keys:
        if not is_constant(key):
            packed = _as_ordered_integers(key)[order].astype(np.int64)
            packed <<= 32
            packed |= positions
            packed.sort()
            packed &= 0xFFFFFFFF
            order = order[packed]
    return order


def _as_ordered_integers(key: NDArray) -> NDArray[np.integer]:
    if key.dtype.kind != "f":
        return key
    # Adding zero merges -0 with 0, and every NaN becomes the positive one, which sorts last.
    values = key.astype(np.float32) + np.float32(0)
    values[np.isnan(values)] = np.nan
    bits = values.view(np.int32)
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)
