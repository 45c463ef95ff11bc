"""The paper's cosine window, and the stationary-phase bounds on the tails that it leaves."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

#: Width in Hz of the roll-off above the band.
UPPER_WIDTH = 53.0
#: Cap in Hz on the width of the roll-off below the band.
LARGEST_LOWER_WIDTH = 5.0
#: Below this rate in Hz, the two roll-offs would meet on the far side of Nyquist.
SMALLEST_SAMPLE_RATE = 128


def lower_width(delay_slope: float) -> float:
    """Width in Hz of the roll-off below the band, from the delay's slope there in s/Hz."""
    return max(abs(float(delay_slope)), LARGEST_LOWER_WIDTH**-2) ** -0.5


@dataclass(frozen=True)
class Edge:
    """One end of the band, beyond which the window rolls off."""

    frequency: float
    #: Width of the roll-off in Hz.
    width: float
    #: Seconds by which the filter delays this frequency.
    delay: float
    #: Magnitude of the ratio at this frequency.
    amplitude: float

    def bound(self, delays: NDArray[np.float64]) -> NDArray[np.float64]:
        """Bound, per second, on the tail that this edge adds to the real ratio waveform."""
        return self.amplitude / (4 * np.pi * self.width**2 * np.abs(delays - self.delay) ** 3)

    def reach(self, threshold: float) -> float:
        """Seconds to either side of `delay` at which `bound` has fallen to ``threshold``."""
        return float(np.cbrt(self.amplitude / (4 * np.pi * self.width**2 * threshold)))


def cosine_window(
    frequencies: NDArray[np.float64], lower: Edge, upper: Edge
) -> NDArray[np.float64]:
    """1 between the edges, falling to 0 outside them as half a period of a cosine."""
    outside = np.maximum(
        (lower.frequency - frequencies) / lower.width, (frequencies - upper.frequency) / upper.width
    )
    return (1 + np.cos(np.pi * np.clip(outside, 0, 1))) / 2


def bounded_span(
    lower: Edge, upper: Edge, band_delays: NDArray[np.float64], threshold: float
) -> tuple[float, float]:
    """The first and last delay at which the bounds let the waveform exceed ``threshold``.

    The paper takes the delay to run one way, and each edge's tail to lie on its outer side.
    Counting both sides of both edges, and every delay in the band, gives the same span then,
    and also serves a delay that is small, zero or turns back.
    """
    ends = [
        edge.delay + side * edge.reach(threshold) for edge in (lower, upper) for side in (-1, 1)
    ]
    return float(min(*ends, band_delays.min())), float(max(*ends, band_delays.max()))
