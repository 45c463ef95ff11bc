"""Sharing a bank's groups out among parts of about equal filtering cost."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError

Rows = NDArray[np.int64]

#: Parts are even enough if they differ by no more than these factors.
COST_RATIO = 1.3
SIZE_RATIO = 2.0
#: The largest share of a part's cost that one group may have, in each attempt. Every division
#: adds a reference to filter, so whole groups are tried first.
_LARGEST_SHARES = (math.inf, 1, 1 / 2, 1 / 4, 1 / 8)


@dataclass
class Part:
    """The groups of one output file, and the cost of filtering them."""

    groups: list[Rows]
    cost: float

    @property
    def size(self) -> int:
        return sum(map(len, self.groups))


def split_groups(groups: list[Rows], count: int, cost: Callable[[Rows], float]) -> list[Part]:
    """``count`` parts, none empty. A group is cut into slices only where evenness needs it."""
    size = sum(map(len, groups))
    if size < count:
        raise InputError(
            f"The bank has {size} templates, too few for {count} parts. "
            f"Give at most {size} --output-filenames."
        )
    costs = [cost(group) for group in groups]
    attempts = []
    for share in _LARGEST_SHARES:
        largest = share * sum(costs) / count
        pieces = [
            piece
            for group, whole in zip(groups, costs, strict=True)
            for piece in np.array_split(group, np.clip(math.ceil(whole / largest), 1, len(group)))
        ]
        while len(pieces) < count:
            longest = int(np.argmax([len(piece) for piece in pieces]))
            pieces[longest : longest + 1] = np.array_split(pieces[longest], 2)
        parts = _deal(pieces, [cost(piece) for piece in pieces], count)
        even_costs = _ratio([part.cost for part in parts]) <= COST_RATIO
        if even_costs and _ratio([part.size for part in parts]) <= SIZE_RATIO:
            return parts
        attempts.append(parts)
    # A few costly templates can rule evenness out. The slowest job then sets the pace.
    return min(attempts, key=lambda parts: max(part.cost for part in parts))


def _ratio(values: list[float]) -> float:
    return max(values) / min(values)


def _deal(groups: list[Rows], costs: list[float], count: int) -> list[Part]:
    """Give the costliest group that is left to the cheapest part, until none is left."""
    parts = [Part([], 0.0) for _ in range(count)]
    cheapest = [(0.0, number) for number in range(count)]
    for position in np.argsort(np.negative(costs), kind="stable"):
        part = parts[number := cheapest[0][1]]
        part.groups.append(groups[position])
        part.cost += costs[position]
        heapq.heapreplace(cheapest, (part.cost, number))
    return parts
