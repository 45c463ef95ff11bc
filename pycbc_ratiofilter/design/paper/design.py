"""The paper's filters for one group of a bank, in the form that the search applies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import (
    error_on_grid,
    expected_errors,
)
from pycbc_ratiofilter.design.filters import RatioGroup, power_of_two
from pycbc_ratiofilter.design.grouping import SMALLEST_GROUP
from pycbc_ratiofilter.design.paper.grouping import reference_position
from pycbc_ratiofilter.design.paper.truncation import EDGE_BINS, USABLE_PERIOD, windowed_ratio
from pycbc_ratiofilter.design.paper.window import SMALLEST_SAMPLE_RATE, Edge, lower_width
from pycbc_ratiofilter.design.ratios import CoarseGrid, compatible_sets, ratio_delays, taper_widths
from pycbc_ratiofilter.design.weighting import band_averages, grid_weights
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.waveforms.chirp import chirp_delays, chirp_waveform, fit_chirp
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: Range in seconds of ``1 / delta_f`` for the grids. A member that needs more is filtered directly.
SHORTEST_PERIOD, LONGEST_PERIOD = 16, 256
#: A filter may be this much worse than its residuals say, beyond the rounding of its taps.
_RESIDUAL_FACTOR, _ROUNDING_ERROR = 2.0, 1e-5


@dataclass(frozen=True)
class _Reference:
    chirp: NDArray[np.float64]
    f_lower: float
    f_upper: float
    #: The reference member's amplitude over the chirp's. The paper's ratios are in this unit.
    amplitude: float


@dataclass(frozen=True)
class _Filter:
    first_tap: int
    taps: NDArray[np.complex64]
    residuals: NDArray[np.float32]
    period: int


class _Grid:
    """Designs a group's filters from waveforms at one frequency resolution."""

    def __init__(
        self, templates: Templates, reference: _Reference, period: int, noise: Noise
    ) -> None:
        self.templates, self.reference, self.period = templates, reference, period
        band = reference.f_lower, reference.f_upper
        self.grid = CoarseGrid.covering(*band, 1 / period)
        self.averaging = band_averages(self.grid, grid_weights(self.grid, *band, noise), *band)
        self.chirp = chirp_waveform(reference.chirp, self.grid.frequencies)

    def design(self, row: int, taper_width: float, threshold: float) -> _Filter | None:
        """The row's filter, or None if it does not fall below the threshold on this grid."""
        templates, grid = self.templates, self.grid
        ratio = _ratio(templates, row, self.chirp, grid)
        band = templates.f_lower[row], templates.f_end[row]
        inside = np.trim_zeros(ratio[int(np.ceil(band[0] * self.period)) :], "b")
        if len(inside) < EDGE_BINS or not (inside.all() and np.isfinite(inside).all()):
            return None
        windowed = windowed_ratio(ratio, grid.delta_f, band, templates.sample_rate, taper_width)
        threshold *= self.reference.amplitude
        kept = windowed.kept_taps(threshold)
        if not windowed.resolves(kept) or windowed.largest_dropped(kept) > threshold:
            return None
        squared_errors = np.abs(windowed.error(kept)[grid.bins]).astype(np.float32) ** 2
        # Whatever the filter passes below its member's start, the search takes out again.
        squared_errors[grid.frequencies < band[0] - grid.delta_f] = 0
        taps = windowed.cut(kept).astype(np.complex64)
        return _Filter(kept.start, taps, squared_errors @ self.averaging, self.period)


def design_paper_group(
    templates: Templates, rows: Rows, noise: Noise, amplitude_threshold: float
) -> RatioGroup | None:
    """Filters for those of ``rows`` whose ratio falls below ``amplitude_threshold`` per second.

    The noise does not shape the filters. It only weights the residuals that report their error.
    """
    rows = rows[templates.ratio_filterable[rows]]
    if len(rows) < SMALLEST_GROUP or templates.sample_rate < SMALLEST_SAMPLE_RATE:
        return None
    rows = rows[np.isin(rows, max(compatible_sets(templates, rows), key=len))]
    durations = -templates.approximate_delays(rows, templates.f_lower[rows, None])[:, 0]
    reference = _reference(templates, rows, rows[reference_position(durations)])
    if reference is None:
        return None

    widths = taper_widths(templates, rows, reference.f_upper)
    grids: dict[int, _Grid] = {}
    designed: dict[int, _Filter] = {}
    delays = durations + chirp_delays(reference.chirp, templates.f_lower[rows])
    for member, row in enumerate(rows):
        least = _expected_period(delays[member], templates.f_lower[row], amplitude_threshold)
        for period in (least, 2 * least, 4 * least):
            if period > LONGEST_PERIOD:
                break
            if period not in grids:
                grids[period] = _Grid(templates, reference, period, noise)
            if found := grids[period].design(row, widths[member], amplitude_threshold):
                designed[member] = found
                break
    if len(designed) < SMALLEST_GROUP:
        return None

    kept, filters = list(designed), list(designed.values())
    group = RatioGroup(
        members=rows[kept],
        chirp=reference.chirp,
        f_lower=reference.f_lower,
        f_upper=reference.f_upper,
        sample_rate=templates.sample_rate,
        stride=1,
        first_tap=np.array([found.first_tap for found in filters], dtype=np.int64),
        tap_bounds=np.cumsum([0, *(len(found.taps) for found in filters)]),
        taps=np.concatenate([found.taps for found in filters]),
        taper_width=widths[kept],
        residuals=np.array([found.residuals for found in filters]),
        design_noise=noise,
        bands=templates.bands(rows[kept]),
    )
    longest = int(np.argmax(group.tap_counts))
    alone = group.select(np.array([longest]))
    return group if _reports_truly(alone, templates, noise, filters[longest].period) else None


def _ratio(
    templates: Templates, row: int, chirp: NDArray[np.complex128], grid: CoarseGrid
) -> NDArray[np.complex128]:
    """``conj(template / chirp)`` from zero frequency, for a chirp sampled on the grid."""
    rows = np.array([row])
    ratio = templates.source(rows).coarse(rows, grid.delta_f, grid.bins[-1] + 1)[0]
    ratio[grid.bins[0] :] /= chirp
    return ratio.conj()


def _reference(templates: Templates, rows: Rows, row: int) -> _Reference | None:
    """The chirp that follows member ``row``, carried over the band of all ``rows``."""
    f_lower, f_upper = float(templates.f_lower[rows].min()), float(templates.f_end[rows].max())
    frequencies = np.geomspace(f_lower, f_upper, 64)
    delays = templates.approximate_delays(np.array([row]), frequencies)[0]
    grid = CoarseGrid.covering(f_lower, f_upper, 1 / SHORTEST_PERIOD)
    guess = chirp_waveform(fit_chirp(frequencies, delays, terms=10), grid.frequencies)
    ratio = _ratio(templates, row, guess, grid)[grid.bins]
    amplitudes = np.minimum(np.abs(ratio[1:]), np.abs(ratio[:-1]))
    significant = amplitudes > 0.03 * amplitudes.max()
    if not significant.any():
        return None
    lags = ratio_delays(ratio[None, : np.flatnonzero(significant)[-1] + 2], grid.delta_f)[0]
    midpoints = grid.frequencies[1:] - grid.delta_f / 2
    delays -= np.interp(frequencies, midpoints[significant], lags[np.flatnonzero(significant)])
    chirp = fit_chirp(frequencies, delays, terms=10)
    return _Reference(chirp, f_lower, f_upper, float(amplitudes[significant][0]))


def _expected_period(delay: float, f_lower: float, threshold: float) -> int:
    """The grid that a filter needs if its delay falls as a Newtonian chirp's does."""
    edge = Edge(f_lower, lower_width(8 / 3 * delay / f_lower), delay, amplitude=1.0)
    longest_delay = 1.1 * (abs(delay) + edge.reach(threshold))
    return max(power_of_two(longest_delay / USABLE_PERIOD), SHORTEST_PERIOD)


def _reports_truly(alone: RatioGroup, templates: Templates, noise: Noise, period: int) -> bool:
    """Whether a filter is about as good as its residuals say, on a grid that it has not seen.

    It is not if the model has structure finer than the design's grid, or depends on that grid.
    """
    expected = expected_errors(alone, templates, noise)[0]
    measured = error_on_grid(alone, 0, templates, noise, 32 / (45 * period))
    return bool(measured <= _RESIDUAL_FACTOR * expected + _ROUNDING_ERROR)
