"""The records of a checkpoint, which each stand alone. docs/switching.md gives the format."""

import json
import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.batch.results import EVENT_DTYPE, TIE_DTYPE, BatchResult
from pycbc_ratiofilter.search.selfcheck import CheckSummary

MAGIC = b"RATIOCKP"
FORMAT_VERSION = 2
#: Starts every record, so that a reader finds its way again after a torn one.
MARKER = MAGIC + struct.pack("<I", FORMAT_VERSION)

OTHER_JOB = "belongs to a job with another bank, options or PyCBC version"
OTHER_DATA = "belongs to a job with other data"

#: The marker, the sizes of the description and of the arrays, and the CRC-32 of those two.
_HEAD = struct.Struct("<12sIQI")
_HEAD_BYTES = _HEAD.size + 4
_SEARCH_BYTES = 2**20
_ARRAYS = (np.dtype("<i8"), EVENT_DTYPE.newbyteorder("<"), TIE_DTYPE.newbyteorder("<"))
_COUNTS = ("stored_filters", "designed_filters", "direct_filters", "scanned_samples")


class UnusableError(Exception):
    """A checkpoint, or part of one, cannot be trusted. The message says why."""


@dataclass
class Record:
    """Some finished rows of the bank, their result, and the state of the self-check after them."""

    rows: NDArray[np.int64]
    result: BatchResult
    checked: CheckSummary

    def encode(self, run: str) -> bytes:
        result = self.result
        arrays = (self.rows, result.events, result.ties)
        description = {
            "run": run,
            "lengths": [len(array) for array in arrays],
            **{name: int(getattr(result, name)) for name in _COUNTS},
            "largest_error": float(result.largest_error),
            "finished_filters": int(result.finished_filters),
            "reasons": {key: int(count) for key, count in result.reasons.items()},
            "slow_samples": {int(n): int(count) for n, count in result.slow_samples.items()},
            "self_check": asdict(self.checked),
        }
        packed = [np.asarray(a, kind).tobytes() for a, kind in zip(arrays, _ARRAYS, strict=True)]
        return frame(description, b"".join(packed))

    @classmethod
    def decode(cls, description: dict[str, Any], content: bytes, bank_size: int) -> "Record":
        """The inverse of `encode`. Raises ValueError, TypeError or KeyError for anything else."""
        arrays, offset = [], 0
        for kind, length in zip(_ARRAYS, description["lengths"], strict=True):
            arrays.append(np.frombuffer(content, kind, length, offset))
            offset += arrays[-1].nbytes
        rows, events, ties = arrays
        named = np.concatenate([events["template_id"], ties["template_id"]])
        if not (((rows >= 0) & (rows < bank_size)).all() and np.isin(named, rows).all()):
            raise ValueError("a record of other templates")
        counts: dict[str, Any] = {name: int(description[name]) for name in _COUNTS}
        result = BatchResult(
            events,
            largest_error=float(description["largest_error"]),
            slow_samples={int(n): int(c) for n, c in dict(description["slow_samples"]).items()},
            finished_filters=int(description["finished_filters"]),
            reasons={str(key): int(n) for key, n in dict(description["reasons"]).items()},
            ties=ties,
            **counts,
        )
        fresh, saved = asdict(CheckSummary()), dict(description["self_check"])
        checked = {name: type(value)(saved.get(name, value)) for name, value in fresh.items()}
        return cls(rows, result, CheckSummary(**checked))


def frame(description: dict[str, Any], content: bytes) -> bytes:
    """One record's bytes."""
    text = json.dumps(description).encode()
    head = _HEAD.pack(MARKER, len(text), len(content), zlib.crc32(content, zlib.crc32(text)))
    return b"".join([head, struct.pack("<I", zlib.crc32(head)), text, content])


def read_frames(stream: BinaryIO, faults: list[str]) -> Iterator[tuple[bytes, bytes]]:
    """Yield each whole record's description and arrays, and add any damage to ``faults``.

    A record that is only cut short, as by a kill, is no damage.
    """
    position, size = 0, os.fstat(stream.fileno()).st_size
    while position < size:
        stream.seek(position)
        head = stream.read(_HEAD_BYTES)
        end = position + _HEAD_BYTES
        if head[_HEAD.size :] == struct.pack("<I", zlib.crc32(head[: _HEAD.size])):
            marker, text_bytes, content_bytes, checksum = _HEAD.unpack_from(head)
            end += text_bytes + content_bytes
            # Whatever size the record claims, never allocate more than the file holds.
            if marker == MARKER and end <= size:
                text, content = stream.read(text_bytes), stream.read(content_bytes)
                if zlib.crc32(content, zlib.crc32(text)) == checksum:
                    yield text, content
                    position = end
                    continue
        following = _next_marker(stream, position + 1, size)
        if following >= end or not MARKER.startswith(head[: following - position][: len(MARKER)]):
            faults.append(f"is damaged before byte {following}")
        position = following


def _next_marker(stream: BinaryIO, start: int, size: int) -> int:
    for position in range(start, size, _SEARCH_BYTES):
        stream.seek(position)
        if (found := stream.read(_SEARCH_BYTES + len(MARKER)).find(MARKER)) >= 0:
            return position + found
    return size
