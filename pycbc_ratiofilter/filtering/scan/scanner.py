"""The scan: finding, at a fraction of the data's rate, the samples worth computing."""

from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.reference.correlation import ReferenceSeries
from pycbc_ratiofilter.filtering.reference.guard import Disturbance, Guard, Residual
from pycbc_ratiofilter.filtering.scan.plan import ScanPlan
from pycbc_ratiofilter.filtering.scan.remainder import RemainderFilters
from pycbc_ratiofilter.filtering.scan.thresholds import THIRD_SHARE, ScanModel, Unseen
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import (
    ROUNDING_VARIANCE,
    SCAN_REACH,
    TEAM,
    Blocks,
    ComplexArray,
    Filters,
    Indices,
    Remainders,
    Responses,
    Span,
    Suspects,
    Thresholds,
)
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.costs import TIMES, exact_sample_time
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.waveforms.chirp import phasors

#: Candidates are counted over this many cells, since a shorter stretch does not pay for a block.
_COUNTED_CELLS = 8
#: Samples of each cell that are counted.
_PROBES = 16
#: In Hz: over this width below the scanned band, a cut-down filter's response fades out.
_FADE = 20.0
#: The nodes fold part of what is cut from a filter back into it, where its error does not show.
_FOLDING_FACTOR = 1.5
#: Noise never comes near this, so a higher SNR would save nothing more.
_HIGHEST_SNR = 8.0


class Scanner:
    """The members' filters, cut down to the scan's band, rate and length.

    ``norms`` are those of a typical segment, and shape only the interpolation.
    """

    def __init__(self, members: Members, plan: ScanPlan, norms: Norms) -> None:
        self.members, self.plan = members, plan
        self._stop = min(plan.stop, members.band[1])
        self._nodes = members.nodes(plan.first, self._stop)
        self.filters, self._squared_errors = self._shorten_filters()
        self._scale = norms.noise_level.astype(np.float32)
        #: Under this first threshold, so much noise passes that it is quicker to leave it out.
        self._crowded = np.sqrt(2 * max(np.log(TIMES.hit / (TIMES.crowded * plan.decimation)), 1))
        #: The bins that the guard's bands must end at. The interpolation worsens steeply over the
        #: top quarter of the scan's rate, so that gets a band of its own.
        self.boundaries = [plan.first, plan.first + 3 * members.length // (4 * plan.decimation)]
        self.boundaries.append(self._stop)

        # The thresholds hold for the members with the narrowest and the widest spectra.
        at_nodes = self._node_weights(norms.noise)
        frequencies = members.power.frequencies[self._nodes]
        table = members.power.table[:, self._nodes]
        kept = table @ at_nodes
        shares = kept / norms.band_sigmasq
        centroids = table @ (at_nodes * frequencies.astype(np.float32)) / kept
        self._extremes = np.unique([shares.argmin(), centroids.argmin(), centroids.argmax()])
        typical = (table[self._extremes] / kept[self._extremes, None]).mean(axis=0) * at_nodes
        cycles = frequencies * plan.decimation / members.group.sample_rate
        self._model = ScanModel(cycles, plan.decimation, typical, plan.taper)
        band = plan.first, self._stop
        self.remainder = RemainderFilters(members, band, self._model.responses, norms)

        #: A row for each of: the strongest member's gain, the largest error of a cut-down filter,
        #: and what the remainder leaves. All are over the root of the member's sigmasq.
        self._gains = np.zeros((3, len(members.power.frequencies)))
        units = 1 / norms.band_sigmasq[:, None].astype(np.float32)
        self._gains[0] = np.sqrt(np.max(members.power.table * units, axis=0).clip(1e-37))
        cut = np.max(self._squared_errors * units, axis=0)
        self._gains[1, self._nodes] = np.sqrt(_FOLDING_FACTOR * cut)
        self._gains[2] = self.remainder.largest_errors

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

    def _node_weights(self, noise: Noise) -> NDArray[np.float32]:
        at_nodes = self.members.power.node_weights(noise, self.plan.first, self._stop)
        return at_nodes[self._nodes].astype(np.float32)

    def _shorten_filters(self) -> tuple[Filters, NDArray[np.float32]]:
        group, plan = self.members.group, self.plan
        taps_per_sample = plan.decimation // group.stride
        size = self.members.power.responses.shape[1] // taps_per_sample
        # The window of taps starts on a scan sample, and is moved to the start of the transform.
        centres = (group.middle_tap + plan.centres * group.tap_rate) / taps_per_sample
        first_tap = np.rint(centres - plan.taps / 2).astype(np.int64)
        advance = first_tap * taps_per_sample - group.middle_tap
        nodes = np.arange(self._nodes.start, self._nodes.stop)
        whole = size * taps_per_sample
        turns = np.exp(2j * np.pi / whole * np.arange(whole)).astype(np.complex64)
        wanted = turns.take(np.outer(advance, nodes) & (whole - 1))
        wanted *= self.members.power.responses[:, self._nodes]
        wanted *= plan.taper.astype(np.float32)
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
        self,
        reference: ReferenceSeries,
        analyze: slice,
        norms: Norms,
        settings: FilterSettings,
        guard: Guard,
        disturbance: Disturbance,
        edge_shares: NDArray[np.float64],
        edge_gain: NDArray[np.float64],
        wanted_snr: NDArray[np.float64],
    ) -> "SegmentScan":
        """Set the thresholds for one segment, and leave its worst cells to be computed in full.

        Parameters
        ----------
        edge_shares : ndarray, shape (members,)
            The share of each member's SNR squared in the correction at its end.
        edge_gain : ndarray, shape (bands,)
            The largest response of any such correction in each of the guard's bands.
        wanted_snr : ndarray, shape (cells,)
            The SNR from which each cell's triggers are wanted: infinite if none is.
        """
        members, plan, probability = self.members, self.plan, settings.miss_probability
        at_nodes, searched = self._node_weights(norms.noise), np.isfinite(wanted_snr)
        errors = _FOLDING_FACTOR * (self._squared_errors @ at_nodes) / norms.band_sigmasq
        errors += edge_shares + ROUNDING_VARIANCE * plan.block
        # In units of each member's own noise, for the member to which that is least.
        snr = np.where(searched, wanted_snr, np.min(wanted_snr, initial=_HIGHEST_SNR))
        snr = np.minimum(snr, max(_HIGHEST_SNR, settings.snr_threshold))
        snr *= np.sqrt(np.min(norms.sigmasq / norms.band_sigmasq))

        spectra = members.power.table[self._extremes, self._nodes] * at_nodes
        spectra = spectra / norms.band_sigmasq[self._extremes, None]
        by_cell, seconds = self._model.by_cell(spectra, float(errors.max()), snr, probability)
        unseen = self._model.unseen(spectra, float(errors.max()), probability)
        # Outside the scanned band the whole member is missing already, its edges included.
        inside = (guard.edges[:-1] >= plan.first) & (guard.edges[1:] <= self._stop)
        strongest, cut, left = guard.band_maxima(self._gains)
        residuals = [self._residual(u, guard, cut / strongest + edge_gain * inside) for u in unseen]
        slopes, rms = self.remainder.accuracy(norms, self._model.interpolated_error(errors))
        deviations = -float(ndtri(THIRD_SHARE * probability))
        offsets, gain = deviations * rms, (cut + left) / strongest + edge_gain
        residuals.append(Residual(gain, gain, rms.min(), rms.max(), deviations))
        by_cell = np.vstack([by_cell, snr]) - [disturbance.margin(r, snr) for r in residuals]

        series = reference.in_band(plan.first, plan.stop, plan.decimation)
        level = np.sqrt(at_nodes.sum(dtype=np.float64)) / (4 * members.delta_f)
        typical = by_cell.copy()
        typical[2] = slopes.mean() * by_cell[2] - offsets.mean()
        dense = self._too_costly(series, level, typical) & searched
        span = Span(members.length, analyze.start, analyze.stop, dense.astype(np.uint8))
        scanned = searched & ~dense
        first, second, third = np.where(scanned, by_cell.clip(0), np.inf).astype(np.float32)
        scale, slopes, offsets = np.array([norms.noise_level, slopes, offsets], np.float32)
        interpolator, proportions = self._model.interpolator(seconds)
        thresholds = Thresholds(
            interpolator, proportions, scale, first, second, third, slopes, offsets, self._crowded
        )
        if dense.any():
            series = self._gated(series, dense)
        blocks = active_kernels().transform_blocks(series, self._starts(span, scanned), plan.block)
        return SegmentScan(self, blocks, reference.phases, thresholds, span)

    def _residual(self, unseen: Unseen, guard: Guard, errors: NDArray) -> Residual:
        """All that a threshold misses: other bands, interpolation, and ``errors`` in each band."""
        at_nodes = np.full((2, len(self.members.power.frequencies)), unseen.overlap)
        at_nodes[:, self._nodes] = unseen.gain, unseen.pull
        gain, pull = guard.band_maxima(at_nodes) + errors
        return Residual(gain, pull, unseen.rms, unseen.largest_rms, unseen.deviations)

    def _too_costly(
        self, series: ComplexArray, level: float, by_cell: NDArray
    ) -> NDArray[np.bool_]:
        """The cells in which what passes the thresholds would cost more than every sample."""
        cells = by_cell.shape[1]
        # The reference is much like any member, so it shows where samples will pass.
        places = (np.arange(cells * _PROBES) * (len(series) / (cells * _PROBES))).astype(np.int64)
        snr = np.abs(series[places]).reshape(cells, -1) / np.float32(level)
        passing = np.count_nonzero(snr > by_cell[..., None].astype(np.float32), axis=2)
        # One probe may have met a peak of noise, which is far narrower than its share of the cell.
        shares = np.maximum((passing - 1) / _PROBES, np.exp(-(np.maximum(by_cell, 0) ** 2) / 2))
        hits, estimates, suspects = np.minimum.accumulate(shares)
        times = hits * TIMES.hit / self.plan.decimation
        times[by_cell[0] < self._crowded] = TIMES.crowded
        times += estimates * TIMES.remainder
        times += suspects * exact_sample_time(self.members.group.tap_counts.mean())
        around = uniform_filter1d(times, _COUNTED_CELLS, mode="wrap")
        return np.minimum(around, times) > TIMES.dense

    def _gated(self, series: ComplexArray, dense: NDArray[np.bool_]) -> ComplexArray:
        """The series without the samples that reach only ``dense`` cells.

        That changes nothing in the others, but keeps a glitch from overflowing its block's 16 bits.
        """
        lags, gated = self.filters.first_tap, series.copy()
        changes = np.flatnonzero(np.diff(dense, prepend=False, append=False))
        for begin, end in (changes * len(series) // len(dense)).reshape(-1, 2).tolist():
            first = begin + SCAN_REACH + 2 - lags.min()
            stop = end - SCAN_REACH - 1 - lags.max() - self.plan.taps
            gated[max(first, 0) : max(stop, 0)] = 0
        return gated

    def _starts(self, span: Span, scanned: NDArray[np.bool_]) -> Indices:
        """Where blocks start so as to cover the ``scanned`` cells for every member."""
        plan, lags = self.plan, self.filters.first_tap
        skipped = plan.taps - 1 + SCAN_REACH
        step = plan.block - SCAN_REACH - skipped
        rows = np.arange(
            span.begin // plan.decimation - lags.max(),
            span.end // plan.decimation + 2 - lags.min(),
            step,
        )
        reached = np.array([rows + lags.min() - 1, rows + step + lags.max()]) * plan.decimation
        low, high = np.clip(reached, span.begin, span.end - 1) * len(span.dense) // span.length
        before = np.append(0, np.cumsum(scanned))
        return rows[before[high + 1] > before[low]] - skipped


@dataclass(frozen=True)
class SegmentScan:
    """One segment's blocks and thresholds."""

    scanner: Scanner
    blocks: Blocks
    phases: ComplexArray
    thresholds: Thresholds
    span: Span

    def candidates(self, chosen: Indices) -> Suspects:
        """What passes all thresholds, of the members at the rising positions ``chosen``."""
        remainder = self.scanner.remainder
        found = active_kernels().scan(
            self.blocks,
            self.scanner.filters.take(chosen),
            self.scanner.responses(chosen),
            self.scanner.plan.taps,
            self.thresholds.take(chosen),
            Remainders(self.phases, remainder.taps[chosen], remainder.lags[chosen]),
            self.span,
        )
        return found._replace(members=chosen[found.members])
