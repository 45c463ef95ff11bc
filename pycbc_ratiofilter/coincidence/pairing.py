"""Finding and ranking the coincidences of a block of templates, over all time slides at once.

Two triggers coincide in some slide if their times agree modulo the slide interval. So each fixed
trigger looks up its partners among the pivot's, sorted by template and folded time. A band that
keeps one slide in F folds by F intervals.

In a band with a floor, most pairs could never reach it. The pivot's triggers are then taken in
classes from the loudest down, and a fixed trigger drops out once the best of a class is too quiet.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.coincidence import runs
from pycbc_ratiofilter.coincidence.runs import Columns, Indices
from pycbc_ratiofilter.coincidence.thinning import Band
from pycbc_ratiofilter.stock.statistic import Ranking

PAIRS_AT_ONCE = 2**16
#: A look-up costs about as much as this many pairs, so no class need be smaller than gives them.
PAIRS_IN_FIRST_CLASS = 2
#: Each class is this many times larger than all before it.
_CLASS_GROWTH = 2
#: The statistics have single precision. A ceiling is trusted to this share of 1 + its size.
_ROUNDING = 1e-3


def _keys(groups: NDArray, times: NDArray) -> NDArray[np.complex128]:
    """Complex numbers sort by their real part first, and keep both parts exact."""
    keys = np.empty(len(groups), np.complex128)
    keys.real, keys.imag = groups, times
    return keys


class _Timetable:
    """Finds triggers by template and time. ``rows`` are their numbers, in that order."""

    def __init__(self, groups: NDArray, times: NDArray, rows: Indices) -> None:
        order = runs.order_within(groups, times)
        self._keys, self.rows = _keys(groups[order], times[order]), rows[order]

    def around(
        self, groups: NDArray, times: NDArray, window: float, closed_above: bool = False
    ) -> tuple[Indices, Indices]:
        """The first place and the number of those within ``window`` of each time."""
        first, end = (
            self._keys.searchsorted(_keys(groups, edge), "right" if closed_above else "left")
            for edge in (times - window, times + window)
        )
        return first, end - first


@dataclass
class Detector:
    """One detector's triggers. ``groups`` rise, and number their templates within the block."""

    groups: Indices
    times: NDArray[np.float64]
    singles: NDArray
    #: In the merged file.
    rows: Indices
    ranking: Ranking

    @cached_property
    def timetable(self) -> _Timetable:
        return _Timetable(self.groups, self.times, np.arange(len(self.times)))

    @cached_property
    def loudest_first(self) -> Indices:
        return runs.order_within(self.groups, -self.ranking.loudness(self.singles))

    @cached_property
    def flattered(self) -> NDArray:
        return self.ranking.flattered(self.singles, *runs.equal_runs(self.groups))


@dataclass(frozen=True)
class Search:
    """``others`` are the detectors beyond two, in their files' order. ``step`` is in seconds."""

    pivot: str
    fixed: str
    others: list[str]
    step: float
    bands: list[Band]
    ranking: Ranking
    #: The most fixed triggers that are paired at once.
    batch: int | None = None


class Block:
    def __init__(self, search: Search, templates: Indices, detectors: dict[str, Detector]) -> None:
        self._search, self._templates, self._detectors = search, templates, detectors
        self._pivot, self._fixed = detectors[search.pivot], detectors[search.fixed]
        self._window = search.ranking.window(search.pivot, search.fixed)
        self._counts = np.bincount(self._pivot.groups, minlength=len(templates))
        self._starts = runs.first_rows(self._counts)

    def coincidences(self) -> Iterator[Columns]:
        """The datasets of the output, in pieces."""
        search, fixed = self._search, self._fixed
        seekers = np.flatnonzero(self._counts[fixed.groups])
        for ifo in search.others:
            window = search.ranking.window(ifo, search.fixed)
            timetable = self._detectors[ifo].timetable
            _, found = timetable.around(fixed.groups[seekers], fixed.times[seekers], window)
            seekers = seekers[found > 0]
        if not len(seekers):
            return
        everyone = np.arange(len(self._pivot.times))
        yield from self._in_band(search.bands[-1], seekers, everyone, with_zero_lag=True)
        for band in search.bands[:-1] if search.step else []:
            for hopeful, partners in self._classes(band, seekers):
                yield from self._in_band(band, hopeful, partners, with_zero_lag=False)

    def _classes(self, band: Band, seekers: Indices) -> Iterator[tuple[Indices, Indices]]:
        """Each class of pivot triggers, after the fixed ones that may reach the band with it."""
        search, pivot, fixed = self._search, self._pivot, self._fixed
        floor = band.low - _ROUNDING * (1 + abs(band.low))
        chance = 2 * self._window / (search.step * band.factor)
        begin, end = 0, math.ceil(PAIRS_IN_FIRST_CLASS / chance)
        while len(seekers := seekers[self._counts[fixed.groups[seekers]] > begin]):
            groups = fixed.groups[seekers]
            best = {ifo: self._best_near(ifo, seekers) for ifo in search.others}
            best[search.fixed] = fixed.singles[seekers]
            best[search.pivot] = pivot.flattered[pivot.loudest_first[self._starts[groups] + begin]]
            seekers = seekers[~(search.ranking.ceiling(best, self._templates[groups]) < floor)]
            if not len(seekers):
                return
            groups = fixed.groups[seekers]
            groups = groups[runs.equal_runs(groups)[0]]
            sizes = np.minimum(self._counts[groups], min(end, len(pivot.times))) - begin
            yield seekers, pivot.loudest_first[runs.expand(self._starts[groups] + begin, sizes)]
            begin, end = end, end * (1 + _CLASS_GROWTH)

    def _best_near(self, ifo: str, seekers: Indices) -> NDArray:
        """A single of a further detector, as good as any that can join each fixed trigger."""
        search, other = self._search, self._detectors[ifo]
        chain = [search.fixed, search.pivot, *search.others]
        reach = 2 * sum(map(search.ranking.window, chain[:-1], chain[1:]))
        groups = self._fixed.groups[seekers]
        first, found = other.timetable.around(groups, self._fixed.times[seekers], reach)
        loudest = other.loudest_first[np.searchsorted(other.groups, groups)]
        return other.flattered[np.where(found == 1, other.timetable.rows[first], loudest)]

    def _in_band(
        self, band: Band, seekers: Indices, partners: Indices, with_zero_lag: bool
    ) -> Iterator[Columns]:
        search = self._search
        period = search.step * band.factor
        for members in self._pairs(seekers, partners, period):
            times = {ifo: self._detectors[ifo].times[rows] for ifo, rows in members.items()}
            lags = times[search.pivot] - times[search.fixed]
            turns = np.rint(lags / period) if period else np.zeros(len(lags))
            if search.others:
                times[search.pivot] -= period * turns
                members, turns = self._with_others(members, times, turns)
            if not len(turns):
                continue
            # PyCBC stores the slides as floating point if there are none.
            slides = (turns * float(band.factor)).astype(np.int32) if period else turns
            templates = self._templates[self._fixed.groups[members[search.fixed]]]
            singles = {ifo: self._detectors[ifo].singles.take(members[ifo]) for ifo in members}
            stat = search.ranking.rank(singles, templates, slides)
            inside = (stat >= band.low) & (stat < band.high)
            kept = np.flatnonzero(np.where(slides == 0, with_zero_lag, inside))
            if not len(kept):
                continue
            found = {"stat": stat, "timeslide_id": slides, "template_id": templates}
            found = runs.take(found, kept)
            found["decimation_factor"] = np.where(slides[kept] == 0, 1.0, float(band.factor))
            for ifo, rows in runs.take(members, kept).items():
                found[f"{ifo}/time"] = self._detectors[ifo].times[rows]
                found[f"{ifo}/trigger_id"] = self._detectors[ifo].rows[rows]
            yield found

    def _pairs(self, seekers: Indices, partners: Indices, period: float) -> Iterator[Columns]:
        """The fixed and pivot triggers whose times agree, modulo ``period`` unless that is 0."""
        search, window = self._search, self._window
        times, sought = self._pivot.times[partners], self._fixed.times[seekers]
        if period:
            times, sought = times % period, sought % period
            early, late = times <= window, times >= period - window
            times = np.concatenate([times, times[early] + period, times[late] - period])
            partners = np.concatenate([partners, partners[early], partners[late]])
        timetable = _Timetable(self._pivot.groups[partners], times, partners)
        first, counts = timetable.around(self._fixed.groups[seekers], sought, window, True)
        least = PAIRS_AT_ONCE // search.batch if search.batch else 0
        for batch in runs.batches(np.maximum(counts, least), PAIRS_AT_ONCE):
            yield {
                search.fixed: np.repeat(seekers[batch], counts[batch]),
                search.pivot: timetable.rows[runs.expand(first[batch], counts[batch])],
            }

    def _with_others(
        self, members: Columns, times: Columns, turns: NDArray
    ) -> tuple[Columns, NDArray]:
        """Keep the pairs that every further detector joins, given their slid ``times``.

        By PyCBC's rule, it needs a trigger in the window of each detector before it, and brings
        its earliest in the window of the last.
        """
        for ifo in self._search.others:
            other = self._detectors[ifo]
            # The fixed triggers were chosen for having one in their window.
            for earlier in list(members)[1:]:
                groups = self._fixed.groups[members[self._search.fixed]]
                window = self._search.ranking.window(ifo, earlier)
                first, found = other.timetable.around(groups, times[earlier], window)
                kept = np.flatnonzero(found)
                members, times, turns = (
                    runs.take(members, kept),
                    runs.take(times, kept),
                    turns[kept],
                )
            members[ifo] = other.timetable.rows[first[kept]]
            times[ifo] = other.times[members[ifo]]
        return members, turns
