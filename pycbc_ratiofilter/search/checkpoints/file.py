"""A log of finished batches, from which an evicted job resumes. See docs/switching.md."""

import logging
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.search.checkpoints.identity import JobIdentity
from pycbc_ratiofilter.search.results import EVENT_DTYPE, BatchResult
from pycbc_ratiofilter.search.selfcheck import CheckSummary

logger = logging.getLogger(__name__)

MAGIC = b"RATIOCKP"
FORMAT_VERSION = 1

_PREAMBLE = struct.Struct("<8sI")
_RECORD = struct.Struct("<7Q3d")
_CHECKSUM = struct.Struct("<I")
_STORED_EVENT = EVENT_DTYPE.newbyteorder("<")


@dataclass
class Record:
    """One finished batch, and the state of the self-check after it."""

    result: BatchResult
    checked: CheckSummary


class _UnusableError(Exception):
    """The file cannot be trusted from here on. The message says why."""


class Checkpoint:
    """The checkpoint of a job that filters ``batches`` in the order given."""

    def __init__(self, path: Path, identity: JobIdentity, batches: list[NDArray[np.int64]]) -> None:
        self.path = path
        self._identity = identity
        self._batches = batches

    def resume(self, require_valid: bool) -> Iterator[Record]:
        """Yield the sound records, then leave the file holding just those, ready for `append`."""
        sound_bytes = 0
        with self._reporting_failure():
            try:
                with self.path.open("rb") as stream:
                    self._read_header(stream)
                    sound_bytes = stream.tell()
                    for rows in self._batches:
                        record = _read_record(stream, rows)
                        sound_bytes = stream.tell()
                        yield record
            except (FileNotFoundError, EOFError):
                pass  # a first run, or the end of the log, where a kill may have cut a record short
            except _UnusableError as fault:
                if require_valid:
                    raise InputError(
                        f"The checkpoint {self.path} {fault}. "
                        "Delete it, or drop --require-valid-checkpoint."
                    ) from None
                logger.warning("The checkpoint %s %s: repeating that work.", self.path, fault)
            if sound_bytes:
                os.truncate(self.path, sound_bytes)
            else:
                with atomic_output(self.path) as draft, draft.open("wb") as stream:
                    stream.write(_PREAMBLE.pack(MAGIC, FORMAT_VERSION))
                    _write_block(stream, self._identity.digest)
                    _write_block(stream, self._identity.probes.astype("<f8").tobytes())

    def append(self, record: Record) -> None:
        """Add the next batch. The cost does not depend on what the file already holds."""
        result = record.result
        counts = (result.stored_filters, result.designed_filters, result.direct_filters)
        numbers = (len(result.events), *counts, *astuple(record.checked), result.largest_error)
        with self._reporting_failure(), self.path.open("ab") as stream:
            _write_block(stream, _RECORD.pack(*numbers))
            _write_block(stream, result.events.astype(_STORED_EVENT, copy=False).tobytes())

    def sync(self) -> None:
        """Force what has been appended onto the disk, so that it outlives the machine."""
        with self._reporting_failure(), self.path.open("ab") as stream:
            os.fsync(stream.fileno())

    def _read_header(self, stream: BufferedReader) -> None:
        if not stream.peek(1):
            raise EOFError  # Pegasus stages an empty file for a job's first try
        try:
            magic, version = _PREAMBLE.unpack(_read(stream, _PREAMBLE.size))
            if magic != MAGIC:
                raise _UnusableError("is not a checkpoint of pycbc_ratio_inspiral")
            if version != FORMAT_VERSION:
                raise _UnusableError(
                    f"has format version {version}, and this program reads {FORMAT_VERSION}"
                )
            if _read_block(stream, len(self._identity.digest)) != self._identity.digest:
                raise _UnusableError("belongs to a job with another bank, options or version")
            probes = np.frombuffer(_read_block(stream, 8 * len(self._identity.probes)), "<f8")
        except EOFError:
            # The header is written whole or not at all, so no kill explains this.
            raise _UnusableError("is truncated") from None
        if not self._identity.has_same_data(probes):
            raise _UnusableError("belongs to a job with other data")

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RatioFilterError(
                f"Could not use the checkpoint {self.path}: {error}. "
                "Check the folder's free space and permissions."
            ) from error


def _write_block(stream: BinaryIO, content: bytes) -> None:
    stream.write(content)
    stream.write(_CHECKSUM.pack(zlib.crc32(content)))


def _read(stream: BinaryIO, size: int) -> bytes:
    # Whatever size the file claims, never allocate more than it holds.
    if size > os.fstat(stream.fileno()).st_size - stream.tell():
        raise EOFError
    return stream.read(size)


def _read_block(stream: BinaryIO, size: int) -> bytes:
    content = _read(stream, size)
    if _read(stream, _CHECKSUM.size) != _CHECKSUM.pack(zlib.crc32(content)):
        raise _UnusableError(f"is damaged before byte {stream.tell()}")
    return content


def _read_record(stream: BinaryIO, rows: NDArray[np.int64]) -> Record:
    numbers = _RECORD.unpack(_read_block(stream, _RECORD.size))
    count, stored, designed, direct, *checked, error = numbers
    events = np.frombuffer(_read_block(stream, count * _STORED_EVENT.itemsize), _STORED_EVENT)
    fits = stored + designed + direct <= len(rows) and np.isin(events["template_id"], rows).all()
    if not (fits and np.isfinite([*checked, error]).all()):
        raise _UnusableError(f"has a record of other templates before byte {stream.tell()}")
    return Record(BatchResult(events, stored, designed, direct, error), CheckSummary(*checked))
