"""The same range for ``pycbc_brute_bank`` and for us."""

import contextlib
import io
import math
import time
from pathlib import Path

import numpy as np
from pycbc.conversions import tau0_from_mass1_mass2

from benchmarks.common.runs import Options, arguments, command, run
from benchmarks.placement import common
from benchmarks.placement.common import MIN_MATCH, Outcome, column, ranges
from pycbc_ratiofilter.cli import place_bank
from pycbc_ratiofilter.errors import RatioFilterError

SIGNALS = 4000
SPEED_UP, MOST_TEMPLATES = 100, 1.1
RANGE = ranges((0.7, 0.72), (0.5, 0.51), 45, max_ns_spin_mag=0.1)
#: In seconds of chirp time. The peer compares a proposal only with templates about this near.
_TAU0_THRESHOLD = 0.2
#: At its default of 0.003, the peer stops with three times as many signals uncovered as we leave.
_TOLERANCE = 0.001


def _prior(options: Options) -> str:
    spin = options["max_ns_spin_mag"]
    limits = {name: (options[f"min_{name}"], options[f"max_{name}"]) for name in ("mass1", "mass2")}
    limits |= dict.fromkeys(("spin1z", "spin2z"), (-spin, spin))
    lines = ["[variable_params]", *(f"{name} =" for name in limits), "[static_params]"]
    lines += [f"approximant = {options['approximant']}"]
    lines += [f"f_lower = {options['low_frequency_cutoff']}"]
    for name, (least, most) in limits.items():
        lines += [f"[prior-{name}]", "name = uniform", f"min-{name} = {least}"]
        lines += [f"max-{name} = {most}"]
    return "\n".join(lines)


def _brute_arguments(options: Options, folder: Path) -> Options:
    """With all of the range as one region."""
    (prior := folder / "brute.ini").write_text(_prior(options))
    f_lower = options["low_frequency_cutoff"]
    longest, shortest = (
        tau0_from_mass1_mass2(options[f"{end}_mass1"], options[f"{end}_mass2"], f_lower)
        for end in ("min", "max")
    )
    return {
        "input_config": prior,
        "output_file": folder / "brute.hdf",
        "minimal_match": MIN_MATCH,
        "tolerance": _TOLERANCE,
        "psd_model": options["psd_model"],
        **dict.fromkeys(("low_frequency_cutoff", "tau0_cutoff_frequency"), f_lower),
        "tau0_start": shortest,
        "tau0_end": longest,
        "tau0_crawl": 2.01 * (longest - shortest),
        "tau0_threshold": _TAU0_THRESHOLD,
    }


def _our_seconds(options: Options, output: Path) -> float:
    """In this process: Python's start varies by more than the whole placement takes."""
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if place_bank.main(arguments(options | {"output": output})):
            raise RatioFilterError(f"{place_bank.NAME} failed.")
    return time.perf_counter() - start


def compare(folder: Path) -> list[Outcome]:
    """The speed-up leaves out the start of each program. Both banks meet the same signals."""
    program, settings = command("pycbc_brute_bank"), _brute_arguments(RANGE, folder)
    start_up = run([program, "--help"], folder / "brute-help.txt").seconds
    theirs = run([program, *arguments(settings)], settings["output_file"])
    ours = common.place(RANGE, folder / "ours.hdf")
    seconds = [theirs.seconds - start_up, _our_seconds(RANGE, ours.output)]

    rows, sizes, missed = [], [], []
    for name, placed, own in zip(
        ("pycbc_brute_bank", "ours"), (theirs, ours), seconds, strict=True
    ):
        found = column(common.verify(placed.output, RANGE, SIGNALS), "fitting_factor")
        sizes.append(len(column(placed.output, "mass1")))
        missed.append(np.count_nonzero(found < MIN_MATCH))
        row = {"Bank": name, "Templates": f"{sizes[-1]:,}", **common.coverage_columns(found)}
        rows.append(row | {"Seconds": f"{placed.seconds:.1f}", "Without start": f"{own:.2f}"})
    speed_up, ratio = seconds[0] / seconds[1], sizes[1] / sizes[0]
    rows[1] |= {"Speed-up": f"{speed_up:.0f}", "Size ratio": f"{ratio:.2f}"}
    # As good a coverage, within two standard deviations of the counts.
    as_good = missed[1] - missed[0] <= 2 * math.sqrt(sum(missed))
    passed = as_good and speed_up >= SPEED_UP and ratio <= MOST_TEMPLATES
    return [Outcome(rows[0], True), Outcome(rows[1], passed)]
