"""Replay two detectors' simulated frames under MPI, and find a neutron-star signal in both.

Run from the top of the repository: python -m examples.demo_live
"""

import argparse
import sys
from pathlib import Path

from benchmarks.common.runs import ROOT
from benchmarks.common.tables import markdown
from benchmarks.live import mpi
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import check_writable

SCENE = mpi.NEUTRON_STARS
#: A coincidence this near the signal's time, in seconds, has found it.
FOUND_WITHIN = 0.1


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m examples.demo_live", description=__doc__)
    parser.add_argument(
        "--output-folder",
        type=Path,
        default=ROOT / "results" / "demo-live",
        help="gets the bank, the frames and each block's triggers (default: results/demo-live)",
    )
    parser.add_argument("--workers", type=int, default=1, help="filtering ranks (default: 1)")
    return parser


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_args(argv)
    return run_command("demo-live", lambda: _demonstrate(options.output_folder, options.workers))


def _demonstrate(folder: Path, workers: int) -> int:
    if workers < 1:
        raise InputError("--workers must be at least 1.")
    check_writable(folder / "bank.hdf", "--output-folder")
    print(
        f"Simulating {SCENE.seconds} s of H1 and L1, with a signal at GPS {SCENE.signal_time:.3f}",
        flush=True,
    )
    options, found = SCENE.write(folder), {}
    for name in ("pycbc_ratio_live", "pycbc_live"):
        print(f"Searching {SCENE.templates} templates with {name}", flush=True)
        found[name] = mpi.loudest_coincidence(mpi.search(name, workers, options, folder))
    rows = [
        {"Loudest coincidence": name, "Template": f"{each['template_id']:.0f}"}
        | {f"{d} time": f"{each[f'{d}/end_time']:.4f}" for d in mpi.DETECTORS}
        | {f"{d} SNR": f"{each[f'{d}/snr']:.3f}" for d in mpi.DETECTORS}
        | {"Statistic": f"{each['stat']:.3f}"}
        for name, each in found.items()
    ]
    ours, pycbc = found.values()
    same = mpi.same_coincidence(ours, pycbc)
    signal = abs(ours["H1/end_time"] - SCENE.signal_time) < FOUND_WITHIN
    print(f"\n{markdown(rows)}\n")
    print(
        f"It is {'' if signal else 'NOT '}the signal, and the two {'agree' if same else 'DIFFER'}."
    )
    print(f"Each block's triggers are in {folder}")
    return 0 if same and signal else 1


if __name__ == "__main__":
    sys.exit(main())
