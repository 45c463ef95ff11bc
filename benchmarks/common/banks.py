"""Placing, slicing and sampling the benchmarks' template banks."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.waveform import FilterBank, compress

from benchmarks.common.runs import Options, arguments, command, run
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output

Table = dict[str, NDArray[Any]]
#: The benchmarks choose the model and vary the rows, so labels that go with those are dropped.
_PLACED_COLUMNS = {"mass1", "mass2", "spin1z", "spin2z", "f_lower"}
_PLACED_COLUMNS |= {"lambda1", "lambda2", "eccentricity"}


@dataclass(frozen=True)
class Placement:
    """A region for ``pycbc_ratio_place_bank`` to fill: by default with TaylorF2, to 0.97."""

    name: str
    masses: tuple[float, float]
    chirp_masses: tuple[float, float | None]
    largest_spin: float
    f_lower: float
    psd_model: str
    #: Further options of the command.
    options: Options = field(default_factory=dict)

    def place(self, folder: Path) -> Path:
        """The bank's file in ``folder``, placed now unless it is there."""
        path = folder / f"{self.name}.hdf"
        if path.exists():
            return path
        draft = folder / f"{self.name}-placing.hdf"
        options = {
            **dict.fromkeys(("min_mass1", "min_mass2"), self.masses[0]),
            **dict.fromkeys(("max_mass1", "max_mass2"), self.masses[1]),
            **dict.fromkeys(("max_ns_spin_mag", "max_bh_spin_mag"), self.largest_spin),
            "min_chirp_mass": self.chirp_masses[0],
            "max_chirp_mass": self.chirp_masses[1],
            "approximant": "TaylorF2",
            "low_frequency_cutoff": self.f_lower,
            "psd_model": self.psd_model,
            "output": draft,
        }
        run([command("pycbc_ratio_place_bank"), *arguments(options | self.options)], draft)
        table = read_bank(draft)
        draft.unlink()
        return write_bank(path, {name: table[name] for name in table if name in _PLACED_COLUMNS})


def read_bank(path: Path) -> Table:
    """An HDF bank's columns, in order of chirp mass."""
    try:
        with h5py.File(path, "r") as file:
            table = {name: file[name][()] for name in file.attrs.get("parameters", list(file))}
        order = np.argsort(mchirp_from_mass1_mass2(table["mass1"], table["mass2"]))
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is not a template bank in HDF format: {error}") from error
    return rows(table, order)


def write_bank(path: Path, table: Table) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_output(path) as draft, h5py.File(draft, "w") as file:
        file.update(table)
        file.attrs["parameters"] = list(table)
    return path


def size(table: Table) -> int:
    return len(table["mass1"])


def rows(table: Table, selection: Any) -> Table:
    return {name: values[selection] for name, values in table.items()}


def spread_rows(table: Table, count: int) -> NDArray[np.intp]:
    """Rows that represent the whole bank: the middles of ``count`` equal parts."""
    return np.unique(((np.arange(count) + 0.5) * size(table) / count).astype(np.intp))


def middle(table: Table, count: int) -> Table:
    """The templates about the median chirp mass, which are as dense as the whole bank's."""
    start = max(size(table) - count, 0) // 2
    return rows(table, slice(start, start + count))


def compress_bank(
    path: Path, approximant: str, sample_rate: int, seconds: int, f_lower: float
) -> Path:
    """Add compressed waveforms, as ``pycbc_compress_bank`` does with ``spa``, in this process.

    Each starts at ``f_lower``, unless the bank has a column of that name.
    """
    with h5py.File(path) as file:
        own_starts = "f_lower" in file and file["f_lower"][:].all()
    keywords = {
        "approximant": [approximant],
        "low_frequency_cutoff": None if own_starts else f_lower,
    }
    bank = FilterBank(str(path), seconds * sample_rate // 2 + 1, 1 / seconds, "c8", **keywords)
    waveforms = {}
    for row in range(len(bank)):
        template = bank[row]
        end = (np.flatnonzero(template.numpy())[-1] - 1) / seconds
        points = compress.spa_compression(template, template.f_lower, end, min_seglen=0.02)
        # The command adds points until they are close enough. Four times as many are.
        points = np.interp(np.arange(4 * len(points) - 3) / 4, np.arange(len(points)), points)
        bins = np.unique((points * seconds).astype(np.int64))
        values = template.numpy().astype(np.complex128)
        samples = bins / seconds, np.abs(values[bins]), np.unwrap(np.angle(values))[bins]
        waveforms[template.params.template_hash] = compress.CompressedWaveform(
            *samples, "inline_linear", 1e-3, 0.0, precision="single", compression_factor=1.0
        )
    bank.filehandler.close()
    with h5py.File(path, "r+") as file:
        for template_hash, waveform in waveforms.items():
            waveform.write_to_hdf(file, template_hash)
    return path
