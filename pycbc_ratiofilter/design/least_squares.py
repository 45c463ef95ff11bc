"""Least-squares ratio filters, each the shortest on a ladder that meets the tolerance."""

from dataclasses import dataclass

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import errors_off_grid
from pycbc_ratiofilter.design.filters import RatioGroup, power_of_two
from pycbc_ratiofilter.design.grouping import LARGEST_SPREAD, SMALLEST_GROUP
from pycbc_ratiofilter.design.ratios import (
    OVERSAMPLING,
    CoarseGrid,
    compatible_sets,
    member_ratios,
    ratio_delays,
    taper_widths,
)
from pycbc_ratiofilter.design.toeplitz import ToeplitzSolver
from pycbc_ratiofilter.design.weighting import band_averages, grid_weights
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.waveforms.chirp import fit_chirp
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
#: A few frequencies estimate an error only this well.
_OFF_GRID_FACTOR = 3.0
_VALUES_PER_CHUNK = 1 << 16


@dataclass(frozen=True)
class _Filter:
    first_tap: int
    taps: NDArray[np.complex64]
    squared_errors: NDArray[np.float32]


@dataclass(frozen=True)
class _Reference:
    chirp: NDArray[np.float64]
    f_lower: float
    f_upper: float


class _Fitter:
    """Fits ratios on one grid. Its normal matrix is Toeplitz, and the same for every member."""

    def __init__(
        self, reference: _Reference, size: int, tap_rate: float, noise: Noise, goal: float
    ) -> None:
        self.size, self.tap_rate, self.goal = size, tap_rate, goal
        self.grid = CoarseGrid.covering(reference.f_lower, reference.f_upper, tap_rate / size)
        self.weights = grid_weights(self.grid, reference.f_lower, reference.f_upper, noise)
        column = self._to_lags(self.weights[None])[0, : size // 2]
        # Without a ridge, gain outside the band grows until rounding errors show.
        column[0] += max(goal**2, 1e-11) * self.weights.sum()
        self.solver = ToeplitzSolver(column, _LENGTHS)

    def _to_lags(self, spectra: NDArray) -> NDArray[np.complex128]:
        first, count = self.grid.bins[0], len(self.grid.bins)
        unwrapped = min(count, self.size - first)
        circle = np.zeros((len(spectra), self.size), dtype=np.complex128)
        circle[:, first : first + unwrapped] = spectra[:, :unwrapped]
        circle[:, : count - unwrapped] += spectra[:, unwrapped:]
        return ducc0.fft.c2c(circle, axes=(1,), forward=False, out=circle)

    def fit(self, ratios: NDArray[np.complex128]) -> list[_Filter | None]:
        """Each ratio's filter, or None if none that this grid can hold is good enough."""
        shares = np.abs(ratios) ** 2 * self.weights
        power = shares.sum(axis=1)
        delays = ratio_delays(ratios, self.grid.delta_f) * self.tap_rate
        # Where a template has died away, its delay means nothing.
        significant = (
            np.minimum(shares[:, 1:], shares[:, :-1]) > 1e-2 * self.goal**2 * power[:, None]
        )
        earliest = np.min(delays, axis=1, where=significant, initial=self.size**2)
        latest = np.max(delays, axis=1, where=significant, initial=-(self.size**2))
        correlations = self._to_lags(ratios * self.weights)
        filters: list[_Filter | None] = [None] * len(ratios)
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
                for index in np.flatnonzero(errors @ self.weights <= self.goal**2 * power[batch]):
                    filters[batch[index]] = _Filter(first[index], taps[index], errors[index])
            pending = pending[[filters[member] is None for member in pending]]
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


def _choose_reference(templates: Templates, rows: Rows) -> tuple[_Reference, float]:
    """The chirp through the middle of the members' delays, and the longest range they leave."""
    f_lower, f_upper = templates.f_lower[rows].min(), templates.f_end[rows].max()
    frequencies = np.geomspace(f_lower, f_upper, 64)
    delays = templates.approximate_delays(rows, frequencies)
    middle = (delays.min(axis=0) + delays.max(axis=0)) / 2
    ranges = np.ptp(delays - middle, axis=1)

    # One real waveform corrects the approximate delays for the model and its order.
    pilot = np.argmin(ranges)
    row = rows[pilot : pilot + 1]
    grid = CoarseGrid.covering(f_lower, f_upper, 1 / 16)
    guess = fit_chirp(frequencies, delays[pilot], terms=10)
    ratio = member_ratios(templates, row, guess, grid, taper_widths(templates, row, f_upper))
    power = np.abs(ratio[0]) ** 2
    significant = np.minimum(power[1:], power[:-1]) > 1e-3 * power.max()
    if significant.any():
        midpoints = grid.frequencies[1:] - grid.delta_f / 2
        lags = ratio_delays(ratio, grid.delta_f)[0]
        middle -= np.interp(frequencies, midpoints[significant], lags[significant])
    return _Reference(fit_chirp(frequencies, middle, terms=10), f_lower, f_upper), ranges.max()


def design_group(
    templates: Templates, rows: Rows, noise: Noise, tolerance: float
) -> RatioGroup | None:
    """Filters for those of ``rows`` that meet the tolerance in ``noise`` and gain from one."""
    rows = rows[templates.ratio_filterable[rows]]
    if len(rows) < SMALLEST_GROUP:
        return None
    rows = rows[np.isin(rows, max(compatible_sets(templates, rows), key=len))]
    reference, longest = _choose_reference(templates, rows)
    tap_rate = templates.sample_rate / STRIDE
    widths = taper_widths(templates, rows, reference.f_upper)
    size = power_of_two(OVERSAMPLING * (min(longest, LARGEST_SPREAD) + MARGINS[3]) * tap_rate)
    designed: dict[int, tuple[int, NDArray[np.complex64], NDArray[np.float32]]] = {}
    pending = np.arange(len(rows))
    for refined in (size, 2 * size, 4 * size):
        if not len(pending) or refined > LONGEST_PERIOD * tap_rate:
            break
        fitter = _Fitter(reference, refined, tap_rate, noise, HEADROOM * tolerance)
        designed |= _fit_members(fitter, reference, templates, rows, widths, pending)
        pending = pending[[member not in designed for member in pending]]
    if len(designed) < SMALLEST_GROUP:
        return None

    kept = np.array(sorted(designed))
    first_taps, taps, residuals = zip(*(designed[member] for member in kept), strict=True)
    group = RatioGroup(
        members=rows[kept],
        chirp=reference.chirp,
        f_lower=float(reference.f_lower),
        f_upper=float(reference.f_upper),
        sample_rate=templates.sample_rate,
        stride=STRIDE,
        first_tap=np.array(first_taps, dtype=np.int64),
        tap_bounds=np.cumsum([0, *map(len, taps)]),
        taps=np.concatenate(taps),
        taper_width=widths[kept],
        residuals=np.array(residuals),
        design_noise=noise,
        bands=templates.bands(rows[kept]),
    )
    confirmed = errors_off_grid(group, templates) <= _OFF_GRID_FACTOR * tolerance
    confirmed &= group.power.sum_errors(noise) <= HEADROOM * tolerance
    return group.select(np.flatnonzero(confirmed)) if confirmed.sum() >= SMALLEST_GROUP else None


def _fit_members(
    fitter: _Fitter,
    reference: _Reference,
    templates: Templates,
    rows: Rows,
    widths: NDArray[np.float64],
    members: Rows,
) -> dict[int, tuple[int, NDArray[np.complex64], NDArray[np.float32]]]:
    averaging = band_averages(fitter.grid, fitter.weights, reference.f_lower, reference.f_upper)
    designed = {}
    step = max(_VALUES_PER_CHUNK // fitter.size, SMALLEST_GROUP)
    for start in range(0, len(members), step):
        chunk = members[start : start + step]
        ratios = member_ratios(templates, rows[chunk], reference.chirp, fitter.grid, widths[chunk])
        for member, found in zip(chunk.tolist(), fitter.fit(ratios), strict=True):
            if found is not None:
                residuals = (found.squared_errors @ averaging).astype(np.float32)
                designed[member] = (found.first_tap, found.taps, residuals)
    return designed
