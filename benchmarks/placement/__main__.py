"""Place banks with pycbc_ratio_place_bank, and verify them. Exits with 1 if a case misses its aim.

cases:
  subsolar  0.5 to 1 solar masses with spins to 0.1, confirmed by pycbc_banksim
  tides     1 to 2 solar masses with spins to 0.05 and tides to 3000
  broad     1 to 100 solar masses, with black holes' spins to 0.9, in IMRPhenomXAS
            Of 1,000 signals in each, 99% must reach 0.97, and none be under 0.94.
  brute     100 times as fast as pycbc_brute_bank, with at most 1.1 times its templates
  million   a million TaylorF2 templates in 20 minutes of one core and 2 GB
"""

import argparse
import sys
from pathlib import Path

from benchmarks.common.runs import ROOT, processor, stock_fft
from benchmarks.common.tables import markdown
from benchmarks.placement import coverage, peer
from benchmarks.placement.common import Outcome
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import WRITER, atomic_output, check_writable

CASES = ("subsolar", "tides", "broad", "brute", "million")


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.placement",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="what to measure (default: all)")
    add("--cores", type=int, default=1, help="for subsolar, tides and broad (default: 1)")
    add(
        "--output-folder",
        type=Path,
        default=ROOT / "results" / "placement",
        help="gets placement.md, the banks and their plots (default: results/placement)",
    )
    return parser


def _case(name: str, folder: Path, cores: int) -> list[Outcome]:
    if name == "brute":
        return peer.compare(folder)
    options = getattr(coverage, name.upper())
    outcomes = coverage.cover(name, options, folder, 1 if name == "million" else cores)
    return [*outcomes, coverage.confirm(name, options, folder)] if name == "subsolar" else outcomes


def _measure(opt: argparse.Namespace) -> int:
    if unknown := set(opt.cases) - set(CASES):
        raise InputError(f"There is no case {min(unknown)}. Choose among {', '.join(CASES)}.")
    if opt.cores < 1:
        raise InputError("--cores must be at least 1.")
    path = opt.output_folder / "placement.md"
    check_writable(path, "--output-folder")
    report = f"{processor()}, {WRITER}. PyCBC's FFT: {stock_fft(opt.output_folder)}.\n"
    passed = True
    for name in opt.cases or CASES:
        print(f"Measuring {name}", file=sys.stderr)
        outcomes = _case(name, opt.output_folder, opt.cores)
        rows = [each.row | {"Aim": "met" if each.passed else "MISSED"} for each in outcomes]
        report += f"\n{markdown(rows)}\n"
        passed &= all(each.passed for each in outcomes)
        with atomic_output(path) as draft:  # so that an interrupted run keeps what it measured
            draft.write_text(report)
    print(f"\n{report}\nSaved in {opt.output_folder}.")
    return 0 if passed else 1


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_intermixed_args(argv)
    return run_command("benchmarks.placement", lambda: _measure(opt))


if __name__ == "__main__":
    sys.exit(main())
