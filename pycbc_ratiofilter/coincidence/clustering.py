"""Keeping the coincidences that are the loudest of their slide within a window of time.

Whether one stays depends only on those within the window, so the search's time is clustered a
stretch at a time, with a margin. The coincidences wait in a scratch file, in sorted runs.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pycbc.events.coinc import cluster_coincs

from pycbc_ratiofilter.coincidence import runs
from pycbc_ratiofilter.coincidence.output import Scratch
from pycbc_ratiofilter.coincidence.pairing import Search
from pycbc_ratiofilter.coincidence.runs import Columns

ROWS_AT_ONCE = 2**19
#: The time of one row in this many stays in memory, to find a stretch in its run.
ROWS_PER_MARK = 2**8


def clustered(
    pieces: Iterable[Columns], search: Search, window: float, folder: Path
) -> Iterator[Columns]:
    pivot, fixed = f"{search.pivot}/time", f"{search.fixed}/time"
    # PyCBC clusters by the mean of the two times, with the fixed one slid to the pivot's.
    margin = window + 2 * search.ranking.window(search.pivot, search.fixed)
    with closing(_SortedRuns(folder, pivot)) as store:
        store.fill(pieces)
        for start, end in pairwise(store.edges()):
            near = store.between(start - margin, end + margin)
            if not len(near):
                continue
            columns = (near[name].copy() for name in ("stat", pivot, fixed, "timeslide_id"))
            kept = near[cluster_coincs(*columns, search.step, window, method="cython")]
            kept = kept[(kept[pivot] >= start) & (kept[pivot] < end)]
            yield {name: kept[name] for name in kept.dtype.names or ()}


class _SortedRuns(Scratch):
    def __init__(self, folder: Path, time: str) -> None:
        super().__init__(folder)
        self._time, self._end = time, 0
        #: The offset in bytes, the rows and the marked times of each run.
        self._runs: list[tuple[int, int, NDArray]] = []

    def fill(self, pieces: Iterable[Columns]) -> None:
        waiting, rows = [], 0
        for piece in pieces:
            waiting.append(piece)
            rows += len(piece[self._time])
            if rows >= ROWS_AT_ONCE:
                self._add_run(runs.join(waiting))
                waiting, rows = [], 0
        if rows:
            self._add_run(runs.join(waiting))

    def _add_run(self, columns: Columns) -> None:
        if not self._runs:
            self._dtype = np.dtype([(name, column.dtype) for name, column in columns.items()])
        order = np.argsort(columns[self._time])
        records = np.empty(len(order), self._dtype)
        for name, column in columns.items():
            records[name] = column[order]
        self.write(self._end, records)
        self._runs.append((self._end, len(order), records[self._time][::ROWS_PER_MARK].copy()))
        self._end += records.nbytes

    def edges(self) -> list[float]:
        """Times between which lie about `ROWS_AT_ONCE` rows."""
        if not self._runs:
            return []
        marks = np.sort(np.concatenate([marks for *_, marks in self._runs]))
        stride = ROWS_AT_ONCE // ROWS_PER_MARK
        return [-np.inf, *np.unique(marks[stride::stride]), np.inf]

    def between(self, start: float, end: float) -> NDArray:
        parts = []
        for offset, rows, marks in self._runs:
            first = max(0, int(np.searchsorted(marks, start)) - 1) * ROWS_PER_MARK
            stop = min(rows, int(np.searchsorted(marks, end)) * ROWS_PER_MARK)
            part = self.read(offset + first * self._dtype.itemsize, stop - first, self._dtype)
            parts.append(part[slice(*np.searchsorted(part[self._time], [start, end]))])
        return np.concatenate(parts)
