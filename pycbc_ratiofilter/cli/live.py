"""Search in low latency: pycbc_live, with its options and triggers, by ratio filtering."""

import argparse
from collections.abc import Sequence

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.filtering import FilterSettings
from pycbc_ratiofilter.live.program import run_live
from pycbc_ratiofilter.stock.live_script import LiveScript
from pycbc_ratiofilter.stock.versions import warn_if_untested

NAME = "pycbc_ratio_live"


def parser(script: LiveScript | None = None) -> argparse.ArgumentParser:
    # "resolve" lets our --version and --help replace PyCBC's.
    result = argparse.ArgumentParser(
        prog=NAME,
        usage="mpirun -n RANKS %(prog)s [options of pycbc_live] [--ratio-...]",
        description=__doc__,
        parents=[(script or LiveScript()).parser],
        conflict_handler="resolve",
    )
    add_version_option(result)
    add = result.add_argument_group("Ratio filtering").add_argument
    add(
        "--ratio-cap-workers",
        type=int,
        metavar="WORKERS",
        help="Apply --max-triggers-in-batch as a pycbc_live with so many workers, which is its "
        "ranks less one, would. Required with that option, unless --size-override gives the ranks.",
    )
    add(
        "--ratio-tolerance",
        type=float,
        default=DesignOptions.tolerance,
        metavar="ERROR",
        help="Bound on the rms error of each component of the complex SNR in noise. "
        "Default: %(default)g.",
    )
    add(
        "--ratio-miss-probability",
        type=float,
        default=FilterSettings.miss_probability,
        metavar="PROBABILITY",
        help="Bound on the chance that the scan skips a peak lying exactly at the SNR threshold. "
        "0 computes every sample. Default: %(default)g.",
    )
    return result


def main(argv: Sequence[str] | None = None) -> int:
    def work() -> None:
        script = LiveScript()
        arguments = vars(script.names)["parser"] = parser(script)
        opt = arguments.parse_args(argv)
        warn_if_untested()
        run_live(script, opt)

    return run_command(NAME, work)
