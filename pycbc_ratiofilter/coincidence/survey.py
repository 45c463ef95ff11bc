"""A first look at the filtering jobs' files: their checks, their records and their counts."""

import hashlib
import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.coincidence.inputs import Bank, detector_of, open_hdf, reading, repeated
from pycbc_ratiofilter.coincidence.runs import Columns, Indices, equal_runs
from pycbc_ratiofilter.errors import InputError

KIND = "trigger file"
HASH = "template_hash"
ROWS_AT_ONCE = 2**20

_RUN_STATISTICS = ("templates_per_core", "filter_rate_per_core", "setup_time_fraction", "run_time")
#: What later programs expect to find, even if no job had a trigger.
_USUAL_COLUMNS = {
    **dict.fromkeys(["snr", "coa_phase", "sigmasq", "template_duration", "psd_var_val"], "f4"),
    **dict.fromkeys(["chisq", "bank_chisq", "cont_chisq", "sg_chisq"], "f4"),
    **dict.fromkeys(["chisq_dof", "bank_chisq_dof", "cont_chisq_dof"], "i8"),
    "end_time": "f8",
}

logger = logging.getLogger(__name__)


class Survey:
    """What a merged file will hold. ``counts`` are each template's triggers, in hash order."""

    def __init__(self, paths: Sequence[str], bank: Bank) -> None:
        self.bank = bank
        self.ifo = ""
        self.dtypes: dict[str, np.dtype] = {}
        self.counts = np.zeros(len(bank), np.int64)
        self._rows: dict[str, int] = {}
        self._records: dict[str, list[NDArray]] = defaultdict(list)
        self._digests: dict[bytes, list[str]] = defaultdict(list)
        for path in paths:
            with open_hdf(path, KIND) as file, reading(path, KIND):
                ifo = detector_of(file)
                self.ifo = self.ifo or ifo
                if ifo != self.ifo:
                    raise InputError(
                        f"{path} has triggers of {ifo}, and {paths[0]} of {self.ifo}. Merge each "
                        "detector's files separately."
                    )
                self._add_triggers(path, file[ifo])
                self._add_records(path, file[ifo])
        self.dtypes = self.dtypes or {name: np.dtype(code) for name, code in _USUAL_COLUMNS.items()}
        if twins := np.count_nonzero(bank.sorted_hashes[1:] == bank.sorted_hashes[:-1]):
            logger.warning(
                "%d rows of %s repeat another's hash. Of such rows, one gets all the triggers.",
                twins,
                bank.path,
            )

    def records(self) -> Columns:
        """The datasets under ``search`` and ``gating``."""
        records = {
            name: np.concatenate(parts, dtype=float) for name, parts in self._records.items()
        }
        starts, first = np.unique(records["search/start_time"], return_index=True)
        ends = records["search/end_time"][first]
        return records | {"search/start_time": starts, "search/end_time": ends}

    def pieces(self) -> Iterator[tuple[Indices, Columns]]:
        """All the triggers, a piece at a time, with their templates' places in hash order."""
        for path, rows in self._rows.items():
            with open_hdf(path, KIND) as file:
                for start in range(0, rows, ROWS_AT_ONCE):
                    with reading(path, KIND):
                        group = file[self.ifo]
                        places = np.repeat(*self._places(path, _read(group, HASH, start)))
                        columns = {name: _read(group, name, start) for name in self.dtypes}
                    yield places, columns

    def _add_records(self, path: str, group: h5py.Group) -> None:
        search = group["search"]
        names = ["start_time", "end_time", *(name for name in _RUN_STATISTICS if name in search)]
        records = {name: _read(search, name).astype(float) for name in names}
        if len(records["start_time"]) != len(records["end_time"]):
            raise InputError(
                f"The start and end times in {path} do not pair up. Run its job again."
            )
        for name, values in records.items():
            self._records[f"search/{name}"].append(values)

        def add_gates(path: bytes, about: h5py.h5o.ObjInfo) -> None:
            if about.type == h5py.h5o.TYPE_DATASET:
                name = path.decode()
                self._records[f"gating/{name}"].append(_read(gating, name).astype(float))

        if "gating" in group:
            gating = group["gating"]
            h5py.h5o.visit(gating.id, add_gates, info=True)

    def _add_triggers(self, path: str, group: h5py.Group) -> None:
        items = {name.decode(): h5py.h5o.open(group.id, name) for name in group.id}
        columns = {name: item for name, item in items.items() if type(item) is h5py.h5d.DatasetID}
        if "template_boundaries" in columns:
            raise InputError(f"{path} is merged already. Give the files of the filtering jobs.")
        if not any(math.prod(column.shape) for column in columns.values()):
            return
        if HASH not in columns:
            raise InputError(f"{path} has triggers but no column {HASH}. Run its job again.")
        (rows,) = columns.pop(HASH).shape
        for name, column in columns.items():
            if column.shape != (rows,) or column.dtype.kind not in "biufc":
                raise InputError(
                    f"The column {name} of {path} does not hold one number for each of its "
                    f"{rows} triggers. The file is damaged: run its job again."
                )
        # The rows of the whole bank take the place of any that a job recorded for its part.
        columns.pop("template_id", None)
        if self._rows and (odd := sorted(columns.keys() ^ self.dtypes.keys())):
            first = next(iter(self._rows))
            has, lacks = (path, first) if odd[0] in columns else (first, path)
            raise InputError(
                f"{lacks} lacks the column {odd[0]}, which {has} has. Run every job with the same "
                "options."
            )
        for name, column in columns.items():
            self.dtypes[name] = np.result_type(column.dtype, self.dtypes.get(name, column.dtype))
        self._rows[path] = rows
        digest = hashlib.sha256(_read(group, "search/start_time").tobytes())
        for start in range(0, rows, ROWS_AT_ONCE):
            places, lengths = self._places(path, _read(group, HASH, start))
            np.add.at(self.counts, places, lengths)
            digest.update(places.tobytes() + lengths.tobytes())
        self._refuse_copy(path, group, self._digests[digest.digest()])

    def _refuse_copy(self, path: str, group: h5py.Group, alike: list[str]) -> None:
        """``alike`` are the earlier files with the same start and the same templates in turn."""
        for other in alike:
            with open_hdf(other, KIND) as file:
                times = _read(file[self.ifo], "end_time", 0)
            if np.array_equal(times, _read(group, "end_time", 0)):
                raise repeated("--trigger-files", other, path)
        alike.append(path)

    def _places(self, path: str, hashes: NDArray) -> tuple[Indices, Indices]:
        """For each run of one hash, its place in hash order and its length."""
        known = self.bank.sorted_hashes
        starts, lengths = equal_runs(hashes)
        wanted = hashes[starts].astype(known.dtype)
        # Rising hashes are looked up within the cache, however large the bank.
        order, places = np.argsort(wanted), np.empty(len(wanted), np.int64)
        # Of equal hashes the last has the rows, for a reader who takes differences of boundaries.
        places[order] = np.searchsorted(known, wanted[order], side="right") - 1
        if (strangers := wanted[known[places] != wanted]).size:
            raise InputError(
                f"{path} has triggers of a template (hash {strangers[0]}) that the bank "
                f"{self.bank.path} lacks. Give the whole bank that was searched."
            )
        return places, lengths


def _read(group: h5py.Group, name: str, start: int | None = None) -> NDArray:
    """A dataset, or `ROWS_AT_ONCE` rows from ``start``.

    A search has thousands of small files, and making h5py's objects takes longer than the reading.
    """
    dataset = h5py.h5d.open(group.id, name.encode())
    rows = math.prod(dataset.shape)
    if start is not None and rows > ROWS_AT_ONCE:
        return group[name][start : start + ROWS_AT_ONCE]
    values = np.empty(rows, dataset.dtype)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    return values
