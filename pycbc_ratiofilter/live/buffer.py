"""The templates of one buffer length: their filters, and what a new PSD does to them."""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
from pycbc.strain import StrainBuffer
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank.stored import StoredFilters
from pycbc_ratiofilter.design.accuracy import expected_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.methods import design_filters
from pycbc_ratiofilter.design.options import SMALLEST_TOLERANCE, DesignOptions
from pycbc_ratiofilter.design.weighting import DESIGN_DELTA_F, design_noise
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import Grid, Noise, Segment, Templates
from pycbc_ratiofilter.live.bank import RatioLiveFilterBank
from pycbc_ratiofilter.live.groups import form_groups
from pycbc_ratiofilter.live.peaks import DirectPeaks, GroupPeaks, LiveSettings, Peaks
from pycbc_ratiofilter.stock import live_bank
from pycbc_ratiofilter.stock.chisq_bins import bin_count
from pycbc_ratiofilter.vetoes import SharedVetoes, SineGaussianSettings, VetoSettings
from pycbc_ratiofilter.waveforms.loading import generate_template
from pycbc_ratiofilter.waveforms.templates import Rows

logger = logging.getLogger(__name__)

#: Filters are designed for this share of the tolerance. That covers a detector with four times
#: the weight of the design's noise at any frequency.
_DESIGN_SHARE = 0.5


def generic_noise(f_lower: float, sample_rate: int) -> Noise:
    """Noise in which each octave from ``f_lower`` Hz adds as much to an inspiral's SNR squared.

    Filters are designed before any PSD is known, and no detector is far better than this anywhere.
    """
    frequencies = np.arange(round(sample_rate / 2 / DESIGN_DELTA_F) + 1) * DESIGN_DELTA_F
    psd = np.maximum(frequencies, DESIGN_DELTA_F) ** (-4 / 3) * (frequencies > f_lower - 1)
    return Noise(FrequencySeries(psd, delta_f=DESIGN_DELTA_F))


class Buffer:
    """Filters ``bank``, all of whose templates have the frequency spacing ``delta_f`` in Hz.

    It fills in the bank's ``template_duration``.

    Attributes
    ----------
    time_offsets : ndarray, shape (templates,)
        Of early-warning templates, in seconds, and 0 for others.
    direct : list of FrequencySeries
        The only full templates that are kept.
    """

    def __init__(self, bank: RatioLiveFilterBank, delta_f: float, settings: LiveSettings) -> None:
        self.bank, self._settings, self._ids = bank, settings, bank.ids()
        self._grid = Grid(round(bank.sample_rate / delta_f), delta_f)
        self._designed = Templates(live_bank.BufferBank(bank, delta_f))
        # Stored filters are matched by the nominal bands, and applied between PyCBC's own bins.
        self._filtered = Templates(live_bank.BufferBank(bank, delta_f))
        self._filtered.f_lower[:], self._filtered.f_end[:] = live_bank.bands(bank, delta_f).T
        self._check_chisq_bins()
        self._shared = self._shared_vetoes()
        self._design_noise = generic_noise(self._designed.f_lower.min(), bank.sample_rate)
        #: Each detector's latest.
        self._noises: dict[str, Noise] = {}
        self.time_offsets = np.zeros(len(bank))
        self._at_nyquist = np.zeros(len(bank), dtype=np.complex64)
        self.direct: list[FrequencySeries] = []
        self._direct_peaks: DirectPeaks | None = None

        with closing(StoredFilters(self._designed, bank.filename, DesignOptions())) as stored:
            stored.warn()
            lengths = np.full(len(bank), self._grid.length)
            groups = [
                stored.read(group.rows) if group.stored else self._design(group.rows)
                for group in form_groups(self._designed, lengths, stored)
                if len(group.rows) > 1
            ]
        self.groups = [self._group_peaks(group) for group in groups if group]
        durations = bank.table["template_duration"]
        for row in self._grouped_rows().tolist():
            sketch = live_bank.sketch(bank, row, delta_f)
            durations[row], self.time_offsets[row], self._at_nyquist[row] = sketch
        self._filter_directly(np.setdiff1d(np.arange(len(bank)), self._grouped_rows()))

    def segment(self, reader: StrainBuffer) -> Segment | None:
        """The reader's newest block, or None if its data are not finite."""
        seconds = round(1 / self._grid.delta_f)
        needed = seconds + 2 * reader.reduced_pad / reader.sample_rate
        if reader.sample_rate != self.bank.sample_rate or needed > reader.strain.duration:
            raise InputError(
                f"Templates need {needed:g} s of strain at {self.bank.sample_rate} Hz, but its "
                f"buffer has {reader.strain.duration:g} s at {reader.sample_rate} Hz. Use one "
                "sample rate, and raise --max-length."
            )
        series = reader.overwhitened_data(live_bank.reader_delta_f(self._grid.delta_f))
        if not np.isfinite(series.numpy().view(np.float32)).all():
            return None
        noise = self._noises.get(reader.detector)
        if noise is None or noise.psd is not series.psd:
            noise = self._noises[reader.detector] = Noise(series.psd)
            self._hold_tolerance(noise, reader.detector)
        end = int(self._grid.length - reader.trim_padding)
        return Segment(series, noise, slice(int(end - reader.blocksize * reader.sample_rate), end))

    def peaks(self, reader: StrainBuffer, segment: Segment) -> Iterator[Peaks]:
        """Group by group, so that a block can be given up early."""
        for group in self.groups:
            yield group.find(reader, segment)
        if self._direct_peaks:
            yield self._direct_peaks.find(reader)

    def _hold_tolerance(self, noise: Noise, detector: str) -> None:
        """Design anew any group whose error under ``noise`` may exceed the tolerance."""

        def errors(group: RatioGroup) -> np.ndarray:
            return expected_errors(group, self._designed, noise)

        tolerance, before = self._settings.tolerance, self._grouped_rows()
        fits = [errors(each.group).max() <= tolerance for each in self.groups]
        if all(fits):
            return
        unfit = [each.group for each, fit in zip(self.groups, fits, strict=True) if not fit]
        logger.warning(
            "The filters of %d templates may miss --ratio-tolerance %g under %s's new PSD. "
            "Designing them afresh, which delays this block.",
            sum(map(len, unfit)),
            tolerance,
            detector,
        )
        # Every noise so far stays covered, so two detectors cannot undo each other's designs.
        self._design_noise = design_noise([self._design_noise, *self._noises.values()])
        self.groups = [each for each, fit in zip(self.groups, fits, strict=True) if fit]
        for group in filter(None, (self._design(old.members) for old in unfit)):
            if len(chosen := np.flatnonzero(errors(group) <= tolerance)):
                self.groups.append(self._group_peaks(group.select(chosen)))
        self._filter_directly(np.setdiff1d(before, self._grouped_rows()))
        # The other detectors' PSDs are checked against the new filters at their next block.
        self._noises = {detector: noise}

    def _design(self, rows: Rows) -> RatioGroup | None:
        tolerance = max(_DESIGN_SHARE * self._settings.tolerance, SMALLEST_TOLERANCE)
        return design_filters(self._designed, rows, self._design_noise, DesignOptions(tolerance))

    def _group_peaks(self, group: RatioGroup) -> GroupPeaks:
        shared, settings = self._shared, self._settings
        return GroupPeaks(
            group, self._filtered, self._grid, settings, shared, self._ids, self._at_nyquist
        )

    def _grouped_rows(self) -> Rows:
        return np.concatenate([self._ids[:0], *(each.group.members for each in self.groups)])

    def _filter_directly(self, rows: Rows) -> None:
        for row in rows.tolist():
            self.direct.append(generate_template(self.bank, row))
            self.time_offsets[row] = getattr(self.direct[-1], "time_offset", 0)
        if len(rows):
            self._direct_peaks = DirectPeaks(self.direct, self._settings)

    def _check_chisq_bins(self) -> None:
        """Now, and not at the first trigger."""
        expression = self._settings.chisq_bins
        try:
            bin_count(expression, self._filtered.describe, 0)
        except InputError:
            raise
        except Exception as error:  # it is a Python expression
            raise InputError(
                f"--chisq-bins {expression} cannot be evaluated ({error}). Give a number, or an "
                "expression in params.mass1 and the like."
            ) from error

    def _shared_vetoes(self) -> SharedVetoes:
        bank = live_bank.BufferBank(self.bank, self._grid.delta_f)
        settings, sg_chisq = VetoSettings(self._settings.chisq_bins), self._settings.sg_chisq
        if sg_chisq.do:
            # PyCBC's object has turned its regions into tiles for each hash, so turn them back.
            tiles = [sg_chisq.params.get(each, "") for each in bank.table["template_hash"]]
            kinds, numbers = np.unique(tiles, return_inverse=True)
            bank.table = bank.table.add_fields(numbers, "tile_set")
            regions = tuple(f"tile_set=={n}:{kind}" for n, kind in enumerate(kinds) if kind)
            tests = SineGaussianSettings(sg_chisq.snr_threshold, regions)
            settings = replace(settings, sine_gaussian=tests)
        return SharedVetoes(settings, bank)
