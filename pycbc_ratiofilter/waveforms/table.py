"""A PyCBC ``FilterBank`` seen column by column, without generating its waveforms."""

import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.io import WaveformArray
from pycbc.waveform import FilterBank
from pycbc.waveform.bank import TemplateBank

from pycbc_ratiofilter.stock import generators
from pycbc_ratiofilter.waveforms.delays import inspiral_delays

Rows = NDArray[np.int64]

#: Columns that PyCBC never hands to a waveform as they are: it replaces or only reports them.
_NOT_PASSED = ("approximant", "delta_f", "delta_t", "distance", "f_final", "f_lower")
_LABELS = ("template_duration", "template_hash")


def with_column(table: WaveformArray, name: str, values: NDArray | None) -> WaveformArray:
    """A copy of ``table`` with other ``values`` in a column or, for None, without the column."""
    columns = {each: table[each] for each in table.fieldnames} | {name: values}
    kept = {each: column for each, column in columns.items() if column is not None}
    return WaveformArray.from_arrays(list(kept.values()), names=list(kept))


def has_unfilled_ends(bank: TemplateBank) -> bool:
    return "f_final" in bank.table.fieldnames and bool(np.any(bank.table["f_final"] <= 0))


def fill_end_frequencies(bank: TemplateBank, sample_rate: float) -> None:
    """End each template whose ``f_final`` is zero as a bank without that column would.

    PyCBC takes the zero for a frequency, which spoils SPAtmplt's sigmasq and chi-squared.
    The bank keeps those templates' hashes as ``unfilled_hashes``.
    """
    if not has_unfilled_ends(bank):
        return
    table, ends = bank.table, None
    unfilled = np.asarray(table["f_final"] <= 0)
    bank.unfilled_hashes = np.array(table["template_hash"])[unfilled]
    if not unfilled.all():
        ends, names = np.array(table["f_final"], float), np.array(table["approximant"]).astype(str)
        for name in np.unique(names[unfilled]):
            rows = unfilled & (names == name)
            own = generators.end_frequencies(name, table[rows], bank.extra_args)
            ends[rows] = np.minimum(own, sample_rate)  # finite, and past Nyquist
    bank.table = with_column(table, "f_final", ends)


class TemplateTable:
    """The band, model and parameters of each row of a bank, as that bank would generate it.

    Attributes
    ----------
    table
        PyCBC's table of parameters.
    settings : dict
        The generator's arguments for the whole bank. They override columns of the same name.
    approximant : ndarray of str, shape (rows,)
    f_lower, f_end : ndarray, shape (rows,)
        Where each template starts and ends, in Hz.
    unfilled : ndarray of bool, shape (rows,)
        Whether the bank's file gives the template an ``f_final`` of zero.
    sample_rate : int
        In Hz.
    """

    def __init__(self, bank: FilterBank) -> None:
        self.sample_rate = round(1 / bank.delta_t)
        if has_unfilled_ends(bank):  # one of PyCBC's own, which stays as its owner has it
            bank = copy.copy(bank)
            fill_end_frequencies(bank, self.sample_rate)
        self.bank = bank
        self.table = bank.table
        self.unfilled = np.isin(self.table["template_hash"], getattr(bank, "unfilled_hashes", []))
        self.settings: dict[str, Any] = dict(bank.extra_args)
        self.nyquist = self.sample_rate / 2
        self.approximant = np.asarray(self.table["approximant"]).astype(str)
        self.f_lower = self._start_frequencies()
        self.f_end = np.minimum(self._requested_ends(), self.nyquist)

    def __len__(self) -> int:
        return len(self.table)

    def column(self, name: str, rows: Rows) -> NDArray[np.float64]:
        """A parameter in double precision: zero if the bank lacks it.

        Parameters
        ----------
        name : str
            A column of the bank.
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        """
        if name not in self.table.fieldnames:
            return np.zeros(len(rows))
        return np.asarray(self.table[name])[rows].astype(np.float64)

    def bands(self, rows: Rows) -> NDArray[np.float64]:
        """Each row's start and end in Hz, of shape (rows, 2).

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        """
        return np.column_stack([self.f_lower[rows], self.f_end[rows]])

    @property
    def overridden_columns(self) -> set[str]:
        """The names of columns that would not reach the generator."""
        return {*_NOT_PASSED, *_LABELS, *self.settings}

    def waveform_columns(self) -> dict[str, NDArray]:
        """Every column that reaches the generator, but for those that hold only its default."""
        return {
            name: values
            for name, values in sorted(self._columns.items())
            if name not in self.overridden_columns and not generators.is_default(name, values)
        }

    def estimated_durations(
        self, rows: Rows, f_lower: NDArray[np.float64], settings: dict[str, Any]
    ) -> NDArray[np.float64]:
        """PyCBC's estimate of each row's length in seconds from ``f_lower``, or NaN.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        f_lower : ndarray, shape (rows,)
            In Hz.
        settings : dict
            Arguments of the generator, which override columns.
        """
        return np.array(
            [self._duration(*each, settings) for each in zip(rows, f_lower, strict=True)]
        )

    def approximate_durations(self) -> NDArray[np.float64]:
        """Every template's length in seconds, to a few percent for an inspiral."""
        rows = np.arange(len(self))
        return -self.approximate_delays(rows, self.f_lower[:, None])[:, 0]

    def approximate_delays(self, rows: Rows, frequencies: NDArray) -> NDArray[np.float64]:
        """When each template passes each frequency, in seconds from its time zero.

        Filters are fitted to the waveforms themselves, never to this.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        frequencies : ndarray, shape (frequencies,) or (rows, frequencies)
            In Hz.

        Returns
        -------
        ndarray, shape (rows, frequencies)
            In seconds, negative before the merger.
        """
        models = self.approximant[rows, None]

        def parameter(name: str, beyond_masses: bool = True) -> NDArray[np.float64]:
            values = self.column(name, rows)[:, None]
            if self.settings.get(name) is not None:
                values[:] = self.settings[name]
            if name == "f_ref":
                return np.where(values > 0, values, self.f_lower[rows, None])
            if name.startswith("mass") or not values.any():
                return values
            return values * (beyond_masses and ("spin" in name or models != generators.SPA))

        linear = models == "TaylorF2Ecc"
        delays = inspiral_delays(parameter, frequencies, linear)
        # This model moves its last frequency to time zero, going by its masses alone.
        if (shifted := models == "PreTaylorF2").any():
            masses = partial(parameter, beyond_masses=False)
            delays -= shifted * inspiral_delays(masses, self.f_end[rows, None], linear)
        return delays

    def chirp_masses(self, rows: Rows) -> NDArray[np.float64]:
        # Not the bank's own column, which XML files may leave at zero.
        """In solar masses.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        """
        return mchirp_from_mass1_mass2(self.column("mass1", rows), self.column("mass2", rows))

    def rows_by_approximant(self) -> list[tuple[str, Rows]]:
        """Each approximant's name, with its rows."""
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
            # PyCBC climbs in 1 Hz steps. A neighbour's answer is nearly always this one's too.
            steps = 0
            for row in np.argsort(self.chirp_masses(rows)):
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
        for approximant, rows in self.rows_by_approximant():
            ends[rows] = generators.end_frequencies(approximant, self.table[rows], self.settings)
        return ends
