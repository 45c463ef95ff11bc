"""Running the two commands, and what the cases report."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from benchmarks.common.runs import Options, Run, arguments, command, run
from benchmarks.common.workloads import ADVANCED_LIGO

MIN_MATCH = 0.97
#: The options that verifying takes from those of placing. A bank records its ranges itself.
_MATCH_OPTIONS = ("psd_model", "low_frequency_cutoff", "approximant")


@dataclass(frozen=True)
class Outcome:
    """A row of a table, and whether it meets the case's aim."""

    row: dict[str, str]
    passed: bool


def ranges(
    mass1: tuple[float, float], mass2: tuple[float, float], f_lower: float, **others: object
) -> Options:
    """The options that place TaylorF2 templates for Advanced LIGO, but for ``others``."""
    masses = dict(
        zip(("min_mass1", "max_mass1", "min_mass2", "max_mass2"), mass1 + mass2, strict=True)
    )
    noise = {"psd_model": ADVANCED_LIGO, "low_frequency_cutoff": f_lower}
    return masses | noise | {"approximant": "TaylorF2", "min_match": MIN_MATCH} | others


def place(options: Options, output: Path, cores: int = 1) -> Run:
    words = arguments(options | {"output": output, "nprocesses": cores})
    return run([command("pycbc_ratio_place_bank"), *words], output, cores=cores)


def verify(bank: Path, options: Options, signals: int, cores: int = 1) -> Path:
    """Verify ``bank`` over the ranges of ``options``, and return the file of fitting factors."""
    output = bank.with_name(f"{bank.stem}-verified.hdf")
    wanted = {
        name: value
        for name, value in options.items()
        if name in _MATCH_OPTIONS or name.startswith(("min_", "max_"))
    }
    files = {"bank_file": bank, "output": output, "plot": bank.with_suffix(".png")}
    words = arguments(wanted | files | {"signals": signals, "nprocesses": cores})
    return run([command("pycbc_ratio_verify_bank"), *words], output, cores=cores).output


def column(path: Path, name: str) -> NDArray:
    with h5py.File(path) as file:
        return file[name][()]


def coverage_columns(fitting_factors: NDArray[np.float64]) -> dict[str, str]:
    return {
        "Signals": f"{len(fitting_factors):,}",
        f"Under {MIN_MATCH}": f"{np.mean(fitting_factors < MIN_MATCH):.2%}",
        "Lowest": f"{fitting_factors.min():.4f}",
        "Volume kept": f"{np.mean(fitting_factors**3):.1%}",
    }
