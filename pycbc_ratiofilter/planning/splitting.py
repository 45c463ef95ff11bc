"""Sharing a bank's groups out among parts of about equal filtering cost."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.waveforms.table import Rows

#: Whole groups are kept if no part then costs more than this many times another.
EVEN_COST_RATIO = 1.3
#: No part should have more than this many times the size, or the cost, of another.
LARGEST_RATIO = 2.0
#: The largest share of a part's cost that one group may have, in each attempt at dividing them.
_LARGEST_SHARES = (1, 3 / 4, 1 / 2, 1 / 3, 1 / 4, 1 / 8)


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

    def attempt(share: float) -> list[Part]:
        largest = share * sum(costs) / count
        pieces = []
        for group, whole in zip(groups, costs, strict=True):
            slices = math.ceil(round(whole / largest, 6))
            pieces += np.array_split(group, np.clip(slices, 1, len(group)))
        while len(pieces) < count:
            longest = int(np.argmax([len(piece) for piece in pieces]))
            pieces[longest : longest + 1] = np.array_split(pieces[longest], 2)
        return _deal(pieces, [cost(piece) for piece in pieces], count)

    undivided = attempt(math.inf)
    if _is_even(undivided, EVEN_COST_RATIO):
        return undivided
    # Each division adds a reference to filter, so the most even parts need not finish soonest.
    return min(
        [undivided, *map(attempt, _LARGEST_SHARES)],
        key=lambda parts: (not _is_even(parts, LARGEST_RATIO), max(part.cost for part in parts)),
    )


def _is_even(parts: list[Part], cost_ratio: float) -> bool:
    costs, sizes = [part.cost for part in parts], [part.size for part in parts]
    return max(costs) <= cost_ratio * min(costs) and max(sizes) <= LARGEST_RATIO * min(sizes)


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
