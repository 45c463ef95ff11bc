"""An SNR, varying in time, under which the caller has no use for a trigger."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pycbc_ratiofilter.kernels.records import Indices


class Floors(NamedTuple):
    """A step function of the sample index.

    Attributes
    ----------
    steps : ndarray, shape (steps,)
        The rising samples at which it changes.
    levels : ndarray, shape (steps + 1,)
        Its SNR before the first step, and from each step on. Infinity stands for no trigger at all.
    """

    steps: Indices
    levels: NDArray[np.float64]

    def at(self, samples: ArrayLike) -> NDArray[np.float64]:
        return self.levels[np.searchsorted(self.steps, samples, side="right")]

    def lowest(self, first: Indices, stop: Indices) -> NDArray[np.float64]:
        """The lowest level among the samples ``first:stop``, for each such range."""
        low = np.searchsorted(self.steps, first, side="right")
        high = np.searchsorted(self.steps, stop - 1, side="right")
        bounds = np.column_stack([low, high + 1]).ravel()
        return np.minimum.reduceat(np.append(self.levels, np.inf), bounds)[::2]

    def widened(self, reach: int) -> "Floors":
        """At each sample, the lowest level within ``reach`` samples."""
        if not len(self.steps):
            return self
        steps = np.union1d(self.steps - reach, self.steps + reach)
        return Floors(
            steps, np.append(self.levels[0], self.lowest(steps - reach, steps + reach + 1))
        )

    def narrowed(self, reach: int) -> "Floors":
        """At each sample, the highest level within ``reach`` samples."""
        steps, levels = Floors(self.steps, -self.levels).widened(reach)
        return Floors(steps, -levels)

    def part(self, origin: int, first: int, stop: int) -> "Floors":
        """The same between samples ``first`` and ``stop``, with samples counted from ``origin``."""
        low, high = np.searchsorted(self.steps, [first, stop], side="right")
        return Floors(self.steps[low:high] - origin, self.levels[low : high + 1])
