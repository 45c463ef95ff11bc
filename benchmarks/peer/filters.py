"""Filters for the three-level search of ``matchedfilter``, which leaves their design to its user.

The root is a full-length waveform. Real filters turn its real series into those of a few middle
waveforms, and complex ones turn each of those into the SNR of its leaves, the templates.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from pycbc_ratiofilter.filtering import Noise, Templates
from pycbc_ratiofilter.stock import spa

#: Mean squared errors. A leaf's amounts to the match of 0.9999 that the peer's authors ask for.
LEAF_ERROR, MIDDLE_ERROR = 2e-4, 2e-5
#: The weight of all that lies under the band. Gain there would amplify the leakage of its blocks.
OUT_OF_BAND = 1e-4


@dataclass(frozen=True)
class Branch:
    """A middle waveform with its leaves. A filter's middle tap is at its template's ``lags``."""

    rows: NDArray[np.int64]
    middle_taps: NDArray[np.float32]
    taps: NDArray[np.complex64]
    counts: NDArray[np.int64]
    lags: NDArray[np.int64]


class LeastSquares:
    """The shortest filters at the data's rate that follow a ratio of waveforms in the noise."""

    def __init__(self, noise: Noise, f_lower: float, seconds: int) -> None:
        self._size = seconds * noise.grid.sample_rate
        bins = np.arange(self._size // 2)
        self.frequencies = np.maximum(bins, 1) / seconds
        self._band = self.frequencies >= f_lower
        weights = noise.weights(np.rint(bins / seconds / noise.delta_f).astype(int)) * self._band
        self._weights = weights / weights.sum()
        under = OUT_OF_BAND * ~self._band / np.sum(~self._band)
        # A real series has the same noise at negative frequencies.
        self._autocorrelation = 2 * self._in_time(self._weights + under).real
        self._autocorrelation[0] += 1e-6

    def _in_time(self, spectrum: NDArray) -> NDArray:
        return fft.ifft(spectrum, self._size, norm="forward")

    def design(
        self, cycles: NDArray, f_end: float, error: float, real: bool
    ) -> tuple[NDArray, int]:
        """Taps for a phase lag of ``cycles`` up to ``f_end``, and the lag of their middle one."""
        ratio = np.exp(-2j * np.pi * cycles) * (self.frequencies < f_end)
        ratio /= np.sqrt(np.abs(ratio) ** 2 @ self._weights)
        delays = np.diff(cycles[self._band]) * self._size
        lag = round((delays.min() + delays.max()) / 2)
        target = self._in_time(ratio * self._weights)
        target = 2 * target.real if real else target

        def attempt(half: int) -> tuple[NDArray, float]:
            places = np.arange(lag - half, lag + half + 1) % self._size
            impulse = np.zeros(self._size, target.dtype)
            impulse[places] = linalg.solve_toeplitz(
                self._autocorrelation[: len(places)], target[places]
            )
            response = fft.fft(impulse)
            left = np.abs(response[: len(ratio)] - ratio) ** 2
            if not real:
                left[1:] += np.abs(response[: len(ratio) : -1]) ** 2
            return impulse[places], left @ self._weights

        short, long = 0, min(int(np.ptp(delays) / 2) + 256, self._size // 4)
        while long - short > max(8, long // 50):
            half = (short + long) // 2
            short, long = (short, half) if attempt(half)[1] < error else (half, long)
        return attempt(long)[0], lag


class Tree:
    """The root's phase and the branches, for post-Newtonian ``templates``."""

    def __init__(self, templates: Templates, noise: Noise, leaves: int) -> None:
        self._templates, f_lower = templates, float(templates.f_lower.min())
        self._series = spa.phase_series(templates.table, templates.settings)
        probes = f_lower * 1.5 ** np.arange(8)
        later, earlier = (spa.smooth_cycles(self._series, probes + step) for step in (1e-3, 0))
        delays = (later - earlier) / 1e-3
        self._delays = delays - delays[:, -1:]
        rows = np.arange(len(templates))
        self._root = self._centre(rows)
        self._upper, self._lower = (LeastSquares(noise, f_lower, seconds) for seconds in (32, 8))
        self.branches = [self._branch(each) for each in self._divide(rows, leaves)]

    def root(self, frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The root waveform at positive frequencies in Hz."""
        (cycles,) = spa.smooth_cycles(self._root, frequencies)
        return frequencies ** (-7 / 6) * np.exp(-2j * np.pi * cycles)

    def _centre(self, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        """The phase series half way between the longest and the shortest template."""
        ends = rows[np.argsort(self._delays[rows, 0])[[0, -1]]]
        return self._series[:, ends].mean(axis=1, keepdims=True)

    def _divide(self, rows: NDArray[np.int64], most: int) -> list[NDArray[np.int64]]:
        """Sets of like delays, cut each time at the frequency where those differ most."""
        parts = -(-len(rows) // most)
        if parts == 1:
            return [rows]
        delays = self._delays[rows]
        ordered = rows[np.argsort(delays[:, np.ptp(delays, axis=0).argmax()])]
        return [
            part
            for half in np.split(ordered, [parts // 2 * most])
            for part in self._divide(half, most)
        ]

    def _branch(self, rows: NDArray[np.int64]) -> Branch:
        middle, upper, lower = self._centre(rows), self._upper, self._lower
        (cycles,) = spa.smooth_cycles(middle - self._root, upper.frequencies)
        middle_taps, middle_lag = upper.design(cycles, np.inf, MIDDLE_ERROR, real=True)
        lagging = spa.smooth_cycles(self._series[:, rows] - middle, lower.frequencies)
        leaves = [
            lower.design(cycles, f_end, LEAF_ERROR, real=False)
            for cycles, f_end in zip(lagging, self._templates.f_end[rows], strict=True)
        ]
        counts = np.array([len(own) for own, _ in leaves])
        taps = np.array([np.pad(own, (0, counts.max() - len(own))) for own, _ in leaves])
        lags = middle_lag + np.array([lag for _, lag in leaves])
        return Branch(rows, middle_taps.astype("f4"), taps.astype("c8"), counts, lags)
