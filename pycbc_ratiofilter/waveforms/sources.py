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


class WaveformSource(Protocol):
    """What filter design and the engine need to know of one kind of template."""

    #: Whether PyCBC takes sigmasq and chi-squared bins from one running sum for all such templates.
    shares_running_sum: bool

    def serves(self, rows: Rows) -> NDArray[np.bool_]:
        """Which of ``rows`` it can sample coarsely, with band edges that are known to the bin."""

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

    def serves(self, rows: Rows) -> NDArray[np.bool_]:
        usable = generators.is_frequency_domain(self._approximant) and bool(self._rounding)
        # With a zero f_final, PyCBC's sums run past the end that the model then picks.
        known_end = (self._table.f_final[rows] > 0) | (
            not generators.has_end_frequency(self._approximant)
        )
        return known_end & usable

    def coarse(self, rows: Rows, delta_f: float, length: int) -> NDArray[np.complex128]:
        waveforms = self._generate(rows, delta_f, length)
        bands = self._table.bands(rows)
        for waveform, (first, stop) in zip(
            waveforms, np.searchsorted(np.arange(length) * delta_f, bands), strict=True
        ):
            waveform[:first] = waveform[stop:] = 0
        return waveforms

    def band(self, rows: Rows, delta_f: float) -> tuple[Rows, Rows]:
        table, rounding = self._table, self._rounding
        assert rounding is not None
        stop = rounding.stop_bins(table.f_end[rows], delta_f)
        return (
            rounding.first_bins(table.f_lower[rows], delta_f),
            np.minimum(stop, round(table.nyquist / delta_f)),
        )

    def amplitude_shift(self, bins: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.ones(len(bins))

    def scatter(self, rows: Rows) -> NDArray[np.float64]:
        return np.zeros(len(rows))

    def identity(self) -> dict[str, Any]:
        return {}

    @cached_property
    def _rounding(self) -> BinRounding | None:
        table = self._table
        rows = np.flatnonzero(table.approximant == self._approximant)
        # The lightest template is the least likely to end inside the probed band.
        row = rows[np.argmin(table.column("mass1", rows) + table.column("mass2", rows))]
        return generators.probe_rounding(
            self._approximant, table.table[row], table.settings, table.f_lower[row]
        )

    def _generate(self, rows: Rows, delta_f: float, length: int) -> NDArray[np.complex128]:
        table = self._table
        waveforms = np.empty((len(rows), length), dtype=np.complex128)
        for waveform, row in zip(waveforms, rows, strict=True):
            try:
                waveform[:] = generators.generate(
                    table.table[row],
                    table.settings,
                    length,
                    delta_f,
                    approximant=self._approximant,
                    f_lower=float(table.f_lower[row]),
                    f_final=float(table.f_final[row]),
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
        # The first release ignored these columns, so its filters for such a bank must not match.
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


def source_for(table: TemplateTable, approximant: str) -> WaveformSource:
    return SpaSource(table) if approximant == SPA else GeneratorSource(table, approximant)
