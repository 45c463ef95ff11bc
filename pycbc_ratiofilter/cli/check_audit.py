"""Fail unless every verdict of a workflow's audit is that the files agree.

This is a workflow's last job, so that the results page is written first.
Exit status: 0 if all agree, 1 if one does not, 2 on bad input.
"""

import argparse
import sys
from pathlib import Path

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError

NAME = "pycbc_ratio_check_audit"
#: The heading of a verdict that passes.
AGREEMENT = "The files agree."
DISAGREEMENT_EXIT_CODE = 1


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__)
    add_version_option(parser)
    parser.add_argument(
        "--verdict-files",
        required=True,
        nargs="+",
        type=Path,
        metavar="FILE.html",
        help="As pycbc_ratio_compare and pycbc_ratio_compare_coincs write them.",
    )
    return parser


def _agrees(path: Path) -> bool:
    try:
        return path.read_bytes().startswith(f"<h3>{AGREEMENT}".encode())
    except OSError as error:
        raise InputError(f"--verdict-files {path} cannot be read: {error.strerror}.") from error


def _check(paths: list[Path]) -> int:
    if failed := [str(path) for path in paths if not _agrees(path)]:
        print(
            f"{len(failed)} of {len(paths)} audits differ from PyCBC without explanation. Read "
            f"them before you use the search's results: {' '.join(failed)}",
            file=sys.stderr,
        )
        return DISAGREEMENT_EXIT_CODE
    print(f"All {len(paths)} audits agree with PyCBC.")
    return 0


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    return run_command(NAME, lambda: _check(opt.verdict_files))
