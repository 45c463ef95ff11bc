"""The region references of a merged file: one for each template and column.

HDF5 makes references one call at a time, which would be most of the cost of merging. So they are
written here in bulk, as the HDF5 File Format Specification lays them out. A reference names an
object in a "global heap collection", which holds a dataset's address and a selection of its rows.
The collections go at the end of the closed file.
"""

from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import RatioFilterError

#: The selections that every version of HDF5 reads number their rows in 32 bits.
MOST_ROWS = 2**32 - 1

_OBJECT = np.dtype(
    [
        ("index", "<u2"),
        ("unused", "V6"),
        ("size", "<u8"),
        ("dataset", "<u8"),
        ("selection", "<u4", 8),
    ]
)
_OBJECT_HEADER_BYTES = 16
#: As many as fit the smallest collection, of 4096 bytes. A reader loads a collection whole.
_OBJECTS = 72
_COLLECTION = np.dtype(
    [
        ("signature", "S8"),
        ("size", "<u8"),
        ("objects", _OBJECT, _OBJECTS),
        ("free_index", "<u8"),
        ("free_size", "<u8"),
        ("free", "V32"),
    ]
)
_REFERENCE = np.dtype([("collection", "<u8"), ("index", "<u4")])
#: Kind, version, padding, length, rank, blocks, first row and last row.
_NO_ROWS, _ONE_BLOCK = (0, 1, 0, 0, 0, 0, 0, 0), (2, 1, 0, 16, 1, 1, 0, 0)
#: A superblock of version 0 with 8-byte addresses, and where it records the end of the file.
_SUPERBLOCK = b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08"
_END_OF_FILE = 40
_TEMPLATES_AT_ONCE = 2**16


class Twin(NamedTuple):
    """The addresses of a column, and of the space for its references."""

    column: int
    references: int


def reserve_references(column: h5py.Dataset, templates: int) -> Twin:
    """Create the dataset ``COLUMN_template``, for `write_references` to fill."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    twin = column.parent.create_dataset(
        f"{column.name}_template", (templates,), h5py.regionref_dtype, dcpl=properties
    )
    return Twin(h5py.h5o.get_info(column.id).addr, twin.id.get_offset())


def write_references(path: Path, twins: list[Twin], starts: NDArray, counts: NDArray) -> None:
    """Make each twin in a closed file select ``counts`` rows from ``starts``, for each template."""
    with path.open("r+b") as file:
        if file.read(len(_SUPERBLOCK)) != _SUPERBLOCK:
            raise RatioFilterError(
                f"HDF5 {h5py.version.hdf5_version} does not write the file layout that was asked "
                "for. Install another h5py, or use pycbc_coinc_mergetrigs."
            )
        file.seek(_END_OF_FILE)
        end = int.from_bytes(file.read(8), "little")
        for first in range(0, len(starts), _TEMPLATES_AT_ONCE):
            part = slice(first, first + _TEMPLATES_AT_ONCE)
            collections, slots = _collections(starts[part], counts[part])
            references = np.empty(len(slots), _REFERENCE)
            references["index"] = slots % _OBJECTS + 1
            offsets = slots // _OBJECTS * _COLLECTION.itemsize
            for twin in twins:
                collections["objects"]["dataset"] = twin.column
                references["collection"] = end + offsets
                file.seek(end)
                end += file.write(collections.view(np.uint8).data)
                file.seek(twin.references + first * _REFERENCE.itemsize)
                file.write(references.view(np.uint8).data)
        file.seek(_END_OF_FILE)
        file.write(end.to_bytes(8, "little"))


def _collections(starts: NDArray, counts: NDArray) -> tuple[NDArray, NDArray]:
    """The selections, and each template's place among them. The empty templates share one."""
    filled = counts > 0
    used = int(filled.sum())
    collections = np.zeros(used // _OBJECTS + 1, _COLLECTION)
    collections["signature"] = b"GCOL\x01"
    collections["size"] = _COLLECTION.itemsize
    collections["free_size"] = _OBJECT_HEADER_BYTES + _COLLECTION["free"].itemsize
    selections = np.tile(np.array(_NO_ROWS, np.uint32), (len(collections) * _OBJECTS, 1))
    selections[:used] = _ONE_BLOCK
    selections[:used, -2] = starts[filled]
    selections[:used, -1] = starts[filled] + counts[filled] - 1
    objects = collections["objects"]
    objects["index"] = np.arange(1, _OBJECTS + 1)
    objects["size"] = _OBJECT.itemsize - _OBJECT_HEADER_BYTES
    objects["selection"] = selections.reshape(len(collections), _OBJECTS, -1)
    return collections, np.where(filled, np.cumsum(filled) - 1, used)
