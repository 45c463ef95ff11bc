"""Keeping a checkpoint in a folder that outlives the job's own."""

import argparse
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

logger = logging.getLogger(__name__)


@contextmanager
def checkpoint_in_folder(opt: argparse.Namespace) -> Iterator[None]:
    """Make OUTPUT.checkpoint a link into ``--ratio-checkpoint-dir``, for as long as it lasts.

    A pool deletes an evicted job's folder, and gives the job no chance to save anything from it.
    """
    link = Path(f"{opt.output}.checkpoint")
    if not (opt.ratio_checkpoint_dir and (opt.checkpoint_interval or opt.checkpoint_exit_maxtime)):
        yield
        return
    kept = Path(opt.ratio_checkpoint_dir, link.name).absolute()
    try:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.touch()
        if link.is_symlink():
            link.unlink()
        if not link.exists():  # If it does, it holds work from a run without the folder.
            link.symlink_to(kept)
    except OSError as error:
        logger.warning(
            "--ratio-checkpoint-dir %s cannot be used from this machine (%s). The checkpoint stays "
            "beside the output.",
            *(opt.ratio_checkpoint_dir, error.strerror),
        )
        yield
        return
    yield
    if not os.path.lexists(link):  # The job has finished, and deleted its checkpoint.
        kept.unlink(missing_ok=True)
