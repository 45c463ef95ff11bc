"""Output files that appear whole or not at all."""

import errno
import io
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.errors import InputError, MachineError, RatioFilterError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

#: Names the code that wrote a file: as an attribute or key, and as text.
VERSION_KEY, WRITER = "pycbc_ratiofilter_version", f"pycbc_ratiofilter {__version__}"


def _draft_path(path: Path) -> Path:
    # The suffix stays last because PyCBC and matplotlib choose the format by it.
    return path.with_name(f".partial-{secrets.token_hex(4)}{path.suffix}")


def check_writable(path: str | Path, option: str) -> None:
    """Fail now, and not after the work, if ``path`` cannot be written. Makes its folder."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{option} {path} is a folder. Give the name of a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = _draft_path(path)
        draft.touch()
        draft.unlink()
    except OSError as error:
        cure = "Free some space." if error.errno in _NO_ROOM else "Choose a writable folder."
        raise InputError(f"{option} {path} cannot be written: {error.strerror}. {cure}") from None


@contextmanager
def atomic_output(path: str | Path) -> Iterator[Path]:
    """Yield a draft's name, and move the draft to ``path`` only if the block succeeds."""
    path = Path(path)
    draft = _draft_path(path)
    try:
        yield draft
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        raise RatioFilterError(
            f"Could not write {path}: {error}. Check the folder's free space and permissions."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    """Yield a folder that lasts for the block, in which a full disk is blamed on ``TMPDIR``."""
    cure = "Free some space there, or set TMPDIR to a writable folder with room."
    try:
        folder = tempfile.TemporaryDirectory()
    except OSError as error:
        raise MachineError(f"No temporary folder can be made: {error}. {cure}") from error
    with folder as name:
        try:
            yield Path(name)
        except (OSError, MachineError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not (isinstance(cause, OSError) and cause.errno in _NO_ROOM):
                raise
            raise MachineError(
                f"A temporary file cannot be written in {Path(name).parent}: "
                f"{os.strerror(cause.errno)}. {cure}"
            ) from cause


class PatientFile(io.FileIO):
    """Keeps a failed write from HDF5, which can crash on one, until `check` is called."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure
