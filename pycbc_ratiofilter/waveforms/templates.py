"""A PyCBC ``FilterBank`` seen column by column, without generating its waveforms."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import lal
import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.stock import generators, spa
from pycbc_ratiofilter.stock.generators import SPA, BinRounding

Rows = NDArray[np.int64]

#: Ratio filters need room for the strips at a template's edges, in Hz.
NARROWEST_BAND = 16.0


class Templates:
    """The band, model and parameters of each row of a bank, as that bank would generate it."""

    def __init__(self, bank: FilterBank) -> None:
        self.bank = bank
        self.table = bank.table
        self.settings: dict[str, Any] = dict(bank.extra_args)
        self.delta_f = float(bank.delta_f)
        self.sample_rate = round(1 / bank.delta_t)
        self.nyquist = self.sample_rate / 2
        self.approximant = np.asarray(self.table["approximant"]).astype(str)
        self.f_lower = self._start_frequencies()
        requested = self._requested_ends()
        #: What the generator is told. Zero leaves the end to the model.
        self.f_final = np.minimum(requested, self.nyquist)
        self.f_end = np.where(requested > 0, self.f_final, self.nyquist)
        self._rounding: dict[str, BinRounding | None] = {}

    def __len__(self) -> int:
        return len(self.table)

    def column(self, name: str, rows: Rows) -> NDArray[np.float64]:
        """A parameter in double precision: zero if the bank lacks it."""
        if name not in self.table.fieldnames:
            return np.zeros(len(rows))
        return np.asarray(self.table[name])[rows].astype(np.float64)

    def is_spa(self, rows: Rows) -> bool:
        """Whether these rows, which share one approximant, are SPAtmplt."""
        return bool(self.approximant[rows[0]] == SPA)

    @cached_property
    def ratio_filterable(self) -> NDArray[np.bool_]:
        """Which templates can be sampled coarsely and have band edges known to the bin."""
        usable = self.f_end - self.f_lower >= NARROWEST_BAND
        if self.bank.enable_compressed_waveforms and self.bank.has_compressed_waveforms:
            stored = np.array(list(self.bank.filehandler["compressed_waveforms"]), dtype=np.int64)
            usable &= ~np.isin(self.table["template_hash"], stored)
        for approximant, rows in self._rows_by_approximant():
            if generators.has_end_frequency(approximant):
                # Stock's sums for such a template run past the end that the model then picks.
                usable[rows] &= self.f_final[rows] > 0
            if not generators.is_frequency_domain(approximant) or not self.rounding(approximant):
                usable[rows] = False
        return usable

    def rounding(self, approximant: str) -> BinRounding | None:
        """The approximant's rule for its first and last bin, if it has one."""
        if approximant not in self._rounding:
            rows = np.flatnonzero(self.approximant == approximant)
            # The lightest template is the least likely to end inside the probed band.
            row = rows[np.argmin(self.column("mass1", rows) + self.column("mass2", rows))]
            self._rounding[approximant] = generators.probe_rounding(
                approximant, self.table[row], self.settings, self.f_lower[row]
            )
        return self._rounding[approximant]

    def band_bins(self, rows: Rows, delta_f: float) -> tuple[Rows, Rows]:
        """The first bin, and the bin after the last, that the matched filter takes of each row.

        The rows share one approximant, and are `ratio_filterable`.
        """
        rounding = self.rounding(self.approximant[rows[0]])
        assert rounding is not None
        stop = rounding.stop_bins(self.f_end[rows], delta_f)
        return (
            rounding.first_bins(self.f_lower[rows], delta_f),
            np.minimum(stop, round(self.nyquist / delta_f)),
        )

    def durations(self, rows: Rows) -> NDArray[np.float64]:
        """The ``template_duration`` that stock writes for these frequency-domain templates."""
        return np.array([self._duration(row, self.f_lower[row], self.settings) for row in rows])

    def approximate_durations(self) -> NDArray[np.float64]:
        """Every template's length in seconds, to a few percent for an inspiral."""
        rows = np.arange(len(self))
        return -self.approximate_delays(rows, self.f_lower[:, None])[:, 0]

    def approximate_delays(self, rows: Rows, frequencies: NDArray) -> NDArray[np.float64]:
        """When each template passes each frequency, at 2.5 post-Newtonian order.

        This only steers the grouping. Filters are fitted to the waveforms themselves.
        """
        mass1, mass2, spin1, spin2, eccentricity = (
            self.column(name, rows)[:, None]
            for name in ("mass1", "mass2", "spin1z", "spin2z", "eccentricity")
        )
        total = mass1 + mass2
        eta = mass1 * mass2 / total**2
        own1, own2 = spin1 * (mass1 / total) ** 2, spin2 * (mass2 / total) ** 2
        spin_orbit = 113 / 12 * (own1 + own2) + 25 / 4 * eta * (spin1 + spin2)
        spin_spin = 79 / 8 * eta * spin1 * spin2 + 81 / 16 * (own1 * spin1 + own2 * spin2)
        seconds = total * lal.MTSUN_SI
        # The series diverges past the last stable orbit, where little time is left anyway.
        v = np.minimum(np.cbrt(np.pi * seconds * frequencies), 6**-0.5)
        series = np.pi * (13 * eta / 3 - 7729 / 252)
        series = 3058673 / 508032 + eta * (5429 / 504 + eta * 617 / 72) - 2 * spin_spin + v * series
        series = 8 / 5 * (spin_orbit - 4 * np.pi) + v * series
        series = 1 + v**2 * (743 / 252 + 11 * eta / 3 + v * series)
        if eccentricity.any():
            decay = (self.f_lower[rows, None] / frequencies) ** (19 / 9)
            series = series / (1 + 157 / 43 * eccentricity**2 * decay)
        return -5 / 256 * seconds / eta * np.maximum(series, 0) / v**8

    def scatter(self, rows: Rows) -> NDArray[np.float64]:
        """The rms SNR error in noise by which stock's own templates leave the smooth ones."""
        of_spa = spa.scatter(self._chirp_masses(rows), self.f_lower[rows])
        return np.where(self.approximant[rows] == SPA, of_spa, 0.0)

    def describe(self, row: int) -> SimpleNamespace:
        """The attributes that stock sets on a frequency-domain template, without its samples."""
        duration = self._duration(row, self.f_lower[row], self.settings)
        self.table["template_duration"][row] = duration
        return SimpleNamespace(
            params=self.table[row],
            approximant=str(self.approximant[row]),
            f_lower=self.f_lower[row],
            min_f_lower=self.bank.min_f_lower,
            end_frequency=self.f_end[row],
            end_idx=int(self.f_end[row] / self.delta_f),
            chirp_length=duration,
            length_in_time=duration,
        )

    def full_waveform(self, row: int) -> Any:
        """Stock's template. It overwrites the bank's buffer, if the bank has one."""
        return FilterBank.__getitem__(self.bank, int(row))

    def _chirp_masses(self, rows: Rows) -> NDArray[np.float64]:
        # Not the bank's own column, which XML files may leave at zero.
        return mchirp_from_mass1_mass2(self.column("mass1", rows), self.column("mass2", rows))

    def _rows_by_approximant(self) -> list[tuple[str, Rows]]:
        names = np.unique(self.approximant)
        return [(str(name), np.flatnonzero(self.approximant == name)) for name in names]

    def _duration(self, row: int, f_lower: float, settings: dict[str, Any]) -> float:
        parameters = {name: values[row] for name, values in self._columns.items()}
        parameters.update(settings, f_lower=f_lower)
        return generators.template_duration(self.approximant[row], parameters)

    @cached_property
    def _columns(self) -> dict[str, NDArray]:
        return {name: np.asarray(self.table[name]) for name in self.table.fieldnames}

    def _start_frequencies(self) -> NDArray[np.float64]:
        rows = np.arange(len(self))
        if self.bank.f_lower is None:
            return self.column("f_lower", rows)
        lowest, longest = float(self.bank.f_lower), self.bank.max_template_length
        starts = np.full(len(self), lowest)
        if longest is not None:
            # Stock climbs in 1 Hz steps. A neighbour's answer is nearly always this one's too.
            steps = 0
            for row in np.argsort(self._chirp_masses(rows)):
                while steps > 0 and not self._duration(row, lowest + steps - 1, {}) > longest:
                    steps -= 1
                while self._duration(row, lowest + steps, {}) > longest:
                    steps += 1
                starts[row] += steps
        return starts

    def _requested_ends(self) -> NDArray[np.float64]:
        if "f_final" in self.table.fieldnames:
            return self.column("f_final", np.arange(len(self)))
        ends = np.empty(len(self))
        for approximant, rows in self._rows_by_approximant():
            ends[rows] = generators.end_frequencies(approximant, self.table[rows], self.settings)
        return ends
