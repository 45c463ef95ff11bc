"""A job's check of its own triggers, against the full matched filter of a few templates."""

import logging
import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from scipy.special import ndtri, pdtrc

from pycbc_ratiofilter.batch.check import CheckError, plain_snr
from pycbc_ratiofilter.batch.floors import in_segment
from pycbc_ratiofilter.batch.results import BatchResult
from pycbc_ratiofilter.batch.task import time_origin
from pycbc_ratiofilter.design.options import PAPER
from pycbc_ratiofilter.filtering import Floors, Segment
from pycbc_ratiofilter.heap import release_freed_memory
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.search.excess import excess_snr
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.waveforms.loading import generate_template

logger = logging.getLogger(__name__)

# Costs are counted in ratio-filtered pairs, so that the choice never depends on a clock.
_PAIR_COST = TIMES.direct / TIMES.typical_member
_SPATMPLT_COST = TIMES.checked_spatmplt / TIMES.typical_member
_TEMPLATE_COST = TIMES.checked_template / TIMES.typical_member
_SHARE_OF_JOB = 0.01
#: Spent even by the shortest job.
_ALLOWANCE = 400

#: A trigger this far above the threshold must be found. At the default miss probability the scan
#: skips one at the threshold after a fluctuation of 3.7 deviations, and this one after about 5.
_MARGIN, _DEFAULT_MISS_PROBABILITY = 0.5, 1e-4
#: Quieter losses end the job once the miss probability gives their number less than this chance.
_IMPOSSIBLE = 1e-9
#: In Gaussian noise an error may be this many times the expected one.
_ERROR_FACTOR = 10
#: The error is the data through a filter whose norm is the expected error. So anything of optimal
#: SNR ``x``, anywhere in the segment, adds at most ``x`` expected errors (Cauchy-Schwarz). Twice
#: that allows for the part of it that `excess_snr` cannot tell from noise.
_EXCESS_FACTOR = 2
#: Rounding and the normalisation leave this much error under any tolerance.
_ERROR_FLOOR = 2e-5
#: Decides what counts as a tie for filters whose error is not bounded.
_UNBOUNDED_ERROR = 1e-2
#: Bandwidths in Hz of the tiles that rank segments: for lines, slow bursts and glitches.
_RANKING_TILES = (0, 2, 64)
_MOST_PEAKS = 100


@dataclass
class CheckSummary:
    """What has been checked so far."""

    templates: int = 0
    pairs: int = 0
    triggers: int = 0
    #: The checks' cost less their share of the filtering, in ratio-filtered pairs.
    balance: float = 0.0
    #: The largest difference in complex SNR at any trigger.
    largest_error: float = 0.0
    #: Pairs that lacked a trigger too near the threshold to end the job.
    losses: int = 0


class SelfCheck:
    """Checks batches as they come. What it picks follows from their order and results alone."""

    def __init__(self, job: Job) -> None:
        self._job = job
        #: Only a job that asks for the paper's design gets filters whose error has no bound.
        self._bounded = job.design.method != PAPER
        self.summary = CheckSummary()
        probability = max(job.options.ratio_miss_probability, _DEFAULT_MISS_PROBABILITY)
        # Each deviation that the user gives up takes at most 1 in SNR to win back, if the scan
        # sees half of the power.
        self._margin = _MARGIN + float(ndtri(probability) - ndtri(_DEFAULT_MISS_PROBABILITY))

    def inspect(
        self, rows: NDArray[np.int64], result: BatchResult, floors: Floors | None = None
    ) -> None:
        """Check as much of a batch as is due, raising `CheckError` if it is wrong."""
        ratio_filters = result.stored_filters + result.designed_filters
        if not ratio_filters:
            return
        summary = self.summary
        # The rejector may leave a template as little as one segment.
        segments = 1 if self._job.rejector.enabled else len(self._job.segments)
        summary.balance -= _SHARE_OF_JOB * ratio_filters * segments
        while summary.balance < _ALLOWANCE:
            row, numbers = self._choose(rows, result)
            if not len(numbers):
                return
            self.check_template(row, numbers, result.events, floors)

    @cached_property
    def _excess(self) -> NDArray[np.float64]:
        """For each segment, the SNR of what stands out of its noise."""
        job = self._job
        widths = [max(round(hertz / job.delta_f), 1) for hertz in _RANKING_TILES]
        spectra = (job.whitened_spectrum(segment)[job.band] for segment in job.segments)
        # Whole numbers, so that the rounding of another run's FFTs seldom changes a choice.
        return np.rint([excess_snr(white, widths) for white in spectra])

    def _choose(self, rows: NDArray[np.int64], result: BatchResult) -> tuple[int, NDArray]:
        """By turns the template of the loudest trigger and one chosen blind, with its segments.

        A loss is likeliest where the guard was busiest, where the data have most excess power,
        and beside the loudest trigger. The job's first template is checked in the worst segment
        by each measure. Later ones take the measures in turn, and draw a segment in proportion.
        All get one more segment at random.
        """
        segments, events, turn = self._job.segments, result.events, self.summary.templates
        random = np.random.default_rng([turn, int(rows[0])])
        row = int(random.choice(rows))
        slow, beside_loudest = np.zeros((2, len(segments)))
        slow[list(result.slow_samples)] = list(result.slow_samples.values())
        if len(events):
            loudest = events[np.argmax(np.abs(events["snr"]))]
            starts = [segment.cumulative_index for segment in segments]
            beside_loudest[np.searchsorted(starts, loudest["time_index"], side="right") - 1] = 1
            if turn % 2 == 0:
                row = int(loudest["template_id"])
        wanted = self._job.pairs_to_filter(np.array([row]))[0]
        measures = [m for m in np.array([slow, self._excess, beside_loudest]) * wanted if m.any()]
        suspects = {int(np.argmax(measure)) for measure in measures}
        if turn and measures:
            measure = measures[turn // 2 % len(measures)]
            suspects = {int(random.choice(len(segments), p=measure / measure.sum()))}
        others = [n for n in random.permutation(np.flatnonzero(wanted)) if n not in suspects]
        return row, np.array([*sorted(suspects), *others[: 1 if suspects else 2]], dtype=np.int64)

    def check_template(
        self, row: int, numbers: NDArray, events: NDArray[np.void], floors: Floors | None = None
    ) -> None:
        """Compare the bank's ``row`` among ``events`` with its SNR in the numbered segments."""
        if not self.summary.templates:
            release_freed_memory()  # PyCBC builds large tables for its first template
        template = generate_template(self._job.bank, row)
        events = events[events["template_id"] == row]
        error = self._job.design.tolerance if self._bounded else _UNBOUNDED_ERROR
        expected = math.hypot(error, self._job.templates.scatter(np.array([row]))[0], _ERROR_FLOOR)
        for number in numbers:
            segment = self._job.engine_segments[number]
            # A peak that ties with a sample under its floor may have gone with that one.
            own = floors and in_segment(floors.narrowed(self._job.cluster_window), segment)
            self._check_pair(row, template, segment, events, expected, own)
            if not self.summary.templates:
                release_freed_memory()
        cost = _SPATMPLT_COST if template.approximant == SPA else _TEMPLATE_COST
        self.summary.balance += cost + _PAIR_COST * len(numbers)
        self.summary.templates += 1
        self.summary.pairs += len(numbers)

    def _check_pair(
        self,
        row: int,
        template: FrequencySeries,
        segment: Segment,
        events: NDArray[np.void],
        expected: float,
        floors: Floors | None,
    ) -> None:
        job = self._job
        span = segment.analyze
        samples = events["time_index"] - time_origin(segment)
        inside = (span.start <= samples) & (samples < span.stop)
        samples, found = samples[inside], events["snr"][inside]
        series = plain_snr(template, segment, job.band)
        size = np.abs(series)

        @cache
        def allowed() -> float:
            return expected * _error_factor(job, segment.series, size)

        def when(sample: int) -> str:
            return f"at GPS time {float(segment.series.epoch) + sample / job.sample_rate:.4f}"

        def fail(sample: int, fault: str) -> CheckError:
            return CheckError(job.templates, row, f"{when(sample)}, {fault}")

        errors = np.nan_to_num(np.abs(found - series[samples]), nan=np.inf)
        summary, largest = self.summary, float(errors.max(initial=0))
        summary.triggers += len(errors)
        summary.largest_error = max(summary.largest_error, largest)
        if self._bounded and largest > _ERROR_FACTOR * expected and largest > allowed():
            fault = f"its SNR is off by {largest:.2g}, over the {allowed():.2g} allowed"
            raise fail(samples[np.argmax(errors)], fault)
        for peak in self._unreported_peaks(size, span, samples, floors):
            least = max(job.options.snr_threshold, float(floors.at(peak)) if floors else 0)
            height = size[peak] - least - allowed()
            # Without a bound on the error, a quiet loss proves nothing.
            if height <= (0 if self._bounded else self._margin):
                continue
            if not _survives_clustering(size, span, peak, job.cluster_window, allowed()):
                continue
            summary.losses += 1  # once for a pair, since one fluctuation can hide many samples
            fault = f"a trigger of SNR {size[peak]:.2f} is missing"
            if height > self._margin:
                raise fail(peak, fault)
            mean = job.options.ratio_miss_probability * (summary.triggers + summary.losses)
            if pdtrc(summary.losses - 1, mean) < _IMPOSSIBLE:
                count = f"{summary.losses} lost beside {summary.triggers} found"
                raise fail(peak, f"{fault}, and {count} is beyond --ratio-miss-probability")
            logger.warning(
                "The self-check found that %s %s. --ratio-miss-probability allows a rare loss "
                "so near the threshold. Lower it to lose fewer.",
                fault,
                when(peak),
            )
            return

    def _unreported_peaks(
        self, size: NDArray, span: slice, reported: NDArray, floors: Floors | None
    ) -> list[int]:
        """The loudest samples above threshold that lead their neighbours and lack a trigger."""
        window = self._job.cluster_window
        loud = span.start + np.flatnonzero(size[span] > self._job.options.snr_threshold)
        if floors:
            loud = loud[size[loud] > floors.at(loud)]
        reported = np.sort(reported)
        nearest = np.searchsorted(reported, loud - window)
        loud = loud[nearest == np.searchsorted(reported, loud + window, side="right")]
        loud = loud[np.argsort(-size[loud])]
        leaders = np.sort(np.unique(loud // max(window, 1), return_index=True)[1])
        return [
            peak
            for peak in loud[leaders[:_MOST_PEAKS]].tolist()
            if _survives_clustering(size, span, peak, window, 0.0)
        ]


def _survives_clustering(size: NDArray, span: slice, peak: int, window: int, error: float) -> bool:
    """Whether either clustering keeps a sample within ``window`` of ``peak``, however ties fall."""
    start = max(span.start, peak - 3 * window)
    near = size[start : min(span.stop, peak + 3 * window + 1)]
    rivals = start + np.flatnonzero(near >= size[peak] - error)
    return bool(near.max() <= size[peak] and np.abs(rivals - peak).max() <= window)


def _error_factor(job: Job, segment: FrequencySeries, size: NDArray) -> float:
    """How many expected errors a right SNR may be off by, anywhere in the segment.

    ``size`` is the template's SNR at each sample. It shows signals, which no tiling gathers.
    """
    white = job.whitened_spectrum(segment)[job.band]
    widths = [4**power for power in range(int(math.log(len(white), 4)) + 1)]
    loudest = max(excess_snr(white, widths), float(size.max()))
    return math.hypot(_ERROR_FACTOR, _EXCESS_FACTOR * loudest)
