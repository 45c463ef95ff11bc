"""Searching with PyCBC's own templates, one at a time: everywhere, or at nominated samples."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pycbc.filter import MatchedFilterControl, correlate
from pycbc.types import FrequencySeries, TimeSeries

from pycbc_ratiofilter import kernels
from pycbc_ratiofilter.batch.check import check_norm
from pycbc_ratiofilter.batch.results import EVENT_DTYPE
from pycbc_ratiofilter.batch.task import Task
from pycbc_ratiofilter.kernels.records import Candidates, Indices
from pycbc_ratiofilter.kernels.transforms import band_sums
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.stock.full_templates import squared_norm
from pycbc_ratiofilter.vetoes.direct import DirectVetoes
from pycbc_ratiofilter.waveforms.loading import generate_template

#: With more candidates than this in a segment, an FFT gives them all sooner.
MOST_SAMPLES = (TIMES.direct - TIMES.finish) / TIMES.finish_sample


class DirectFilter:
    """The triggers of ``pycbc_inspiral``, at its cost. Nothing is set up until it is used."""

    def __init__(self, task: Task) -> None:
        self._task, self._segments = task, [segment.series for segment in task.segments]

    @cached_property
    def _control(self) -> MatchedFilterControl:
        task, settings = self._task, self._task.settings
        return MatchedFilterControl(
            task.vetoes.settings.low_frequency_cutoff,
            None,
            settings.snr_threshold,
            task.grid.length,
            task.grid.delta_f,
            np.complex64,
            self._segments,
            task.templates.bank.out,
            settings.clustering is not None,
            cluster_function=settings.clustering or "symmetric",
        )

    @cached_property
    def _vetoes(self) -> DirectVetoes:
        return DirectVetoes(self._task.vetoes, self._task.settings.exact_sums)

    def filter(self, rows: ArrayLike, segments: Sequence[int] | None = None) -> NDArray[np.void]:
        """The events of the bank's ``rows`` in the numbered ``segments`` (default: all).

        They are clustered within each segment. Pairs that the rejector skips yield none.
        """
        rows = np.asarray(rows, dtype=np.int64)
        wanted = self._task.wanted(rows)
        if segments is not None:
            wanted &= np.isin(np.arange(wanted.shape[1]), segments)
        found = [np.zeros(0, EVENT_DTYPE)]
        for row, in_segment in zip(rows.tolist(), wanted, strict=True):
            if in_segment.any():
                found.append(self.finish(row, dict.fromkeys(np.flatnonzero(in_segment).tolist())))
        return np.concatenate(found)

    def finish(self, row: int, candidates: Mapping[int, Indices | None]) -> NDArray[np.void]:
        """Make one template, and give its events in some segments.

        ``candidates`` has, by segment number, all the samples that may be above the threshold, or
        None if any may.
        """
        template = generate_template(self._task.templates.bank, row)
        values = template.numpy()[self._task.band]
        check_norm(self._task.templates, row, "power", float(np.vdot(values, values).real))
        self._vetoes.forget_template()
        found = []
        for number, samples in candidates.items():
            if samples is None or self._task.vetoes.settings.auto:
                found.append(self._filter_pair(row, template, number))
            else:
                found.append(self._sum_pair(row, template, number, samples))
        del template.sigmasq  # a reference cycle, which would hold on to its large caches
        return np.concatenate(found)

    def _sigmasq(self, row: int, template: FrequencySeries, segment: FrequencySeries) -> float:
        sigmasq = template.sigmasq(segment.psd)
        check_norm(self._task.templates, row, "sigmasq", sigmasq)
        return sigmasq

    def _filter_pair(self, row: int, template: FrequencySeries, number: int) -> NDArray[np.void]:
        segment = self._segments[number]
        sigmasq = self._sigmasq(row, template, segment)
        snr, norm, correlation, offsets, peaks = self._control.matched_filter_and_cluster(
            number, sigmasq, self._task.settings.cluster_window, epoch=segment.epoch
        )
        return self._events(row, template, segment, snr, norm, correlation, offsets, peaks)

    @cached_property
    def _correlation(self) -> FrequencySeries:
        return FrequencySeries(np.zeros_like(self._segments[0].numpy()), self._task.grid.delta_f)

    def _sum_pair(
        self, row: int, template: FrequencySeries, number: int, samples: Indices
    ) -> NDArray[np.void]:
        task, settings, correlation = self._task, self._task.settings, self._correlation
        segment, band = self._segments[number], task.band
        correlate(template[band], segment[band], correlation[band])
        values = band_sums(correlation.numpy(), band.start, band.stop, samples)
        squared_norm(template)  # for its sigmasq
        norm = 4 * task.grid.delta_f / np.sqrt(self._sigmasq(row, template, segment))
        kept = kernels.cluster(
            Candidates(np.zeros_like(samples), samples, values),
            np.full(1, (settings.snr_threshold / norm) ** 2, dtype=np.float32),
            settings.clustering,
            segment.analyze.start,
            settings.cluster_window,
        )
        offsets = (samples[kept] - segment.analyze.start).astype(np.uint32)
        return self._events(row, template, segment, None, norm, correlation, offsets, values[kept])

    def _events(
        self,
        row: int,
        template: FrequencySeries,
        segment: FrequencySeries,
        snr: TimeSeries | None,
        norm: float,
        correlation: FrequencySeries,
        offsets: NDArray[np.uint32],
        peaks: NDArray[np.complex64],
    ) -> NDArray[np.void]:
        events = np.zeros(len(offsets), EVENT_DTYPE)
        if len(events):
            events["template_id"] = row
            events["time_index"] = offsets.astype(np.int64) + segment.cumulative_index
            events["snr"] = peaks * norm
            events["sigmasq"] = template.sigmasq(segment.psd)
            events["template_duration"] = template.params.template_duration
            samples = offsets + segment.analyze.start
            vetoes = self._vetoes.columns(template, segment, snr, norm, correlation, samples, peaks)
            for name, column in vetoes.items():
                events[name] = column
        return events
