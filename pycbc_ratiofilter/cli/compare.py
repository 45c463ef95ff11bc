"""``pycbc_ratio_compare``: hold two trigger files against each other."""

import argparse
from pathlib import Path

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.report.comparison import compare_files
from pycbc_ratiofilter.report.comparison_summary import FORMATS, as_text

NAME = "pycbc_ratio_compare"
DISAGREEMENT_EXIT_CODE = 1
PLOT_SUFFIXES = (".png", ".pdf", ".svg")

DESCRIPTION = """\
Check that pycbc_ratio_inspiral found the triggers of pycbc_inspiral.

The allowance is six times the expected SNR error, and grows near triggers louder than 8.
  identical        both files have it, in the same template at the same sample
  tie              the other file alone has one within the allowance of its SNR, in the same
                   template and within two cluster windows
  hidden tie       the job recorded that its clustering kept or dropped it by less than the
                   allowance, or the other file has a louder, tied trigger within one window
  at a threshold   it does not clear some cut by the allowance
  PyCBC's error    the job summed exactly or filled an f_final of zero, and with the other
                   search's sigmasq and chi-squared bins it may fail a cut
  unexplained      any other trigger that only one file has

The files agree if at most 1 trigger in 1,000 is unexplained, none of those is more than 1
above the SNR threshold, times are not shifted, both have the same columns, analysed times
and gates, and the identical triggers' values are within these limits:
  complex SNR      twice the expected error rms, and the allowance for 999 in 1,000
  vetoes           0.5% in the median and 5% for 999 in 1,000, beyond what the allowance
                   and PyCBC's own rounding explain
  sigmasq, template_duration   2e-4 for 999 in 1,000, whose degrees of freedom are equal
No single SNR, veto, sigmasq or duration may be off by ten times its last limit.
Where PyCBC's error must be allowed for, its SNRs are first rescaled to the job's sigmasq,
within the range that the job foresaw, and the vetoes are compared only in the median.

Exit status: 0 if the files agree, 1 if they disagree, 2 on bad input."""

SETTINGS_DESCRIPTION = """\
Give the values that the searches ran with. One that is absent is read from the file of
pycbc_ratio_inspiral. If neither file records its cuts, a threshold is inferred as the
lowest value in either file, provided that ten triggers lie within 0.1 of it, and the
cluster window as the shortest gap in one of PyCBC's templates, up to 1 s."""

SETTINGS: dict[str, tuple[type, str]] = {
    "snr_error": (
        float,
        "expected rms error of each component of the SNR: --ratio-tolerance, but 1.5e-3 or more "
        "for SPAtmplt, whose phase scatters in PyCBC (default: as recorded, else 1e-4)",
    ),
    "snr_threshold": (float, "lowest SNR kept"),
    "cluster_window": (float, "clustering window in seconds"),
    "newsnr_threshold": (float, "lowest reweighted SNR kept"),
    "chisq_snr_threshold": (float, "lowest SNR at which chi-squared is computed"),
    "sgchisq_snr_threshold": (float, "lowest reweighted SNR for the sine-Gaussian veto"),
    "chisq_threshold": (float, "highest chi-squared kept (never inferred, nor are those below)"),
    "chisq_delta": (float, "growth of that cut with the squared SNR"),
    "keep_loudest_interval": (float, "seconds in which only the loudest triggers are kept"),
    "keep_loudest_num": (int, "triggers kept in each interval"),
    "keep_loudest_stat": (str, "statistic that ranks them (default: newsnr)"),
    "keep_loudest_log_chirp_window": (float, "their bins in ln chirp mass; needs --bank-file"),
    "gps_start_time": (float, "time from which the intervals are counted"),
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=NAME,
        usage="%(prog)s STOCK OURS [options]",
        description=DESCRIPTION,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add_version_option(parser)
    parser.add_argument("stock", nargs="?", metavar="STOCK", help="output of pycbc_inspiral")
    parser.add_argument("ours", nargs="?", metavar="OURS", help="output of pycbc_ratio_inspiral")
    parser.add_argument("--stock-file", metavar="FILE", help="STOCK as an option, for workflows")
    parser.add_argument("--ratio-file", metavar="FILE", help="OURS as an option, for workflows")
    parser.add_argument(
        "--bank-file",
        metavar="FILE",
        help="compare only this bank's templates, as when PyCBC ran on a sample of the bank",
    )
    parser.add_argument(
        "--output-file",
        type=Path,
        metavar="FILE",
        help=f"also write the summary ({', '.join(FORMATS)})",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help=f"draw a figure ({', '.join(PLOT_SUFFIXES)})"
    )
    parser.add_argument(
        "--exit-zero",
        action="store_true",
        help="exit with 0 even if the files disagree, so that a workflow goes on to its pages",
    )
    settings = parser.add_argument_group("settings of the searches", SETTINGS_DESCRIPTION)
    for name, (kind, text) in SETTINGS.items():
        settings.add_argument(flag(name), type=kind, metavar="VALUE", help=text)
    return parser


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_intermixed_args(argv)
    return run_command(NAME, lambda: _compare(options))


def _compare(options: argparse.Namespace) -> int:
    named = (options.stock_file, options.stock, options.ours, options.ratio_file)
    paths = [path for path in named if path is not None]
    if len(paths) != 2:
        raise InputError(f"Give two trigger files, STOCK and OURS, not {len(paths)}.")
    _check_output(options.output_file, "--output-file", tuple(FORMATS))
    _check_output(options.plot, "--plot", PLOT_SUFFIXES)

    settings = {name: getattr(options, name) for name in SETTINGS}
    comparison = compare_files(paths[0], paths[1], bank_file=options.bank_file, **settings)
    print(as_text(comparison), end="")
    if options.output_file:
        with atomic_output(options.output_file) as draft:
            draft.write_text(FORMATS[options.output_file.suffix](comparison), encoding="utf-8")
    if options.plot:
        from pycbc_ratiofilter.report.comparison_plot import comparison_figure

        with atomic_output(options.plot) as draft:
            comparison_figure(comparison).savefig(draft, dpi=120)
    return 0 if comparison.agrees or options.exit_zero else DISAGREEMENT_EXIT_CODE


def _check_output(path: Path | None, option: str, suffixes: tuple[str, ...]) -> None:
    if path is None:
        return
    if path.suffix not in suffixes:
        raise InputError(f"{option} {path} must end in one of {', '.join(suffixes)}.")
    check_writable(path, option)
