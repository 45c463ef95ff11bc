"""Fit the distribution of each template's noise triggers above a threshold.

It takes the options of pycbc_fit_sngls_by_template and writes its file, in bounded memory.
"""

import argparse
import logging

from pycbc.events import cuts, stat

from pycbc_ratiofilter.cli import coinc_common as common
from pycbc_ratiofilter.coincidence.fitting import FIT_FUNCTIONS, fit_by_template
from pycbc_ratiofilter.coincidence.inputs import check_files
from pycbc_ratiofilter.coincidence.times import Vetoes
from pycbc_ratiofilter.errors import InputError

NAME = "pycbc_ratio_fit_by_template"

logger = logging.getLogger(__name__)


def parser() -> argparse.ArgumentParser:
    parser = common.new_parser(NAME, __doc__)
    add = parser.add_argument
    add("--trigger-file", required=True, help="One detector's merged triggers.")
    add("--bank-file", required=True, help="The bank that they were merged with.")
    add("--ifo", required=True, help="Their detector.")
    add("--output", required=True, help="The fit file to write.")
    add("--fit-function", required=True, choices=FIT_FUNCTIONS, help="The distribution's form.")
    add("--stat-threshold", type=float, required=True, help="Fit the triggers that rank this high.")
    add("--template-fraction-range", default="0/1", metavar="PART/PARTS", help="From 0.")
    add("--save-trig-param", metavar="COLUMN", help="Keep its value in a trigger of each template.")
    add("--veto-file", **common.LISTS, help="XML files of segments to leave out.")
    add("--veto-segment-name", **common.LISTS, help="The segments' name in each veto file.")
    common.add_gate_option(parser)
    add("--prune-param", help="Leave out the loudest events in bins of this, such as mchirp.")
    add("--prune-bins", type=int, help="The number of bins.")
    add("--prune-number", type=int, help="The events to leave out in each bin.")
    add("--log-prune-param", action="store_true", help="Space the bins evenly in the logarithm.")
    common.add_duration_options(parser)
    stat.insert_statistic_option_group(parser, default_ranking_statistic="single_ranking_only")
    cuts.insert_cuts_option_group(parser)
    return parser


def _fit(opt: argparse.Namespace) -> None:
    common.flatten(opt, "veto_file", "veto_segment_name", "statistic_files")
    common.check_at_least(opt, stat_threshold=0, prune_bins=0, prune_number=0)
    if opt.fit_function == "power" and not opt.stat_threshold:
        raise InputError("--fit-function power needs a --stat-threshold above 0.")
    pruning = (opt.prune_param, opt.prune_bins, opt.prune_number)
    if any(pruning) and not all(pruning):
        raise InputError("To prune, give all of --prune-param, --prune-bins and --prune-number.")
    if opt.template_cuts:
        logger.warning(
            "As in PyCBC, every template is fitted. --template-cuts acts on coincidence."
        )
    inputs = {
        "--trigger-file": [opt.trigger_file],
        "--bank-file": [opt.bank_file],
        "--veto-file": opt.veto_file,
        "--statistic-files": opt.statistic_files,
    }
    check_files(inputs, opt.output, "--output")
    fit_by_template(opt, Vetoes(opt.veto_file, opt.veto_segment_name, opt.gating_veto_windows))


def main(argv: list[str] | None = None) -> int:
    return common.run(NAME, parser().parse_args(argv), _fit)
