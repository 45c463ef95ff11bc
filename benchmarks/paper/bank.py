"""The paper's figures for a whole bank: error, storage and time on its grid of masses."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lal
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from pycbc.filter import matched_filter
from pycbc.types import FrequencySeries, TimeSeries

from benchmarks.common.banks import write_bank
from benchmarks.paper.simulation import (
    APPROXIMANT,
    DESIGN_NAMES,
    PEAK_WINDOW,
    Masses,
    Simulation,
    masses_of,
    relative_error,
)
from pycbc_ratiofilter.design.methods import design_filters
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import FilterSettings, Noise
from pycbc_ratiofilter.notebook import TemplateGroup, TemplateGroups, template_groups

LIGHTEST, HEAVIEST = 1.0, 3.0
#: Four chirp masses from 1+1 to 3+3, at each mass ratio that keeps both masses in that range.
GRID = [
    masses
    for chirp_mass in np.linspace(LIGHTEST, HEAVIEST, 4) * 2**-0.2
    for mass_ratio in (1, 0.75, 0.5)
    if min(masses := masses_of(chirp_mass, mass_ratio)) > LIGHTEST - 1e-9
    and max(masses) < HEAVIEST + 1e-9
]
#: The point of the grid whose SNR series the paper shows: 1.67+1.67.
SHOWN = GRID[1]
#: The loudest template is sought among this many, of the nearest phase to the injection's.
CANDIDATES = 5
#: Templates timed from each group, spread over its durations.
TIMED_TEMPLATES = 6

_TOO_SPARSE = "--bank-file is too sparse for ratio filters. Give a denser bank."

Table = list[dict[str, str]]


def bank_groups(
    simulation: Simulation, folder: Path, masses: NDArray[np.float64], options: DesignOptions
) -> TemplateGroups:
    """Non-spinning templates of masses ``masses[:, row]``, carried past ISCO to Nyquist."""
    columns = {"mass1": masses[0], "mass2": masses[1]}
    columns["f_final"] = np.full(masses.shape[1], float(simulation.f_upper))
    path = write_bank(folder / f"templates-{masses.shape[1]}.hdf", columns)
    return template_groups(path, simulation.psd, simulation.f_lower, APPROXIMANT, options)


@dataclass(frozen=True)
class Comparison:
    """One bank, grouped by each design."""

    simulation: Simulation
    designs: dict[str, TemplateGroups]

    @classmethod
    def of(cls, simulation: Simulation, folder: Path, masses: NDArray[np.float64]) -> "Comparison":
        designs = {
            design: bank_groups(simulation, folder, masses, DesignOptions(design=design))
            for design in DESIGN_NAMES
        }
        return cls(simulation, designs)

    def errors(self, grid: list[Masses]) -> tuple[Table, Figure]:
        """Each injection's loudest template by each design, and the figure of `SHOWN`'s."""
        table, figure = [], Figure(figsize=(7, 5), layout="constrained")
        top, middle, bottom = figure.subplots(3, sharex=True)
        reach = round(PEAK_WINDOW * self.simulation.sample_rate)
        for seed, masses in enumerate(grid):
            data = self.simulation.injection(masses, seed)
            row, standard = self._loudest(masses, data)
            peak = self.simulation.peak(standard)
            around = peak + np.arange(-reach, reach + 1)
            times = around * standard.delta_t - self.simulation.merger_time
            entry = {"Masses": _label(masses), "SNR": f"{abs(standard[peak]):.3f}"}
            if masses == SHOWN:
                middle.plot(times, np.abs(standard.numpy()[around]), "0.7", lw=3, label="PyCBC")
            for design, name in DESIGN_NAMES.items():
                group = _served(self.designs[design].containing(row), row)
                snrs = group.matched_filter(data)
                snr, title = snrs[row].numpy(), name.split()[0].capitalize()
                difference = snr - standard.numpy()
                entry[f"{title}: relative error"] = (
                    f"{relative_error(snr[peak], standard[peak]):.1e}"
                )
                entry[f"{title}: rms error"] = f"{difference.real.std():.1e}"
                entry[f"{title}: filter, s"] = f"{group.taps(row).duration:.2f}"
                if masses == SHOWN:
                    top.plot(times, np.abs(snrs.reference(row).numpy()[around]), lw=1, label=name)
                    middle.plot(times, np.abs(snr[around]), lw=0.8, label=name)
                    bottom.semilogy(times, np.abs(difference[around]), lw=0.6)
            table.append(entry)
        top.set(ylabel="Reference's SNR", title=f"{_label(SHOWN)} solar masses")
        middle.set(ylabel="Template's SNR")
        middle.legend(frameon=False, fontsize="small")
        bottom.set(ylabel="Difference", xlabel="Time from the merger, s")
        return table, figure

    def storage(self, sampled_groups: int) -> Table:
        """Filters against full templates, over groups spread evenly through the bank."""
        table = []
        full_bytes = len(self.simulation.psd) * np.dtype(np.complex64).itemsize
        for design, groups in self.designs.items():
            count = min(sampled_groups, len(groups))
            chosen = ((np.arange(count) + 0.5) * len(groups) / count).astype(int)
            members, tap_bytes, seconds, durations, differences, largest_error = (
                0,
                0,
                0.0,
                0.0,
                0.0,
                0.0,
            )
            for group in map(groups.__getitem__, chosen):
                for filters in group.filters:
                    members += len(filters)
                    seconds += len(filters.taps) / filters.tap_rate
                    tap_bytes += filters.taps.nbytes
                    lengths = groups.templates.durations(filters.members)
                    durations += lengths.sum()
                    differences += np.abs(lengths - np.median(lengths)).sum()
                    largest_error = max(largest_error, *map(group.expected_error, filters.members))
            if not members:
                raise InputError(_TOO_SPARSE)
            table.append(
                {
                    "Design": DESIGN_NAMES[design],
                    "Groups": f"{len(groups)}",
                    "Filters sampled": f"{members:,}",
                    "Mean template, s": f"{durations / members:.0f}",
                    "Mean duration difference, s": f"{differences / members:.2f}",
                    "Mean filter, s": f"{seconds / members:.2f}",
                    "Times shorter": f"{durations / seconds:.0f}",
                    "kB a filter": f"{tap_bytes / members / 1000:.1f}",
                    "Times smaller": f"{full_bytes * members / tap_bytes:.0f}",
                    "Largest rms error": f"{largest_error:.1e}",
                }
            )
        return table

    def times(self, grid: list[Masses]) -> Table:
        """Milliseconds for one template's whole SNR series, in single precision."""
        data = self.simulation.injection(SHOWN, seed=0).astype(np.complex64)
        seconds = np.array([self._times(self._nearest(masses)[0], data) for masses in grid])
        table = []
        for label, (generated, stored, *ours) in zip(
            [*map(_label, grid), "mean"], [*seconds, seconds.mean(axis=0)], strict=True
        ):
            entry = {
                "Masses": label,
                "Generate and filter, ms": f"{1000 * generated:.1f}",
                "Filter alone, ms": f"{1000 * stored:.1f}",
            }
            for name, taken in zip(DESIGN_NAMES.values(), ours, strict=True):
                entry[f"{name.capitalize()}, ms"] = f"{1000 * taken:.1f}"
                entry[f"{name.capitalize()}: saved"] = f"{1 - taken / generated:.0%}"
                entry[f"{name.capitalize()}: saved on filtering"] = f"{1 - taken / stored:.0%}"
            table.append(entry)
        return table

    def _times(self, row: int, data: FrequencySeries) -> list[float]:
        """Seconds to generate and filter, to filter alone, and by each design."""
        bank, psd = self.designs[PAPER].bank, self.simulation.psd.astype(np.float32)
        template, f_lower = bank[row], self.simulation.f_lower
        return [
            _quickest(lambda: matched_filter(bank[row], data, psd, f_lower)),
            _quickest(lambda: matched_filter(template, data, psd, f_lower)),
            *(self._ratio_time(design, row, data) for design in DESIGN_NAMES),
        ]

    def _ratio_time(self, design: str, row: int, data: FrequencySeries) -> float:
        """The mean time of a convolution in the row's group, plus its share of the reference."""
        templates, psd = self.designs[design].templates, self.simulation.psd
        rows = next(rows for rows in self.designs[design].rows if row in rows)
        by_duration = rows[np.argsort(templates.durations(rows))]
        timed = np.unique(by_duration[np.linspace(0, len(rows) - 1, TIMED_TEMPLATES).astype(int)])
        noise = Noise(psd)
        filters = design_filters(templates, timed, noise, DesignOptions(design=design))
        group = TemplateGroup(
            templates, noise, FilterSettings(np.inf), timed, [filters] if filters else []
        )
        snrs = _served(group, timed[0]).matched_filter(data)
        reference = _seconds(lambda: group.matched_filter(data))
        convolutions = _quickest(lambda: [len(snr) for snr in snrs.values()], tries=2)
        return convolutions / len(timed) + reference / len(rows)

    def _nearest(self, masses: Masses) -> NDArray[np.int64]:
        """The bank's rows in order of their phase's variance from that of ``masses``."""
        templates, simulation = self.designs[PAPER].templates, self.simulation
        frequencies = np.geomspace(simulation.f_lower, simulation.f_upper, 64, endpoint=False)
        bins = (frequencies * simulation.duration).astype(int)
        weights = frequencies ** (-4 / 3) / simulation.psd.numpy()[bins]
        root = np.sqrt(weights / weights.sum())[:, None]
        rows = np.arange(len(templates))
        bank_masses = templates.column("mass1", rows), templates.column("mass2", rows)
        phases = root * (_phase(frequencies, *bank_masses) - _phase(frequencies, *masses))
        shifts = root * np.vander(frequencies, 2)
        phases -= shifts @ np.linalg.lstsq(shifts, phases, rcond=None)[0]
        return np.argsort(np.square(phases).sum(axis=0))

    def _loudest(self, masses: Masses, data: FrequencySeries) -> tuple[int, TimeSeries]:
        bank, simulation = self.designs[PAPER].bank, self.simulation
        series = {
            row: matched_filter(
                bank[row].astype(np.complex128), data, simulation.psd, simulation.f_lower
            )
            for row in self._nearest(masses)[:CANDIDATES].tolist()
        }
        return max(series.items(), key=lambda item: abs(item[1][simulation.peak(item[1])]))


def _phase(frequencies: NDArray[np.float64], mass1: Any, mass2: Any) -> NDArray[np.float64]:
    """The phase at 1.5 post-Newtonian order: frequency by template."""
    total = np.atleast_1d(mass1 + mass2)
    eta = mass1 * mass2 / total**2
    v = np.cbrt(np.pi * lal.MTSUN_SI * np.outer(frequencies, total))
    return 3 / (128 * eta * v**5) * (1 + (3715 / 756 + 55 / 9 * eta) * v**2 - 16 * np.pi * v**3)


def _served(group: TemplateGroup, row: int) -> TemplateGroup:
    if row in group.direct_rows:
        raise InputError(_TOO_SPARSE)
    return group


def _label(masses: Masses) -> str:
    return "{:.2f}+{:.2f}".format(*masses)


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _quickest(work: Callable[[], object], tries: int = 3) -> float:
    return min(_seconds(work) for _ in range(tries))
