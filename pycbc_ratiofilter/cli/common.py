"""What every command shares: the version option and the reporting of failures."""

import argparse
import sys
from collections.abc import Callable

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.errors import RatioFilterError

FAILURE_EXIT_CODE = 2
INTERRUPTED_EXIT_CODE = 130


def add_version_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--version``, which the workflow's versioning page calls."""
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s (pycbc_ratiofilter) {__version__}"
    )


def run_command(name: str, work: Callable[[], int | None]) -> int:
    """Run ``work`` and return its exit code, turning our failures into one message."""
    try:
        return work() or 0
    except RatioFilterError as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return FAILURE_EXIT_CODE
    except KeyboardInterrupt:
        print(f"{name}: interrupted", file=sys.stderr)
        return INTERRUPTED_EXIT_CODE
