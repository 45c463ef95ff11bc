"""Design the ratio filters of a template bank and store them, grouping it first if needed.

Give the waveform options and sample rate of the search. The PSD need only resemble the search's:
each job checks the filters under its own. The output is still a plain bank to PyCBC.
"""

import argparse
import logging
import os
import shlex
import sys

import lal
import numpy as np
import pycbc
import pycbc.psd
from pycbc.types import FrequencySeries

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.bank.building import build_ratio_bank
from pycbc_ratiofilter.bank.inspection import summarise, waveform_option_defaults
from pycbc_ratiofilter.bank.plain_bank import check_bank_outputs
from pycbc_ratiofilter.cli.bank_common import (
    DELTA_F,
    bank_parser,
    frequency_bins,
    start_logging,
    templates_from_cli,
)
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.design.options import DesignOptions, add_design_options
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.planning.ways import explain
from pycbc_ratiofilter.waveforms.psd_files import psd_from_cli

NAME = "pycbc_ratio_build_bank"
DEFAULT_PSD_MODEL = "aLIGOZeroDetHighPower"

logger = logging.getLogger(__name__)


def parser() -> argparse.ArgumentParser:
    parser = bank_parser(NAME, f"{__doc__} Without PSD options it is {DEFAULT_PSD_MODEL}.")
    parser.add_argument("--output", required=True, metavar="BANK.hdf", help="The ratio bank.")
    parser.add_argument(
        "--nprocesses",
        type=int,
        default=1,
        help="Processes that design filters, on one core each. Default: %(default)s.",
    )
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="Show a progress bar. Default: on a terminal, or with --verbose.",
    )
    add_design_options(parser)
    pycbc.psd.insert_psd_option_group(parser, output=False, include_data_options=False)
    return parser


def _design_psd(opt: argparse.Namespace, f_lower: float) -> tuple[FrequencySeries, str]:
    """The PSD at the scale that searches use, and the option that it came from."""
    given = [name for name in ("psd_model", "psd_file", "asd_file") if getattr(opt, name)]
    if len(given) > 1:
        raise InputError("Give only one of --psd-model, --psd-file and --asd-file.")
    if not given:
        opt.psd_model, given = DEFAULT_PSD_MODEL, ["psd_model"]
    opt.psd_estimation = opt.psd_output = None
    psd = psd_from_cli(
        opt, frequency_bins(opt), DELTA_F, f_lower, dyn_range_factor=pycbc.DYN_RANGE_FAC
    )
    values = psd.numpy()[: frequency_bins(opt)].astype(np.float64)
    values[~(values > 0)] = 0  # outside the band, where models may give anything
    source = f"{flag(given[0])} {getattr(opt, given[0])}"
    return FrequencySeries(values, delta_f=DELTA_F), source


def _build(opt: argparse.Namespace, arguments: list[str]) -> None:
    options = DesignOptions.from_cli(opt)
    if opt.nprocesses < 1:
        raise InputError(f"--nprocesses must be at least 1, not {opt.nprocesses}.")
    for name, value in vars(opt).items():
        if name.startswith("psdvar_") and value is not None:
            raise InputError(f"{flag(name)} needs strain. Give it to the search.")
    check_bank_outputs([opt.output], "--output", opt.bank_file)
    templates = templates_from_cli(opt)
    psd, psd_source = _design_psd(opt, float(templates.f_lower.min()))
    logger.info("Designing filters for %d templates with %s", len(templates), psd_source)
    build_ratio_bank(
        templates,
        opt.output,
        psd,
        options,
        waveform_options={name: getattr(opt, name) for name in vars(waveform_option_defaults())},
        provenance={
            "command": shlex.join([NAME, *arguments]),
            "design PSD": psd_source,
            "versions": f"pycbc_ratiofilter {__version__}, PyCBC {pycbc.__version__}, "
            f"LAL {lal.__version__}",
        },
        processes=opt.nprocesses,
        progress=bool(opt.verbose or sys.stderr.isatty()) if opt.progress is None else opt.progress,
    )
    bank = summarise(opt.output)
    print(
        f"{opt.output}: {len(bank.errors)} filters in {len(bank.group_sizes)} groups, "
        f"{len(templates) - len(bank.errors)} templates filtered directly, "
        f"{os.path.getsize(opt.output) / len(templates) / 1e3:.2f} kB a template"
    )
    if len(errors := bank.finished_errors):
        print(
            f"{len(errors)} filters miss the tolerance, with errors up to {errors.max():.1e}. "
            "A search finishes their candidates with full templates, unless its --ratio-tolerance "
            "is larger."
        )
    if bank.reasons:
        print(f"Filtered directly: {explain(bank.reasons)}.")


def main(argv: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if argv is None else argv
    opt = parser().parse_args(arguments)
    start_logging(opt)
    return run_command(NAME, lambda: _build(opt, arguments))
