"""Output files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pycbc_ratiofilter.errors import InputError, RatioFilterError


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
        raise InputError(
            f"{option} {path} cannot be written: {error.strerror}. Choose a writable folder."
        ) from error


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
