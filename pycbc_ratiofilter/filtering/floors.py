"""An SNR, varying in time, under which the caller has no use for a trigger."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pycbc_ratiofilter.kernels.records import Indices


class Floors(NamedTuple):
    """An SNR that steps with the sample index, under which a trigger is of no use.

    Attributes
    ----------
    steps : ndarray of int64, shape (steps,)
        The rising samples at which it changes.
    levels : ndarray of float64, shape (steps + 1,)
        Its SNR before the first step, and from each step on. Infinity stands for no trigger at all.

    Examples
    --------
    Seek triggers above SNR 5 between samples 1000 and 3000, and none elsewhere:

    >>> floors = Floors(np.array([1000, 3000]), np.array([np.inf, 5, np.inf]))
    >>> floors.at([999, 1000, 3000]).tolist()
    [inf, 5.0, inf]
    """

    steps: Indices
    levels: NDArray[np.float64]

    @classmethod
    def level(cls, snr: float) -> "Floors":
        """Make floors that are the same at all times.

        Parameters
        ----------
        snr : float
            Their level.
        """
        return cls(np.zeros(0, np.int64), np.array([snr], np.float64))

    def at(self, samples: ArrayLike) -> NDArray[np.float64]:
        """Look up the level at some samples.

        Parameters
        ----------
        samples : array_like of int
            Of any shape, which the result has too.
        """
        return self.levels[np.searchsorted(self.steps, samples, side="right")]

    def lowest(self, first: Indices, stop: Indices) -> NDArray[np.float64]:
        """Find the lowest level in each of some ranges of samples.

        Parameters
        ----------
        first, stop : ndarray of int64, shape (ranges,)
            Each range's first sample, and the one after its last.
        """
        low = np.searchsorted(self.steps, first, side="right")
        high = np.searchsorted(self.steps, stop - 1, side="right")
        bounds = np.column_stack([low, high + 1]).ravel()
        return np.minimum.reduceat(np.append(self.levels, np.inf), bounds)[::2]

    def lowered_to(self, other: "Floors") -> "Floors":
        """Give each sample the lower of two levels.

        Parameters
        ----------
        other : Floors
            By the same samples.
        """
        steps = np.union1d(self.steps, other.steps)
        starts = np.append(steps.min(initial=0) - 1, steps)
        return Floors(steps, np.minimum(self.at(starts), other.at(starts)))

    def widened(self, reach: int) -> "Floors":
        """Give each sample the lowest level near it.

        Parameters
        ----------
        reach : int
            How far to look on each side, in samples.
        """
        if not len(self.steps):
            return self
        steps = np.union1d(self.steps - reach, self.steps + reach)
        return Floors(
            steps, np.append(self.levels[0], self.lowest(steps - reach, steps + reach + 1))
        )

    def narrowed(self, reach: int) -> "Floors":
        """Give each sample the highest level near it.

        Parameters
        ----------
        reach : int
            How far to look on each side, in samples.
        """
        steps, levels = Floors(self.steps, -self.levels).widened(reach)
        return Floors(steps, -levels)

    def part(self, origin: int, first: int, stop: int) -> "Floors":
        """Cut out a stretch, and count its samples anew.

        Parameters
        ----------
        origin : int
            The sample that becomes sample 0.
        first, stop : int
            The levels are kept from one to the other, both included, and held beyond them.
        """
        low, high = np.searchsorted(self.steps, [first, stop], side="right")
        return Floors(self.steps[low:high] - origin, self.levels[low : high + 1])
