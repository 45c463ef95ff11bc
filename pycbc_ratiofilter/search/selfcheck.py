"""A job's check of its own triggers, against the full matched filter of a few templates."""

import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank.reader import RatioBank, holds_filters
from pycbc_ratiofilter.design.options import PAPER
from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.results import BatchResult
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.waveforms.loading import generate_template

# Costs are counted in ratio-filtered pairs, so that the choice never depends on a clock.
_PAIR_COST = 100
_SPATMPLT_COST = 50
_TEMPLATE_COST = 1000
_SHARE_OF_JOB = 0.01
#: Spent even by the shortest job.
_ALLOWANCE = 400

_SEGMENTS_PER_TEMPLATE = 2
#: A trigger this far above the threshold must be found.
_MARGIN = 1.0
#: An error may be this many times the expected one.
_ERROR_FACTOR = 10
#: Errors grow in proportion to any SNR above this, which noise alone reaches.
_NOISE_SNR = 5.0
#: Rounding and the normalisation leave this much error under any tolerance.
_ERROR_FLOOR = 2e-5
#: Decides what counts as a tie for filters whose error is not bounded.
_UNBOUNDED_ERROR = 1e-2
_NEARBY_SECONDS = 16
_MOST_PEAKS = 100


class SelfCheckError(RatioFilterError):
    """The job's triggers are not those of the full matched filter."""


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


def _promises_tolerance(job: Job) -> bool:
    """False for the paper's design, whether it was asked for or is stored in the bank."""
    design, path = job.design.design, job.options.bank_file
    if design is None and holds_filters(path):
        with closing(RatioBank(path)) as stored:
            design = stored.header.design.method
    return design != PAPER


class SelfCheck:
    """Checks batches as they come. What it picks follows from their order and results alone."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._bounded = _promises_tolerance(job)
        self.summary = CheckSummary()

    def inspect(self, rows: NDArray[np.int64], result: BatchResult) -> None:
        """Check as much of a batch as is due, raising `SelfCheckError` if it is wrong."""
        ratio_filters = result.stored_filters + result.designed_filters
        if not ratio_filters:
            return
        summary = self.summary
        # The rejector may leave a template as little as one segment.
        segments = 1 if self._job.rejector.enabled else len(self._job.segments)
        summary.balance -= _SHARE_OF_JOB * ratio_filters * segments
        while summary.balance < _ALLOWANCE:
            row, numbers = self._choose(rows, result.events)
            if not len(numbers):
                return
            self.check_template(row, numbers, result.events)

    def _choose(self, rows: NDArray[np.int64], events: NDArray[np.void]) -> tuple[int, NDArray]:
        """By turns the template of the loudest trigger, and one chosen blind.

        Both get that trigger's segment, where a trigger is likeliest to be missed, and another.
        """
        segments = self._job.segments
        random = np.random.default_rng([self.summary.templates, int(rows[0])])
        row, numbers = int(random.choice(rows)), random.permutation(len(segments))
        if len(events):
            loudest = events[np.argmax(np.abs(events["snr"]))]
            starts = [segment.cumulative_index for segment in segments]
            busiest = np.searchsorted(starts, loudest["time_index"], side="right") - 1
            numbers = numbers[np.argsort(numbers != busiest, kind="stable")]
            if self.summary.templates % 2 == 0:
                row = int(loudest["template_id"])
        wanted = self._job.pairs_to_filter(np.array([row]))[0]
        return row, numbers[wanted[numbers]][:_SEGMENTS_PER_TEMPLATE]

    def check_template(self, row: int, numbers: NDArray, events: NDArray[np.void]) -> None:
        """Hold the bank's ``row`` among ``events`` against its SNR in the numbered segments."""
        template = generate_template(self._job.bank, row)
        events = events[events["template_id"] == row]
        error = self._job.design.tolerance if self._bounded else _UNBOUNDED_ERROR
        expected = math.hypot(error, self._job.templates.scatter(np.array([row]))[0], _ERROR_FLOOR)
        for number in numbers:
            self._check_pair(template, self._job.segments[number], events, expected)
        cost = _SPATMPLT_COST if template.approximant == SPA else _TEMPLATE_COST
        self.summary.balance += cost + _PAIR_COST * len(numbers)
        self.summary.templates += 1
        self.summary.pairs += len(numbers)

    def _check_pair(
        self,
        template: FrequencySeries,
        segment: FrequencySeries,
        events: NDArray[np.void],
        expected: float,
    ) -> None:
        job = self._job
        span = segment.analyze
        samples = events["time_index"] - segment.cumulative_index + span.start
        inside = (span.start <= samples) & (samples < span.stop)
        samples, found = samples[inside], events["snr"][inside]
        series = self._snr_series(template, segment)
        size = np.abs(series)

        def allowed(sample: int) -> float:
            loudness = _loudness(job, template, segment, size, sample)
            return _ERROR_FACTOR * expected * max(1.0, loudness / _NOISE_SNR)

        def fail(sample: int, fault: str) -> SelfCheckError:
            return SelfCheckError(
                f"The self-check failed for the template of masses {template.params.mass1:g} and "
                f"{template.params.mass2:g} at GPS time "
                f"{float(segment.epoch) + sample / job.sample_rate:.4f}: {fault}. No triggers were "
                "written. Search this bank with pycbc_inspiral, and please report the fault."
            )

        errors = np.nan_to_num(np.abs(found - series[samples]), nan=np.inf)
        self.summary.triggers += len(errors)
        self.summary.largest_error = float(errors.max(initial=self.summary.largest_error))
        if self._bounded:
            suspects = np.flatnonzero(errors > _ERROR_FACTOR * expected)
            # Those furthest off for their own SNR are the least likely to be excused.
            suspects = suspects[np.argsort(-errors[suspects] / size[samples[suspects]])]
            for index in suspects[:3]:
                if errors[index] > (limit := allowed(samples[index])):
                    fault = f"its SNR is off by {errors[index]:.2g}, over the {limit:.2g} allowed"
                    raise fail(samples[index], fault)
        for peak in self._unreported_peaks(size, span, samples):
            slack = allowed(peak)
            clears = size[peak] - job.options.snr_threshold > slack
            if clears and _survives_clustering(size, span, peak, job.cluster_window, slack):
                raise fail(peak, f"a trigger of SNR {size[peak]:.2f} is missing")

    def _snr_series(self, template: FrequencySeries, segment: FrequencySeries) -> NDArray:
        """The full matched filter, by an FFT that needs no planning and nothing of the engine."""
        band = self._job.band
        product = np.zeros(self._job.segment_samples, dtype=np.complex64)
        product[band] = template.numpy()[band].conj() * segment.numpy()[band]
        series = fft.c2c(product, forward=False, out=product)
        series *= 4 * self._job.delta_f / math.sqrt(template.sigmasq(segment.psd))
        return series

    def _unreported_peaks(self, size: NDArray, span: slice, reported: NDArray) -> list[int]:
        """The loudest samples over the margin that lead their neighbourhood and lack a trigger."""
        window = self._job.cluster_window
        loud = span.start + np.flatnonzero(size[span] > self._job.options.snr_threshold + _MARGIN)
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


def _survives_clustering(size: NDArray, span: slice, peak: int, window: int, slack: float) -> bool:
    """Whether either clustering keeps a sample within ``window`` of ``peak``, however ties fall."""
    start = max(span.start, peak - 3 * window)
    near = size[start : min(span.stop, peak + 3 * window + 1)]
    rivals = start + np.flatnonzero(near >= size[peak] - slack)
    return bool(near.max() <= size[peak] and np.abs(rivals - peak).max() <= window)


def _loudness(
    job: Job, template: FrequencySeries, segment: FrequencySeries, size: NDArray, sample: int
) -> float:
    """The SNR of whatever is loudest near ``sample``, whether or not it resembles the template."""
    count = job.segment_samples
    reach = _NEARBY_SECONDS * job.sample_rate
    matched = size.take(np.arange(sample - reach, sample + reach), mode="wrap").max()
    # Scaled so that noise has unit variance, and a burst's squares add up to its SNR squared.
    white = np.fft.irfft(job.whitened_spectrum(segment), count) * math.sqrt(count / 2)
    duration = (template.chirp_length or count) * job.sample_rate
    before = int(min(duration + reach, count - reach))
    overlapped = white.take(np.arange(sample - before, sample + reach), mode="wrap")
    return float(max(matched, np.linalg.norm(overlapped[np.abs(overlapped) > _NOISE_SNR])))
