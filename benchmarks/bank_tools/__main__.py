"""Time and memory of the bank tools: building the 1-3 Msun bank, and grouping a million templates.

Each command runs as a whole process on one core. Run as ``python -m benchmarks.bank_tools``.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from pycbc.conversions import mass1_from_mchirp_eta, mass2_from_mchirp_eta

from benchmarks.common import banks
from benchmarks.common.runs import Run, arguments, command, processor, run
from benchmarks.common.tables import markdown
from benchmarks.common.workloads import ADVANCED_LIGO
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.files import atomic_output

WHOLE_BANK = banks.Placement("paper", (1, 3), (0.87, None), 0, 20, ADVANCED_LIGO)
WAVEFORM = {"approximant": "TaylorF2", "low_frequency_cutoff": 20, "sample_rate": 2048}
PARTS = 20
VERIFIED = 50


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bank_tools", description=__doc__)
    parser.add_argument("--bank-file", type=Path, help="Build this bank, and place none.")
    parser.add_argument("--grouped-templates", type=int, default=1_000_000)
    parser.add_argument("--output-folder", type=Path, default=Path("results/bank_tools"))
    return parser


def random_bank(count: int) -> banks.Table:
    """Spinning templates of chirp mass 0.87 to 2.6, crowded towards the light end as real ones."""
    random = np.random.default_rng(0)
    mchirp = random.uniform(2.6 ** (-5 / 3), 0.87 ** (-5 / 3), count) ** (-3 / 5)
    eta = random.uniform(0.1875, 0.25, count)
    return {
        "mass1": mass1_from_mchirp_eta(mchirp, eta),
        "mass2": mass2_from_mchirp_eta(mchirp, eta),
        "spin1z": random.uniform(-0.4, 0.4, count),
        "spin2z": random.uniform(-0.4, 0.4, count),
    }


def _row(task: str, templates: int, done: Run) -> dict[str, str]:
    return {
        "Task": task,
        "Templates": f"{templates:,}",
        "Seconds": f"{done.seconds:.0f}",
        "Peak MB": f"{done.peak_megabytes:.0f}",
    }


def build(bank: Path, folder: Path) -> dict[str, str]:
    """Build ``bank``. It fails unless the result passes verification."""
    output, summary = folder / "ratio.hdf", folder / "inspection.txt"
    options = {"bank_file": bank, "output": output, **WAVEFORM}
    done = run([command("pycbc_ratio_build_bank"), *arguments(options)], output)
    inspection = {"bank_file": output, "verify": VERIFIED, "output_file": summary}
    run([command("pycbc_ratio_inspect_bank"), *arguments(inspection)], summary)
    templates = banks.size(banks.read_bank(bank))
    storage = f"{output.stat().st_size / templates / 1e3:.2f}"
    return _row("Build", templates, done) | {"kB a template": storage}


def group(count: int, folder: Path) -> dict[str, str]:
    bank = banks.write_bank(folder / "random.hdf", random_bank(count))
    parts = tuple(folder / f"part{number}.hdf" for number in range(PARTS))
    options = {"bank_file": bank, "output_filenames": parts, **WAVEFORM}
    done = run([command("pycbc_ratio_group_bank"), *arguments(options)], parts[0])
    return _row(f"Group into {PARTS} parts", count, done)


def _measure(options: argparse.Namespace) -> None:
    folder = options.output_folder
    bank = options.bank_file or WHOLE_BANK.place(folder)
    rows = [build(bank, folder), group(options.grouped_templates, folder)]
    report = f"{processor()}, one core.\n\n{markdown(rows)}\n"
    with atomic_output(folder / "bank_tools.md") as draft:
        draft.write_text(report)
    print(report)


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_args(argv)
    return run_command("benchmarks.bank_tools", lambda: _measure(options))


if __name__ == "__main__":
    sys.exit(main())
