"""Find and rank the coincidences between detectors, at zero lag and in time slides.

It takes the options of pycbc_coinc_findtrigs and writes its file, in bounded memory. The ranking
statistics are PyCBC's own.
"""

import argparse
import logging
import shutil
import subprocess
import sys
from functools import partial

from pycbc.events import cuts, stat

from pycbc_ratiofilter.cli import coinc_common as common
from pycbc_ratiofilter.coincidence.finding import find_coincidences
from pycbc_ratiofilter.coincidence.inputs import check_files, check_statistic_files
from pycbc_ratiofilter.coincidence.times import Vetoes
from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.stock.statistic import unbatched

NAME = "pycbc_ratio_find_coincs"
STOCK_NAME = "pycbc_coinc_findtrigs"
#: In seconds: twice the time that light takes to cross the Earth.
SHORTEST_SLIDE = 0.085

logger = logging.getLogger(__name__)


def parser() -> argparse.ArgumentParser:
    parser = common.new_parser(NAME, __doc__)
    add = parser.add_argument
    add("--trigger-files", **common.LISTS, required=True, help="Each detector's merged triggers.")
    add("--template-bank", required=True, help="The bank that they were merged with.")
    add("--output-file", required=True, help="The file of coincidences to write.")
    add("--pivot-ifo", required=True, help="The detector that is slid.")
    add("--fixed-ifo", required=True, help="The detector that it is paired with first.")
    add("--coinc-threshold", type=float, default=0.0, help="Seconds beyond the light travel time.")
    add("--timeslide-interval", type=float, help="In seconds. Without it, only zero lag is found.")
    add(
        "--loudest-keep-values",
        default="[6:1]",
        metavar="[STAT:FACTOR,...]",
        help="Below each STAT, keep a further FACTOR times fewer slides. By default all are kept.",
    )
    add("--cluster-window", type=float, help="Keep each slide's loudest within so many seconds.")
    add("--template-fraction-range", default="0/1", metavar="PART/PARTS", help="From 0.")
    add("--randomize-template-order", action="store_true", help="Shuffle before taking the part.")
    add("--veto-files", **common.LISTS, help="XML files of segments to leave out.")
    add("--segment-name", **common.LISTS, help="The segments' name in each veto file.")
    common.add_gate_option(parser)
    add("--nprocesses", type=int, default=1, help="The processes that share the templates.")
    add("--batch-singles", type=int, help="Pair at most so many triggers at once. Never needed.")
    add("--stage-input", action="store_true", help="Read copies of the trigger files.")
    add("--stage-input-dir", default="/dev/shm", help="Where they go (default: %(default)s).")
    add("--use-maxalpha", action="store_true", help="Has no effect, in PyCBC either.")
    stat.insert_statistic_option_group(parser)
    cuts.insert_cuts_option_group(parser)
    return parser


def _check(opt: argparse.Namespace) -> None:
    common.check_at_least(opt, coinc_threshold=0, cluster_window=0, nprocesses=1, batch_singles=1)
    common.check_at_least(opt, timeslide_interval=SHORTEST_SLIDE)
    if opt.timeslide_interval == SHORTEST_SLIDE:
        raise InputError(f"--timeslide-interval must exceed {SHORTEST_SLIDE} s.")
    if opt.use_maxalpha:
        logger.warning("--use-maxalpha has no effect, here or in PyCBC.")
    inputs = {
        "--trigger-files": opt.trigger_files,
        "--template-bank": [opt.template_bank],
        "--veto-files": opt.veto_files,
        "--statistic-files": opt.statistic_files,
    }
    check_files(inputs, opt.output_file, "--output-file")
    check_statistic_files(opt.statistic_files)


def _run_stock(opt: argparse.Namespace, argv: list[str], unknown: str) -> None:
    if not (program := shutil.which(STOCK_NAME)):
        raise InputError(f"{unknown} needs {STOCK_NAME}, which is not on PATH. Put it there.")
    logger.warning("%s has no fast path. Running %s, at its own speed.", unknown, STOCK_NAME)
    with atomic_output(opt.output_file) as draft:
        if code := subprocess.call([program, *argv, "--output-file", str(draft)]):
            raise RatioFilterError(
                f"{STOCK_NAME} failed with status {code}. See its message above."
            )


def _find(argv: list[str], opt: argparse.Namespace) -> None:
    common.flatten(opt, "trigger_files", "veto_files", "segment_name", "statistic_files")
    _check(opt)
    vetoes = Vetoes(opt.veto_files, opt.segment_name, opt.gating_veto_windows)
    if unknown := unbatched(opt):
        _run_stock(opt, argv, unknown[0])
    else:
        find_coincidences(opt, vetoes)


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    return common.run(NAME, parser().parse_args(argv), partial(_find, argv))
