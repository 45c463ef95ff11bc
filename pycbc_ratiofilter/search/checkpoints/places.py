"""Which file is a job's checkpoint. Names may clash, so a job knows its own by the content."""

import argparse
import glob
import logging
import secrets
from pathlib import Path

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import check_writable
from pycbc_ratiofilter.search.checkpoints.identity import JobIdentity
from pycbc_ratiofilter.search.checkpoints.records import read_frames

logger = logging.getLogger(__name__)

_SUFFIX_BYTES = 4


def usual_place(opt: argparse.Namespace) -> Path | None:
    """OUTPUT.checkpoint, or None if the options ask for no checkpoint."""
    wanted = opt.checkpoint_interval or opt.checkpoint_exit_maxtime
    return Path(f"{opt.output}.checkpoint") if wanted else None


def another_name(path: Path) -> Path:
    """A new name beside ``path``, under which `locate` still finds it."""
    return path.with_name(f"{path.name}.{secrets.token_hex(_SUFFIX_BYTES)}")


def locate(usual: Path, folder: str | None, identity: JobIdentity) -> Path:
    """The job's own checkpoint if it has one, and otherwise the file that it is to use.

    A pool deletes an evicted job's folder, so a new one goes to the lasting ``folder``, if any.
    """
    homes = [usual, *([Path(folder, usual.name)] if folder else [])]
    pattern = f"{glob.escape(usual.name)}.{'[0-9a-f]' * 2 * _SUFFIX_BYTES}"
    for home in homes:
        for path in (home, *sorted(home.parent.glob(pattern))):
            if _belongs(path, identity):
                return path
    if not folder or (usual.is_file() and usual.stat().st_size):
        return usual  # to be migrated, or set aside
    try:
        check_writable(homes[1], "--ratio-checkpoint-dir")
    except InputError as error:
        logger.warning("%s Until then the checkpoint stays beside the output.", error)
        return usual
    return another_name(homes[1])


def _belongs(path: Path, identity: JobIdentity) -> bool:
    """Whether the job started the file. A long one is never read to its end."""
    try:
        with path.open("rb") as stream:
            return identity.is_introduced_by(*next(read_frames(stream, [])))
    except (OSError, StopIteration, ValueError, TypeError, KeyError):
        return False


def discard(opt: argparse.Namespace, path: Path | None) -> None:
    """Delete a finished job's checkpoint, and a dead link or an empty file in the usual place."""
    if path:
        path.unlink(missing_ok=True)
    usual = usual_place(opt)
    if usual and not (usual.exists() and usual.stat().st_size):
        usual.unlink(missing_ok=True)
