"""Reproduce the paper of Murakami, Ghosh and Morisaki on its own set-up, for both designs."""

import argparse
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pycbc
import pycbc.fft.backend_cpu
from matplotlib.figure import Figure

from benchmarks.bank_tools.__main__ import WHOLE_BANK
from benchmarks.common.banks import read_bank
from benchmarks.common.runs import ROOT, processor
from benchmarks.common.tables import markdown
from benchmarks.paper import pairs
from benchmarks.paper.bank import GRID, SHOWN, Comparison, Table
from benchmarks.paper.simulation import Masses, Simulation
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable

RESULTS = ROOT / "results"
QUICK = Simulation(duration=64, sample_rate=512, f_lower=40.0)
#: Storage is measured on this many groups of each design.
SAMPLED_GROUPS = 16


@dataclass
class Reproduction:
    """The parts of the benchmark. Each returns its table, and saves its figure if it has one."""

    folder: Path
    bank_file: Path | None
    quick: bool

    def ratio(self) -> Table:
        """the ratio waveform with and without the window, against the analytic bounds"""
        figure, row = pairs.ratio_waveform(self._simulation)
        self._save(figure, "ratio")
        return [row]

    def length(self) -> Table:
        """SNR error against retained length, by chirp mass and mass ratio"""
        chirp_masses = pairs.CHIRP_MASSES[-1:] if self.quick else pairs.CHIRP_MASSES
        figure, table = pairs.error_against_length(self._simulation, self.folder, chirp_masses)
        self._save(figure, "length")
        return table

    def error(self) -> Table:
        """SNR error on the grid of masses, and the 1.67+1.67 SNR series"""
        table, figure = self._comparison.errors(self._grid)
        self._save(figure, "series")
        return table

    def storage(self) -> Table:
        """the size of the filters against that of full templates"""
        return self._comparison.storage(1 if self.quick else SAMPLED_GROUPS)

    def time(self) -> Table:
        """the time of a whole SNR series on the grid of masses; needs an idle core"""
        return self._comparison.times(self._grid)

    @cached_property
    def _simulation(self) -> Simulation:
        return QUICK if self.quick else Simulation()

    @property
    def _grid(self) -> list[Masses]:
        return [SHOWN] if self.quick else GRID

    @cached_property
    def _comparison(self) -> Comparison:
        if self.bank_file is None:
            (RESULTS / "banks").mkdir(parents=True, exist_ok=True)
        bank = read_bank(self.bank_file or WHOLE_BANK.place(RESULTS / "banks"))
        return Comparison.of(
            self._simulation, self.folder, np.array([bank["mass1"], bank["mass2"]])
        )

    def _save(self, figure: Figure, name: str) -> None:
        with atomic_output(self.folder / f"paper-{name}.png") as draft:
            figure.savefig(draft, dpi=80)


PARTS = {
    part.__name__: part
    for part in (
        Reproduction.ratio,
        Reproduction.length,
        Reproduction.error,
        Reproduction.storage,
        Reproduction.time,
    )
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.paper",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:10}{part.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="what to measure (default: all)")
    add(
        "--bank-file",
        type=Path,
        help="HDF bank of 1-3 solar masses, of which only the masses are used "
        "(default: results/banks/paper.hdf, placed if it is missing)",
    )
    add(
        "--output-folder",
        type=Path,
        default=RESULTS / "paper",
        help="gets a table paper-PART.md for each part, and the figures (default: results/paper)",
    )
    add(
        "--quick",
        action="store_true",
        help=f"only see that it works, on {QUICK.duration} s at {QUICK.sample_rate} Hz",
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_intermixed_args(argv)
    return run_command("benchmarks.paper", lambda: _measure(options))


def _measure(options: argparse.Namespace) -> None:
    if unknown := [name for name in options.parts if name not in PARTS]:
        raise InputError(f"There is no part {unknown[0]}. Choose among {', '.join(PARTS)}.")
    if options.bank_file is not None:
        read_bank(options.bank_file)  # now, and not after the parts that need none
    folder = options.output_folder
    check_writable(folder / "paper-ratio.md", "--output-folder")
    reproduction = Reproduction(folder, options.bank_file, options.quick)
    fft = pycbc.fft.backend_cpu.cpu_backend
    print(f"{processor()}, PyCBC {pycbc.__version__}. PyCBC's FFT: {fft}.")
    for name in options.parts or PARTS:
        table = markdown(PARTS[name](reproduction))
        with atomic_output(folder / f"paper-{name}.md") as draft:
            draft.write_text(table + "\n")
        print(f"\n{name}: {PARTS[name].__doc__}\n\n{table}", flush=True)
    print(f"\nSaved in {folder}.")


if __name__ == "__main__":
    sys.exit(main())
