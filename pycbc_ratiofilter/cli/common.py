"""What every command shares: its start, the version option and the reporting of failures."""

import argparse
import gc
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.errors import InputError, RatioFilterError, blame_machine
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.stopwatch import STARTUP

FAILURE_EXIT_CODE = 2
INTERRUPTED_EXIT_CODE = 130
#: A workflow runs these many times, and they neither plot nor upload.
_FILTERING_COMMANDS = ("inspiral", "build_bank", "group_bank", "split_bank")


def launch(module: str) -> int:
    """Run the command in ``cli.<module>`` on this process's arguments, and return its exit code."""
    if sys.argv[1:] == ["--version"]:  # Importing a command imports PyCBC, which takes seconds.
        return _print_version(Path(sys.argv[0]).name)
    # Importing leaves little garbage, and a great many objects that each collection would visit.
    with STARTUP.stage("imports"):
        gc.disable()
        with _postponing(module):
            command = import_module(f"{__package__}.{module}")
        gc.freeze()
        gc.enable()
    return command.main()


def _postponing(module: str) -> AbstractContextManager[None]:
    if module not in _FILTERING_COMMANDS:
        return nullcontext()
    from pycbc_ratiofilter.stock.imports import postponing_unused_imports

    return postponing_unused_imports()


def _print_version(name: str) -> int:
    return run_command(
        name,
        lambda: print(
            f"{name} (pycbc_ratiofilter) {__version__}\nKernels in use: {active_kernels().name}"
        ),
    )


class _VersionAction(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        parser.exit(_print_version(parser.prog))


def add_version_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--version``, which the workflow's versioning page calls."""
    parser.add_argument(
        "--version",
        action=_VersionAction,
        nargs=0,
        dest=argparse.SUPPRESS,
        default=argparse.SUPPRESS,
        help="Show the version and the kernels in use, and exit.",
    )


def run_command(name: str, work: Callable[[], int | None]) -> int:
    """Run ``work`` and return its exit code, turning our failures into one message."""
    try:
        return _blaming_machine(work) or 0
    except RatioFilterError as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return FAILURE_EXIT_CODE
    except KeyboardInterrupt:
        print(f"{name}: interrupted", file=sys.stderr)
        return INTERRUPTED_EXIT_CODE


def _blaming_machine(work: Callable[[], int | None]) -> int | None:
    """Exhaustion can strike anywhere, and also inside a step that blames its input for it."""
    try:
        return work()
    except Exception as error:
        if isinstance(error, InputError) or not isinstance(error, RatioFilterError):
            blame_machine(error)
        raise
