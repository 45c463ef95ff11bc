"""The plain part of a grouped or ratio bank: the columns that PyCBC itself reads."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.waveform.bank import TemplateBank

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.bank.layout import GROUP_COLUMN, GROUPING_ATTRIBUTE
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import VERSION_KEY, PatientFile, check_writable

_COMPRESSED = "compressed_waveforms"
#: PyCBC cuts the names of ``--approximant`` to the width of the column that they replace.
_LEAST_TEXT_WIDTH = 64


def check_bank_outputs(paths: list[str], option: str, source: str) -> None:
    """Fail before the work unless each path can take a new bank made from ``source``."""
    taken = {Path(source).resolve(): "--bank-file"}
    for path in paths:
        if not path.endswith((".hdf", ".h5", ".hdf5")):
            raise InputError(
                f"{option} {path} must end in .hdf, .h5 or .hdf5 for PyCBC to read it."
            )
        if earlier := taken.get(Path(path).resolve()):
            raise InputError(f"{option} {path} is already named in {earlier}. Choose another name.")
        taken[Path(path).resolve()] = option
        check_writable(path, option)


@contextmanager
def new_bank_file(path: Path) -> Iterator[h5py.File]:
    """An HDF file whose own structure carries checksums, as it does from HDF5 1.10 on."""
    with PatientFile(path, "w+") as stream:
        try:
            with h5py.File(stream, "w", libver=("v110", "v110")) as file:
                yield file
        finally:
            stream.check()


class BankColumns:
    """A bank as its file has it: a ``FilterBank`` overwrites some columns and adds others."""

    def __init__(self, path: str | Path) -> None:
        self._bank = TemplateBank(str(path))
        table = self._bank.table
        self._columns = {name: _storable(table[name]) for name in sorted(table.fieldnames)}

    def write(self, file: h5py.File, rows: NDArray[np.int64], labels: NDArray[np.int64]) -> None:
        """Write ``rows`` as a bank that PyCBC reads, with the group of each in ``labels``."""
        columns = {name: values[rows] for name, values in self._columns.items()}
        columns[GROUP_COLUMN] = labels
        file.attrs["parameters"] = list(columns)  # first, for `stock.hdf_text`
        file.attrs[VERSION_KEY] = np.bytes_(__version__)
        for name, values in columns.items():
            file.create_dataset(
                name, data=values, compression="gzip", shuffle=True, fletcher32=True
            )
        if (source := self._bank.filehandler) is None:
            return
        for name in set(source.attrs) - {"parameters", VERSION_KEY, GROUPING_ATTRIBUTE}:
            file.attrs[name] = source.attrs[name]
        if self._bank.has_compressed_waveforms:
            waveforms, copies = source[_COMPRESSED], file.create_group(_COMPRESSED)
            for name in map(str, columns["template_hash"]):
                if name in waveforms:
                    waveforms.copy(name, copies)


def _storable(values: NDArray) -> NDArray:
    """Text gets a fixed length, since HDF5 keeps any other where no checksum covers it."""
    if values.dtype.kind not in "OSU":
        return np.asarray(values)
    text = np.array(
        [item if isinstance(item, bytes) else str(item or "").encode() for item in values]
    )
    return text.astype(f"S{max(text.itemsize, _LEAST_TEXT_WIDTH)}")


def group_labels(groups: list[NDArray[np.int64]], size: int) -> NDArray[np.int64]:
    """For each of a bank's ``size`` rows, the number of the group that holds it."""
    labels = np.empty(size, np.int64)
    labels[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return labels
