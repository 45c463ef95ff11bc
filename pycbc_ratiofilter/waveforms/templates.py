"""A bank's templates, each with the source of its waveform."""

import weakref
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.stock.generators import effective_settings
from pycbc_ratiofilter.waveforms.sources import WaveformSource, source_for
from pycbc_ratiofilter.waveforms.table import Rows, TemplateTable

__all__ = ["NARROWEST_BAND", "Rows", "Templates"]

#: Ratio filters need room for the corrections at a template's band edges, in Hz.
NARROWEST_BAND = 16.0


class Templates(TemplateTable):
    """The templates of a PyCBC ``FilterBank``, which serve segments of any length.

    Only `describe` and `full_waveform`, which stand for PyCBC's own templates, are tied to the
    bank's ``delta_f``.
    """

    def __init__(self, bank: FilterBank) -> None:
        super().__init__(bank)
        # A cycle would keep the bank's file open, and so unwritable, after its last use.
        table = weakref.proxy(self)
        self._sources = {name: source_for(table, name) for name, _ in self.rows_by_approximant()}

    def source(self, rows: Rows) -> WaveformSource:
        """The source of ``rows``, which are of one kind."""
        return self._sources[self.approximant[rows[0]]]

    @cached_property
    def ratio_filterable(self) -> NDArray[np.bool_]:
        """For each row, whether a ratio filter could stand for its template."""
        usable = self.f_end - self.f_lower >= NARROWEST_BAND
        if self.bank.enable_compressed_waveforms and self.bank.has_compressed_waveforms:
            stored = np.array(list(self.bank.filehandler["compressed_waveforms"]), dtype=np.int64)
            usable &= ~np.isin(self.table["template_hash"], stored)
        for _, rows in self.rows_by_approximant():
            usable[rows] &= self.source(rows).serves(rows)
        return usable

    def identity(self) -> dict[str, Any]:
        """All that shapes the waveforms, apart from each row's own parameters and band."""
        identity = effective_settings(self.settings, self.table.fieldnames)
        for source in self._sources.values():
            identity |= source.identity()
        return identity

    def scatter(self, rows: Rows) -> NDArray[np.float64]:
        """`WaveformSource.scatter` for rows of any kinds."""
        scatter = np.zeros(len(rows))
        for name, source in self._sources.items():
            own = self.approximant[rows] == name
            scatter[own] = source.scatter(rows[own])
        return scatter

    def describe(self, row: int) -> SimpleNamespace:
        """The attributes that PyCBC sets on a frequency-domain template, without its samples."""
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
        """PyCBC's template. It overwrites the bank's buffer, if the bank has one."""
        return FilterBank.__getitem__(self.bank, int(row))
