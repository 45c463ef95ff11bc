"""Where a member's filter is not its template, and what turns the one into the other.

A step in frequency rings for ever in time. So a filter runs smoothly past its template's start, and
past its end or tapers off around it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.amplitudes import TAPER_REACH
from pycbc_ratiofilter.design.filters import RatioGroup

Bins = NDArray[np.int64]


class EdgePart(NamedTuple):
    """The bins ``first:stop``, in which a template is its filter without its taper, or nothing."""

    first: int
    stop: int
    tapered: bool


class EdgeBands:
    """The bins in which each member's filter is wrong, on a grid of ``delta_f`` Hz.

    Parameters
    ----------
    first, stop : ndarray, shape (members,)
        The bins that are to be filtered.
    own_stop : ndarray, shape (members,)
        The bin after each template's last, which the matched filter's band may cut.

    Attributes
    ----------
    upper_first, upper_stop : ndarray, shape (members,)
        The filter is off from the first of these bins to the member's end, and passes bins beyond
        that end up to the second.
    widths : ndarray, shape (members,)
        In how many bins it is wrong.
    """

    def __init__(
        self, group: RatioGroup, first: Bins, stop: Bins, own_stop: Bins, delta_f: float
    ) -> None:
        self._group, self._first, self._stop, self._delta_f = group, first, stop, delta_f
        self._lowest, highest, width = int(first.min()), stop.max(), group.taper_width
        reach = np.ceil(TAPER_REACH * width / delta_f).astype(np.int64)
        self.upper_first = np.clip(own_stop - reach, first, stop)
        self.upper_stop = np.where(width > 0, np.minimum(stop + reach, highest), highest)
        self.widths = self.upper_stop - self.upper_first + first - self._lowest

    def parts(self, member: int) -> list[EdgePart]:
        """Those of one member, rising."""
        parts = (
            (self._lowest, self._first[member], False),
            (self.upper_first[member], self._stop[member], True),
            (self._stop[member], self.upper_stop[member], False),
        )
        return [EdgePart(int(a), int(b), tapered) for a, b, tapered in parts if b > a]

    def factors(self, member: int, part: EdgePart, bins: NDArray | None = None) -> NDArray:
        """The template over the filter, in a part's own bins or continued smoothly to ``bins``."""
        bins = np.arange(part.first, part.stop) if bins is None else bins
        if not part.tapered:
            return np.zeros(len(bins))
        return 1 / self._group.taper(member, bins * self._delta_f)

    def apply(self, member: int, spectrum: NDArray) -> None:
        """Change a spectrum, from bin 0, so that the member's filter acts on it as its template."""
        for part in self.parts(member):
            spectrum[part.first : part.stop] *= self.factors(member, part)
