"""The gated scan: finding, at a fraction of the data's rate, the samples worth computing."""

from dataclasses import dataclass

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from pycbc_ratiofilter.filtering.guard import excess, spread_over_filters
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.reference import ReferenceSeries
from pycbc_ratiofilter.filtering.scan_plan import DENSE_COST, ScanPlan, node_range, sum_cost
from pycbc_ratiofilter.filtering.thresholds import ScanModel
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import (
    ROUNDING_VARIANCE,
    SCAN_REACH,
    Blocks,
    Filters,
    Gates,
    Indices,
    Span,
)
from pycbc_ratiofilter.kernels.transforms import cell_maxima
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.waveforms.chirp import phasors

#: Candidates are counted over this many cells, since a shorter stretch does not pay for a block.
_CROWD_CELLS = 8
#: In Hz.
_FADE = 20.0


@dataclass(frozen=True)
class ScanNoise:
    """What the gates need to know of one segment."""

    weights: NoiseWeights
    #: The sigmasq of unit variance, and the share of it in a strip that the scan may include.
    variances: NDArray[np.float64]
    strip_shares: NDArray[np.float64]
    #: The lowest threshold of any member, in units of its own noise.
    threshold: float
    miss_probability: float
    #: For each cell, from `watch.Watch.slack`.
    slack: NDArray[np.float64]


class Scanner:
    """The members' filters, cut down to the scan's band, rate and length."""

    def __init__(self, members: Members, plan: ScanPlan, weights: NoiseWeights) -> None:
        self.members, self.plan = members, plan
        self._stop = min(plan.stop, members.band[1])
        self._nodes = node_range(members, plan.first, self._stop)
        self.filters, self._squared_errors = self._shorten_filters()

        # The gates hold for the members with the narrowest and the widest spectra.
        power = members.power
        at_nodes = self._node_weights(weights)
        frequencies = power.frequencies[self._nodes]
        table = power.table[:, self._nodes]
        kept = table @ at_nodes
        shares = kept / power.sums(weights, members.first, members.stop)
        centroids = table @ (at_nodes * frequencies.astype(np.float32)) / kept
        self._extremes = np.unique([shares.argmin(), centroids.argmin(), centroids.argmax()])
        typical = (table[self._extremes] / kept[self._extremes, None]).mean(axis=0) * at_nodes
        cycles = frequencies * plan.decimation / members.group.sample_rate
        self._model = ScanModel(cycles, plan.decimation, typical)

    def _node_weights(self, weights: NoiseWeights) -> NDArray[np.float32]:
        power = self.members.power
        at_nodes = weights.at_nodes(
            len(power.frequencies), power.spacing, self.plan.first, self._stop
        )
        return at_nodes[self._nodes].astype(np.float32)

    def _shorten_filters(self) -> tuple[Filters, NDArray[np.float32]]:
        group, plan = self.members.group, self.plan
        taps_per_sample = plan.decimation // group.stride
        size = group.coarse_responses.shape[1] // taps_per_sample
        # The window of taps starts on a scan sample, and is moved to the start of the transform.
        centres = (group.middle_tap + plan.centres * group.tap_rate) / taps_per_sample
        first_tap = np.rint(centres - plan.taps / 2).astype(np.int64)
        advance = first_tap * taps_per_sample - group.middle_tap
        nodes = np.arange(self._nodes.start, self._nodes.stop)
        whole = size * taps_per_sample
        turns = np.exp(2j * np.pi / whole * np.arange(whole)).astype(np.complex64)
        wanted = turns.take(np.outer(advance, nodes) & (whole - 1))
        wanted *= group.coarse_responses[:, self._nodes]
        # A step at the bottom of the band would ring beyond the window. Where the circle of
        # frequencies has room, the response carries on downwards and fades.
        fading = min(size - len(nodes), int(_FADE / self.members.power.spacing))
        below = np.arange(fading, 0, -1)
        phases = np.angle(wanted[:, :1] * wanted[:, 1:2].conj()) * below / (2 * np.pi)
        fade = wanted[:, :1] * phasors(phases) * np.cos(np.pi / 2 * below / (fading + 1)) ** 2
        unused = np.zeros((len(group), size - len(nodes) - fading), dtype=np.complex64)
        start = nodes[0] % size
        circle = np.roll(np.hstack([wanted, unused, fade], dtype=np.complex64), start, axis=1)
        ducc0.fft.c2c(circle, axes=(1,), forward=False, inorm=2, out=circle)
        taps = circle[:, : plan.taps].flatten()
        circle[:, : plan.taps] = 0
        dropped = np.abs(ducc0.fft.c2c(circle, axes=(1,), out=circle))
        errors = np.roll(dropped, -start, axis=1)[:, : len(nodes)] ** 2
        return Filters(taps, np.arange(len(group) + 1) * plan.taps, first_tap), errors

    def prepare(
        self, reference: ReferenceSeries, analyze: slice, noise: ScanNoise
    ) -> "SegmentScan":
        """Set the gates for one segment, and leave its crowded cells to be computed in full."""
        members, plan = self.members, self.plan
        at_nodes = self._node_weights(noise.weights)
        spectra = members.power.table[self._extremes, self._nodes] * at_nodes
        # The coarse grid folds part of what is cut from a filter back into it, unseen.
        errors = 1.5 * (self._squared_errors @ at_nodes) / noise.variances + noise.strip_shares
        first_gate, second_gates = self._model.gates(
            spectra / noise.variances[self._extremes, None],
            float(errors.max()) + ROUNDING_VARIANCE * plan.block,
            noise.threshold,
            noise.miss_probability,
        )
        second_gate = second_gates.min()

        series = reference.in_band(plan.first, plan.stop, plan.decimation)
        cells = len(noise.slack)
        unit = np.sqrt(at_nodes.sum(dtype=np.float64)) / (4 * members.delta_f)
        levels = np.abs(series)
        loudness = excess(cell_maxima(levels, cells) / unit, np.sqrt(errors.max()))
        slack = noise.slack + spread_over_filters(members, loudness)

        # The reference is much like any member, so it shows where candidates will be many.
        affordable = DENSE_COST / sum_cost(members)
        passing = np.flatnonzero(levels > np.float32(second_gate * unit)) * cells // len(levels)
        crowd = np.bincount(passing, minlength=cells) * (cells / len(levels))
        crowded = uniform_filter1d(crowd, _CROWD_CELLS, mode="wrap") > affordable
        lowest_gate = np.sqrt(-2 * np.log(affordable))
        dense = crowded | (second_gate - slack < lowest_gate) | (first_gate - slack < 1)

        span = Span(members.length, analyze.start, analyze.stop, dense.astype(np.uint8))
        starts, block_slack = self._lay_blocks(span, np.where(dense, -np.inf, slack))
        scale = (np.sqrt(noise.variances) / (4 * members.delta_f)).astype(np.float32)
        gates = Gates(
            self._model.interpolator(second_gates),
            scale,
            (first_gate - block_slack).astype(np.float32),
            (second_gate - block_slack).astype(np.float32),
        )
        blocks = active_kernels().transform_blocks(series, starts, plan.block)
        return SegmentScan(self, blocks, gates, span)

    def _lay_blocks(self, span: Span, slack: NDArray[np.float64]) -> tuple[Indices, NDArray]:
        """Where blocks start so as to cover the span for every member, and their worst slack."""
        plan, lags = self.plan, self.filters.first_tap
        skipped = plan.taps - 1 + SCAN_REACH
        step = plan.block - SCAN_REACH - skipped
        rows = np.arange(
            span.begin // plan.decimation - lags.max(),
            span.end // plan.decimation + 2 - lags.min(),
            step,
        )
        reached = np.array([rows + lags.min() - 1, rows + step + lags.max()]) * plan.decimation
        low, high = np.clip(reached, span.begin, span.end - 1) * len(slack) // span.length
        bounds = np.column_stack([low, high + 1]).ravel()
        worst = np.maximum.reduceat(np.append(slack, 0), bounds)[::2]
        needed = np.isfinite(worst)
        return rows[needed] - skipped, worst[needed]


@dataclass(frozen=True)
class SegmentScan:
    """One segment's blocks and gates."""

    scanner: Scanner
    blocks: Blocks
    gates: Gates
    span: Span

    def candidates(self, begin: int, end: int) -> tuple[Indices, Indices]:
        """The members, counted from ``begin``, and indices of the samples that pass both gates."""
        return active_kernels().scan(
            self.blocks,
            self.scanner.filters.between(begin, end),
            self.scanner.plan.taps,
            self.gates._replace(scale=self.gates.scale[begin:end]),
            self.span,
        )
