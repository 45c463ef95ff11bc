"""Reading the triggers of many templates at once from a merged file."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.coincidence import runs
from pycbc_ratiofilter.coincidence.inputs import Bank, detector_of, open_hdf, reading
from pycbc_ratiofilter.coincidence.output import CHUNK_ROWS
from pycbc_ratiofilter.coincidence.runs import Indices
from pycbc_ratiofilter.errors import InputError

KIND = "merged trigger file"

#: A read takes in the unwanted rows between wanted ones, up to this many rows in all.
_LONGEST_READ = 2**20


class Triggers:
    """Some rows of a merged file. Indexing by a name gives that column, read at its first use."""

    def __init__(
        self, file: "MergedFile", rows: Indices, templates: Indices, read: Callable[[str], NDArray]
    ) -> None:
        self._file, self._read = file, cache(read)
        self.ifo = file.ifo
        self.rows = rows
        #: Each trigger's row in the bank.
        self.templates = templates

    def __getitem__(self, name: str) -> NDArray:
        return self._read(name)

    def __contains__(self, name: str) -> bool:
        return name in self._file.group

    def select(self, chosen: NDArray) -> "Triggers":
        rows, templates = self.rows[chosen], self.templates[chosen]
        return Triggers(self._file, rows, templates, lambda name: self[name][chosen])


class MergedFile:
    """``starts`` and ``counts`` give the rows of each template. ``order`` is that of the file."""

    def __init__(self, path: str, bank: Bank, name: str | None = None) -> None:
        """``name`` is what messages call the file, if ``path`` is a copy of it."""
        self.name = name or path
        self._file = open_hdf(path, KIND)
        self._datasets: dict[str, h5py.Dataset] = {}
        try:
            with reading(self.name, KIND):
                self.ifo = detector_of(self._file)
                self.group = self._file[self.ifo]
                self._locate_templates(bank)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def _locate_templates(self, bank: Bank) -> None:
        if "template_boundaries" not in self.group:
            raise InputError(
                f"{self.name} is not merged. Give the output of pycbc_ratio_merge_triggers or of "
                "pycbc_coinc_mergetrigs."
            )
        self.starts = self.group["template_boundaries"][:].astype(np.int64)
        self._total = len(self.group["template_id"])
        if len(self.starts) == len(bank):
            # PyCBC's programs that collate or cut down triggers write them in the bank's order.
            for order in (bank.order, np.arange(len(bank))):
                lengths = np.diff(self.starts[order], append=self._total)
                if lengths.min() >= 0 and lengths.sum() == self._total:
                    self.order, self.counts = order, np.empty_like(lengths)
                    self.counts[order] = lengths
                    return
        raise InputError(
            f"The {len(self.starts)} templates of {self.name} are not the {len(bank)} of "
            f"{bank.path}. Give the bank that the triggers were merged with."
        )

    def triggers(self, templates: Indices) -> Triggers:
        """All the triggers of ``templates``, each template's together and in the order given."""
        counts = self.counts[templates]
        rows = runs.expand(self.starts[templates], counts)
        reads = _plan_reads(rows)

        def read(name: str) -> NDArray:
            with reading(self.name, KIND):
                dataset = self._dataset(name)
                values = np.empty(len(rows), dataset.dtype)
                for span, wanted, places in reads:
                    values[places] = dataset[span][wanted]
            return values

        return Triggers(self, rows, np.repeat(templates, counts), read)

    def _dataset(self, name: str) -> h5py.Dataset:
        # An open dataset keeps its last chunks, in which the next read begins.
        if name not in self._datasets:
            if name not in self.group:
                raise InputError(
                    f"{self.name} has no column {name}. Choose a ranking and cuts that do without "
                    "it, or filter again with the options that compute it."
                )
            if self.group[name].shape != (self._total,):
                raise InputError(
                    f"The column {name} of {self.name} does not hold one number for each of its "
                    f"{self._total} triggers. The file is damaged: merge the triggers again."
                )
            self._datasets[name] = self.group[name]
        return self._datasets[name]


def _plan_reads(rows: Indices) -> list[tuple[slice, Indices | slice, Indices | slice]]:
    """For each read: its span of the file, the rows wanted of that, and their places in turn."""
    if not len(rows):
        return []
    order = None if (rows[1:] > rows[:-1]).all() else np.argsort(rows)
    rising = rows if order is None else rows[order]
    breaks = (np.diff(rising) > CHUNK_ROWS) | (np.diff(rising // _LONGEST_READ) > 0)
    reads: list[tuple[slice, Indices | slice, Indices | slice]] = []
    for start, stop in pairwise([0, *np.flatnonzero(breaks) + 1, len(rows)]):
        first, end = rising[start], rising[stop - 1] + 1
        wanted = slice(None) if end - first == stop - start else rising[start:stop] - first
        places = slice(start, stop) if order is None else order[start:stop]
        reads.append((slice(first, end), wanted, places))
    return reads
