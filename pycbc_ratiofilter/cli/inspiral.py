"""Find single-detector triggers: those of pycbc_inspiral, from its options, by ratio filtering."""

import argparse
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pycbc

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.search.dry_run import describe_job
from pycbc_ratiofilter.search.options.checks import verify_environment, verify_options
from pycbc_ratiofilter.search.options.parser import add_search_options
from pycbc_ratiofilter.search.options.searches import searches_of
from pycbc_ratiofilter.search.run import run_search

NAME = "pycbc_ratio_inspiral"


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        prog=NAME,
        usage="%(prog)s --bank-file FILE --output FILE [options of pycbc_inspiral] [--ratio-...]",
        description=__doc__,
    )
    add_version_option(result)
    add_search_options(result)
    return result


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options, after every check that needs neither the files nor the job's machine."""
    arguments = parser()
    opt = arguments.parse_args(argv)
    verify_options(opt, arguments)
    return opt


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser()
    opt = arguments.parse_args(argv)

    def work() -> int:
        verify_options(opt, arguments)
        if opt.ratio_dry_run:
            print("\n\n".join(map(describe_job, searches_of(opt))))
            return 0
        verify_environment(opt, arguments)
        return run_search(opt)

    with _pycbc_logging(opt.verbose):
        return run_command(NAME, work)


@contextmanager
def _pycbc_logging(verbosity: int) -> Iterator[None]:
    """Log as PyCBC does, and leave the caller's logging as it was."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    pycbc.init_logging(verbosity)
    try:
        yield
    finally:
        root.handlers[:] = handlers
        root.setLevel(level)
