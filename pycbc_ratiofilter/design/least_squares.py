"""Least-squares ratio filters, each the shortest on a ladder that meets the tolerance."""

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import errors_off_grid
from pycbc_ratiofilter.design.filters import Fit, RatioGroup, gather, power_of_two
from pycbc_ratiofilter.design.ratios import (
    OVERSAMPLING,
    CoarseGrid,
    error_gains,
    member_ratios,
    ratio_delays,
    taper_widths,
)
from pycbc_ratiofilter.design.reference import Delays, reference_chirp
from pycbc_ratiofilter.design.toeplitz import ToeplitzSolver, to_lags
from pycbc_ratiofilter.design.weighting import band_averages, grid_weights
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import LARGEST_SPREAD, SMALLEST_GROUP, sharing_rows
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: The fraction of the tolerance designed to, so that another PSD does not force a redesign.
HEADROOM = 0.6
#: The matched filter has only positive frequencies, so every second sample holds all of it.
STRIDE = 2
#: Seconds added to the range of a member's delay, tried in turn.
MARGINS = (0.08, 0.14, 0.22, 0.34, 0.55, 0.9, 1.5)
#: Beyond this period in seconds, a template is filtered directly.
LONGEST_PERIOD = 64
_LENGTHS = np.unique(16 * np.ceil(2 * 1.07 ** np.arange(114)).astype(np.int64))
#: In any member's band. The last of them is extrapolated, which must reach only a short way.
_FEWEST_NODES = 64
#: A few frequencies estimate an error only this well.
_OFF_GRID_FACTOR = 3.0
_VALUES_PER_CHUNK = 1 << 16


class _Fitter:
    """Fits ratios on one grid. Its normal matrix is Toeplitz, and the same for every member."""

    def __init__(
        self, band: tuple[float, float], size: int, tap_rate: float, noise: Noise, goal: float
    ) -> None:
        self.size, self.tap_rate, self.goal = size, tap_rate, goal
        self.grid = CoarseGrid.covering(*band, tap_rate / size)
        self.weights = grid_weights(self.grid, *band, noise)
        self.averaging = band_averages(self.grid, self.weights, *band)
        column = to_lags(self.weights, self.grid.bins[0], size)[: size // 2]
        # Without a ridge, gain outside the band grows until rounding errors show.
        column[0] += max(goal**2, 1e-11) * self.weights.sum()
        self.solver = ToeplitzSolver(column, _LENGTHS)

    def fit(
        self, ratios: NDArray[np.complex128], at_top: NDArray, gains: NDArray
    ) -> dict[int, Fit]:
        """By position, each ratio's filter, if this grid holds one that is good enough."""
        shares = np.abs(ratios) ** 2 * self.weights
        power = shares.sum(axis=1)
        delays = ratio_delays(ratios, self.grid.delta_f, at_top) * self.tap_rate
        # Where a template has died away, its delay means nothing.
        significant = (
            np.minimum(shares[:, 1:], shares[:, :-1]) > 1e-2 * self.goal**2 * power[:, None]
        )
        earliest = np.min(delays, axis=1, where=significant, initial=self.size**2)
        latest = np.max(delays, axis=1, where=significant, initial=-(self.size**2))
        correlations = to_lags(ratios * self.weights, self.grid.bins[0], self.size)
        filters: dict[int, Fit] = {}
        pending = np.flatnonzero(significant.any(axis=1))
        tried = np.zeros(len(ratios), dtype=np.int64)
        for margin in MARGINS:
            wanted = latest[pending] - earliest[pending] + margin * self.tap_rate
            lengths = _LENGTHS.take(np.searchsorted(_LENGTHS, wanted), mode="clip")
            usable = (lengths <= self.size / OVERSAMPLING) & (lengths > tried[pending])
            for length in np.unique(lengths[usable]):
                batch = pending[usable & (lengths == length)]
                tried[batch] = length
                first = np.rint((earliest[batch] + latest[batch] - length) / 2).astype(np.int64)
                taps, errors = self._solve(correlations, ratios, batch, first, length)
                errors *= gains[batch]
                for index in np.flatnonzero(errors @ self.weights <= self.goal**2 * power[batch]):
                    filters[batch[index]] = Fit(
                        first[index], taps[index], errors[index] @ self.averaging
                    )
            pending = pending[[member not in filters for member in pending]]
        return filters

    def _solve(
        self, correlations: NDArray, ratios: NDArray, batch: Rows, first: Rows, length: int
    ) -> tuple[NDArray[np.complex64], NDArray[np.float32]]:
        lags = (first[:, None] + np.arange(length)) % self.size
        taps = self.solver.solve(correlations[batch[:, None], lags]).astype(np.complex64)
        # The error is that of the rounded taps, which are what the search applies.
        responses = np.zeros((len(batch), self.size), dtype=np.complex128)
        np.put_along_axis(responses, lags, taps, axis=1)
        ducc0.fft.c2c(responses, axes=(1,), out=responses)
        errors = responses.take(self.grid.bins, axis=1, mode="wrap")
        errors -= ratios[batch]
        return taps, np.abs(errors.astype(np.complex64)) ** 2


def design_group(
    templates: Templates, rows: Rows, noise: Noise, tolerance: float
) -> RatioGroup | None:
    """Filters for those of ``rows`` that meet the tolerance in ``noise`` and gain from one."""
    if not len(rows := sharing_rows(templates, rows[templates.ratio_filterable[rows]])):
        return None
    bands, tap_rate = templates.bands(rows), templates.sample_rate / STRIDE
    band = bands.min(), bands.max()
    delays, widths = Delays.of(templates, rows, *band), taper_widths(templates, rows, band[1])
    chirp, longest = reference_chirp(templates, rows, delays), delays.ranges.max()
    period = OVERSAMPLING * (min(longest, LARGEST_SPREAD) + MARGINS[3])
    size = power_of_two(max(period, _FEWEST_NODES / np.diff(bands).min()) * tap_rate)
    fits: dict[int, Fit] = {}
    at_top = delays.middle[-1] - delays.each[:, -1]
    for refined in (size, 2 * size, 4 * size):
        pending = np.setdiff1d(np.arange(len(rows)), list(fits))
        if not len(pending) or refined > LONGEST_PERIOD * tap_rate:
            break
        fitter = _Fitter(band, refined, tap_rate, noise, HEADROOM * tolerance)
        step = max(_VALUES_PER_CHUNK // refined, SMALLEST_GROUP)
        for chunk in np.split(pending, range(step, len(pending), step)):
            ratios = member_ratios(templates, rows[chunk], chirp, fitter.grid, widths[chunk])
            gains = error_gains(fitter.grid, bands[chunk, 1], widths[chunk])
            found = fitter.fit(ratios, at_top[chunk], gains)
            fits |= {int(chunk[index]): fit for index, fit in found.items()}
    if not (group := gather(templates, rows, fits, chirp, bands, widths, STRIDE, noise)):
        return None
    confirmed = errors_off_grid(group, templates) <= _OFF_GRID_FACTOR * tolerance
    confirmed &= group.power.sum_errors(noise) <= HEADROOM * tolerance
    return group.select(np.flatnonzero(confirmed)) if confirmed.sum() >= SMALLEST_GROUP else None
