"""A bank's groups, and the whole SNR series of their members."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from pycbc.filter import make_frequency_series, matched_filter
from pycbc.types import FrequencySeries, TimeSeries, real_same_precision_as

from pycbc_ratiofilter.bank.loading import BankPlan
from pycbc_ratiofilter.design.accuracy import expected_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.notebook.checks import check_grid, check_psd, check_sampling
from pycbc_ratiofilter.notebook.series import WholeSeries
from pycbc_ratiofilter.waveforms.loading import load_bank
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

# Stored filters fit only the settings that they were built with, which default to these.
_SEARCH_DEFAULTS = {"phase_order": -1, "taper": None, "enable_compressed_waveforms": False}


class TemplateGroup:
    """Neighbouring templates of a bank, with the ratio filters of those that have one.

    Attributes
    ----------
    rows
        The templates' rows in the bank.
    direct_rows
        Those without a filter, which take PyCBC's matched filter.
    """

    def __init__(
        self, templates: Templates, psd: FrequencySeries, rows: Rows, filters: Sequence[RatioGroup]
    ) -> None:
        self.templates, self.psd, self.filters = templates, psd, filters
        self.rows = np.sort(rows)
        self._places = {
            row: (number, member)
            for number, group in enumerate(filters)
            for member, row in enumerate(group.members.tolist())
        }
        self.direct_rows = self.rows[~np.isin(self.rows, list(self._places))]

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"TemplateGroup({len(self)} templates, {len(self.direct_rows)} without a filter)"

    def matched_filter(self, data: TimeSeries | FrequencySeries) -> "GroupSNR":
        """The complex SNR series of the group's templates in ``data``, by row.

        Raises
        ------
        InputError
            If the data are not finite, or not of the PSD's duration and sample rate.
        """
        if isinstance(data, TimeSeries) and data.kind == "real":
            data = make_frequency_series(data)
        check_grid("data", data, self.psd)
        if data.kind != "complex":
            raise InputError("data is a real FrequencySeries. Give the strain, or its transform.")
        return GroupSNR(self, data)

    def taps(self, row: int) -> TimeSeries:
        """The complex taps of a row's filter, with each one's delay as its time."""
        number, member = self.place(row)
        group = self.filters[number]
        epoch = group.first_tap[member] / group.tap_rate
        return TimeSeries(group.member_taps(member), 1 / group.tap_rate, epoch=epoch)

    def expected_error(self, row: int) -> float:
        """The rms error in noise that a row's filter gives each component of its SNR."""
        number, member = self.place(row)
        return float(expected_errors(self.filters[number], self.templates, self.psd)[member])

    def place(self, row: int) -> tuple[int, int]:
        """Which of ``filters`` holds a row, and as which member."""
        if row not in self._places:
            reason = "is filtered directly" if row in self.rows else "is in another group"
            raise InputError(f"Row {row} has no ratio filter here: it {reason}.")
        return self._places[row]


class GroupSNR(Mapping[int, TimeSeries]):
    """The complex SNR series of a group's rows. Each is computed when asked for, and not kept."""

    def __init__(self, group: TemplateGroup, data: FrequencySeries) -> None:
        self._group, self._data = group, data
        self._references = [
            WholeSeries(Members(filters, group.templates), data, group.psd)
            for filters in group.filters
        ]

    def __len__(self) -> int:
        return len(self._group)

    def __iter__(self) -> Iterator[int]:
        return iter(self._group.rows.tolist())

    def __contains__(self, row: object) -> bool:
        return isinstance(row, int | np.integer) and row in self._group.rows

    def __getitem__(self, row: int) -> TimeSeries:
        if row not in self:
            raise KeyError(f"Row {row} is not in this group. Find its group with containing().")
        if row in self._group.direct_rows:
            return self._direct(row)
        number, member = self._group.place(row)
        return self._series(self._references[number].member_snr(member))

    def reference(self, row: int) -> TimeSeries:
        """The complex SNR series of the reference from which a row's own is made."""
        return self._series(self._references[self._group.place(row)[0]].reference_snr.copy())

    def _series(self, snr: np.ndarray) -> TimeSeries:
        snr = snr.astype(self._data.dtype, copy=False)
        return TimeSeries(snr, self._data.delta_t, epoch=self._data.epoch, copy=False)

    def _direct(self, row: int) -> TimeSeries:
        templates, data = self._group.templates, self._data
        template = templates.full_waveform(row).astype(data.dtype)
        psd = self._group.psd.astype(real_same_precision_as(data))
        return matched_filter(template, data, psd, templates.f_lower[row])


class TemplateGroups(Sequence[TemplateGroup]):
    """A bank in groups. A group's filters are read or designed each time it is asked for.

    Attributes
    ----------
    bank
        The PyCBC ``FilterBank``: ``bank.table[row]`` has a row's parameters, and ``bank[row]``
        is its full template.
    rows
        The rows of each group.
    """

    def __init__(self, templates: Templates, psd: FrequencySeries, plan: BankPlan) -> None:
        self.templates, self._psd, self._plan = templates, psd, plan
        self.bank = templates.bank
        self.rows = plan.batches

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"TemplateGroups({len(self.templates)} templates in {len(self)} groups)"

    @overload
    def __getitem__(self, index: int) -> TemplateGroup: ...
    @overload
    def __getitem__(self, index: slice) -> list[TemplateGroup]: ...
    def __getitem__(self, index: int | slice) -> TemplateGroup | list[TemplateGroup]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        filters = self._plan.prepare(index).groups
        return TemplateGroup(self.templates, self._psd, self.rows[index], filters)

    def containing(self, row: int) -> TemplateGroup:
        """The group that holds a row of the bank."""
        for number, rows in enumerate(self.rows):
            if row in rows:
                return self[number]
        raise InputError(f"The bank has no row {row}. Give 0 to {len(self.templates) - 1}.")


def template_groups(
    bank_file: str | Path,
    psd: FrequencySeries,
    low_frequency_cutoff: float | None = None,
    approximant: str | list[str] | None = None,
    options: DesignOptions | None = None,
    **bank_keywords: Any,
) -> TemplateGroups:
    """The groups of a plain bank or of a ratio bank, as a search would form them.

    Parameters
    ----------
    bank_file
        Any bank that PyCBC reads. Filters stored in it are used where they fit.
    psd
        The noise PSD. Its length and ``delta_f`` are those of the data to be filtered.
    low_frequency_cutoff
        Where the templates start, in Hz. By default, each at its ``f_lower`` in the bank.
    approximant
        As for ``pycbc_inspiral``. By default, the bank's own column.
    options
        The design and its accuracy. By default, least squares to an rms SNR error of 1e-4.
    bank_keywords
        Further keywords of PyCBC's ``FilterBank``, such as ``phase_order``.

    Raises
    ------
    InputError
        If the bank cannot be searched, or the PSD does not cover its templates.
    """
    check_sampling("psd", psd, psd)
    sample_rate = 2 * (len(psd) - 1) * psd.delta_f
    if sample_rate < 2 or np.log2(sample_rate) % 1:
        raise InputError(
            f"psd ends at {sample_rate / 2:g} Hz. Give one that ends at the Nyquist frequency of "
            "a sample rate that is a power of two."
        )
    bank = load_bank(
        bank_file,
        len(psd),
        psd.delta_f,
        low_frequency_cutoff=low_frequency_cutoff,
        approximant=[approximant] if isinstance(approximant, str) else approximant,
        **_SEARCH_DEFAULTS | bank_keywords,
    )
    templates = Templates(bank)
    check_psd(psd, psd, templates.f_lower.min(), templates.nyquist)
    # A copy, since sums over a PSD are cached and a notebook may change its own in place.
    psd = FrequencySeries(psd, psd.delta_f, dtype=np.float64)
    plan = BankPlan(templates, bank_file, [psd], options or DesignOptions())
    return TemplateGroups(templates, psd, plan)
