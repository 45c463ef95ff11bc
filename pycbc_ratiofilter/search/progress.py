"""Telling the terminal, the log and the progress file how far a job has got."""

import argparse
import logging
import sys

from tqdm import tqdm

from pycbc_ratiofilter.files import atomic_output

logger = logging.getLogger(__name__)


class Progress:
    """Counts finished templates. Close it to end the bar."""

    def __init__(self, opt: argparse.Namespace, total: int, done: int) -> None:
        self._opt = opt
        self._total = total
        self._done = done
        self._written = -1.0
        hidden = bool(opt.verbose) or not sys.stderr.isatty()
        self._bar = tqdm(
            desc="Filtering", total=total, initial=done, unit=" templates", disable=hidden
        )
        self._update_file()

    def advance(self, templates: int, triggers: int) -> None:
        self._done += templates
        self._bar.update(templates)
        logger.info(
            "Filtered template %d/%d: %d triggers from the last %d",
            self._done,
            self._total,
            triggers,
            templates,
        )
        self._update_file()

    def close(self) -> None:
        self._bar.close()

    def _update_file(self) -> None:
        step, fraction = self._opt.update_progress, self._done / self._total
        if step and (fraction > self._written + step or self._done == self._total):
            with atomic_output(self._opt.update_progress_file) as draft:
                draft.write_text(f"{fraction:.4f}")
            self._written = fraction
