"""The cheapest scan for a group, by the table of costs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.scan.band import ScanBand
from pycbc_ratiofilter.filtering.scan.filters import Delays, Windows
from pycbc_ratiofilter.filtering.scan.remainder import RemainderFilters, remainder_taps
from pycbc_ratiofilter.filtering.scan.shapes import Loudness, ShapeChooser, Shapes
from pycbc_ratiofilter.filtering.scan.thresholds import Sampling, ScanModel
from pycbc_ratiofilter.kernels.records import SCAN_REACH
from pycbc_ratiofilter.planning import budget, costs
from pycbc_ratiofilter.planning.table import TIMES

_DECIMATIONS = (32, 16, 8, 4, 2)
#: In Hz. A slower scan would save less than its filters' margins cost.
_LOWEST_RATE = 32
#: A band with fewer nodes cannot be modelled.
_FEWEST_NODES = 8
#: With more of the power above the scan, the members differ there in too many ways.
_MOST_ABOVE = 0.3
#: Shapes are taken so many at a time, which fill the widest vector.
_SHAPES = 16
#: The share of the SNR squared that a cut-down filter typically gets wrong.
_TYPICAL_ERROR = 1e-3
#: Before the shapes are known: the least misfit that they will have, over the remainder's power.
_LEAST_MISFIT = 0.02


class Search(NamedTuple):
    """What a scan is planned for."""

    #: Under the typical noise.
    norms: Norms
    snr: float
    miss_probability: float
    #: Data samples that are searched in a segment.
    samples: float
    #: The largest share of a member's SNR squared in its band-edge corrections.
    edge_share: float


@dataclass(frozen=True)
class ScanPlan:
    """One group's scan."""

    band: ScanBand
    windows: Windows
    #: In scan samples.
    block: int
    model: ScanModel
    #: The members with the narrowest and the widest spectra, for which the thresholds hold.
    extremes: NDArray[np.int64]
    remainder: RemainderFilters
    #: None if next to nothing lies above the band.
    shapes: Shapes | None
    #: The bound on the remainders at which noise most often passes the first threshold, in SNR.
    pivot: float


def plan_scan(members: Members, search: Search) -> ScanPlan | None:
    """The cheapest scan, or None if computing every sample is cheaper still."""
    whole = members.nodes(*members.band)
    if search.miss_probability == 0 or whole.stop - whole.start < _FEWEST_NODES:
        return None
    best, cheapest = None, TIMES.dense * search.samples
    for option in sorted(_options(members, search), key=lambda option: option.least_time):
        if option.least_time < cheapest:
            for time, plan in option.plans(cheapest):
                best, cheapest = plan, time
    return best


def _options(members: Members, search: Search) -> Iterator["_Option"]:
    power, norms = members.power, search.norms
    weights = power.node_weights(norms.noise, *members.band)
    units = (weights.max() / norms.band_sigmasq).astype(np.float32)
    weights = (weights / weights.max()).astype(np.float32)
    # The members with the lowest and the highest spectrum have the most below and above any band.
    centroids = power.table @ (weights * power.frequencies.astype(np.float32)) * units
    lowest, highest = (
        power.table[member] * weights * np.float64(units[member])
        for member in (centroids.argmin(), centroids.argmax())
    )
    # Delays, and so filters, shrink fast with the scan's start.
    quiet = np.searchsorted(np.cumsum(lowest), budget.MOST_BELOW) - 1
    first = max(int(quiet * power.spacing / members.delta_f), members.band[0])
    delays, quickest = Delays(members), np.inf
    for decimation in _DECIMATIONS:
        if members.length % decimation or members.group.sample_rate < _LOWEST_RATE * decimation:
            continue
        band = ScanBand.widest(members, first, decimation)
        if len(band.taper) < _FEWEST_NODES or not (windows := delays.windows(band)):
            continue
        above = highest * (np.arange(len(highest)) >= band.nodes.start)
        above[band.nodes] *= (1 - band.taper) ** 2
        # Twice the rate costs twice as much, and any scan that slow cannot be the cheapest.
        if above.sum() < _MOST_ABOVE and _block(windows, band, search)[1] < 2 * quickest:
            option = _Option(members, search, band, delays, windows, above)
            quickest = min(quickest, option.least_time)
            yield option


def _block(windows: Windows, band: ScanBand, search: Search) -> tuple[int, float]:
    return costs.best_block(windows.taps + 2 * SCAN_REACH, search.samples / band.decimation)


class _Option:
    """A scan of one band, of which ``least_time`` is known before anything is fitted."""

    def __init__(
        self,
        members: Members,
        search: Search,
        band: ScanBand,
        delays: Delays,
        windows: Windows,
        above: NDArray[np.float64],
    ) -> None:
        self._members, self._search, self._band = members, search, band
        self._delays, self._windows = delays, windows
        frequencies = members.power.frequencies
        self._extremes, spectra = _extremes(members, band, search.norms)
        cycles = frequencies[band.nodes] * band.decimation / members.group.sample_rate
        self._model = ScanModel(
            cycles,
            band.taper,
            band.decimation,
            spectra.mean(axis=0),
            members.length // band.decimation,
        )
        self._sampling: Sampling = self._model.under(spectra)
        share, loudness = above.sum(), None
        if share > budget.MOST_UNBOUNDED:
            distances = frequencies - above @ frequencies / share
            loudness = Loudness(np.sqrt(share), np.sqrt(above @ distances**2 / share), 1)
        self.least_time = self._time(windows, 0, loudness, _SHAPES, _LEAST_MISFIT * share)

    def plans(self, cheapest: float) -> Iterator[tuple[float, ScanPlan]]:
        """Ever cheaper ones, with more and more shapes, and what each takes for a member."""
        members, band, norms = self._members, self._band, self._search.norms
        remainder = RemainderFilters(members, band, norms)
        error = float(remainder.misfit.shares(norms)[0].max())
        if (share := float(remainder.whole.shares(norms)[0].max())) <= budget.MOST_UNBOUNDED:
            if (time := self._time(self._windows, error, None, 0, share)) < cheapest:
                yield time, self._plan(self._windows, remainder, None)
            return
        chooser = ShapeChooser(members, remainder, norms)
        least = self.least_time
        for count in range(_SHAPES, len(members) + _SHAPES, _SHAPES):
            if least + self._shapes_time(count - _SHAPES) >= cheapest:
                return
            if chooser.add(count) > budget.MOST_MISMATCH:
                continue
            shapes = chooser.shapes()
            windows = self._delays.windows(band, shapes.shifts)
            assert windows
            misfit = float(shapes.misfit.shares(norms)[0].max())
            time = self._time(windows, error, shapes.loudness, count, misfit)
            if time >= cheapest:
                return
            yield (cheapest := time), self._plan(windows, remainder, shapes)
            # More shapes save only part of what noise costs after the scan.
            least = (time + _block(windows, band, self._search)[1] + self._shapes_time(count)) / 2
            least -= self._shapes_time(count - _SHAPES)

    def _plan(
        self, windows: Windows, remainder: RemainderFilters, shapes: Shapes | None
    ) -> ScanPlan:
        block, pivot = _block(windows, self._band, self._search)[0], 0.0
        if shapes:
            pivot = self._pivot(shapes.loudness)
        return ScanPlan(
            self._band, windows, block, self._model, self._extremes, remainder, shapes, pivot
        )

    def _pivot(self, loudness: Loudness) -> float:
        return loudness.typical(2 * self._band.decimation / self._members.group.sample_rate)

    def _shapes_time(self, count: int) -> float:
        """For each member."""
        members, samples = self._members, self._search.samples / self._members.group.stride
        time = costs.best_block(remainder_taps(members, self._band.decimation), samples)[1]
        return (count * time + (count > 0) * TIMES.bound * samples) / len(members)

    def _time(
        self, windows: Windows, error: float, loudness: Loudness | None, shapes: int, misfit: float
    ) -> float:
        """What one member takes, given the variances that its remainder and the bound leave."""
        search, sampling, decimation = self._search, self._sampling, self._band.decimation
        group, probability = self._members.group, search.miss_probability
        error += _TYPICAL_ERROR + search.edge_share
        pivot, level = self._pivot(loudness) if loudness else 0, search.snr * (1 - error)
        first, gentle = sampling.first_threshold(
            level - pivot, error + misfit, budget.FIRST_SHARE * probability
        )
        slope, offset = sampling.second_threshold(error + misfit, budget.SECOND_SHARE * probability)

        def passing(threshold: float, seconds: float, gentle: float = 1) -> float:
            bounds, chances = loudness.spread(seconds) if loudness else (np.zeros(1), np.ones(1))
            thresholds = threshold - np.maximum(bounds - pivot, gentle * (bounds - pivot))
            return chances @ np.exp(-(np.maximum(thresholds, 0) ** 2) / (2 * sampling.variance))

        second, row = slope * level - offset - pivot, 2 * decimation / group.sample_rate
        hits = min(
            costs.hit_time(decimation) * passing(first, row, gentle), TIMES.crowded * decimation
        )
        sums = passing(second, 1 / group.tap_rate)
        error += sampling.interpolation[0]
        third = level - budget.deviations(budget.THIRD_SHARE * probability) * np.sqrt(error)
        exact = min(np.exp(-(max(third, 0) ** 2) / 2), sums)
        each = hits / decimation
        each += costs.exact_sample_time(remainder_taps(self._members, decimation)) * sums
        each += costs.exact_sample_time(group.tap_counts.mean()) * exact
        scanning = _block(windows, self._band, search)[1] + each * search.samples
        return scanning + self._shapes_time(shapes if loudness else 0)


def _extremes(
    members: Members, band: ScanBand, norms: Norms
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The members with the most power, and the narrowest and widest spectra, in a band."""
    weights = band.weights(members, norms.noise) * band.taper
    powers = np.linspace(-1, 1, len(weights))[:, None] ** np.arange(3)
    moments = members.power.table[:, band.nodes] @ (powers.T * weights / weights.max()).T.astype(
        "f4"
    )
    total, first, second = moments.T.astype(np.float64)
    widths = second / total - (first / total) ** 2
    chosen = np.unique([np.argmax(total / norms.band_sigmasq), widths.argmin(), widths.argmax()])
    return chosen, band.spectra(members, chosen, norms)
