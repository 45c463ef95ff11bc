"""Writing HDF files whole or not at all, and long columns at little cost."""

import os
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.files import VERSION_KEY, PatientFile

#: PyCBC's programs unpack a whole chunk for each template that they read.
CHUNK_ROWS = 2**14

#: A plane of bytes is left unpacked if fewer than this share of a sample repeat their neighbour.
_LEAST_REPEATS = 1 / 16
_SAMPLE = 512
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"


class Output:
    """A new HDF file, stamped with our version."""

    def __init__(self, file: h5py.File, disk: PatientFile) -> None:
        self.file, self.check = file, disk.check
        file.attrs[VERSION_KEY] = __version__

    def write(self, name: str, values: ArrayLike) -> None:
        """Write a short array, with a checksum."""
        values = np.asarray(values)
        self.file.create_dataset(name, data=values, fletcher32=values.size > 0)


@contextmanager
def new_hdf(draft: Path) -> Iterator[Output]:
    """Create the file ``draft``, which `atomic_output` has named."""
    with PatientFile(draft, "w+") as disk:
        try:
            with h5py.File(disk, "w", libver="earliest") as file:
                yield Output(file, disk)
        finally:
            disk.check()


class ColumnWriter:
    """A dataset that grows, in HDF5's standard shuffled and deflated chunks.

    With no ``level``, only runs of equal bytes are packed. The low bytes of a measurement are
    noise, and searching them for matches is most of what deflating costs.
    """

    def __init__(self, output: Output, name: str, dtype: DTypeLike, level: int | None = None):
        self.dataset = output.file.create_dataset(
            name,
            (0,),
            dtype,
            maxshape=(None,),
            chunks=(CHUNK_ROWS,),
            shuffle=True,
            compression="gzip",
            compression_opts=1 if level is None else level,
        )
        self._check, self._level = output.check, level
        self._waiting: NDArray = np.empty(0, dtype)
        self._written = 0
        self._copier = zlib.compressobj(0, wbits=-zlib.MAX_WBITS)
        self._packer = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)

    def append(self, values: NDArray) -> None:
        values = np.concatenate([self._waiting, values], dtype=self._waiting.dtype)
        whole = len(values) - len(values) % CHUNK_ROWS
        self._write(values[:whole], whole)
        self._waiting = values[whole:].copy()

    def finish(self) -> None:
        rows = len(self._waiting)
        self._write(np.pad(self._waiting, (0, -rows % CHUNK_ROWS)), rows)

    def _write(self, chunks: NDArray, rows: int) -> None:
        if not rows:
            return
        self.dataset.id.set_extent((self._written + rows,))
        for chunk in chunks.view(np.uint8).reshape(-1, CHUNK_ROWS, chunks.itemsize):
            self.dataset.id.write_direct_chunk((self._written,), self._deflate(chunk.T.copy()))
            self._written += CHUNK_ROWS
        self._check()

    def _deflate(self, planes: NDArray[np.uint8]) -> bytes:
        if self._level is not None:
            return zlib.compress(planes.data, self._level)
        repeats = (planes[:, :_SAMPLE] == planes[:, 1 : _SAMPLE + 1]).sum(axis=1)
        pieces = [_ZLIB_HEADER]
        for plane, noise in zip(planes, repeats < _LEAST_REPEATS * _SAMPLE, strict=True):
            # After a full flush a piece refers to nothing before it, so the two kinds can mix.
            stream = self._copier if noise else self._packer
            pieces += [stream.compress(plane), stream.flush(zlib.Z_FULL_FLUSH)]
        return b"".join([*pieces, _LAST_BLOCK, zlib.adler32(planes.data).to_bytes(4, "big")])


class Scratch:
    """Arrays in a nameless file, which goes when it is closed or the process ends."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def write(self, offset: int, values: NDArray) -> None:
        """Put ``values`` at ``offset`` bytes."""
        left = np.ascontiguousarray(values).view(np.uint8).data
        while left:
            done = os.pwrite(self._file.fileno(), left, offset)
            left, offset = left[done:], offset + done

    def read(self, offset: int, rows: int, dtype: DTypeLike) -> NDArray:
        self._file.seek(offset)
        return np.fromfile(self._file, dtype, rows)
