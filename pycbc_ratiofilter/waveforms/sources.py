"""Where waveforms come from: one source for each kind of template."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock import generators, spa
from pycbc_ratiofilter.stock.generators import SPA, BinRounding
from pycbc_ratiofilter.waveforms.chirp import phasors
from pycbc_ratiofilter.waveforms.table import Rows, TemplateTable

#: An edge within this many bins of one may be rounded either way, and is tried over so many.
_ON_A_BIN, _TRIED_BINS = 1e-7, 16


class WaveformSource(Protocol):
    """What filter design and the engine need to know of one kind of template."""

    #: Whether PyCBC takes sigmasq and chi-squared bins from one running sum for all such templates.
    shares_running_sum: bool

    @property
    def knows_start(self) -> bool:
        """Whether `band` has the first bin right. If not, it may be one bin off."""

    def serves(self, rows: Rows) -> NDArray[np.bool_]:
        """Which of ``rows`` it can sample coarsely, with band edges that are known to the bin."""

    def serves_roughly(self, rows: Rows) -> NDArray[np.bool_]:
        """Which of ``rows`` may have a filter that is fitted to PyCBC's full template."""

    def durations(self, rows: Rows) -> NDArray[np.float64]:
        """PyCBC's ``template_duration``: NaN if it has none, or knows it only once it is made."""

    def coarse(self, rows: Rows, delta_f: float, length: int) -> NDArray[np.complex128]:
        """The templates at ``arange(length) * delta_f`` Hz, of shape (rows, length).

        They have PyCBC's scale, and are zero outside ``f_lower <= f < f_end``.
        """

    def band(self, rows: Rows, delta_f: float) -> tuple[Rows, Rows]:
        """Each template's first bin, and the bin after its last, in a segment of ``delta_f``."""

    def amplitude_shift(self, bins: NDArray[np.int64]) -> NDArray[np.float64]:
        """PyCBC's templates over the smooth ones, at these bins of a segment."""

    def scatter(self, rows: Rows) -> NDArray[np.float64]:
        """The rms SNR error in noise by which PyCBC's templates leave the smooth ones."""

    def identity(self) -> dict[str, Any]:
        """What else shapes its waveforms. A ratio bank stores this, and a job compares it."""


class GeneratorSource:
    """A frequency-domain approximant, from PyCBC's own generator."""

    shares_running_sum = False

    def __init__(self, table: TemplateTable, approximant: str) -> None:
        self._table, self._approximant = table, approximant
        #: By ``delta_f``, each row's first bin and the bin after its last, or -1 until it is tried.
        self._tried: dict[float, NDArray[np.int64]] = {}

    @property
    def knows_start(self) -> bool:
        return self._rounding is not None

    def serves(self, rows: Rows) -> NDArray[np.bool_]:
        return np.full(len(rows), self.knows_start)

    def serves_roughly(self, rows: Rows) -> NDArray[np.bool_]:
        return np.full(len(rows), not self.shares_running_sum)

    def durations(self, rows: Rows) -> NDArray[np.float64]:
        return self._table.estimated_durations(
            rows, self._table.f_lower[rows], self._table.settings
        )

    def coarse(self, rows: Rows, delta_f: float, length: int) -> NDArray[np.complex128]:
        waveforms = self._generate(rows, delta_f, length)
        bands = self._table.bands(rows)
        for waveform, (first, stop) in zip(
            waveforms, np.searchsorted(np.arange(length) * delta_f, bands), strict=True
        ):
            waveform[:first] = waveform[stop:] = 0
        return waveforms

    def band(self, rows: Rows, delta_f: float) -> tuple[Rows, Rows]:
        table, rounding = self._table, self._rounding or BinRounding(False, False)
        first = rounding.first_bins(table.f_lower[rows], delta_f)
        stop = rounding.stop_bins(table.f_end[rows], delta_f)
        if rounding.end_rounds_up:
            if delta_f not in self._tried:
                self._tried[delta_f] = np.full((len(table), 2), -1)
            tried = self._tried[delta_f]
            for member in np.flatnonzero(tried[rows, 0] < 0):
                row = rows[member]
                tried[row] = self._try_edges(row, first[member], stop[member], delta_f)
            first, stop = tried[rows].T
        return first, np.minimum(stop, round(table.nyquist / delta_f))

    def amplitude_shift(self, bins: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.ones(len(bins))

    def scatter(self, rows: Rows) -> NDArray[np.float64]:
        return np.zeros(len(rows))

    def identity(self) -> dict[str, Any]:
        return {}

    def _try_edges(self, row: int, first: int, stop: int, delta_f: float) -> tuple[int, int]:
        """A row's band, by making a few bins at each edge that falls on a bin."""
        table, width = self._table, _TRIED_BINS * delta_f
        start, end = float(table.f_lower[row]), float(table.f_end[row])

        def filled(edge: float, band: tuple[float, float]) -> tuple[int, int] | None:
            if edge == table.nyquist or abs(edge / delta_f - round(edge / delta_f)) > _ON_A_BIN:
                return None
            parameters = table.table[row]
            return generators.filled_bins(
                self._approximant, parameters, table.settings, band, delta_f
            )

        lower, upper = filled(start, (start, start + width)), filled(end, (end - width, end))
        # A model that ends of its own accord, before it is told to, leaves nothing to decide.
        return lower[0] if lower else first, upper[1] if upper and upper[1] >= stop - 1 else stop

    @cached_property
    def _rounding(self) -> BinRounding | None:
        table = self._table
        if not generators.is_frequency_domain(self._approximant):
            return None
        rows = np.flatnonzero(table.approximant == self._approximant)
        # The lightest template is the least likely to end inside the probed band.
        row = rows[np.argmin(table.column("mass1", rows) + table.column("mass2", rows))]
        return generators.probe_rounding(
            self._approximant, table.table[row], table.settings, table.f_lower[row]
        )

    def _generate(self, rows: Rows, delta_f: float, length: int) -> NDArray[np.complex128]:
        table = self._table
        waveforms = np.empty((len(rows), length), dtype=np.complex128)
        # A start that falls on a bin must not go either way here.
        nudge = 1 - 1e-14 if self._rounding and self._rounding.end_rounds_up else 1
        for waveform, row in zip(waveforms, rows, strict=True):
            try:
                waveform[:] = generators.generate(
                    table.table[row],
                    table.settings,
                    length,
                    delta_f,
                    approximant=self._approximant,
                    f_lower=float(table.f_lower[row]) * nudge,
                    f_final=float(table.f_end[row]),
                )
            except (RuntimeError, ValueError) as error:
                raise InputError(
                    f"{self._approximant} cannot generate template {row} of "
                    f"{table.bank.filename}: {error}. "
                    "Remove the template, or choose an approximant that covers it."
                ) from error
        return waveforms


class SpaSource(GeneratorSource):
    """SPAtmplt, without the bin-to-bin scatter of PyCBC's single-precision phase."""

    shares_running_sum = True

    def __init__(self, table: TemplateTable) -> None:
        super().__init__(table, SPA)

    def amplitude_shift(self, bins: NDArray[np.int64]) -> NDArray[np.float64]:
        return spa.amplitude_shift(bins)

    def scatter(self, rows: Rows) -> NDArray[np.float64]:
        return spa.scatter(self._table.chirp_masses(rows), self._table.f_lower[rows])

    def identity(self) -> dict[str, Any]:
        # Filters in a bank of format 1 ignore these columns, and so must not match.
        columns = sorted(self._table.waveform_columns().keys() & set(spa.ORDERS))
        return {"SPAtmplt's orders from columns": columns} if columns else {}

    def _generate(self, rows: Rows, delta_f: float, length: int) -> NDArray[np.complex128]:
        table, frequencies = self._table, np.arange(1, length) * delta_f
        cycles = spa.smooth_cycles(spa.phase_series(table.table[rows], table.settings), frequencies)
        factors = spa.SINE_GAIN * spa.amplitudes(table.table, rows)
        waveforms = np.zeros((len(rows), length), dtype=np.complex128)
        amplitudes = np.outer(factors, frequencies ** (-7 / 6))
        np.multiply(amplitudes, phasors(-cycles), out=waveforms[:, 1:])
        return waveforms


class TimeDomainSource(GeneratorSource):
    """An approximant that PyCBC transforms from a time series. It fills every bin."""

    @property
    def knows_start(self) -> bool:
        return True

    def serves(self, rows: Rows) -> NDArray[np.bool_]:
        return np.zeros(len(rows), dtype=bool)

    @cached_property
    def _rounding(self) -> BinRounding:
        # The matched filter's own.
        return BinRounding(start_rounds_up=False, end_is_included=False)


class CompressedSource(TimeDomainSource):
    """Waveforms that PyCBC interpolates from samples in the bank's file."""

    def serves_roughly(self, rows: Rows) -> NDArray[np.bool_]:
        # PyCBC would normalise them with SPAtmplt's running sum, whatever was stored.
        return np.full(len(rows), self._approximant != SPA)

    def durations(self, rows: Rows) -> NDArray[np.float64]:
        table = self._table
        durations = table.column("template_duration", rows)
        missing = rows[durations == 0]
        # From the row alone: PyCBC passes neither its settings nor a raised start frequency.
        starts = table.column("f_lower", missing)
        durations[durations == 0] = table.estimated_durations(missing, starts, {})
        return durations

    @cached_property
    def _rounding(self) -> BinRounding:
        return BinRounding(start_rounds_up=True, end_is_included=False)


def source_for(table: TemplateTable, approximant: str, compressed: bool) -> WaveformSource:
    if compressed:
        return CompressedSource(table, approximant)
    if generators.is_time_domain(approximant):
        return TimeDomainSource(table, approximant)
    return SpaSource(table) if approximant == SPA else GeneratorSource(table, approximant)
