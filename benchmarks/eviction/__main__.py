"""Kill a checkpointing search at random moments, and hold its triggers against a quiet run's.

Run as ``python -m benchmarks.eviction``. It exits non-zero unless the two files are identical.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from benchmarks.common import banks
from benchmarks.common.runs import ROOT, arguments, command, run
from benchmarks.common.workloads import WORKLOADS
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import RatioFilterError

POLL_SECONDS = 0.005


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(prog="benchmarks.eviction", description=__doc__)
    add = result.add_argument
    add("--kills", type=int, default=20, help="Default: %(default)s.")
    add("--templates", type=int, default=4000, help="Of the bank. Default: %(default)s.")
    add("--seconds", type=int, default=864, help="Of data, from 512. Default: %(default)s.")
    add("--bank-file", type=Path, help="An HDF bank. Default: that of the bns workload.")
    add("--processes", type=int, default=1, help="Of the killed runs. Default: %(default)s.")
    add("--seed", type=int, default=0, help="Of the moments. Default: %(default)s.")
    add("--folder", type=Path, default=ROOT / "results" / "eviction", help="For the files.")
    return result


def main(argv: Sequence[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    return run_command("eviction", lambda: check(opt))


def check(opt: argparse.Namespace) -> int:
    workload = WORKLOADS["bns-deep"]
    table = banks.read_bank(opt.bank_file or workload.placement.place(opt.folder))
    bank = banks.write_bank(opt.folder / "bank.hdf", banks.middle(table, opt.templates))
    options = workload.options | {"bank_file": bank, "fft_backends": "numpy"}
    options["gps_end_time"] = options["gps_start_time"] + opt.seconds
    search = [command("pycbc_ratio_inspiral"), *arguments(options)]
    quiet, evicted = opt.folder / "quiet.hdf", opt.folder / "evicted.hdf"
    run([*search, "--output", str(quiet)], quiet)

    checkpoint, progress = Path(f"{evicted}.checkpoint"), opt.folder / "progress.txt"
    for stale in (evicted, checkpoint):
        stale.unlink(missing_ok=True)
    search += arguments(
        {
            "output": evicted,
            "checkpoint_interval": 1,
            "require_valid_checkpoint": True,
            "update_progress": 1e-9,
            "update_progress_file": progress,
            "processing_scheme": f"cpu:{opt.processes}",
        }
    )
    random = np.random.default_rng(opt.seed)
    with h5py.File(quiet) as file:
        timing = file["H1/search"]
        seconds = timing["run_time"][0] * (1 - timing["setup_time_fraction"][0])
    # A random point of the bank and a random wait, so that kills fall anywhere within a batch.
    fractions = np.sort(random.uniform(0, 0.8, opt.kills))
    waits = random.uniform(0, 0.2, opt.kills) * seconds / opt.kills / opt.processes
    for number, (fraction, wait) in enumerate(zip(fractions, waits, strict=True), 1):
        kill_after(search, progress, fraction, wait)
        print(
            f"Kill {number}: {float(progress.read_text()):.1%} of the bank done, "
            f"checkpoint of {checkpoint.stat().st_size} bytes",
            flush=True,
        )
    run(search, evicted, cores=opt.processes)
    return report(quiet, evicted)


def kill_after(search: list[str], progress: Path, fraction: float, seconds: float) -> None:
    """Start the search, and send SIGKILL ``seconds`` after it has done ``fraction``."""
    progress.unlink(missing_ok=True)
    with subprocess.Popen(search, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (
            progress.exists() and float(progress.read_text()) >= fraction
        ):
            time.sleep(POLL_SECONDS)
        try:
            complaint = process.communicate(timeout=seconds)[1]
        except subprocess.TimeoutExpired:
            process.kill()
        else:
            raise RatioFilterError(
                f"The search ended with status {process.returncode} before it was killed. "
                f"If it was too quick, give more --templates.\n{complaint}"
            )


def report(quiet: Path, evicted: Path) -> int:
    with h5py.File(quiet) as first, h5py.File(evicted) as second:
        expected, found = (
            {name: item[()].tobytes() for name, item in file["H1"].items() if name != "search"}
            for file in (first, second)
        )
        count = len(first["H1/snr"])
    differing = sorted(name for name in expected | found if expected.get(name) != found.get(name))
    if differing:
        print(f"These columns differ: {', '.join(differing)}")
        return 1
    print(f"All {count} triggers are identical in all {len(expected)} columns.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
