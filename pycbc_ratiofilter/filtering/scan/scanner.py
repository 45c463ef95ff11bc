"""The scan: finding, at a fraction of the data's rate, the samples worth computing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.reference.correlation import ReferenceSeries
from pycbc_ratiofilter.filtering.scan.filters import cut_down
from pycbc_ratiofilter.filtering.scan.levels import CellLevels, Leveller, Seen
from pycbc_ratiofilter.filtering.scan.plan import ScanPlan
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import (
    SCAN_REACH,
    TEAM,
    TURNS,
    Blocks,
    Bound,
    ComplexArray,
    Indices,
    Remainders,
    Responses,
    Span,
    Suspects,
    Thresholds,
)
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.waveforms.chirp import phasors

#: Candidates are counted over this many cells, since a shorter stretch does not pay for a block.
_COUNTED_CELLS = 8
#: Samples of each cell that are counted.
_PROBES = 16


class Scanner:
    """Executes a `ScanPlan`. ``norms`` are those that it was made for."""

    def __init__(self, members: Members, plan: ScanPlan, norms: Norms) -> None:
        self.members, self.plan = members, plan
        self.filters, errors = cut_down(members, plan.band, plan.windows)
        turns = phasors(np.arange(TURNS) * plan.model.turns / -TURNS)
        lags = plan.windows.first_tap[:, None] + np.arange(plan.windows.taps)
        self.filters.taps[:] *= turns[lags.ravel() % TURNS]
        self._turning = np.resize(turns, members.length // plan.band.decimation)
        self.leveller = Leveller(members, plan, errors, norms)
        self._scale = norms.noise_level.astype(np.float32)
        taps = plan.remainder.taps
        #: The remainders' taps, from the most delayed, and that delay.
        self.remainders = taps[:, ::-1].copy(), plan.remainder.centres + taps.shape[1] // 2 - 1
        if shapes := plan.shapes:
            taps, samples = shapes.filters.bounds[1], members.length // members.group.stride
            self._shapes_block = costs.best_block(int(taps) + 1, samples)[0]
            twice = np.arange(len(shapes.filters.first_tap)).repeat(2)
            self._shapes_responses = active_kernels().scan_responses(
                shapes.filters.take(twice), shapes.scales(norms)[twice], self._shapes_block
            )

    def responses(self, chosen: Indices) -> Responses:
        """Those of the members at the rising positions ``chosen``. Whole teams' are made once."""
        begin, end = int(chosen[0]), int(chosen[-1]) + 1
        whole_teams = begin % TEAM == 0 and (end % TEAM == 0 or end == len(self.members))
        if whole_teams and end - begin == len(chosen):
            return self._responses.part(begin, end)
        filters = self.filters.take(chosen)
        return active_kernels().scan_responses(filters, self._scale[chosen], self.plan.block)

    @cached_property
    def _responses(self) -> Responses:
        return active_kernels().scan_responses(self.filters, self._scale, self.plan.block)

    def prepare(
        self, reference: ReferenceSeries, seen: Seen, span: Span, wanted_snr: NDArray
    ) -> "SegmentScan":
        """Set the thresholds for one segment, and leave its worst cells to be computed in full.

        ``wanted_snr`` is the SNR from which each cell's triggers are wanted: infinite if none is.
        The ``span`` leaves all the others to be computed in full.
        """
        plan, band = self.plan, self.plan.band
        levels, searched = self.leveller.levels(seen, wanted_snr), np.isfinite(wanted_snr)
        bound = self._bound(reference, seen.norms, levels, span) if plan.shapes else None
        series = reference.in_band(band.first, band.stop, band.decimation)
        # Under this first threshold, so much noise passes that it is quicker to leave it out.
        relative = costs.hit_time(band.decimation) / (TIMES.crowded * band.decimation)
        crowded = np.sqrt(2 * levels.variance * max(np.log(relative), 1))
        dense = self._too_costly(series, seen.norms, levels, bound) & searched
        scanned = searched & ~dense
        first, second, third = np.where(scanned, levels.by_cell, np.inf).astype(np.float32)
        own = [seen.norms.noise_level, levels.slopes, levels.offsets]
        scale, slopes, offsets = np.array(own, np.float32)
        interpolation = (
            plan.windows.shifts,
            plan.model.turns,
            plan.model.midway,
            plan.model.interpolator,
        )
        thresholds = Thresholds(
            *interpolation, scale, first, second, third, slopes, offsets, crowded
        )
        series = series * self._turning
        self._gate(series, dense)
        skipped = plan.windows.taps - 1 + SCAN_REACH
        step, lags = plan.block - SCAN_REACH - skipped, self._lags
        starts = _covering(span._replace(dense=scanned), band.decimation, step, *lags) - skipped
        blocks = active_kernels().transform_blocks(series, starts, plan.block)
        span = span._replace(dense=dense.astype(np.uint8))
        return SegmentScan(self, blocks, reference.phases, thresholds, bound, span)

    @cached_property
    def _lags(self) -> tuple[int, int]:
        """The least and the most by which a member's first tap is delayed, in data samples."""
        _, first_tap, shifts = self.plan.windows
        lags = first_tap * self.plan.band.decimation + shifts
        return int(lags.min()), int(lags.max())

    def _bound(
        self, reference: ReferenceSeries, norms: Norms, levels: CellLevels, span: Span
    ) -> Bound:
        """The most that any member's remainder adds to each sample of the span's cells."""
        shapes, stride, kernels = self.plan.shapes, self.members.group.stride, active_kernels()
        assert shapes
        taps, lag = int(shapes.filters.bounds[1]), stride * int(shapes.filters.first_tap[0])
        lags = lag + shapes.shifts.min(), lag + shapes.shifts.max()
        starts = _covering(span, stride, self._shapes_block - taps, *lags) - (taps - 1)
        blocks = kernels.transform_blocks(reference.phases[0], starts, self._shapes_block)
        samples = np.zeros(len(reference.phases[0]), dtype=np.float32)
        scales = shapes.scales(norms) / np.float32(levels.steepest)
        kernels.loudest_output(
            blocks, shapes.filters, self._shapes_responses, scales, taps, samples
        )
        rows = kernels.pool_maxima(samples, self.plan.band.decimation // stride)
        return Bound(samples, rows, self.plan.pivot, levels.gentle)

    def _too_costly(
        self, series: ComplexArray, norms: Norms, levels: CellLevels, bound: Bound | None
    ) -> NDArray[np.bool_]:
        """The cells in which what passes the thresholds would cost more than every sample."""
        members, band, cells = self.members, self.plan.band, levels.by_cell.shape[1]
        # The reference is much like any member, so it shows where samples will pass.
        places = (np.arange(cells * _PROBES) * (len(series) / (cells * _PROBES))).astype(np.int64)
        level = np.sqrt(band.weights(members, norms.noise).sum()) / (4 * members.delta_f)
        snr = np.abs(series[places]) / np.float32(level)
        thresholds = np.repeat(levels.by_cell.astype(np.float32), _PROBES, axis=1)
        thresholds[2] = levels.slopes.mean() * thresholds[2] - levels.offsets.mean()
        if bound:
            thresholds[0] -= bound.rows[places] - bound.pivot
            thresholds[1] -= bound.samples[places * (band.decimation // members.group.stride)]
        thresholds[:2] /= np.sqrt(levels.variance)
        in_noise = np.exp(np.square(np.clip(thresholds, 0, 8)) * np.float32(-0.5))
        # One probe may have met a peak of noise, which is far narrower than its share of the cell.
        by_probe = np.array([snr > thresholds, in_noise]).reshape(2, 3, cells, _PROBES)
        counted, expected = by_probe @ np.full(_PROBES, 1 / _PROBES, dtype=np.float32)
        shares = np.maximum(counted - 1 / _PROBES, expected)
        hits, estimates, suspects = shares[0], shares[1], np.minimum(shares[1], shares[2])
        times = np.minimum(hits * costs.hit_time(band.decimation) / band.decimation, TIMES.crowded)
        times += estimates * costs.exact_sample_time(self.remainders[0].shape[1])
        times += suspects * costs.exact_sample_time(members.group.tap_counts.mean())
        around = uniform_filter1d(times, _COUNTED_CELLS, mode="wrap")
        return np.minimum(around, times) > TIMES.dense

    def _gate(self, series: ComplexArray, dense: NDArray[np.bool_]) -> None:
        """Zero the samples that reach only ``dense`` cells.

        That changes nothing in the others, but keeps a glitch from overflowing its block's 16 bits.
        """
        earliest, latest = np.floor_divide(self._lags, self.plan.band.decimation)
        changes = np.flatnonzero(np.diff(dense, prepend=False, append=False))
        for begin, end in (changes * len(series) // len(dense)).reshape(-1, 2).tolist():
            first = begin + SCAN_REACH + 2 - earliest
            stop = end - SCAN_REACH - 2 - latest - self.plan.windows.taps
            series[max(first, 0) : max(stop, 0)] = 0


def _covering(span: Span, decimation: int, step: int, earliest: int, latest: int) -> Indices:
    """The first rows of blocks of ``step`` rows that cover the span's marked cells.

    Row ``r`` is the data sample ``r * decimation``, delayed by ``earliest`` up to ``latest``.
    """
    rows = np.arange(
        (span.begin - latest) // decimation, (span.end - earliest) // decimation + 2, step
    )
    reached = np.array([(rows - 1) * decimation + earliest, (rows + step) * decimation + latest])
    low, high = np.clip(reached, span.begin, span.end - 1) * len(span.dense) // span.length
    before = np.append(0, np.cumsum(span.dense))
    return rows[before[high + 1] > before[low]]


@dataclass(frozen=True)
class SegmentScan:
    """One segment's blocks and thresholds."""

    scanner: Scanner
    blocks: Blocks
    phases: ComplexArray
    thresholds: Thresholds
    bound: Bound | None
    span: Span

    def candidates(self, chosen: Indices) -> Suspects:
        """What passes all thresholds, of the members at the rising positions ``chosen``."""
        taps, lags = self.scanner.remainders
        found = active_kernels().scan(
            self.blocks,
            self.scanner.filters.take(chosen),
            self.scanner.responses(chosen),
            self.scanner.plan.windows.taps,
            self.thresholds.take(chosen),
            self.bound,
            Remainders(self.phases, taps[chosen], lags[chosen]),
            self.span,
        )
        return found._replace(members=chosen[found.members])
