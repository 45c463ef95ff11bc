"""A log of finished templates, from which an evicted job resumes. See docs/switching.md.

Jobs may share the file without locks. None ever cuts it short, each record names its templates
and the run that wrote it, and a reader takes each template once. So whatever one job does to the
file under another, the worst result is that work is repeated.
"""

import json
import logging
import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.search.checkpoints import records, version1
from pycbc_ratiofilter.search.checkpoints.identity import JobIdentity
from pycbc_ratiofilter.search.checkpoints.places import another_name
from pycbc_ratiofilter.search.checkpoints.records import Record, UnusableError

logger = logging.getLogger(__name__)

#: Two releases called themselves 0.1.0, and neither put its version in a checkpoint.
_UNRECORDED_VERSION = "0.1.0 (checkpoint format {})"


class Checkpoint:
    """The checkpoint of a job whose bank has ``bank_size`` rows.

    ``read_version1`` yields the records of a stream in that format, which is then migrated.
    ``versions`` counts the resumed templates by the version of this package that filtered them.
    """

    def __init__(
        self,
        path: Path,
        identity: JobIdentity,
        bank_size: int,
        read_version1: Callable[[BinaryIO], Iterator[Record]],
    ) -> None:
        self.path = path.resolve() if path.is_symlink() else path
        self._identity, self._bank_size, self._read_version1 = identity, bank_size, read_version1
        self._run = secrets.token_hex(8)
        self._introduction = self._introduce(self._run, __version__)
        self.versions: Counter[str] = Counter()
        #: Where this run's introduction was written.
        self._introduced_at = 0

    def resume(self, require_valid: bool) -> Iterator[Record]:
        """Yield the sound records, no two of which share a row, and get ready for `append`."""

        def complain(fault: object) -> None:
            if require_valid:
                raise InputError(
                    f"The checkpoint {self.path} {fault}. "
                    "Delete it, or drop --require-valid-checkpoint."
                ) from None
            logger.warning("The checkpoint %s %s: repeating that work.", self.path, fault)

        with self._reporting_failure():
            try:
                self._migrate(complain)
                with self.path.open("rb") as stream:
                    yield from self._read(stream, complain)
            except FileNotFoundError:
                pass
            except UnusableError as fault:
                complain(fault)
                with suppress(FileNotFoundError):
                    aside = self.path.rename(another_name(self.path))
                    logger.warning("It is set aside as %s.", aside)
            self._write(b"")

    def append(self, record: Record) -> None:
        """Add finished templates. The cost does not depend on what the file already holds."""
        with self._reporting_failure():
            self._write(record.encode(self._run))

    def sync(self) -> None:
        """Force what has been appended onto the disk, so that it outlives the machine."""
        with self._reporting_failure(), self.path.open("ab") as stream:
            os.fsync(stream.fileno())

    def _introduce(self, run: str, version: str) -> bytes:
        description = {"run": run, "job": self._identity.digest.hex(), "version": version}
        return records.frame(description, self._identity.probes.astype("<f8").tobytes())

    def _write(self, content: bytes) -> None:
        with self.path.open("a+b") as stream:
            # Another job may have deleted or replaced the file since the last record.
            found = os.pread(stream.fileno(), len(self._introduction), self._introduced_at)
            if found != self._introduction:
                stream.write(self._introduction)
                stream.flush()
                self._introduced_at = stream.tell() - len(self._introduction)
            stream.write(content)

    def _migrate(self, complain: Callable[[object], None]) -> None:
        with self.path.open("rb") as old:
            if old.read(len(version1.PREAMBLE)) != version1.PREAMBLE:
                return
            with atomic_output(self.path) as draft, draft.open("wb") as new:
                run, own = secrets.token_hex(8), False
                new.write(self._introduce(run, _UNRECORDED_VERSION.format(1)))
                try:
                    for record in self._read_version1(old):
                        new.write(record.encode(run))
                        own = True
                except UnusableError as fault:
                    if not own:
                        raise
                    complain(fault)

    def _read(self, stream: BinaryIO, complain: Callable[[object], None]) -> Iterator[Record]:
        start = stream.read(len(records.MARKER))
        finished = np.zeros(self._bank_size, dtype=bool)
        own_runs: dict[str, str] = {}
        stranger = None
        faults: list[str] = []
        for text, content in records.read_frames(stream, faults):
            try:
                description = json.loads(text)
                if "job" in description:
                    if description["job"] != self._identity.digest.hex():
                        stranger = records.OTHER_JOB
                    elif not self._identity.has_same_data(np.frombuffer(content, "<f8")):
                        stranger = records.OTHER_DATA
                    else:
                        version = description.get("version", _UNRECORDED_VERSION.format(2))
                        own_runs[description["run"]] = str(version)
                    continue
                if description["run"] not in own_runs:
                    continue
                record = Record.decode(description, content, self._bank_size)
            except (ValueError, TypeError, KeyError, OverflowError):
                faults.append(f"has an impossible record before byte {stream.tell()}")
                continue
            if len(new := record.rows[~finished[record.rows]]):
                finished[new] = True
                self.versions[own_runs[description["run"]]] += len(new)
                yield Record(new, record.result.part(new, len(record.rows)), record.checked)
        if not own_runs and (stranger or faults):
            raise UnusableError(stranger or _foreign_format(start) or faults[0])
        if faults:
            complain(faults[0])

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RatioFilterError(
                f"Could not use the checkpoint {self.path}: {error}. "
                "Check the folder's free space and permissions."
            ) from error


def _foreign_format(start: bytes) -> str | None:
    if not start.startswith(records.MAGIC):
        return "is not a checkpoint of pycbc_ratio_inspiral"
    version = int.from_bytes(start[len(records.MAGIC) :], "little")
    if version > records.FORMAT_VERSION:
        return (
            f"has format version {version}, and this program reads up to {records.FORMAT_VERSION}"
        )
    return None
