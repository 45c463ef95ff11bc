"""What the vetoes derive from a PSD, and keep while neighbouring segments share it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.kernels.records import ComplexArray, Indices
from pycbc_ratiofilter.noise import Noise


class PerNoise:
    """A row of values for each member under the latest PSD, found when it is first wanted."""

    def __init__(self, members: int, width: int) -> None:
        self._noise: Noise | None = None
        self._known = np.zeros(members, dtype=bool)
        self._rows = np.empty((members, width), dtype=np.complex64)

    def rows(
        self, members: Indices, noise: Noise, find: Callable[[Indices, Noise], NDArray]
    ) -> ComplexArray:
        """The rows of ``members``. ``find(chosen, noise)`` gives those that are not yet known."""
        if noise is not self._noise:
            self._noise, self._known[:] = noise, False
        if len(new := np.unique(members[~self._known[members]])):
            self._rows[new], self._known[new] = find(new, noise), True
        return self._rows[members]
