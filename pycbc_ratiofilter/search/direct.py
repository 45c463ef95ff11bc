"""Filtering templates in full, one at a time, with PyCBC's own matched filter and vetoes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pycbc.filter import MatchedFilterControl
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.results import EVENT_DTYPE
from pycbc_ratiofilter.vetoes.direct import DirectVetoes
from pycbc_ratiofilter.waveforms.loading import generate_template


class DirectFilter:
    """The triggers of ``pycbc_inspiral``, at its cost. Nothing is set up until it is used."""

    def __init__(self, job: Job) -> None:
        self._job = job

    @cached_property
    def _control(self) -> MatchedFilterControl:
        job = self._job
        return MatchedFilterControl(
            job.options.low_frequency_cutoff,
            None,
            job.options.snr_threshold,
            job.segment_samples,
            job.delta_f,
            np.complex64,
            job.segments,
            job.template_buffer,
            job.cluster_window > 0,
            cluster_function=job.options.cluster_function,
        )

    @cached_property
    def _vetoes(self) -> DirectVetoes:
        return DirectVetoes(self._job.vetoes, self._job.filter_settings.exact_sums)

    def filter(self, rows: ArrayLike, segments: Sequence[int] | None = None) -> NDArray[np.void]:
        """The events of the bank's ``rows`` in the numbered ``segments`` (default: all).

        They are clustered within each segment. Pairs that the rejector skips yield none.
        """
        rows = np.asarray(rows, dtype=np.int64)
        wanted = self._job.pairs_to_filter(rows)
        if segments is not None:
            wanted &= np.isin(np.arange(wanted.shape[1]), segments)
        found = [np.zeros(0, EVENT_DTYPE)]
        for row, in_segment in zip(rows.tolist(), wanted, strict=True):
            if not in_segment.any():
                continue
            template = generate_template(self._job.bank, row)
            self._vetoes.forget_template()
            found += [self._filter_pair(row, template, n) for n in np.flatnonzero(in_segment)]
            del template.sigmasq  # a reference cycle, which would hold on to its large caches
        return np.concatenate(found)

    def _filter_pair(self, row: int, template: FrequencySeries, number: int) -> NDArray[np.void]:
        segment = self._job.segments[number]
        sigmasq = template.sigmasq(segment.psd)
        snr, norm, correlation, offsets, peaks = self._control.matched_filter_and_cluster(
            number, sigmasq, self._job.cluster_window, epoch=segment.epoch
        )
        events = np.zeros(len(offsets), EVENT_DTYPE)
        if len(events):
            events["template_id"] = row
            events["time_index"] = offsets.astype(np.int64) + segment.cumulative_index
            events["snr"] = peaks * norm
            events["sigmasq"] = sigmasq
            events["template_duration"] = template.params.template_duration
            samples = offsets + segment.analyze.start
            vetoes = self._vetoes.columns(template, segment, snr, norm, correlation, samples, peaks)
            for name, column in vetoes.items():
                events[name] = column
        return events
