"""Hunt for lost triggers: random searches of disturbed data, with the scan and with every sample.

Exits with 1 if the scan loses 1 trigger in 10,000, in all or for any disturbance or bank, if a
lost trigger is over 0.5 above its threshold, or if a job fails or disagrees with pycbc_inspiral.
"""

import argparse
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

import h5py
import numpy as np
from numpy.typing import NDArray

from benchmarks.common.runs import arguments, command, run
from benchmarks.common.tables import markdown
from benchmarks.losses.disturbances import KINDS
from benchmarks.losses.draws import BANKS, ROUGH, Draw, draw_search, kind_of, write_bank
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.filtering.reference.guard import Guard
from pycbc_ratiofilter.report.comparison import compare_files
from pycbc_ratiofilter.workers import map_in_order

LARGEST_LOSS_RATE, LARGEST_LOST_EXCESS = 1e-4, 0.5
#: Draws of one seed are numbered from the seed times this.
DRAWS_PER_SEED = 1_000_000
#: The two jobs round a sample differently by up to this, times the loudest SNR in the data.
_ROUNDING = 2e-6
#: PyCBC's FFT, which the complete job takes for a rough template, rounds so much more.
_PYCBC_ROUNDING = 3
_PYCBC_TEMPLATES = 10
#: The self-check costs as much as the rest of so small a job.
_SELF_CHECK_EVERY = 3


@dataclass
class Outcome:
    """What one draw, or many together, found."""

    draws: int = 0
    #: Those of the job that computed every sample, and those among them in scanned time.
    triggers: int = 0
    scanned: float = 0
    #: How far above its threshold each lost trigger was.
    lost: list[float] = field(default_factory=list)
    #: Triggers of pycbc_inspiral that were compared, and those that the comparison cannot explain.
    compared: int = 0
    unexplained: int = 0
    faults: list[str] = field(default_factory=list)

    def add(self, other: "Outcome") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    @property
    def passed(self) -> bool:
        rare = len(self.lost) <= LARGEST_LOSS_RATE * self.triggers
        return rare and max(self.lost, default=0) <= LARGEST_LOST_EXCESS and not self.faults


def _read(path: Path) -> tuple[NDArray, NDArray, NDArray, float]:
    """Each trigger's template, time and SNR, and the share of the time that was scanned."""
    with h5py.File(path) as file:
        (found,) = file.values()
        notes = found["search"].attrs
        scanned = (1 - notes["guard_slow_share"]) * (notes["guard_scanned_template_seconds"] > 0)
        names = ("template_hash", "end_time", "snr")
        return *(found[name][:] if name in found else np.zeros(0) for name in names), scanned


def _exact_ties(path: Path, rounding: float) -> tuple[NDArray, NDArray]:
    """The template and time of each peak whose clustering hung on no more than ``rounding``."""
    with h5py.File(path) as file:
        (found,) = file.values()
        if "clustering_ties" not in found["search"]:
            return np.zeros(0), np.zeros(0)
        ties = found["search/clustering_ties"][:]
    ties = ties[np.abs(ties["margin"]) <= rounding]
    return ties["template_hash"], ties["end_time"]


def _losses(draw: Draw, complete: Path, scanned: Path) -> Outcome:
    (hashes, times, snrs, _), (our_hashes, our_times, our_snrs, share) = map(
        _read, (complete, scanned)
    )
    ours = set(zip(our_hashes.tolist(), our_times.tolist(), strict=True))
    rounding = _ROUNDING * snrs.max(initial=0) * (_PYCBC_ROUNDING if draw.bank in ROUGH else 1)
    outcome = Outcome(1, len(snrs), share * len(snrs))
    tied_hashes, tied_times = _exact_ties(scanned, rounding)
    reach = 2 * draw.options["cluster_window"]
    for template, time, snr in zip(hashes.tolist(), times.tolist(), snrs.tolist(), strict=True):
        if (template, time) not in ours:
            near = np.abs(our_times - time) <= reach
            rivals = our_snrs[near & (our_hashes == template)]
            excess = snr - draw.options["snr_threshold"]
            # Its rival may be the one that ties, with a sample that suppresses only that rival.
            tied = np.any(np.abs(tied_times[tied_hashes == template] - time) <= reach)
            if excess > rounding and not (tied or np.any(np.abs(rivals - snr) <= rounding)):
                outcome.lost.append(excess)
    return outcome


def _beside_pycbc(draw: Draw, ours: Path) -> Outcome:
    """Run pycbc_inspiral on a few of the templates."""
    folder = ours.parent
    with h5py.File(folder / "bank.hdf") as bank:
        step = -(-len(bank["mass1"]) // _PYCBC_TEMPLATES)
        # The lowest start stays in, since SPAtmplt's sums begin there.
        lowest = np.argmin(bank["f_lower"]) if "f_lower" in bank else 0
        rows = np.union1d(np.arange(0, len(bank["mass1"]), step), [lowest])
        write_bank(
            folder / "few.hdf", {name: bank[name][:][rows] for name in bank.attrs["parameters"]}
        )
        with h5py.File(folder / "few.hdf", "r+") as few:
            if "compressed_waveforms" in bank:
                bank.copy("compressed_waveforms", few)
    options = draw.options | {"bank_file": folder / "few.hdf", "output": folder / "pycbc.hdf"}
    run(
        [command("pycbc_inspiral"), *arguments(options)],
        options["output"],
        cores=len(os.sched_getaffinity(0)),
    )
    comparison = compare_files(options["output"], ours, bank_file=options["bank_file"])
    faults = [f"pycbc_inspiral disagrees: {problem}" for problem in comparison.problems]
    unexplained = comparison.unexplained
    return Outcome(compared=len(comparison.stock), unexplained=unexplained, faults=faults)


@contextmanager
def _without_warnings() -> Iterator[None]:
    """These jobs are meant to be slow and odd."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def _without_guard() -> AbstractContextManager:
    """Have the guard find every segment quiet."""
    measure = Guard.measure

    def blind(guard: Guard, reference: Any, norms: Any, needed: NDArray) -> Any:
        return measure(guard, reference, norms, np.zeros_like(needed))

    return patch.object(Guard, "measure", blind)


def hunt(
    number: int, templates: int, guard: bool = True, beside_pycbc: bool = False
) -> tuple[str, Outcome]:
    """Run one draw, and report it if it loses anything. Returns its kind of bank, too."""
    with tempfile.TemporaryDirectory() as name, _without_warnings():
        folder = Path(name)
        draw = draw_search(number, folder, templates)

        def search(name: str, **more: object) -> Path | None:
            output = folder / name
            failed = inspiral.main(arguments(draw.options | more | {"output": output}))
            return None if failed else output

        complete = search("complete.hdf", ratio_miss_probability=0, ratio_no_self_check=True)
        unchecked = None if guard and number % _SELF_CHECK_EVERY == 0 else True
        with nullcontext() if guard else _without_guard():
            scanned = search("scanned.hdf", ratio_no_self_check=unchecked)
        if not (complete and scanned):
            outcome = Outcome(1, faults=["a job failed"])
        else:
            outcome = _losses(draw, complete, scanned)
            if beside_pycbc:
                outcome.add(_beside_pycbc(draw, scanned))
    if outcome.lost or outcome.faults:
        repeat = f"--draw {number} --templates {templates}" + " --no-guard" * (not guard)
        print(
            f"{draw.kind}, {draw.description}: lost {len(outcome.lost)} of {outcome.triggers}, "
            f"up to {max(outcome.lost, default=0):.2f} above it. {' '.join(outcome.faults)}\n"
            f'  make bench-losses ARGS="{repeat}"',
            flush=True,
        )
    return draw.bank, outcome


def _row(name: str, outcome: Outcome) -> dict[str, str]:
    return {
        "Disturbance, or bank": name,
        "Draws": f"{outcome.draws}",
        "Triggers": f"{outcome.triggers:,}",
        "Time scanned": f"{outcome.scanned / max(outcome.triggers, 1):.0%}",
        "Lost": f"{len(outcome.lost)}",
        "Lost in 10,000": f"{1e4 * len(outcome.lost) / max(outcome.triggers, 1):.2f}",
        "Loudest lost, above threshold": f"{max(outcome.lost):.2f}" if outcome.lost else "",
    }


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.losses", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=1, help="chooses the draws (default: %(default)s)")
    add("--draws", type=int, default=9 * len(KINDS), help="how many (default: %(default)s)")
    add("--draw", type=int, help="repeat only this one, also with pycbc_inspiral")
    add("--templates", type=int, default=256, help="in each bank (default: %(default)s)")
    add(
        "--pycbc-every",
        type=int,
        default=13,
        metavar="N",
        help="also run pycbc_inspiral on every Nth draw; 0 for none (default: %(default)s)",
    )
    add("--no-guard", action="store_true", help="switch the guard off, to see the hunt succeed")
    add("--processes", type=int, default=1, help="default: %(default)s")
    opt = parser.parse_args(argv)
    first = opt.seed * DRAWS_PER_SEED
    numbers = range(first, first + opt.draws) if opt.draw is None else [opt.draw]

    def work(number: int) -> tuple[str, Outcome]:
        due = opt.draw is not None or (opt.pycbc_every and number % opt.pycbc_every == 0)
        return hunt(number, opt.templates, not opt.no_guard, bool(due) and not opt.no_guard)

    by_kind, total = {kind: Outcome() for kind in (*KINDS, *BANKS)}, Outcome()
    results = map_in_order(work, numbers, opt.processes)
    for number, (bank, outcome) in zip(numbers, results, strict=True):
        by_kind[bank].add(outcome)
        by_kind[kind_of(number)].add(outcome)
        total.add(outcome)
    rows = {**{kind: each for kind, each in by_kind.items() if each.draws}, "all": total}
    print(f"\n{markdown([_row(*pair) for pair in rows.items()])}\n")
    print(f"Of {total.compared:,} triggers of pycbc_inspiral, {total.unexplained} are unexplained.")
    return 0 if all(outcome.passed for outcome in rows.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
