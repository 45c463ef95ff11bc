"""Time pycbc_ratio_inspiral beside pycbc_inspiral, and check that their triggers agree.

The speed-up is PyCBC's time per added template over ours: whole processes on one core, back to
back, each less the time of a one-template run. PyCBC is timed on an even sample of the bank.
The catalogue cases compare whole jobs instead, with pycbc_inspiral's scaled up from its sample.
Cases of one command share their runs. Exits with 1 if a case fails or disagrees with PyCBC.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import pycbc

from benchmarks.common.bench import Bench
from benchmarks.common.runs import ROOT, processor
from benchmarks.common.workloads import WORKLOADS
from benchmarks.speed.cases import CASES, Suite
from benchmarks.speed.report import Results, speed_figure, speed_tables
from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import atomic_output, check_writable

DEFAULT_CASES = ["catalogue", "catalogue-injections", *WORKLOADS]
QUICK_WORKLOADS = ["bns", "bns-deep", "ssm"]
QUICK_TEMPLATES = 4000
QUICK_STOCK_SHARE = 0.4


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description=__doc__,
        epilog="cases:\n" + "\n".join(f"  {name:22}{case.__doc__}" for name, case in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="what to measure (default: the first six)")
    add(
        "--quick",
        action="store_true",
        help=f"a few minutes: no catalogue or et, --most-templates {QUICK_TEMPLATES} and "
        f"--stock-share {QUICK_STOCK_SHARE}",
    )
    add(
        "--most-templates", type=int, help="cut each bank to this many, about its median chirp mass"
    )
    add("--stock-share", type=float, help="scale the sample that PyCBC is timed on (default: 1)")
    add("--repeats", type=int, default=1, help="run each search this often and keep the quickest")
    add(
        "--bank-folder",
        type=Path,
        default=ROOT / "results" / "banks",
        help="holds bns.hdf, ssm.hdf, et.hdf and catalogue.hdf; a missing one is made "
        "(default: results/banks)",
    )
    add(
        "--output-folder",
        type=Path,
        default=ROOT / "results" / "speed",
        help="gets speed.md, speed.json, speed.png and the runs' files (default: results/speed)",
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_intermixed_args(argv)
    return run_command("benchmarks.speed", lambda: _measure(options))


def _measure(options: argparse.Namespace) -> int:
    names = options.cases or (QUICK_WORKLOADS if options.quick else DEFAULT_CASES)
    _check(options, names)
    folder = options.output_folder
    suite = Suite(
        Bench(folder / "runs", options.repeats, plan_fftw=not options.quick),
        options.bank_folder,
        workloads=[name for name in names if name in WORKLOADS] or ["bns"],
        most_templates=options.most_templates or (QUICK_TEMPLATES if options.quick else None),
        stock_share=options.stock_share or (QUICK_STOCK_SHARE if options.quick else 1),
    )
    machine = {
        "processor": processor(),
        "pycbc": pycbc.__version__,
        "pycbc_ratiofilter": __version__,
        "stock_fft": suite.bench.fft,
    }
    results: Results = {}
    failures = {}
    for name in names:
        print(f"{name}: {CASES[name].__doc__}", file=sys.stderr)
        try:
            results.update(CASES[name](suite))
        except RatioFilterError as error:
            failures[name] = str(error)
            print(f"{name} failed: {error}", file=sys.stderr)
        # After every case, so that an interrupted run keeps what it measured.
        report = _save(folder, machine, results, failures)
    print(f"\n{report}\nSaved in {folder}.")
    verdicts = [
        result["agreement"]["agrees"] for result in results.values() if "agreement" in result
    ]
    return 0 if all(verdicts) and not failures else 1


def _check(options: argparse.Namespace, names: list[str]) -> None:
    if unknown := [name for name in names if name not in CASES]:
        raise InputError(f"There is no case {unknown[0]}. Choose among {', '.join(CASES)}.")
    for name, lowest in (("most_templates", 2), ("repeats", 1), ("stock_share", 0.001)):
        value = getattr(options, name)
        if value is not None and not value >= lowest:
            raise InputError(f"--{name.replace('_', '-')} must be at least {lowest}.")
    check_writable(options.output_folder / "speed.json", "--output-folder")


def _save(folder: Path, machine: dict[str, Any], results: Results, failures: dict[str, str]) -> str:
    heading = "{processor}, PyCBC {pycbc}. Stock's FFT: {stock_fft}.".format(**machine)
    failed = "".join(f"\nThe case {name} failed.\n" for name in failures)
    report = f"{heading}\n\n{speed_tables(results)}\n{failed}"
    record = json.dumps({"machine": machine, "results": results, "failures": failures}, indent=2)
    for name, text in (("speed.md", report), ("speed.json", record)):
        with atomic_output(folder / name) as draft:
            draft.write_text(text)
    if any("speed_up" in result for result in results.values()):
        with atomic_output(folder / "speed.png") as draft:
            speed_figure(results, machine["stock_fft"]).savefig(draft, dpi=110)
    return report


if __name__ == "__main__":
    sys.exit(main())
