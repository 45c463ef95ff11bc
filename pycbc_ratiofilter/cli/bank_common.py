"""What the commands that read a plain bank, to group it or to build it, share."""

import argparse
import logging

from pycbc_ratiofilter.bank.layout import MAX_SAMPLE_RATE
from pycbc_ratiofilter.cli.common import add_version_option
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.waveforms.loading import (
    add_waveform_options,
    bank_from_cli,
    check_generators,
)
from pycbc_ratiofilter.waveforms.templates import Templates

#: Resolution of the design PSD in Hz. Filters do not depend on a search's segment length.
DELTA_F = 1 / 16
_LEAST_SAMPLE_RATE = 64


def bank_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that say which templates a search will use."""
    parser = argparse.ArgumentParser(prog=name, description=description)
    add_version_option(parser)
    parser.add_argument("-v", "--verbose", action="count", default=0, help="Report each step.")
    parser.add_argument(
        "--bank-file", required=True, help="Any template bank that PyCBC reads: HDF, XML or XML.gz."
    )
    parser.add_argument(
        "--sample-rate",
        type=int,
        default=2048,
        metavar="HZ",
        help="The search's sample rate. Default: %(default)s.",
    )
    add_waveform_options(parser)
    return parser


def start_logging(opt: argparse.Namespace) -> None:
    logging.basicConfig(
        format="%(asctime)s %(levelname)s: %(message)s",
        level=logging.INFO if opt.verbose else logging.WARNING,
    )


def frequency_bins(opt: argparse.Namespace) -> int:
    """The number of bins from zero to Nyquist, at `DELTA_F`."""
    rate = opt.sample_rate
    if not _LEAST_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE or rate & (rate - 1):
        raise InputError(
            f"--sample-rate {rate} is not a power of two from {_LEAST_SAMPLE_RATE} to "
            f"{MAX_SAMPLE_RATE}. Give the search's sample rate, such as 2048."
        )
    return round(rate / 2 / DELTA_F) + 1


def templates_from_cli(opt: argparse.Namespace) -> Templates:
    bank = bank_from_cli(opt, frequency_bins(opt), DELTA_F)
    check_generators(bank)
    return Templates(bank)
