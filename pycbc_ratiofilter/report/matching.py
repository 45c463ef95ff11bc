"""Pairing the triggers of two files by template and time."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.report.triggers import Columns

#: Times are equal if they round to the same tick, which is far shorter than any sample.
TICKS_PER_SECOND = 2.0**20

Rows = NDArray[np.intp]


class TriggerIndex:
    """Two files' triggers, called sides 0 and 1, sorted on one key of template and then time."""

    def __init__(self, first: Columns, second: Columns) -> None:
        hashes = [side["template_hash"].astype(np.int64) for side in (first, second)]
        templates = np.union1d(np.unique(hashes[0]), np.unique(hashes[1]))
        ticks = np.rint(np.concatenate([first["end_time"], second["end_time"]]) * TICKS_PER_SECOND)
        # Ranks, unlike hashes and ticks, always fit together in one integer.
        self._ticks, time_ranks = np.unique(ticks, return_inverse=True)
        self._keys = [
            np.searchsorted(templates, side_hashes) * len(self._ticks) + side_ranks
            for side_hashes, side_ranks in zip(
                hashes, np.split(time_ranks, [len(hashes[0])]), strict=True
            )
        ]
        self._orders = [np.argsort(keys) for keys in self._keys]
        self._sorted = [keys[order] for keys, order in zip(self._keys, self._orders, strict=True)]

    def repeats(self, side: int) -> int:
        """How many of a side's triggers repeat the template and time of another."""
        return int(np.sum(np.diff(self._sorted[side]) == 0))

    def pairs(self) -> tuple[Rows, Rows]:
        """The rows, on each side, of the triggers that both have."""
        first, second = self._sorted
        places = np.searchsorted(second, first)
        found = np.append(second, -1)[places] == first
        return self._orders[0][found], self._orders[1][places[found]]

    def neighbours(self, side: int, rows: Rows, seconds: float) -> Iterator[tuple[Rows, Rows]]:
        """Yield positions in ``rows``, with rows of the other side near them in the same template.

        Each round gives every position at most one neighbour, until none has any left.
        """
        time_ranks = self._keys[side][rows] % max(len(self._ticks), 1)
        template_keys = self._keys[side][rows] - time_ranks
        ticks, reach = self._ticks[time_ranks], seconds * TICKS_PER_SECOND
        earliest = template_keys + np.searchsorted(self._ticks, ticks - reach)
        beyond = template_keys + np.searchsorted(self._ticks, ticks + reach, side="right")
        places, stops = np.searchsorted(self._sorted[1 - side], [earliest, beyond])
        positions = np.flatnonzero(places < stops)
        while len(positions):
            yield positions, self._orders[1 - side][places[positions]]
            places[positions] += 1
            positions = positions[places[positions] < stops[positions]]
