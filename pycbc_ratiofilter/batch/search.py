"""Searching a bank group by group, and directly only where a ratio filter will not do."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.batch.check import check_group, check_silence
from pycbc_ratiofilter.batch.direct import MOST_SAMPLES, DirectFilter
from pycbc_ratiofilter.batch.floors import for_clustering, least_newsnr, witness_snr
from pycbc_ratiofilter.batch.results import EVENT_DTYPE, TIE_DTYPE, BatchResult, join_events
from pycbc_ratiofilter.batch.task import Task, time_origin
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering import (
    BankFilters,
    Floors,
    GroupFilter,
    Nominations,
    Nominator,
    Segment,
    SegmentTriggers,
    WayCosts,
    Workspace,
    worth_filtering,
)
from pycbc_ratiofilter.kernels.records import Indices
from pycbc_ratiofilter.noise import distinct_noises
from pycbc_ratiofilter.stock.conditioning import reusing_mkl_descriptors
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.vetoes import GroupVetoes
from pycbc_ratiofilter.vetoes.group import VetoColumns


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


class BatchSearch:
    """A bank divided into batches that can be searched in any order, in any process.

    Attributes
    ----------
    batches : list of ndarray
        The bank's rows in each batch. Every row is in exactly one.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._noises = task, distinct_noises(task.segments)
        templates, settings, grid = task.templates, task.settings, task.grid
        self._filters = BankFilters(templates, templates.bank.filename, task.design)
        self.batches = self._filters.batches
        self._direct, self._workspace = DirectFilter(task), Workspace()
        spans = [segment.analyze for segment in task.segments]
        seconds = sum(span.stop - span.start for span in spans) / grid.sample_rate
        self._costs = WayCosts(
            templates, settings, task.design.tolerance, grid, len(spans), seconds
        )
        self._worthwhile = partial(
            worth_filtering, templates=templates, noise=self._noises[0], settings=settings
        )
        #: For each row, once it has had a trigger.
        self._durations = np.full(len(templates), -1.0)

    def search(self, batch: int, floors: Floors | None = None) -> BatchResult:
        """A batch's events. It may leave out those under ``floors``, which go by ``time_index``."""
        tally = _Tally()
        with tally.stopwatch.stage("filters"):
            prepared = self._filters.load(batch, self._noises, self._worthwhile, self._costs)
        with tally.stopwatch.stage("direct"):
            tally.events.append(self._direct.filter(prepared.direct))
            if len(prepared.direct) and not len(tally.events[0]):
                check_silence(self._task, prepared.direct)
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
        task, stopwatch = self._task, tally.stopwatch
        wanted = task.wanted(group.members)
        numbers, found = np.flatnonzero(wanted.any(axis=0)).tolist(), 0
        if not numbers:
            return
        with stopwatch.stage("filters"):
            scatter = task.templates.scatter(group.members).max()
            error = float(np.hypot(max(task.design.tolerance, largest_error), scatter))
            settings = replace(task.settings, tie_error=error, witness_snr=witness_snr(task))
            # The first and the last segment may be cut short.
            middle = numbers[len(numbers) // 2]
            sought = for_clustering(floors, task, middle)[1] if floors else None
            like = task.segments[middle]
            engine = GroupFilter(
                group, task.templates, task.grid, settings, stopwatch, like=like, floors=sought
            )
        vetoes = GroupVetoes(engine, task.vetoes.settings, task.vetoes)
        for number in numbers:
            members, segment = wanted[:, number], task.segments[number]
            own, sought = for_clustering(floors, task, number) if floors else (None, None)
            triggers = engine.triggers(segment, self._workspace, members, sought)
            if number == numbers[0]:
                with stopwatch.stage("self_check"):
                    check_group(engine, triggers.series, segment.data, segment.noise)
            found += len(triggers.indices)
            tally.count(number, triggers, int(members.sum()))
            tally.ties.append(_ties(triggers, segment))
            with stopwatch.stage("vetoes"):
                triggers, columns = _with_vetoes(task, triggers, segment, vetoes, own)
            with stopwatch.stage("events"):
                tally.events.append(self._events(triggers, segment, columns))
        if not found:
            with stopwatch.stage("self_check"):
                check_silence(task, group.members, floors)

    def _filter_and_finish(self, group: RatioGroup, tally: _Tally) -> None:
        """Nominate in every segment first, so that each template is made at most once."""
        task, stopwatch = self._task, tally.stopwatch
        wanted = task.wanted(group.members)
        with stopwatch.stage("filters"):
            like = task.segments[len(task.segments) // 2]
            nominator = Nominator(
                group, task.templates, task.grid, task.settings, stopwatch, like=like
            )
        candidates: dict[int, dict[int, Indices | None]] = defaultdict(dict)
        for number in np.flatnonzero(wanted.any(axis=0)).tolist():
            members = wanted[:, number]
            found = nominator.nominate(task.segments[number], self._workspace, members)
            tally.count(number, found, int(members.sum()))
            for member, samples in (found.samples | dict.fromkeys(found.unknown.tolist())).items():
                # A glitch nominates thousands, which need not be kept.
                if samples is not None:
                    samples = samples.copy() if len(samples) <= MOST_SAMPLES else None
                candidates[member][number] = samples
        with stopwatch.stage("finish"), reusing_mkl_descriptors():
            events = [
                self._direct.finish(int(group.members[member]), candidates[member])
                for member in sorted(candidates)
            ]
        tally.events += events
        with stopwatch.stage("self_check"):
            engine, data, noise = nominator.engine, like.data, like.noise
            check_group(engine, engine.series(data, self._workspace), data, noise)
            if not any(map(len, events)):
                check_silence(task, group.members)

    def _events(
        self, triggers: SegmentTriggers, segment: Segment, vetoes: VetoColumns
    ) -> NDArray[np.void]:
        rows = triggers.rows
        events = np.zeros(len(rows), EVENT_DTYPE)
        if not len(events):
            return events
        triggered = rows[np.diff(rows, prepend=-1) != 0]
        unknown = triggered[self._durations[triggered] < 0]
        self._durations[unknown] = self._task.templates.durations(unknown)
        events["template_id"] = rows
        events["time_index"] = triggers.indices + time_origin(segment)
        events["snr"] = triggers.snr
        events["sigmasq"] = triggers.sigmasq
        events["template_duration"] = self._durations[rows]
        for name, column in vetoes.items():
            events[name] = column
        return events


def _with_vetoes(
    task: Task,
    triggers: SegmentTriggers,
    segment: Segment,
    vetoes: GroupVetoes,
    floors: Floors | None,
) -> tuple[SegmentTriggers, VetoColumns]:
    """Those of a group's triggers in one segment that can still be kept, and their vetoes."""
    dropped, levels = None, np.zeros(len(triggers.indices))
    if floors:
        levels = floors.at(triggers.indices)
        useless = np.abs(triggers.snr) < levels
        triggers, dropped = triggers.take(~useless), triggers.take(useless)
        levels = levels[~useless]
    if not len(levels):
        return triggers, {}
    return triggers, vetoes.columns(triggers, segment, dropped, least_newsnr(task, levels))


def _ties(triggers: SegmentTriggers, segment: Segment) -> NDArray[np.void]:
    found = triggers.ties
    ties = np.zeros(len(found), TIE_DTYPE)
    ties["template_id"] = triggers.series.members.group.members[found["member"]]
    ties["time_index"] = found["index"] + time_origin(segment)
    for name in ("snr", "margin", "kept"):
        ties[name] = found[name]
    return ties
