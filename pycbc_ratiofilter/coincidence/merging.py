"""Merging the filtering jobs' triggers into one file, sorted by template.

The counts fix each trigger's final row. Triggers are dealt to the band of rows that they belong
to, in a scratch file. Then each band is put in order and written.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.coincidence import regions, runs
from pycbc_ratiofilter.coincidence.inputs import Bank
from pycbc_ratiofilter.coincidence.output import ColumnWriter, Scratch, new_hdf
from pycbc_ratiofilter.coincidence.runs import Columns, Indices
from pycbc_ratiofilter.coincidence.survey import ROWS_AT_ONCE, Survey
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output

#: Every batch writes to every band, so their number must not grow with the input.
_MOST_BANDS = 256
#: No column of an HDF file can have this name.
_ROW = "/"

logger = logging.getLogger(__name__)


def merge_triggers(paths: Sequence[str], bank_path: str, target: str, level: int | None) -> None:
    """Write the file of ``pycbc_coinc_mergetrigs``. ``level`` is that of `ColumnWriter`."""
    bank = Bank(bank_path)
    survey = Survey(paths, bank)
    total = int(survey.counts.sum())
    if total > regions.MOST_ROWS:
        raise InputError(
            f"The files hold {total:,} triggers, and a merged file at most {regions.MOST_ROWS:,}. "
            "Search less time at once, or keep fewer triggers."
        )
    logger.info("Merging %d triggers of %d templates from %d files", total, len(bank), len(paths))
    starts, counts = np.empty((2, len(bank)), np.int64)
    starts[bank.order], counts[bank.order] = runs.first_rows(survey.counts), survey.counts
    with atomic_output(target) as draft:
        with new_hdf(draft) as output, closing(_Bands(draft.parent, survey.dtypes, total)) as bands:
            for name, values in (survey.records() | {"template_boundaries": starts}).items():
                output.write(f"{survey.ifo}/{name}", values)
            next_rows = runs.first_rows(survey.counts)
            for places, columns in _batches(survey):
                bands.deal(*_final_rows(places, next_rows), columns)
            writers = {
                name: ColumnWriter(output, f"{survey.ifo}/{name}", dtype, level)
                for name, dtype in (survey.dtypes | {"template_id": np.dtype(np.int64)}).items()
            }
            for name, values in bands.in_order():
                writers[name].append(values)
            for part in runs.batches(survey.counts, ROWS_AT_ONCE):
                writers["template_id"].append(np.repeat(bank.order[part], survey.counts[part]))
            for writer in writers.values():
                writer.finish()
            twins = [
                regions.reserve_references(writers[name].dataset, len(bank))
                for name in survey.dtypes
            ]
        regions.write_references(draft, twins, starts, counts)


def _batches(survey: Survey) -> Iterator[tuple[Indices, list[Columns]]]:
    """The pieces of small files, gathered so that each write is long."""
    places: list[Indices] = []
    pieces: list[Columns] = []
    rows = 0
    for place, piece in survey.pieces():
        places.append(place)
        pieces.append(piece)
        rows += len(place)
        if 2 * rows >= ROWS_AT_ONCE:
            yield np.concatenate(places), pieces
            places, pieces, rows = [], [], 0
    if rows:
        yield np.concatenate(places), pieces


def _final_rows(places: Indices, next_rows: Indices) -> tuple[Indices, Indices]:
    """The order of a batch, and its rising final rows. Advances each template's ``next_rows``."""
    order = runs.stable_order(places)
    starts, lengths = runs.equal_runs(places[order])
    templates = places[order[starts]]
    rows = runs.expand(next_rows[templates], lengths)
    next_rows[templates] += lengths
    return order, rows


class _Bands(Scratch):
    """The columns at their final length, with each row somewhere in its right band."""

    def __init__(self, folder: Path, dtypes: dict[str, np.dtype], total: int) -> None:
        super().__init__(folder)
        self._dtypes = {_ROW: np.dtype(np.uint32), **dtypes}
        sizes = np.array([dtype.itemsize * total for dtype in self._dtypes.values()])
        self._offsets = dict(zip(self._dtypes, runs.first_rows(sizes).tolist(), strict=True))
        width = max(ROWS_AT_ONCE, total // _MOST_BANDS)
        self._edges = np.append(np.arange(0, total, width), total)
        self._filled = self._edges[:-1].copy()

    def deal(self, order: Indices, rows: Indices, pieces: list[Columns]) -> None:
        cuts = np.searchsorted(rows, self._edges)
        for name, dtype in self._dtypes.items():
            if name == _ROW:
                values = rows.astype(dtype)
            else:
                values = np.concatenate([piece.pop(name) for piece in pieces], dtype=dtype)[order]
            for band in np.flatnonzero(np.diff(cuts)):
                place = self._place(name, self._filled[band])
                self.write(place, values[cuts[band] : cuts[band + 1]])
        self._filled += np.diff(cuts)

    def in_order(self) -> Iterator[tuple[str, NDArray]]:
        for start, length in zip(self._edges[:-1], np.diff(self._edges), strict=True):
            for name, dtype in self._dtypes.items():
                values = self.read(self._place(name, start), length, dtype)
                if name == _ROW:
                    order = np.empty(length, np.int64)
                    order[values - start] = np.arange(length)
                else:
                    yield name, values[order]

    def _place(self, name: str, row: int) -> int:
        return self._offsets[name] + int(row) * self._dtypes[name].itemsize
