"""A ratio of waveforms, windowed, taken to the time domain and cut short."""

import cmath
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyfit
from numpy.typing import NDArray
from scipy import fft

from pycbc_ratiofilter.design.amplitudes import end_taper
from pycbc_ratiofilter.design.paper.window import (
    UPPER_WIDTH,
    Edge,
    bounded_span,
    cosine_window,
    lower_width,
)

#: Fewest bins that show how a ratio behaves at an edge.
EDGE_BINS = 8
#: Largest delay of a tap, as a fraction of ``1 / delta_f``. A delay too long for the grid aliases
#: to the half, so it cannot pass for one that fits.
USABLE_PERIOD = 0.375
# Derivatives at an edge come from a fit over this fraction of its frequency, and delays from
# phases this few to the band, because single-precision waveforms scatter from bin to bin.
_EDGE_FIT_FRACTION = 0.05
_EDGE_FIT_DEGREE = 4
_DELAY_NODES = 256
# That scatter also lays a floor under the waveform at all times. White noise passes this
# multiple of its median once in 1e11 samples.
_FLOOR_MEDIANS = 6


@dataclass(frozen=True)
class WindowedRatio:
    """The untruncated filter ``window * conj(template / reference)``.

    Its taps are complex and hold positive frequencies only, so the window may pass Nyquist.
    The paper's real ratio waveform is ``r(t) = 2 * sample_rate * taps.real`` at delay ``-t``.
    """

    lower: Edge
    upper: Edge
    #: Delays in seconds at frequencies across the band.
    band_delays: NDArray[np.float64]
    #: The filter's response at each multiple of ``delta_f`` below the sample rate.
    response: NDArray[np.complex128]
    #: Its inverse transform: one period of taps, the first at zero delay.
    taps: NDArray[np.complex128]
    sample_rate: float

    @cached_property
    def envelope(self) -> NDArray[np.float64]:
        """Envelope, per second, of the real ratio waveform at each tap."""
        return 2 * self.sample_rate * np.abs(self.taps)

    def kept_taps(self, threshold: float) -> range:
        """Delays, in taps, of the part that exceeds ``threshold`` per second.

        This is the span of the stationary-phase bounds, widened wherever the waveform exceeds
        the threshold for a reason that they leave out, such as a turning point of the delay.
        """
        start, end = bounded_span(self.lower, self.upper, self.band_delays, threshold)
        first, last = int(np.floor(start * self.sample_rate)), int(np.ceil(end * self.sample_rate))
        margin = (len(self.taps) - (last + 1 - first)) // 2
        if margin <= 0:
            return range(first, last + 1)
        outside = np.r_[first - margin : first, last + 1 : last + 1 + margin]
        envelope = self.envelope.take(outside, mode="wrap")
        loud = outside[envelope > max(threshold, _FLOOR_MEDIANS * np.median(envelope))]
        return range(loud.min(initial=first), loud.max(initial=last) + 1)

    def resolves(self, kept: range) -> bool:
        """Whether the frequency grid is fine enough that these taps have not wrapped around."""
        return max(-kept.start, kept.stop) <= USABLE_PERIOD * len(self.taps)

    def largest_dropped(self, kept: range) -> float:
        """The envelope's maximum, per second, over the taps that are not in ``kept``."""
        dropped = np.arange(kept.stop, kept.start + len(self.taps))
        return float(self.envelope.take(dropped, mode="wrap").max(initial=0))

    def cut(self, kept: range) -> NDArray[np.complex128]:
        """The taps at the delays ``kept``."""
        return self.taps.take(np.arange(kept.start, kept.stop), mode="wrap")

    def error(self, kept: range) -> NDArray[np.complex128]:
        """What `response` loses when only the taps at ``kept`` remain."""
        dropped = self.taps.copy()
        dropped.put(np.arange(kept.start, kept.stop), 0, mode="wrap")
        return fft.fft(dropped, overwrite_x=True)


def windowed_ratio(
    ratio: NDArray[np.complex128],
    delta_f: float,
    band: tuple[float, float],
    sample_rate: float,
    taper_width: float = 0.0,
) -> WindowedRatio:
    """Window ``ratio``, which is ``conj(template / reference)`` at multiples of ``delta_f``.

    It must be known in ``band``, where it may die away but not vanish and return. Where it is zero
    or missing under a roll-off, it is continued from the edge with the same delay and slope.
    A ``taper_width`` adds an `end_taper` at the top of the band.
    """
    f_low, f_high = band
    start, stop = int(np.ceil(f_low / delta_f)), min(int(np.ceil(f_high / delta_f)), len(ratio))
    inside = np.trim_zeros(ratio[start:stop], "b")
    frequencies = (start + np.arange(len(inside))) * delta_f
    logarithm = np.log(np.abs(inside)) + 1j * np.unwrap(np.angle(inside))
    below = _expansion(frequencies, logarithm, f_low)
    if start + len(inside) == stop:
        above = _expansion(frequencies[::-1], logarithm[::-1], f_high)
    else:
        above = _Expansion(f_high, 0, 0, 0)
    lower = below.edge(lower_width(below.delay_slope))
    upper = above.edge(UPPER_WIDTH)

    response = np.zeros(round(sample_rate / delta_f), dtype=np.complex128)
    response[start:stop] = ratio[start:stop]
    last = int((f_high + upper.width) / delta_f)
    for expansion, bins in (
        (below, np.arange(int(np.ceil((f_low - lower.width) / delta_f)), start)),
        (above, np.arange(stop, last + 1)),
    ):
        known = ((bins >= 0) & (bins < len(ratio))).all() and ratio[bins].all()
        values = ratio[bins] if known else expansion.at(bins * delta_f)
        response[bins] = values * cosine_window(bins * delta_f, lower, upper)
    if taper_width:
        bins = np.arange(max(int((f_high - upper.width) / delta_f), 0), last + 1)
        response[bins] *= end_taper(bins * delta_f, f_high, taper_width)

    nodes = np.geomspace(start, start + len(inside) - 1, _DELAY_NODES).round().astype(int)
    nodes = np.unique(nodes) - start
    delays = -np.diff(logarithm[nodes].imag) / np.diff(frequencies[nodes]) / (2 * np.pi)
    return WindowedRatio(lower, upper, delays, response, fft.ifft(response), sample_rate)


@dataclass(frozen=True)
class _Expansion:
    """A ratio near one frequency. Its amplitude has no curvature, which could grow unchecked."""

    frequency: float
    value: complex
    #: Derivative of the ratio's logarithm.
    slope: complex
    delay_slope: float

    def at(self, frequencies: NDArray) -> NDArray[np.complex128]:
        offsets = frequencies - self.frequency
        return self.value * np.exp(offsets * (self.slope - 1j * np.pi * self.delay_slope * offsets))

    def edge(self, width: float) -> Edge:
        return Edge(self.frequency, width, -self.slope.imag / (2 * np.pi), abs(self.value))


def _expansion(frequencies: NDArray, logarithm: NDArray, edge: float) -> _Expansion:
    """Fit the ratio's logarithm around ``edge``, which is where ``frequencies`` begin."""
    offsets = frequencies - edge
    near = max(EDGE_BINS, int(np.count_nonzero(np.abs(offsets) <= _EDGE_FIT_FRACTION * edge)))
    value, slope, curvature, *_ = polyfit(
        offsets[:near], logarithm[:near], _EDGE_FIT_DEGREE
    ).tolist()
    return _Expansion(float(edge), cmath.exp(value), slope, -curvature.imag / np.pi)
