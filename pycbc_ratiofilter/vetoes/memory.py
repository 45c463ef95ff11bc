"""What the vetoes derive from a PSD, and keep while neighbouring segments share it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.kernels.records import Indices, Values


def inverse_psd(psd: Any) -> NDArray[np.float32]:
    """Zero where the PSD is zero, as it may be outside the band."""
    values = psd.numpy()
    return np.divide(1, values, out=np.zeros(len(values), dtype=np.float32), where=values > 0)


class PerPsd:
    """A row of values for each member under the latest PSD, found when it is first wanted."""

    def __init__(self, members: int, width: int) -> None:
        self._psd = None
        self._known = np.zeros(members, dtype=bool)
        self._rows = np.empty((members, width), dtype=np.complex64)

    def rows(self, members: Indices, psd: Any, find: Callable[[Indices, Any], NDArray]) -> Values:
        """The rows of ``members``. ``find(chosen, psd)`` gives those that are not yet known."""
        if psd is not self._psd:
            self._psd, self._known[:] = psd, False
        if len(new := np.unique(members[~self._known[members]])):
            self._rows[new], self._known[new] = find(new, psd), True
        return self._rows[members]
