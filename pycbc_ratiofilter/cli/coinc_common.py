"""The options that the commands from triggers to coincidences share."""

import argparse
import math
from collections.abc import Callable
from itertools import chain
from typing import Any

from pycbc import init_logging
from pycbc.types.optparse import MultiDetOptionAction

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import flag

#: For an option that takes several values, and may be given several times.
LISTS: dict[str, Any] = {"nargs": "*", "action": "append", "default": []}


def new_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=name, description=description)
    add_version_option(parser)
    parser.add_argument("-v", "--verbose", action="count", default=0, help="Report progress.")
    return parser


def add_gate_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--gating-veto-windows",
        nargs="+",
        action=MultiDetOptionAction,
        metavar="IFO:START,END",
        help="Veto the time around each gate, in seconds from its centre, as in H1:-1,2.5.",
    )


def add_duration_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--f-lower", type=float, metavar="HZ", help="For template_duration, tau0 and tau3.")
    add("--approximant", default="SEOBNRv4", help="For template_duration (default: %(default)s).")
    add("--min-duration", type=float, default=0.0, help="Seconds to add to template_duration.")


def flatten(opt: argparse.Namespace, *names: str) -> None:
    """Turn options of the kind `LISTS` into plain lists."""
    for name in names:
        setattr(opt, name, list(chain.from_iterable(getattr(opt, name))))


def check_at_least(opt: argparse.Namespace, **lowest: float) -> None:
    for name, bound in lowest.items():
        value = getattr(opt, name)
        if value is not None and not bound <= value < math.inf:
            raise InputError(f"{flag(name)} {value} must be a number of {bound} or more.")


def run(name: str, opt: argparse.Namespace, work: Callable[[argparse.Namespace], Any]) -> int:
    init_logging(opt.verbose)
    return run_command(name, lambda: work(opt))
