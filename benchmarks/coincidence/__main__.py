"""Time the stages from triggers to coincidences beside PyCBC's, and check that the files agree.

sparse: 20 triggers a template. dense: 5,000. Each program is timed on one core, after its imports
and a tiny job. scale: our commands alone, as whole processes, with ten times the triggers.
Exits with 1 if a file differs from PyCBC's.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path

import pycbc

from benchmarks.coincidence.cases import CASES, Sizes
from benchmarks.common.runs import ROOT, processor
from benchmarks.common.tables import markdown
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable

NAME = "benchmarks.coincidence"


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=f"python -m {NAME}", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)} (default: all)")
    add("--share", type=float, default=1.0, help="scale the banks of sparse and dense")
    add("--templates", type=int, default=100_000, help="of scale (default: %(default)s)")
    add(
        "--output-folder",
        type=Path,
        default=ROOT / "results" / "coincidence",
        help="gets coincidence.md and coincidence.json (default: results/coincidence)",
    )
    return parser


def _measure(options: argparse.Namespace) -> int:
    if unknown := set(options.cases) - set(CASES):
        raise InputError(f"There is no case {min(unknown)}. Choose among {', '.join(CASES)}.")
    if not options.share > 0 or options.templates < 100:
        raise InputError("--share must be positive, and --templates at least 100.")
    folder = options.output_folder
    check_writable(folder / "coincidence.md", "--output-folder")
    results = {}
    for name in options.cases or CASES:
        print(f"{name}: {CASES[name].__doc__}", file=sys.stderr)
        work = folder / "runs" / name
        results[name] = CASES[name](work, Sizes(options.share, options.templates))
        if _agrees(results[name]):
            shutil.rmtree(work)
        tables = "\n\n".join(f"{case}\n\n{markdown(rows)}" for case, rows in results.items())
        report = f"{processor()}, PyCBC {pycbc.__version__}.\n\n{tables}\n"
        for suffix, text in (("md", report), ("json", json.dumps(results, indent=2))):
            with atomic_output(folder / f"coincidence.{suffix}") as draft:
                draft.write_text(text)
    print(f"\n{report}\nSaved in {folder}.")
    return 0 if all(map(_agrees, results.values())) else 1


def _agrees(rows: list[dict[str, str]]) -> bool:
    return all(row.get("Files", "equal") == "equal" for row in rows)


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_args(argv)
    return run_command(NAME, lambda: _measure(options))


if __name__ == "__main__":
    sys.exit(main())
