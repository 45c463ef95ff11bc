"""Average the templates' noise fits over their neighbours in the bank.

It takes the options of pycbc_fit_sngls_over_multiparam and writes its file. The bank may be in any
order, and every template gets a finite fit.
"""

import argparse
import math

from pycbc_ratiofilter.cli import coinc_common as common
from pycbc_ratiofilter.coincidence.inputs import check_files
from pycbc_ratiofilter.coincidence.smoothing import METHODS, smooth_fits
from pycbc_ratiofilter.errors import InputError

NAME = "pycbc_ratio_smooth_fits"
DEFAULT_TRIGGERS = 500


def parser() -> argparse.ArgumentParser:
    parser = common.new_parser(NAME, __doc__)
    add = parser.add_argument
    add("--template-fit-file", nargs="+", required=True, help="Fits of one bank, to be averaged.")
    add("--bank-file", required=True, help="The bank that was fitted.")
    add("--output", required=True, help="The file of smoothed fits to write.")
    add(
        "--fit-param",
        nargs="+",
        required=True,
        help="The parameters in which templates are neighbours: mchirp, mtotal, eta, chi_eff, "
        "tau0, tau3, template_duration, or one of PyCBC's or LAL's named frequencies.",
    )
    add(
        "--log-param",
        nargs="+",
        required=True,
        type=str.lower,
        choices=("true", "false"),
        help="For each parameter, whether to take its logarithm.",
    )
    add(
        "--smoothing-width",
        nargs="+",
        required=True,
        type=float,
        help="For each parameter, or its logarithm, the unit of distance.",
    )
    add(
        "--smoothing-method",
        choices=METHODS,
        default=METHODS[0],
        help="Average within a distance of 1 (the default), over the nearest templates that hold "
        "enough triggers, or with normal weights out to a distance of 3.",
    )
    add(
        "--smoothing-keywords",
        nargs="*",
        default=[],
        metavar="total_trigs:COUNT",
        help=f"The triggers that n_closest gathers (default: {DEFAULT_TRIGGERS}).",
    )
    add("--output-fits-by-template", action="store_true", help="Also keep the unsmoothed fits.")
    common.add_duration_options(parser)
    return parser


def _triggers_to_gather(opt: argparse.Namespace) -> float:
    count = float(DEFAULT_TRIGGERS)
    for word in opt.smoothing_keywords:
        try:
            count = float(word.removeprefix("total_trigs:")) if ":" in word else 0
        except ValueError:
            count = 0
        if not 0 < count < math.inf or opt.smoothing_method != "n_closest":
            raise InputError(
                f"--smoothing-keywords {word} cannot be used. The one keyword is total_trigs, as "
                "in total_trigs:500, and it goes with --smoothing-method n_closest."
            )
    return count


def _smooth(opt: argparse.Namespace) -> None:
    if not len(set(opt.fit_param)) == len(opt.fit_param) == len(opt.log_param):
        raise InputError("Give each --fit-param once, and one --log-param for each.")
    widths = opt.smoothing_width
    if len(widths) != len(opt.fit_param) or not all(width > 0 for width in widths):
        raise InputError("Give one positive --smoothing-width for each --fit-param.")
    triggers = _triggers_to_gather(opt)
    inputs = {"--template-fit-file": opt.template_fit_file, "--bank-file": [opt.bank_file]}
    check_files(inputs, opt.output, "--output")
    smooth_fits(opt, [word == "true" for word in opt.log_param], triggers)


def main(argv: list[str] | None = None) -> int:
    return common.run(NAME, parser().parse_args(argv), _smooth)
