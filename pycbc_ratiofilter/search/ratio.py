"""Searching a bank group by group, and directly only where a ratio filter will not do."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.filters import RatioGroup
from pycbc_ratiofilter.bank.plan import BankPlan
from pycbc_ratiofilter.filtering.engine import FilterSettings, GroupFilter
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.search.data import distinct_psds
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
        self._plan = BankPlan(job.templates, opt.bank_file, distinct_psds(job.segments), job.design)
        self.batches = self._plan.batches
        self._direct = DirectFilter(job)
        self._workspace = Workspace()
        self._vetoes = JobVetoes(opt, job.bank)
        self._settings = FilterSettings(
            snr_threshold=opt.snr_threshold,
            band=(job.band.start, job.band.stop),
            clustering=opt.cluster_function if job.cluster_window > 0 else None,
            cluster_window=job.cluster_window,
            miss_probability=opt.ratio_miss_probability,
        )

    def search(self, batch: int) -> BatchResult:
        stopwatch = Stopwatch()
        with stopwatch.stage("filters"):
            prepared = self._plan.prepare(batch)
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
        wanted = job.pairs_to_filter(group.members)
        durations = np.full(len(group), -1.0)
        chosen = np.empty(0, dtype=np.int64)
        for number in np.flatnonzero(wanted.any(axis=0)):
            segment = job.segments[number]
            if not np.array_equal(chosen, due := np.flatnonzero(wanted[:, number])):
                chosen = due
                with stopwatch.stage("filters"):
                    group_filter = GroupFilter(
                        group.select(chosen), job.templates, self._settings, segment, stopwatch
                    )
                    vetoes = GroupVetoes(self._vetoes, group_filter)
            sigmasq = group_filter.members.sigmasq(segment.psd, job.options.ratio_exact_sums)
            triggers = group_filter.triggers(segment, sigmasq, self._workspace)
            members = triggers.samples.members
            if not len(members):
                continue
            events = np.zeros(len(members), EVENT_DTYPE)
            with stopwatch.stage("vetoes"):
                for name, column in vetoes.columns(triggers, segment).items():
                    events[name] = column
            with stopwatch.stage("events"):
                heard = chosen[np.flatnonzero(np.bincount(members))]
                unknown = heard[durations[heard] < 0]
                durations[unknown] = job.templates.durations(group.members[unknown])
                offset = segment.cumulative_index - segment.analyze.start
                events["template_id"] = group.members[chosen][members]
                events["time_index"] = triggers.samples.indices + offset
                events["snr"] = triggers.snr
                events["sigmasq"] = sigmasq[members]
                events["template_duration"] = durations[chosen][members]
            found.append(events)
        return found
