"""Searching a bank group by group, and directly only where a ratio filter will not do."""

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering import (
    BankFilters,
    Floors,
    GroupFilter,
    SegmentTriggers,
    Workspace,
    worth_filtering,
)
from pycbc_ratiofilter.noise import distinct_noises
from pycbc_ratiofilter.search.direct import DirectFilter
from pycbc_ratiofilter.search.floors import in_segment, witness_snr
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.results import EVENT_DTYPE, TIE_DTYPE, BatchResult
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.vetoes import GroupVetoes


class RatioSearch:
    """A `BatchSearch` whose batches are the groups of a ratio bank, stored or made on the way."""

    def __init__(self, job: Job) -> None:
        self._job, self._noises = job, distinct_noises(job.engine_segments)
        self._filters = BankFilters(job.templates, job.options.bank_file, job.design)
        self.batches = self._filters.batches
        self._direct, self._workspace = DirectFilter(job), Workspace()
        #: For each row, once it has had a trigger.
        self._durations = np.full(len(job.templates), -1.0)

    def search(self, batch: int, floors: Floors | None = None) -> BatchResult:
        stopwatch = Stopwatch()
        with stopwatch.stage("filters"):
            prepared = self._filters.load(batch, self._noises, self._worth_filtering)
        with stopwatch.stage("direct"):
            found = [self._direct.filter(prepared.direct)]
        scanned, slow, ties = 0, Counter[int](), [np.zeros(0, TIE_DTYPE)]
        for group in prepared.groups:
            job = self._job
            wanted = job.pairs_to_filter(group.members)
            with stopwatch.stage("filters"):
                scatter = job.templates.scatter(group.members).max()
                error = np.hypot(max(job.design.tolerance, prepared.largest_error), scatter)
                settings = replace(
                    job.filter_settings, tie_error=float(error), witness_snr=witness_snr(job)
                )
                grid = self._noises[0].grid
                engine = GroupFilter(group, job.templates, grid, settings, stopwatch)
            vetoes = GroupVetoes(engine, job.vetoes.settings, job.vetoes)
            for number in np.flatnonzero(wanted.any(axis=0)).tolist():
                members, segment = wanted[:, number], job.engine_segments[number]
                own = floors and in_segment(floors, segment)
                triggers = engine.triggers(segment, self._workspace, members, own)
                scanned += triggers.scanned_samples * int(members.sum())
                slow[number] += triggers.slow_samples * int(members.sum())
                found.append(self._events(triggers, own, number, vetoes, stopwatch))
                ties.append(self._ties(triggers, number))
        return BatchResult(
            np.concatenate(found),
            stored_filters=prepared.stored,
            designed_filters=prepared.designed,
            direct_filters=len(prepared.direct),
            largest_error=prepared.largest_error,
            seconds=dict(stopwatch.seconds),
            scanned_samples=scanned,
            slow_samples=dict(+slow),
            ties=np.concatenate(ties),
        )

    def _worth_filtering(self, group: RatioGroup) -> NDArray[np.bool_]:
        job = self._job
        return worth_filtering(group, job.templates, self._noises[0], job.filter_settings)

    def _ties(self, triggers: SegmentTriggers, number: int) -> NDArray[np.void]:
        segment, found = self._job.engine_segments[number], triggers.ties
        ties = np.zeros(len(found), TIE_DTYPE)
        ties["template_id"] = triggers.series.members.group.members[found["member"]]
        start = segment.series.cumulative_index - segment.analyze.start
        ties["time_index"] = found["index"] + start
        for name in ("snr", "margin", "kept"):
            ties[name] = found[name]
        return ties

    def _events(
        self,
        triggers: SegmentTriggers,
        floors: Floors | None,
        number: int,
        vetoes: GroupVetoes,
        stopwatch: Stopwatch,
    ) -> NDArray[np.void]:
        dropped = None
        if floors:
            useless = np.abs(triggers.snr) < floors.at(triggers.indices)
            triggers, dropped = triggers.take(~useless), triggers.take(useless)
        job, rows = self._job, triggers.rows
        events = np.zeros(len(rows), EVENT_DTYPE)
        if not len(events):
            return events
        segment = job.engine_segments[number]
        with stopwatch.stage("vetoes"):
            for name, column in vetoes.columns(triggers, segment, dropped).items():
                events[name] = column
        with stopwatch.stage("events"):
            triggered = rows[np.diff(rows, prepend=-1) != 0]
            unknown = triggered[self._durations[triggered] < 0]
            self._durations[unknown] = job.templates.durations(unknown)
            start = segment.series.cumulative_index - segment.analyze.start
            events["template_id"] = rows
            events["time_index"] = triggers.indices + start
            events["snr"] = triggers.snr
            events["sigmasq"] = triggers.sigmasq
            events["template_duration"] = self._durations[rows]
        return events
