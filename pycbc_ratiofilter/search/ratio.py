"""Searching a bank group by group, and directly only where a ratio filter will not do."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering import (
    BankFilters,
    Floors,
    GroupFilter,
    Nominations,
    Nominator,
    SegmentTriggers,
    WayCosts,
    Workspace,
    worth_filtering,
)
from pycbc_ratiofilter.kernels.records import Indices
from pycbc_ratiofilter.noise import distinct_noises
from pycbc_ratiofilter.search.direct import MOST_SAMPLES, DirectFilter
from pycbc_ratiofilter.search.floors import for_clustering, in_segment, witness_snr
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.results import EVENT_DTYPE, TIE_DTYPE, BatchResult, join_events
from pycbc_ratiofilter.stock.conditioning import reusing_mkl_descriptors
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.vetoes import GroupVetoes


@dataclass
class _Tally:
    """What a batch has found so far."""

    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    events: list[NDArray[np.void]] = field(default_factory=list)
    ties: list[NDArray[np.void]] = field(default_factory=lambda: [np.zeros(0, TIE_DTYPE)])
    scanned_samples: int = 0
    slow_samples: Counter[int] = field(default_factory=Counter)

    def count(self, segment: int, found: SegmentTriggers | Nominations, members: int) -> None:
        self.scanned_samples += found.scanned_samples * members
        self.slow_samples[segment] += found.slow_samples * members


class RatioSearch:
    """A `BatchSearch` whose batches are the groups of a ratio bank, stored or made on the way."""

    def __init__(self, job: Job) -> None:
        self._job, self._noises = job, distinct_noises(job.engine_segments)
        self._filters = BankFilters(job.templates, job.options.bank_file, job.design)
        self.batches = self._filters.batches
        self._direct, self._workspace = DirectFilter(job), Workspace()
        self._grid, spans = self._noises[0].grid, [each.analyze for each in job.engine_segments]
        seconds = sum(span.stop - span.start for span in spans) / job.sample_rate
        self._ways = WayCosts(
            job.templates,
            job.filter_settings,
            job.design.tolerance,
            self._grid,
            len(spans),
            seconds,
        )
        #: For each row, once it has had a trigger.
        self._durations = np.full(len(job.templates), -1.0)

    def search(self, batch: int, floors: Floors | None = None) -> BatchResult:
        tally = _Tally()
        with tally.stopwatch.stage("filters"):
            prepared = self._filters.load(batch, self._noises, self._worth_filtering, self._ways)
        with tally.stopwatch.stage("direct"):
            tally.events.append(self._direct.filter(prepared.direct))
        for group in prepared.groups:
            self._filter(group, prepared.largest_error, floors, tally)
        for group in prepared.nominating:
            self._filter_and_finish(group, tally)
        return BatchResult(
            join_events(tally.events),
            stored_filters=prepared.stored,
            designed_filters=prepared.designed,
            direct_filters=len(prepared.direct),
            finished_filters=sum(map(len, prepared.nominating)),
            reasons={reason.key: count for reason, count in prepared.reasons.items()},
            largest_error=prepared.largest_error,
            seconds=dict(tally.stopwatch.seconds),
            scanned_samples=tally.scanned_samples,
            slow_samples=dict(+tally.slow_samples),
            ties=np.concatenate(tally.ties),
        )

    def _filter(
        self, group: RatioGroup, largest_error: float, floors: Floors | None, tally: _Tally
    ) -> None:
        job, stopwatch = self._job, tally.stopwatch
        wanted = job.pairs_to_filter(group.members)
        with stopwatch.stage("filters"):
            scatter = job.templates.scatter(group.members).max()
            error = float(np.hypot(max(job.design.tolerance, largest_error), scatter))
            settings = replace(job.filter_settings, tie_error=error, witness_snr=witness_snr(job))
            engine = GroupFilter(group, job.templates, self._grid, settings, stopwatch)
        lowered = for_clustering(floors, job) if floors else (None, None)
        vetoes = GroupVetoes(engine, job.vetoes.settings, job.vetoes)
        for number in np.flatnonzero(wanted.any(axis=0)).tolist():
            members, segment = wanted[:, number], job.engine_segments[number]
            own, sought = (each and in_segment(each, segment) for each in lowered)
            triggers = engine.triggers(segment, self._workspace, members, sought)
            tally.count(number, triggers, int(members.sum()))
            tally.events.append(self._events(triggers, own, number, vetoes, stopwatch))
            tally.ties.append(self._ties(triggers, number))

    def _filter_and_finish(self, group: RatioGroup, tally: _Tally) -> None:
        """Nominate in every segment first, so that each template is made at most once."""
        job, stopwatch = self._job, tally.stopwatch
        wanted = job.pairs_to_filter(group.members)
        with stopwatch.stage("filters"):
            nominator = Nominator(group, job.templates, self._grid, job.filter_settings, stopwatch)
        candidates: dict[int, dict[int, Indices | None]] = defaultdict(dict)
        for number in np.flatnonzero(wanted.any(axis=0)).tolist():
            members = wanted[:, number]
            found = nominator.nominate(job.engine_segments[number], self._workspace, members)
            tally.count(number, found, int(members.sum()))
            for member, samples in (found.samples | dict.fromkeys(found.unknown.tolist())).items():
                # A glitch nominates thousands, which need not be kept.
                if samples is not None:
                    samples = samples.copy() if len(samples) <= MOST_SAMPLES else None
                candidates[member][number] = samples
        with stopwatch.stage("finish"), reusing_mkl_descriptors():
            for member in sorted(candidates):
                row = int(group.members[member])
                tally.events.append(self._direct.finish(row, candidates[member]))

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
