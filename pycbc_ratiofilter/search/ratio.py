"""Searching a bank group by group, and directly only where a ratio filter will not do."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.dropin.control import RatioFilterControl
from pycbc_ratiofilter.search.direct import DirectFilter
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.results import EVENT_DTYPE, BatchResult
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.vetoes.group import GroupVetoes, JobVetoes


class RatioSearch:
    """A `BatchSearch` whose batches are the groups of a ratio bank, stored or made on the way."""

    def __init__(self, job: Job) -> None:
        opt = job.options
        self._job = job
        self._control = job.make_control(
            RatioFilterControl,
            ratio_design=job.design,
            ratio_miss_probability=opt.ratio_miss_probability,
            ratio_templates=job.templates,
        )
        self.batches = self._control.batches
        self._direct = DirectFilter(job)
        #: For each row, once it has had a trigger.
        self._durations = np.full(len(job.templates), -1.0)
        self._vetoes = JobVetoes(opt, job.bank)

    def search(self, batch: int) -> BatchResult:
        stopwatch = Stopwatch()
        with stopwatch.stage("filters"):
            prepared = self._control.prepare(batch)
        found = [events for group in prepared.groups for events in self._events(group, stopwatch)]
        with stopwatch.stage("direct"):
            found.append(self._direct.filter(prepared.direct))
        return BatchResult(
            np.concatenate(found),
            stored_filters=prepared.stored,
            designed_filters=prepared.designed,
            direct_filters=len(prepared.direct),
            largest_error=prepared.largest_error,
            seconds=dict(stopwatch.seconds),
        )

    def _events(self, group: RatioGroup, stopwatch: Stopwatch) -> list[NDArray[np.void]]:
        job, found = self._job, []
        durations, group_filter = self._durations, None
        for in_segment in self._control.filter_group(
            group,
            job.cluster_window,
            job.pairs_to_filter(group.members),
            exact_sums=job.options.ratio_exact_sums,
            stopwatch=stopwatch,
        ):
            segment, rows = job.segments[in_segment.segment], in_segment.rows
            if not len(rows):
                continue
            events = np.zeros(len(rows), EVENT_DTYPE)
            with stopwatch.stage("vetoes"):
                if in_segment.group_filter is not group_filter:
                    group_filter = in_segment.group_filter
                    vetoes = GroupVetoes(self._vetoes, group_filter)
                for name, column in vetoes.columns(in_segment.triggers, segment).items():
                    events[name] = column
            with stopwatch.stage("events"):
                heard = rows[np.diff(rows, prepend=-1) != 0]
                unknown = heard[durations[heard] < 0]
                durations[unknown] = job.templates.durations(unknown)
                events["template_id"] = rows
                events["time_index"] = in_segment.indices + segment.cumulative_index
                events["snr"] = in_segment.snr
                events["sigmasq"] = in_segment.sigmasq
                events["template_duration"] = durations[rows]
            found.append(events)
        return found
