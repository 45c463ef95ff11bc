"""The paper's filters for one group of a bank, in the form that the search applies."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import error_on_grid, expected_errors
from pycbc_ratiofilter.design.filters import Fit, RatioGroup, gather, power_of_two
from pycbc_ratiofilter.design.paper.grouping import reference_position
from pycbc_ratiofilter.design.paper.truncation import EDGE_BINS, USABLE_PERIOD, windowed_ratio
from pycbc_ratiofilter.design.paper.window import SMALLEST_SAMPLE_RATE, Edge, lower_width
from pycbc_ratiofilter.design.ratios import CoarseGrid, taper_widths
from pycbc_ratiofilter.design.reference import Delays, reference_chirp
from pycbc_ratiofilter.design.weighting import band_averages, grid_weights
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import sharing_rows
from pycbc_ratiofilter.waveforms.chirp import chirp_delays, chirp_waveform
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: Range in seconds of ``1 / delta_f`` for the grids. A member that needs more is filtered directly.
SHORTEST_PERIOD, LONGEST_PERIOD = 16, 256
#: A filter may be this much worse than its residuals say, beyond the rounding of its taps.
_RESIDUAL_FACTOR, _ROUNDING_ERROR = 2.0, 1e-5


class _Grid:
    """Designs a group's filters from waveforms at one frequency resolution."""

    def __init__(
        self,
        templates: Templates,
        chirp: NDArray,
        band: tuple[float, float],
        period: int,
        noise: Noise,
    ) -> None:
        self.templates, self.period = templates, period
        self.grid = CoarseGrid.covering(*band, 1 / period)
        self.averaging = band_averages(self.grid, grid_weights(self.grid, *band, noise), *band)
        self.chirp = chirp_waveform(chirp, self.grid.frequencies)

    def ratio(self, row: int) -> NDArray[np.complex128]:
        """``conj(template / reference)`` from zero frequency."""
        rows, grid = np.array([row]), self.grid
        ratio = self.templates.source(rows).coarse(rows, grid.delta_f, grid.bins[-1] + 1)[0]
        ratio[grid.bins[0] :] /= self.chirp
        return ratio.conj()

    def design(self, row: int, taper_width: float, threshold: float) -> Fit | None:
        """The row's filter, or None if it does not fall below the threshold on this grid."""
        templates, grid, ratio = self.templates, self.grid, self.ratio(row)
        band = templates.f_lower[row], templates.f_end[row]
        inside = np.trim_zeros(ratio[int(np.ceil(band[0] * self.period)) :], "b")
        if len(inside) < EDGE_BINS or not (inside.all() and np.isfinite(inside).all()):
            return None
        windowed = windowed_ratio(ratio, grid.delta_f, band, templates.sample_rate, taper_width)
        kept = windowed.kept_taps(threshold)
        if not windowed.resolves(kept) or windowed.largest_dropped(kept) > threshold:
            return None
        squared_errors = np.abs(windowed.error(kept)[grid.bins]).astype(np.float32) ** 2
        # Whatever the filter passes below its member's start, the search takes out again.
        squared_errors[grid.frequencies < band[0] - grid.delta_f] = 0
        taps = windowed.cut(kept).astype(np.complex64)
        return Fit(kept.start, taps, squared_errors @ self.averaging)


def design_paper_group(
    templates: Templates, rows: Rows, noise: Noise, amplitude_threshold: float
) -> RatioGroup | None:
    """Filters for those of ``rows`` whose ratio falls below ``amplitude_threshold`` per second.

    The noise does not shape the filters. It only weights the residuals that report their error.
    """
    rows = sharing_rows(templates, rows[templates.ratio_filterable[rows]])
    if not len(rows) or templates.sample_rate < SMALLEST_SAMPLE_RATE:
        return None
    bands = templates.bands(rows)
    band, widths = (bands.min(), bands.max()), taper_widths(templates, rows, bands.max())
    durations = -templates.approximate_delays(rows, bands[:, :1])[:, 0]
    median = rows[[reference_position(durations)]]
    chirp = reference_chirp(templates, median, Delays.of(templates, median, *band))
    grid = cache(lambda period: _Grid(templates, chirp, band, period, noise))
    # The paper's ratios are in units of the reference member's amplitude, where it starts.
    amplitudes = np.abs(grid(SHORTEST_PERIOD).ratio(median[0]))
    threshold = amplitude_threshold * amplitudes[np.argmax(amplitudes > 0.03 * amplitudes.max())]

    fits, periods = {}, {}
    delays = durations + chirp_delays(chirp, bands[:, 0])
    for member, row in enumerate(rows.tolist()):
        least = _expected_period(delays[member], bands[member, 0], amplitude_threshold)
        for period in (least, 2 * least, 4 * least):
            if period <= LONGEST_PERIOD and (
                fit := grid(period).design(row, widths[member], threshold)
            ):
                fits[member], periods[row] = fit, period
                break
    if not (group := gather(templates, rows, fits, chirp, bands, widths, 1, noise)):
        return None
    alone = group.select(np.array([np.argmax(group.tap_counts)]))
    return group if _reports_truly(alone, templates, noise, periods[alone.members[0]]) else None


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
