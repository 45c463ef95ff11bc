"""A bank's templates, each with the source of its waveform."""

import weakref
from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.stock import full_templates
from pycbc_ratiofilter.stock.generators import effective_settings
from pycbc_ratiofilter.waveforms.loading import reporting_generator_errors
from pycbc_ratiofilter.waveforms.sources import WaveformSource, source_for
from pycbc_ratiofilter.waveforms.table import Rows, TemplateTable

__all__ = ["NARROWEST_BAND", "Rows", "Templates"]

#: In Hz. A narrower band has too few frequencies at which to check a filter.
NARROWEST_BAND = 8.0


class Templates(TemplateTable):
    """The templates of a PyCBC ``FilterBank``, which serve segments of any length.

    Only `describe` and `full_waveform`, which stand for PyCBC's own templates, are tied to the
    bank's ``delta_f``.

    Parameters
    ----------
    bank : pycbc.waveform.FilterBank
        Its table must not change afterwards. An ``f_final`` of zero counts as not given.

    Attributes
    ----------
    approximant : ndarray of str, shape (rows,)
        Each template's model.
    f_lower, f_end : ndarray, shape (rows,)
        Where each template starts and ends, in Hz.
    compressed : ndarray of bool, shape (rows,)
        Whether PyCBC takes the row's waveform from the bank's file.
    kind : ndarray of int, shape (rows,)
        The same number for rows that have the same `source`.
    """

    def __init__(self, bank: FilterBank) -> None:
        super().__init__(bank)
        # A cycle would keep the bank's file open, and so unwritable, after its last use.
        table = weakref.proxy(self)
        self.compressed = full_templates.compressed_rows(bank)
        numbers = np.unique(self.approximant, return_inverse=True)[1]
        _, examples, self.kind = np.unique(
            2 * numbers + self.compressed, return_index=True, return_inverse=True
        )
        self._sources = [
            source_for(table, str(self.approximant[row]), self.compressed[row]) for row in examples
        ]
        self._noted_durations = np.full(len(self), np.nan)

    def source(self, rows: Rows) -> WaveformSource:
        """The source of ``rows``, which are of one kind.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        """
        return self._sources[self.kind[rows[0]]]

    @cached_property
    def ratio_filterable(self) -> NDArray[np.bool_]:
        """For each row, whether a filter may be fitted to a few samples of a smooth template."""
        return self._is_wide & self._ask(np.arange(len(self)), bool, lambda s, r: s.serves(r))

    @cached_property
    def may_be_rough(self) -> NDArray[np.bool_]:
        """For each row, whether a filter may be fitted to PyCBC's full template."""
        rows = np.arange(len(self))
        return self._is_wide & self._ask(rows, bool, lambda s, r: s.serves_roughly(r))

    @cached_property
    def groupable(self) -> NDArray[np.bool_]:
        """For each row, whether it may have a filter of either sort."""
        return self.ratio_filterable | self.may_be_rough

    @property
    def compressed_checksums(self) -> NDArray[np.int64]:
        """For each row, what tells its compressed waveform from any other. 0 if it has none."""
        return self._compression[0]

    def least_periods(self, rows: Rows) -> NDArray[np.int64]:
        """The shortest segment, in seconds, in which each template is whole. 0 if none is.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        """
        return self._compression[1, rows]

    def whole_on(self, rows: Rows, delta_f: float) -> NDArray[np.bool_]:
        """Whether PyCBC makes each template without holes, at this frequency spacing.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        delta_f : float
            In Hz.
        """
        periods, seconds = self.least_periods(rows), 1 / delta_f
        on_grid = (periods > 0) & (periods <= seconds) & (np.log2(seconds) % 1 == 0)
        return on_grid | ~self.compressed[rows]

    @cached_property
    def _compression(self) -> NDArray[np.int64]:
        described = np.repeat([[0], [1]], len(self), axis=1)
        hashes = np.asarray(self.table["template_hash"])
        for row in np.flatnonzero(self.compressed):
            with reporting_generator_errors(self.bank, row):
                checksum, period = full_templates.describe_compressed(self.bank, hashes[row])
            described[:, row] = 1 + checksum, period
        return described

    def durations(self, rows: Rows) -> NDArray[np.float64]:
        """The ``template_duration`` that PyCBC writes, or NaN for one that is not yet known.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.

        Returns
        -------
        ndarray, shape (rows,)
            In seconds.
        """
        durations = self._noted_durations[rows]
        estimated = np.isnan(durations) | self.compressed[rows]
        durations[estimated] = self._ask(rows[estimated], float, lambda s, r: s.durations(r))
        return durations

    def note_durations(self, rows: Rows, durations: NDArray[np.float64]) -> None:
        """Take durations that are known already, or that these templates had when made in full.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        durations : ndarray, shape (rows,)
            In seconds.
        """
        self._noted_durations[rows] = durations

    def identity(self) -> dict[str, Any]:
        """All that shapes the waveforms, apart from each row's own parameters and band."""
        identity = effective_settings(self.settings, self.table.fieldnames)
        for source in self._sources:
            identity |= source.identity()
        return identity

    def scatter(self, rows: Rows) -> NDArray[np.float64]:
        """The rms SNR error in noise by which PyCBC's templates leave the smooth ones.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Rows of the bank.
        """
        return self._ask(rows, float, lambda source, own: source.scatter(own))

    def describe(self, row: int) -> SimpleNamespace:
        """The attributes that PyCBC sets on a frequency-domain template, without its samples.

        Parameters
        ----------
        row : int
            A row of the bank.
        """
        (duration,) = self.durations(np.array([row])).tolist()
        self.table["template_duration"][row] = duration
        return SimpleNamespace(
            params=self.table[row],
            approximant=str(self.approximant[row]),
            f_lower=self.f_lower[row],
            min_f_lower=self.bank.min_f_lower,
            end_frequency=self.f_end[row],
            end_idx=int(self.f_end[row] / self.bank.delta_f),
            chirp_length=duration,
            length_in_time=duration,
        )

    def full_waveform(self, row: int) -> FrequencySeries:
        """PyCBC's template. It overwrites the bank's buffer, if the bank has one.

        Parameters
        ----------
        row : int
            A row of the bank.
        """
        return FilterBank.__getitem__(self.bank, int(row))

    def with_period(self, row: int, seconds: int) -> FrequencySeries:
        """PyCBC's template for segments of ``seconds``. Raises `TooLongError` if it has none.

        Parameters
        ----------
        row : int
            A row of the bank.
        seconds : int
            The inverse of the frequency spacing.
        """
        with reporting_generator_errors(self.bank, row):
            return full_templates.template_with_period(self.bank, int(row), seconds)

    @property
    def _is_wide(self) -> NDArray[np.bool_]:
        return self.f_end - self.f_lower >= NARROWEST_BAND

    def _ask(
        self, rows: Rows, dtype: type, question: Callable[[WaveformSource, Rows], NDArray]
    ) -> NDArray:
        """Each row's answer from its own source."""
        answers: NDArray = np.zeros(len(rows), dtype=dtype)
        kinds = self.kind[rows]
        for kind in np.unique(kinds):
            answers[kinds == kind] = question(self._sources[kind], rows[kinds == kind])
        return answers
