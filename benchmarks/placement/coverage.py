"""Whether placed banks cover their ranges, by our verifier and by ``pycbc_banksim``."""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray

from benchmarks.common import banks
from benchmarks.common.runs import Options, arguments, command, run
from benchmarks.placement import common
from benchmarks.placement.common import MIN_MATCH, Outcome, column, ranges

SIGNALS = 1000
#: At most this share of the signals is under the minimal match, and none under the floor.
SHARE_UNDER, FLOOR = 0.01, 0.94

SUBSOLAR = ranges((0.5, 1), (0.5, 1), 45, max_ns_spin_mag=0.1)
TIDES = ranges((1, 2), (1, 2), 25, max_ns_spin_mag=0.05, max_lambda=3000)
BROAD = ranges(
    (1, 100), (1, 100), 40, max_ns_spin_mag=0.05, max_bh_spin_mag=0.9, approximant="IMRPhenomXAS"
)
MILLION = ranges((0.2, 2.5), (0.2, 1), 45, max_ns_spin_mag=0.1)
MILLION_MINUTES, MILLION_MEGABYTES = 20, 2000
#: Columns of the signals' XML file that would otherwise be left empty.
_ZEROS = ("ra", "dec", "inclination", "polarization", "coa_phase")
_ZEROS += ("spin1x", "spin1y", "spin2x", "spin2y", "f_final")


def _covers(fitting_factors: NDArray[np.float64]) -> bool:
    return np.mean(fitting_factors < MIN_MATCH) <= SHARE_UNDER and fitting_factors.min() >= FLOOR


def cover(name: str, options: Options, folder: Path, cores: int) -> list[Outcome]:
    placed = common.place(options, folder / f"{name}.hdf", cores)
    found = column(common.verify(placed.output, options, SIGNALS, cores), "fitting_factor")
    size = len(column(placed.output, "mass1"))
    row = {"Bank": name, "Templates": f"{size:,}", **common.coverage_columns(found)}
    row["Seconds"] = f"{placed.seconds:.0f}"
    if cores == 1:  # Workers are not watched.
        row["Peak MB"] = f"{placed.peak_megabytes:.0f}"
    passed = _covers(found)
    if options is MILLION:
        passed &= size >= 1e6 and placed.seconds / size <= 60 * MILLION_MINUTES / 1e6
        passed &= placed.peak_megabytes <= MILLION_MEGABYTES
    return [Outcome(row, passed)]


def confirm(name: str, options: Options, folder: Path) -> Outcome:
    """Give ``pycbc_banksim`` the signals that `cover` drew.

    It tries every pair, so it gets only the templates that were found best. That can only lower
    its fitting factors.
    """
    bank, verified = folder / f"{name}.hdf", folder / f"{name}-verified.hdf"
    names, best = ("mass1", "mass2", "spin1z", "spin2z"), np.unique(column(verified, "template_id"))
    with h5py.File(bank) as file:
        table = {name: file[name][()][best] for name in (*names, "f_lower")}
    signals = {name: column(verified, f"signals/{name}") for name in names}
    injections, output = folder / f"{name}-signals.xml", folder / f"{name}-banksim.txt"
    fixed = dict.fromkeys(("tc", "distance"), 1e3) | dict.fromkeys(_ZEROS, 0.0)
    InjectionSet.write(str(injections), FieldArray.from_kwargs(**signals), names, fixed)
    f_lower, model = options["low_frequency_cutoff"], options["approximant"]
    settings = {
        "template_file": banks.write_bank(folder / f"{name}-best.hdf", table),
        "signal_file": injections,
        "match_file": output,
        **dict.fromkeys(("template_approximant", "signal_approximant"), model),
        **dict.fromkeys(("template_start_frequency", "signal_start_frequency"), f_lower),
        "filter_low_frequency_cutoff": f_lower,
        "filter_sample_rate": 2048,
        "filter_signal_length": 8,
        "tau0_window": 0.3,
        "psd_model": options["psd_model"],
    }
    run([command("pycbc_banksim"), *arguments(settings)], output)
    found = np.loadtxt(output, usecols=0)
    difference = np.abs(found - column(verified, "fitting_factor")).max()
    row = {"Bank": f"{name}, by pycbc_banksim", **common.coverage_columns(found)}
    return Outcome(row | {"From ours, at most": f"{difference:.4f}"}, _covers(found))
