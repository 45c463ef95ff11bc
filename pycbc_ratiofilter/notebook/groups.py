"""A bank's groups, and the whole SNR series of their members."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import overload

import numpy as np
from pycbc.filter import make_frequency_series, matched_filter, sigmasq
from pycbc.types import FrequencySeries, TimeSeries, real_same_precision_as

from pycbc_ratiofilter.batch.check import check_group
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import (
    BankFilters,
    FilterSettings,
    GroupFilter,
    Noise,
    Workspace,
    worth_filtering,
)
from pycbc_ratiofilter.notebook.checks import check_grid
from pycbc_ratiofilter.planning.costs import exact_sample_time
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.waveforms.templates import Rows, Templates


class TemplateGroup:
    """Neighbouring templates of a bank, with the ratio filters of those that have one.

    Parameters
    ----------
    templates, noise, settings, filters
        As the engine has them. `TemplateGroups` makes these objects.

    Attributes
    ----------
    rows
        The templates' rows in the bank.
    direct_rows
        Those without a filter, which take PyCBC's matched filter.
    """

    def __init__(
        self,
        templates: Templates,
        noise: Noise,
        settings: FilterSettings,
        rows: Rows,
        filters: Sequence[RatioGroup],
    ) -> None:
        self.templates, self.noise, self.psd, self.filters = templates, noise, noise.psd, filters
        self.engines = [GroupFilter(group, templates, noise.grid, settings) for group in filters]
        self.rows, self._band = np.sort(rows), settings.band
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

        Parameters
        ----------
        data : TimeSeries or FrequencySeries
            The strain, of the PSD's duration and sample rate, and not whitened.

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
        """The complex taps of a row's filter, with each one's delay as its time.

        Parameters
        ----------
        row : int
            A row of the bank, among the group's.
        """
        number, member = self._place(row)
        group = self.filters[number]
        epoch = group.first_tap[member] / group.tap_rate
        return TimeSeries(group.member_taps(member), 1 / group.tap_rate, epoch=epoch)

    def expected_error(self, row: int) -> float:
        """A bound on the rms error in noise that a row's filter gives each component of its SNR.

        Parameters
        ----------
        row : int
            A row of the bank, among the group's.
        """
        number, member = self._place(row)
        return float(self.engines[number].expected_errors(self.noise)[member])

    def sigmasq(self, row: int) -> float:
        """The squared norm of ``bank[row]`` under the PSD, as ``pycbc.filter.sigmasq`` gives it.

        Parameters
        ----------
        row : int
            A row of the bank, among the group's.
        """
        if row in self.direct_rows:
            template = self.templates.full_waveform(row).astype(np.complex128)
            return float(sigmasq(template, self.psd, *self._cutoffs(row)))
        number, member = self._place(row)
        return float(self.engines[number].norms(self.noise).band_sigmasq[member])

    def _cutoffs(self, row: int) -> tuple[float, float | None]:
        """The frequencies in Hz between which a row is filtered. None stands for Nyquist."""
        return self.templates.f_lower[row], self._band and (self._band[1] + 0.5) * self.psd.delta_f

    def _place(self, row: int) -> tuple[int, int]:
        """Which of ``filters`` holds a row, and as which member."""
        if row not in self._places:
            reason = "is filtered directly" if row in self.rows else "is in another group"
            raise InputError(f"Row {row} has no ratio filter here: it {reason}.")
        return self._places[row]


class _Reference:
    """A reference's SNR series in some data, and what normalises each member's from it."""

    def __init__(self, engine: GroupFilter, data: FrequencySeries, noise: Noise) -> None:
        band = engine.members.band
        own_sigmasq = noise.between(*band)
        self.scales = np.sqrt(own_sigmasq / engine.norms(noise).band_sigmasq).astype(np.float32)
        # Normalised before it is rounded, so that strain in any unit fits single precision.
        norm, bins = 4 * noise.delta_f / np.sqrt(own_sigmasq), slice(*band)
        overwhitened = np.zeros(len(data), dtype=np.complex64)
        overwhitened[bins] = data.numpy()[bins] * (norm / noise.psd.numpy()[bins])
        self.series = engine.series(overwhitened, Workspace())
        check_group(engine, self.series, overwhitened, noise)


class GroupSNR(Mapping[int, TimeSeries]):
    """The complex SNR series of a group's rows. Each is computed when asked for, and not kept.

    Parameters
    ----------
    group, data
        A `TemplateGroup`, and the strain's transform. `TemplateGroup.matched_filter` gives both.
    """

    def __init__(self, group: TemplateGroup, data: FrequencySeries) -> None:
        self._group, self._data = group, data
        self._references = [_Reference(engine, data, group.noise) for engine in group.engines]

    def __len__(self) -> int:
        return len(self._group)

    def __iter__(self) -> Iterator[int]:
        return iter(self._group.rows.tolist())

    def __contains__(self, row: object) -> bool:
        return isinstance(row, int | np.integer) and row in self._group.rows

    def __getitem__(self, row: int) -> TimeSeries:
        if self._is_direct(row):
            return self._direct(row)
        number, member = self._group._place(row)
        reference = self._references[number]
        return self._series(reference.series.whole(member) * reference.scales[member])

    def window(self, row: int, start: float, end: float) -> TimeSeries:
        """A row's complex SNR between two times, at a cost that goes with their distance.

        Parameters
        ----------
        row : int
            A row of the bank, among the group's.
        start, end : float
            In seconds on the data's own clock. The result is ``self[row].time_slice(start, end)``.

        Raises
        ------
        InputError
            If the times are not in order, or not within the data.
        """
        data = self._data
        rate, length = round(1 / data.delta_t), 2 * (len(data) - 1)
        first, stop = (float(time - data.epoch) * rate for time in (start, end))
        if not 0 <= first < stop <= length or int(first) == int(stop):
            raise InputError(
                f"The window from {start} to {end} s holds no samples of the data. Give rising "
                f"times between {data.epoch} and {data.epoch + length / rate}."
            )
        indices = np.arange(int(first), int(stop))
        if self._is_direct(row) or (
            exact_sample_time(len(self._group.taps(row))) * len(indices)
            > TIMES.convolved_sample * length
        ):
            return self[row][indices[0] : indices[-1] + 1]
        number, member = self._group._place(row)
        reference = self._references[number]
        values = reference.series.at(np.full(len(indices), member), indices)
        return self._series(values * reference.scales[member], int(first) / rate)

    def reference(self, row: int) -> TimeSeries:
        """The complex SNR series of the reference from which a row's own is made.

        Parameters
        ----------
        row : int
            A row of the bank, among the group's.
        """
        series = self._references[self._group._place(row)[0]].series
        return self._series(series.reference.interleaved.copy())

    def _is_direct(self, row: int) -> bool:
        if row not in self:
            raise KeyError(f"Row {row} is not in this group. Find its group with containing().")
        return row in self._group.direct_rows

    def _series(self, snr: np.ndarray, offset: float = 0) -> TimeSeries:
        snr = snr.astype(self._data.dtype, copy=False)
        return TimeSeries(snr, self._data.delta_t, epoch=self._data.epoch + offset, copy=False)

    def _direct(self, row: int) -> TimeSeries:
        templates, data = self._group.templates, self._data
        template = templates.full_waveform(row).astype(data.dtype)
        psd = self._group.psd.astype(real_same_precision_as(data))
        return matched_filter(template, data, psd, *self._group._cutoffs(row))


class TemplateGroups(Sequence[TemplateGroup]):
    """A bank in groups. A group's filters are read or designed each time it is asked for.

    Parameters
    ----------
    templates, noise, settings, filters
        As the engine has them. `template_groups` makes these objects.

    Attributes
    ----------
    bank
        The PyCBC ``FilterBank``: ``bank.table[row]`` has a row's parameters, and ``bank[row]``
        is its full template.
    rows
        The rows of each group.
    """

    def __init__(
        self, templates: Templates, noise: Noise, settings: FilterSettings, filters: BankFilters
    ) -> None:
        self.templates, self._noise = templates, noise
        self._settings, self._filters = settings, filters
        self.bank = templates.bank
        self.rows = filters.batches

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
        templates, noise, settings = self.templates, self._noise, self._settings
        worthwhile = partial(worth_filtering, templates=templates, noise=noise, settings=settings)
        filters = self._filters.load(index, [noise], worthwhile).groups
        return TemplateGroup(templates, noise, settings, self.rows[index], filters)

    def containing(self, row: int) -> TemplateGroup:
        """The group that holds a row of the bank.

        Parameters
        ----------
        row : int
            A row of the bank.
        """
        for number, rows in enumerate(self.rows):
            if row in rows:
                return self[number]
        raise InputError(f"The bank has no row {row}. Give 0 to {len(self.templates) - 1}.")
