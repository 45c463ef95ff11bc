"""Filters for rough templates: those that no short filter follows closely.

Each gets the best short fit to PyCBC's own template, and what the fit leaves is measured on a grid
that resolves the template's whole length. ``docs/waveforms.md`` explains how they are used.
"""

from collections.abc import Callable

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import (
    BELOW_BANDS,
    ROUGH_DTYPE,
    Fit,
    RatioGroup,
    below_band_edges,
    gather,
    power_of_two,
    residual_band_edges,
)
from pycbc_ratiofilter.design.least_squares import HEADROOM, STRIDE
from pycbc_ratiofilter.design.reference import Delays, reference_chirp
from pycbc_ratiofilter.design.toeplitz import ToeplitzSolver, to_lags
from pycbc_ratiofilter.design.weighting import WEIGHT_FLOOR
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import LARGEST_SPREAD, sharing_rows
from pycbc_ratiofilter.stock.full_templates import TooLongError
from pycbc_ratiofilter.waveforms.chirp import chirp_waveform
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: A filter that leaves more than this rms, a tenth of the power, says too little of its template.
LARGEST_ERROR = 0.3
#: Seconds by which a filter may outlast the range of its template's delays.
_MARGIN = 2.0
#: A shorter filter is taken if its error is within this factor of the longest one's.
_NEARLY_AS_GOOD = 1.1
#: A filter that cannot meet the tolerance need not be better than this. At a threshold of 5.5 it
#: nominates a seventh more samples than a perfect one.
_GOOD_TO_NOMINATE = 6e-3
_LENGTHS = np.unique(16 * np.ceil(4 * 1.3 ** np.arange(27)).astype(np.int64))
#: The grid's period: at least so many seconds, and so many times the longest filter.
_SHORTEST_PERIOD, _PERIOD_FACTOR = 32, 12
_MOST_BINS = 2**23
#: Of the mean weight. It keeps a filter's gain outside the band from growing.
_RIDGE = 1e-6
#: In Hz: the reference's abrupt start is faded over this, to find where a filter belongs.
_FADE = 2.0

#: Whether to go on with some rows, given the period in seconds of their grid and their rms error.
WorthDesigning = Callable[[Rows, int, float], bool]


class _Fitter:
    """Fits templates on the bins of one period, from the group's start up to Nyquist."""

    def __init__(
        self, templates: Templates, chirp: NDArray, f_lower: float, period: int, noise: Noise
    ) -> None:
        self._templates, self._period, self._f_lower = templates, period, f_lower
        self._size = period * templates.sample_rate // STRIDE
        self._first = first = int(np.ceil(f_lower * period))
        frequencies = np.arange(first, self._size) / period
        self._dechirp = np.conj(1 / chirp_waveform(chirp, frequencies)).astype(np.complex64)
        weights = noise.weights((frequencies / noise.delta_f).astype(np.int64))
        weights += WEIGHT_FLOOR * weights.max()
        self._weights = weights / weights.sum()
        fade = np.sin(np.pi / 2 * np.minimum((frequencies - f_lower) / _FADE, 1)) ** 2
        self._whiten = (np.sqrt(self._weights) * fade).astype(np.float32)
        column = to_lags(self._weights, first, self._size)[: _LENGTHS[-1] + 1].copy()
        column[0] += _RIDGE
        self._solver = ToeplitzSolver(column, _LENGTHS)
        edges = residual_band_edges(f_lower, templates.nyquist)[:-1]
        self._band_starts = np.searchsorted(frequencies, edges).clip(max=len(frequencies) - 1)
        self._band_weights = np.add.reduceat(self._weights, self._band_starts)

    def fit(self, row: int, seconds: float, goal: float) -> tuple[Fit, float, tuple]:
        """The shortest filter that meets ``goal``, or else gains little by lasting ``seconds``.

        With it come its error under the design noise, and its record of `ROUGH_DTYPE`.
        """
        templates, period = self._templates, self._period
        template = templates.with_period(row, period)
        waveform = template.numpy()
        ratio = self._ratio(waveform)
        power = self._weights @ np.square(np.abs(ratio))
        first_tap, taps = self._shortest(ratio, power, seconds, goal)

        response = np.zeros(self._size, dtype=np.complex64)
        response[(first_tap + np.arange(len(taps))) % self._size] = taps
        response = ducc0.fft.c2c(response, out=response)[self._first :]
        rows = np.array([row])
        own_first = int(templates.source(rows).band(rows, 1 / period)[0][0])
        response[: max(own_first - self._first, 0)] = 0  # as the band-edge correction does
        squared = np.square(np.abs(ratio - response))
        # A template that ends abruptly may do so anywhere between two bins.
        last = len(ratio) - 1 - int(np.argmax(ratio[::-1] != 0))
        squared[last] += np.abs(ratio[last]) ** 2
        # What outlasts the period folds back, and what lands on the taps passes for fitted.
        residuals = self._band_means(squared) / (1 - 2 * len(taps) / self._size)
        duration = np.nan if template.chirp_length is None else float(template.chirp_length)
        error = float(np.sqrt(residuals @ self._band_weights / power))
        below = self._below(waveform[: min(own_first, self._first)])
        return Fit(first_tap, taps, residuals), error, (duration, below)

    def drift(self, row: int, waveform: NDArray[np.complex64]) -> NDArray[np.float64]:
        """The mean squared change of a row's ratio, in each band, when the period is doubled.

        Models that interpolate between frequencies of their own choice depend on the grid.
        """
        finer = self._templates.with_period(row, 2 * self._period).numpy()[::2]
        # Where one is empty and the other is not, they have only rounded an edge differently.
        change = np.where((finer != 0) & (waveform != 0), finer - waveform, 0)
        return self._band_means(np.square(np.abs(self._ratio(change))))

    def _ratio(self, waveform: NDArray[np.complex64]) -> NDArray[np.complex64]:
        return waveform[self._first : self._size].conj() * self._dechirp

    def _band_means(self, values: NDArray) -> NDArray[np.float64]:
        return np.add.reduceat(values * self._weights, self._band_starts) / self._band_weights

    def _shortest(
        self, ratio: NDArray[np.complex64], power: float, seconds: float, goal: float
    ) -> tuple[int, NDArray[np.complex64]]:
        correlation = to_lags(ratio * self._weights, self._first, self._size)
        lags = np.arange(-self._size // 2, self._size // 2)
        whitened = to_lags(ratio * self._whiten, self._first, self._size)
        gathered = np.cumsum(np.abs(whitened[lags]) ** 2, dtype=float)
        # Every window that is tried holds the strongest lag.
        peak = int(np.argmax(np.diff(gathered)))
        tried = []
        longest = np.searchsorted(_LENGTHS, seconds * self._size / self._period)
        for length in _LENGTHS[: longest + 1].tolist():
            starts = np.arange(peak - length, peak + 1).clip(0, self._size - length - 1)
            start = starts[np.argmax(gathered[starts + length] - gathered[starts])] + 1
            wanted = correlation[lags[start : start + length]]
            (taps,) = self._solver.solve(wanted[None])
            error = np.sqrt(max(1 - np.vdot(taps, wanted).real / power, 0))
            tried.append((error, int(lags[start]), taps.astype(np.complex64)))
            if error <= goal:
                return tried[-1][1:]
        enough = max(_NEARLY_AS_GOOD * min(error for error, _, _ in tried), _GOOD_TO_NOMINATE)
        return next(each[1:] for each in tried if each[0] <= enough)

    def _below(self, waveform: NDArray[np.complex64]) -> NDArray[np.float64]:
        """The largest ``|template / reference|**2`` in each of `below_band_edges`' bands."""
        frequencies = np.arange(len(waveform)) / self._period
        squared = np.square(np.abs(waveform), dtype=float) * frequencies ** (7 / 3)
        bins = below_band_edges(self._f_lower) * self._period
        return np.array(
            [
                squared[int(bins[band]) : int(bins[band + 1]) + 2].max(initial=0)
                for band in range(BELOW_BANDS)
            ]
        )


def design_rough_group(
    templates: Templates,
    rows: Rows,
    noise: Noise,
    tolerance: float,
    worthwhile: WorthDesigning | None = None,
) -> RatioGroup | None:
    """The best short filters for ``rows``, whether or not they meet the tolerance.

    Each template is made in full, once. ``worthwhile`` is asked before the first is made, and
    again once that one's error is known.
    """
    longest = _MOST_BINS // templates.sample_rate
    rows = rows[templates.may_be_rough[rows] & templates.whole_on(rows, 1 / longest)]
    if not len(rows := sharing_rows(templates, rows)):
        return None
    delays = Delays.of(templates, rows, templates.f_lower[rows].min(), templates.nyquist)
    seconds, starts = np.minimum(delays.ranges, LARGEST_SPREAD) + _MARGIN, delays.each[:, 0]
    # PyCBC's estimate counts the higher modes, which start long before the dominant one.
    lasting = np.fmax(-1.05 * starts.min(), templates.durations(rows[[starts.argmin()]]))
    period = power_of_two(max(lasting[0], _PERIOD_FACTOR * seconds.max(), _SHORTEST_PERIOD))
    period = max(min(period, longest), int(templates.least_periods(rows).max()))
    while period <= longest and (worthwhile is None or worthwhile(rows, period, 0)):
        try:
            goal = HEADROOM * tolerance
            return _design(templates, rows, delays, seconds, period, noise, goal, worthwhile)
        except TooLongError:
            period *= 2
    return None


def _design(
    templates: Templates,
    rows: Rows,
    delays: Delays,
    seconds: NDArray[np.float64],
    period: int,
    noise: Noise,
    goal: float,
    worthwhile: WorthDesigning | None,
) -> RatioGroup | None:
    pilot, bands = delays.pilot, templates.bands(rows)
    waveform = templates.with_period(rows[pilot], period).numpy()
    chirp = reference_chirp(templates, rows, delays, waveform)
    fitter = _Fitter(templates, chirp, float(bands.min()), period, noise)
    results = {pilot: fitter.fit(rows[pilot], seconds[pilot], goal)}
    error = results[pilot][1]
    if not error <= LARGEST_ERROR or (worthwhile and not worthwhile(rows, period, error)):
        return None
    drift = np.sqrt(fitter.drift(rows[pilot], waveform))
    fits, rough = {}, np.zeros(len(rows), ROUGH_DTYPE)
    for member, row in enumerate(rows):
        fit, error, rough[member] = results.get(member) or fitter.fit(row, seconds[member], goal)
        if error <= LARGEST_ERROR:
            fits[member] = fit._replace(residuals=(np.sqrt(fit.residuals) + drift) ** 2)
    bands[:, 1] = templates.nyquist
    return gather(templates, rows, fits, chirp, bands, np.zeros(len(rows)), STRIDE, noise, rough)
