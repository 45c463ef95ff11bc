"""Choosing a group's reference: the chirp through the middle of its members' delays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.design.ratios import CoarseGrid, member_ratios, ratio_delays, taper_widths
from pycbc_ratiofilter.waveforms.chirp import chirp_waveform, fit_chirp
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

_FREQUENCIES, _TERMS, _DELAY_BANDS = 64, 10, 24


class Delays(NamedTuple):
    """When some rows pass each frequency of their group's band, approximately."""

    frequencies: NDArray[np.float64]
    #: In seconds, of shape (rows, frequencies).
    each: NDArray[np.float64]

    @classmethod
    def of(cls, templates: Templates, rows: Rows, f_lower: float, f_upper: float) -> "Delays":
        frequencies = np.geomspace(f_lower, f_upper, _FREQUENCIES)
        return cls(frequencies, templates.approximate_delays(rows, frequencies))

    @property
    def middle(self) -> NDArray[np.float64]:
        return (self.each.min(axis=0) + self.each.max(axis=0)) / 2

    @property
    def ranges(self) -> NDArray[np.float64]:
        """For each row, the seconds that its filter must span."""
        return np.ptp(self.each - self.middle, axis=1)

    @property
    def pilot(self) -> int:
        """The position of the row that is most like the reference."""
        return int(np.argmin(self.ranges))


def reference_chirp(
    templates: Templates, rows: Rows, delays: Delays, waveform: NDArray | None = None
) -> NDArray[np.float64]:
    """One real waveform, the pilot's, corrects the ``delays`` for the model and its order.

    Give its full ``waveform`` if it is rough.
    """
    frequencies, row = delays.frequencies, rows[[delays.pilot]]
    guess = fit_chirp(frequencies, delays.each[delays.pilot], terms=_TERMS)
    if waveform is None:
        at, shifts = _smooth_shifts(templates, row, guess, frequencies[0], frequencies[-1])
    else:
        at, shifts = _rough_shifts(templates, row, guess, waveform)
    middle = delays.middle + (np.interp(frequencies, at, shifts) if len(at) else 0)
    return fit_chirp(frequencies, middle, terms=_TERMS)


def _smooth_shifts(
    templates: Templates, row: Rows, guess: NDArray, f_lower: float, f_upper: float
) -> tuple[NDArray, NDArray]:
    """The frequencies at which a template is strong, and how much later than ``guess`` it is."""
    grid = CoarseGrid.covering(f_lower, f_upper, 1 / 16)
    ratio = member_ratios(templates, row, guess, grid, taper_widths(templates, row, f_upper))
    power = np.abs(ratio[0]) ** 2
    strong = np.minimum(power[1:], power[:-1]) > 1e-3 * power.max()
    midpoints = grid.frequencies[1:] - grid.delta_f / 2
    return midpoints[strong], -ratio_delays(ratio, grid.delta_f)[0, strong]


def _rough_shifts(
    templates: Templates, row: Rows, guess: NDArray, waveform: NDArray
) -> tuple[NDArray, NDArray]:
    """The same by the peak of each band's transform, since a slope of phase follows the beats."""
    period = round((len(waveform) - 1) / templates.nyquist)
    edges = np.geomspace(templates.f_lower[row[0]], templates.nyquist, _DELAY_BANDS + 2)
    edges = (edges * period).astype(np.int64)
    first, stop = edges[0], edges[-1]
    ratio = waveform[first:stop] / chirp_waveform(guess, np.arange(first, stop) / period)
    power, lags = np.zeros((2, _DELAY_BANDS))
    for band, (low, high) in enumerate(zip(edges[:-2] - first, edges[2:] - first, strict=True)):
        size = power_of_two(4 * (high - low + 1))
        peaks = np.abs(np.fft.ifft(ratio[low:high] * np.hanning(high - low), size))
        lags[band] = np.fft.fftfreq(size, 1 / period)[np.argmax(peaks)]
        power[band] = np.sum(np.abs(ratio[low:high]) ** 2) / max(high - low, 1)
    strong = power >= 1e-2 * power.max()
    return edges[1:-1][strong] / period, lags[strong]
