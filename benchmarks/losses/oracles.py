"""Counting the triggers that a job lacks, beside pycbc_inspiral or a job that skips no sample."""

import multiprocessing
import runpy
import sys
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from benchmarks.common.runs import arguments, command
from benchmarks.losses.draws import Draw
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.report.comparison import UNEXPLAINED, compare_files

#: Two of our jobs round a sample differently by up to this, times the loudest SNR in the data.
_ROUNDING = 2e-6
#: The rms error in SNR that is allowed for. The tolerance holds in noise, and the error grows with
#: a disturbance. The second is the rounding of PyCBC's own SPAtmplt in these banks, at its start.
_DISTURBED_ERROR, _SPATMPLT_SCATTER = 1e-3, 6e-3


@dataclass
class Outcome:
    """What one draw, or many together, found."""

    draws: int = 0
    #: The oracle's triggers, and those among them that are pycbc_inspiral's.
    triggers: int = 0
    of_pycbc: int = 0
    #: The triggers times the share of the templates and time that were scanned.
    scanned: float = 0
    #: How far above its threshold each lost trigger was.
    lost: list[float] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def add(self, other: "Outcome") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


def search(draw: Draw, name: str, **more: object) -> Path | None:
    """Run pycbc_ratio_inspiral in this process. None if it fails."""
    output = draw.options["bank_file"].with_name(name)
    as_pycbc = {"ratio_pycbc_sums": True, "ratio_accept_wrapping": True, "output": output}
    return None if inspiral.main(arguments(draw.options | more | as_pycbc)) else output


def beside_pycbc(draw: Draw, ours: Path) -> Outcome:
    """Hold a job against the installed pycbc_inspiral, on the whole of the plain bank."""
    bank, output = ours.with_name("bank.hdf"), ours.with_name("pycbc.hdf")
    words = arguments(draw.options | {"bank_file": bank, "output": output})
    # A fork has PyCBC imported already, which saves as long as the search takes.
    child = multiprocessing.get_context("fork").Process(target=_run_pycbc, args=[words])
    child.start()
    child.join()
    if child.exitcode:
        return Outcome(1, faults=["pycbc_inspiral failed."])
    error = _SPATMPLT_SCATTER if draw.options["approximant"] == "SPAtmplt" else _DISTURBED_ERROR
    comparison = compare_files(output, ours, bank_file=bank, snr_error=error)
    alone, count = comparison.unpaired, len(comparison.stock)
    lost = alone["snr"][alone["in_stock"] & (alone["kind"] == UNEXPLAINED)]
    excess = (lost - draw.options["snr_threshold"]).tolist()
    return Outcome(1, count, count, count * _scanned_share(ours), excess, comparison.problems)


def _run_pycbc(words: list[str]) -> None:
    sys.argv = [command("pycbc_inspiral"), *words]
    runpy.run_path(sys.argv[0], run_name="__main__")


def beside_every_sample(draw: Draw, ours: Path) -> Outcome:
    """Hold a job against the same filters without the scan, which excuses only rounding."""
    complete = search(draw, "complete.hdf", ratio_miss_probability=0, ratio_no_self_check=True)
    if not complete:
        return Outcome(1, faults=["The job with every sample failed."])
    (hashes, times, snrs), (our_hashes, our_times, our_snrs) = map(_read, (complete, ours))
    rounding = _ROUNDING * snrs.max(initial=0)
    outcome = Outcome(1, len(snrs), 0, len(snrs) * _scanned_share(ours))
    tied_hashes, tied_times = _exact_ties(ours, rounding)
    reach = 2 * draw.options["cluster_window"]
    absent = ~np.isin(hashes + 1j * times, our_hashes + 1j * our_times)
    for template, time, snr in zip(hashes[absent], times[absent], snrs[absent], strict=True):
        rivals = our_snrs[(np.abs(our_times - time) <= reach) & (our_hashes == template)]
        excess = snr - draw.options["snr_threshold"]
        # Its rival may be the one that ties, with a sample that suppresses only that rival.
        tied = np.any(np.abs(tied_times[tied_hashes == template] - time) <= reach)
        if excess > rounding and not (tied or np.any(np.abs(rivals - snr) <= rounding)):
            outcome.lost.append(float(excess))
    return outcome


def _read(path: Path) -> list[NDArray]:
    with h5py.File(path) as file:
        (found,) = file.values()
        names = ("template_hash", "end_time", "snr")
        return [found[name][:] if name in found else np.zeros(0) for name in names]


def _scanned_share(path: Path) -> float:
    with h5py.File(path) as file:
        (found,) = file.values()
        notes = dict(found["search"].attrs)
    filtered = notes["stored_filters"] + notes["designed_filters"]
    share = filtered / (filtered + notes["direct_filters"]) * (1 - notes["guard_slow_share"])
    return share * (notes["guard_scanned_template_seconds"] > 0)


def _exact_ties(path: Path, rounding: float) -> tuple[NDArray, NDArray]:
    """The template and time of each peak whose clustering hung on no more than ``rounding``."""
    with h5py.File(path) as file:
        (found,) = file.values()
        if "clustering_ties" not in found["search"]:
            return np.zeros(0), np.zeros(0)
        ties = found["search/clustering_ties"][:]
    ties = ties[np.abs(ties["margin"]) <= rounding]
    return ties["template_hash"], ties["end_time"]
