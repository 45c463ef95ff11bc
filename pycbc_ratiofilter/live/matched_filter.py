"""The live filter: each template's peak in a block of strain, with its vetoes."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pycbc.strain import StrainBuffer
from pycbc.types import FrequencySeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq

from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import FilterSettings
from pycbc_ratiofilter.live.bank import LiveTemplate, RatioLiveFilterBank
from pycbc_ratiofilter.live.buffer import Buffer
from pycbc_ratiofilter.live.cap import above_newsnr, take, under_cap
from pycbc_ratiofilter.live.peaks import DirectPeaks, LiveSettings, Peaks
from pycbc_ratiofilter.stock.live_direct import Columns

logger = logging.getLogger(__name__)

_VETO_TYPES = {"chisq": np.float32, "chisq_dof": np.uint32, "sg_chisq": np.float32}


class RatioLiveBatchMatchedFilter:
    """PyCBC's ``LiveBatchMatchedFilter``, by ratio filtering. One serves all detectors.

    Parameters
    ----------
    templates
        ``list(bank)`` for a `RatioLiveFilterBank`, or for a slice or share of one. Full templates,
        such as ``bank[i]``, are filtered directly.
    snr_threshold, chisq_bins, sg_chisq, snr_abort_threshold, newsnr_threshold
        As for PyCBC's class.
    maxelements
        The most samples in one batch of FFTs of templates that are filtered directly.
    max_triggers_in_batch
        Keep only so many of the loudest peaks, before the vetoes.
    tolerance
        Bound on the rms error of each component of the complex SNR in noise, under every PSD.
    miss_probability
        Bound on the chance of skipping a peak at the threshold. With 0, all samples are computed.
    cap_sets : ndarray of int, shape (templates in the file,), optional
        A number for each ``template_id``. The cap then applies to each number's templates apart.

    Attributes
    ----------
    buffers : list of Buffer
        One for each buffer length.
    """

    def __init__(
        self,
        templates: Iterable[LiveTemplate | FrequencySeries],
        snr_threshold: float,
        chisq_bins: int | str,
        sg_chisq: SingleDetSGChisq,
        maxelements: int = 2**27,
        snr_abort_threshold: float | None = None,
        newsnr_threshold: float | None = None,
        max_triggers_in_batch: int | None = None,
        *,
        tolerance: float = DesignOptions.tolerance,
        miss_probability: float = FilterSettings.miss_probability,
        cap_sets: NDArray[np.int64] | None = None,
    ) -> None:
        check_settings(
            snr_threshold, chisq_bins, max_triggers_in_batch, tolerance, miss_probability
        )
        self.snr_abort_threshold, self.newsnr_threshold = snr_abort_threshold, newsnr_threshold
        self.max_triggers_in_batch, self._cap_sets = max_triggers_in_batch, cap_sets
        settings = LiveSettings(
            snr_threshold, str(chisq_bins), sg_chisq, maxelements, tolerance, miss_probability
        )
        listed: dict[tuple[RatioLiveFilterBank, float], list[int]] = defaultdict(list)
        full: dict[float, list[FrequencySeries]] = defaultdict(list)
        for template in sorted(templates, key=lambda each: -each.delta_f):
            if isinstance(template, LiveTemplate):
                listed[template.bank, template.delta_f].append(template.row)
            else:
                full[template.delta_f].append(template)
        if not (listed or full):
            raise InputError("There are no templates to filter. Give list(bank).")
        if full:
            logger.warning(
                "%d templates were given in full, and so are filtered no faster than by PyCBC. "
                "Give list(bank) for a RatioLiveFilterBank.",
                sum(map(len, full.values())),
            )
        self.buffers = [
            Buffer(bank.select(np.array(rows)), delta_f, settings)
            for (bank, delta_f), rows in listed.items()
        ]
        self._direct = [DirectPeaks(same_length, settings) for same_length in full.values()]
        self._ids, self._parameters = _parameters(
            self.buffers, [template for same_length in full.values() for template in same_length]
        )
        logger.info(
            "Filtering %d templates on %d buffers: %d groups, and %d templates directly",
            len(self._ids),
            len(self.buffers) + len(full),
            sum(len(buffer.groups) for buffer in self.buffers),
            sum(
                len(each) for each in (*(buffer.direct for buffer in self.buffers), *full.values())
            ),
        )

    def set_data(self, data: StrainBuffer) -> None:
        """Choose the reader whose newest block `process_all` filters.

        Parameters
        ----------
        data : StrainBuffer
            One detector's.
        """
        self.data = data

    def process_data(self, data_reader: StrainBuffer) -> Columns | Literal[False]:
        """Filter the reader's newest block.

        Parameters
        ----------
        data_reader : StrainBuffer
            One detector's, which has just advanced.

        Returns
        -------
        dict of ndarray, or False
            PyCBC's columns, with one value for each trigger. False if a peak exceeds
            ``snr_abort_threshold``, or if the strain or its PSD is not finite.
        """
        self.set_data(data_reader)
        return self.process_all()

    def process_all(self) -> Columns | Literal[False]:
        """`process_data` for the reader that `set_data` chose."""
        found: list[Peaks] = []
        for buffer in self.buffers:
            if (segment := buffer.segment(self.data)) is None:
                logger.warning("%s's strain or PSD is not finite: no triggers", self.data.detector)
                return False
            if self._aborts(buffer.peaks(self.data, segment), found):
                return False
        if self._aborts((direct.find(self.data) for direct in self._direct), found):
            return False
        peaks = self.combine_results([each.columns for each in found])
        kept = under_cap(peaks, self.max_triggers_in_batch, self._cap_sets)
        triggers = take(peaks | _vetoes(found, np.sort(kept)), kept)
        triggers = above_newsnr(triggers, self.newsnr_threshold)
        return take(self._parameters, self._ids.searchsorted(triggers["template_id"])) | triggers

    def combine_results(self, results: Sequence[Columns]) -> Columns:
        """Join the columns of several results.

        Parameters
        ----------
        results : sequence of dict
            Each as from `process_data`.
        """
        return {name: np.concatenate([each[name] for each in results]) for name in results[0]}

    def _aborts(self, source: Iterable[Peaks], found: list[Peaks]) -> bool:
        """Add the peaks of ``source`` to ``found``, but stop at any that is too loud."""
        limit = self.snr_abort_threshold
        for peaks in source:
            if limit is not None and np.any(peaks.columns["snr"] > limit):
                logger.info("An SNR exceeds %g: giving up this block", limit)
                return True
            found.append(peaks)
        return False


def check_settings(
    snr_threshold: float | None,
    chisq_bins: int | str | None,
    cap: int | None,
    tolerance: float,
    miss_probability: float,
) -> None:
    """Raise `InputError` for what would otherwise fail only once data arrive."""
    if snr_threshold is None or not snr_threshold > 0:
        raise InputError(f"--snr-threshold is {snr_threshold}. Give a number above 0.")
    if str(chisq_bins) in ("None", "0", "1"):
        raise InputError(
            f"--chisq-bins is {chisq_bins}, but every live trigger needs a reduced chi-squared. "
            "Give at least 2."
        )
    if cap is not None and cap < 0:
        raise InputError(f"--max-triggers-in-batch is {cap}. Give a positive number, or none.")
    if not 0 <= miss_probability < 1:
        raise InputError(f"--ratio-miss-probability is {miss_probability}. Give 0 up to 1.")
    DesignOptions(tolerance)


def _vetoes(found: list[Peaks], kept: NDArray[np.int64]) -> Columns:
    """Columns for all the peaks, which are filled in only at the rising positions ``kept``."""
    starts = np.cumsum([0, *(len(peaks.columns["snr"]) for peaks in found)])
    columns: Columns = {name: np.zeros(starts[-1], kind) for name, kind in _VETO_TYPES.items()}
    parts = np.split(kept, kept.searchsorted(starts[1:-1]))
    for peaks, start, own in zip(found, starts[:-1], parts, strict=True):
        if len(own):
            for name, values in peaks.vetoes(own - start).items():
                columns[name][own] = values
    return columns


def _parameters(
    buffers: list[Buffer], full: list[FrequencySeries]
) -> tuple[NDArray[np.uint64], Columns]:
    """Every ``template_id`` in order, and the columns that a trigger copies from its template."""
    tables = [buffer.bank.table for buffer in buffers]
    names = (tables[0] if tables else full[0].params).dtype.names
    # As in PyCBC, Python's strings become an array of text, which HDF5 can store.
    columns = {
        name: np.array(
            [*(value for table in tables for value in table[name]), *(t.params[name] for t in full)]
        )
        for name in names
    }
    offsets = [getattr(template, "time_offset", 0.0) for template in full]
    if (joined := np.concatenate([*(buffer.time_offsets for buffer in buffers), offsets])).any():
        columns["time_offset"] = joined
    ids = np.concatenate([*(buffer.bank.ids() for buffer in buffers), [t.id for t in full]])
    order = np.argsort(ids)
    return ids[order].astype(np.uint64), take(columns, order)
