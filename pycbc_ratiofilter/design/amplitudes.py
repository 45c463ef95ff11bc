"""Each member's squared amplitude, read off its filter, and its sums under a PSD."""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from pycbc_ratiofilter.noise import Noise

#: A taper is complete at this many widths from its centre.
TAPER_REACH = 4.0
#: The relative error of a sum that nodes are refined to. It moves few chi-squared bin edges.
SUM_ERROR_GOAL = 2e-5


def end_taper(
    frequencies: NDArray[np.float64], f_end: float | NDArray, width: float | NDArray
) -> NDArray[np.float64]:
    """The smooth step that a filter takes in place of its template's abrupt end. All in Hz."""
    return ndtr((f_end - frequencies) / width)


class MemberPower:
    """``|template / reference|**2`` for each member, linear between evenly spaced nodes.

    Parameters
    ----------
    responses
        The filters' frequency responses at the nodes, of shape (members, at least Nyquist's node).
    spacing, nyquist
        In Hz.
    bands
        Each member's start and end in Hz, of shape (members, 2).
    taper_width
        The width in Hz of each filter's `end_taper`, which is divided out, or 0.

    Attributes
    ----------
    frequencies : ndarray, shape (nodes,)
        From zero to Nyquist, in Hz.
    table : ndarray of float32, shape (members, nodes)
        The power. It is held level beyond the two nodes that enclose a member's band.
    """

    def __init__(
        self,
        responses: NDArray[np.complex64],
        spacing: float,
        nyquist: float,
        bands: NDArray[np.float64],
        taper_width: NDArray[np.float64],
    ) -> None:
        self.responses, self.spacing = responses, spacing
        self.frequencies = np.arange(round(nyquist / spacing) + 1) * spacing
        self.table = table = np.empty((len(bands), len(self.frequencies)), dtype=np.float32)
        inner = table[:, :-1]
        for part in _cached_parts(len(table)):
            np.square(np.abs(responses[part, : inner.shape[1]]), out=inner[part])

        f_lower, f_end = bands.T
        first = np.searchsorted(self.frequencies, f_lower)
        last = np.searchsorted(self.frequencies, f_end) - 1
        tapered = np.flatnonzero(taper_width)
        if len(tapered):
            reach = int((TAPER_REACH + 1) * taper_width.max() / spacing)
            nodes = np.maximum(last[tapered, None] - np.arange(reach + 1), 0)
            taper = end_taper(
                self.frequencies[nodes], f_end[tapered, None], taper_width[tapered, None]
            )
            table[tapered[:, None], nodes] /= taper**2
        # A filter is fitted only within its band, so the node beyond each end is extrapolated.
        self._low, self._high = first - (self.frequencies[first] > f_lower), last + 1
        outside = np.flatnonzero(self._low < first)
        _extrapolate(table, outside, self._low[outside], 1)
        _extrapolate(table, np.arange(len(table)), self._high, -1)
        for row, low, high in zip(table, self._low.tolist(), self._high.tolist(), strict=True):
            row[:low], row[high + 1 :] = row[low], row[high]

    @classmethod
    def refined(
        cls, make: Callable[[int], "MemberPower"], finest: int, noise: Noise
    ) -> "MemberPower":
        """``make(factor)``, with nodes a power of two closer, until `SUM_ERROR_GOAL` is met."""
        power = make(1)
        # The error of linear interpolation falls with the square of the spacing.
        needed = np.sqrt(max(power.sum_errors(noise).max() / SUM_ERROR_GOAL, 1))
        factor = min(1 << int(np.ceil(np.log2(needed))), finest)
        return make(factor) if factor > 1 else power

    def steps(self, nodes: NDArray[np.int64]) -> tuple[NDArray, NDArray]:
        """The responses at ``nodes``, and the next node's times their conjugate."""
        pairs = self.responses.take(np.column_stack([nodes, nodes + 1]), axis=1)
        return pairs[..., 0].copy(), pairs[..., 1] * pairs[..., 0].conj()

    def node_weights(self, noise: Noise, first: int, stop: int) -> NDArray[np.float64]:
        """`Noise.at_nodes` for these nodes."""
        return noise.at_nodes(len(self.frequencies), self.spacing, first, stop)

    def sums(
        self, noise: Noise, first: NDArray[np.int64], stop: NDArray[np.int64]
    ) -> NDArray[np.float64]:
        """Each member's sigmasq over bins ``first:stop``: its own band, or that within limits."""
        # A job asks once to check the filters under its PSDs, and again to normalise.
        known = self._sums.setdefault(noise, {})
        if (key := (first.tobytes(), stop.tobytes())) not in known:
            known[key] = self._sum(noise, first, stop)
        return known[key].copy()

    @cached_property
    def _sums(self) -> WeakKeyDictionary[Noise, dict[tuple, NDArray]]:
        """By PSD: `sums` under their limits, and `sum_errors` under none."""
        return WeakKeyDictionary()

    def __getstate__(self) -> dict:
        # Groups pass between processes, and weak references cannot.
        return {name: value for name, value in vars(self).items() if name != "_sums"}

    def _sum(
        self, noise: Noise, first: NDArray[np.int64], stop: NDArray[np.int64]
    ) -> NDArray[np.float64]:
        lowest, highest = int(first.min()), int(stop.max())
        weights = self.node_weights(noise, lowest, highest)
        scale = weights.sum()
        sums = scale * (self.table @ (weights / scale).astype(np.float32)).astype(np.float64)
        # Take away what lies outside each band: a level part, and the slope of one node interval.
        members, per_node = np.arange(len(first)), self.spacing / noise.delta_f
        if first.max() > lowest:
            node = self._low * per_node
            slope = (self.table[members, self._low + 1] - self.table[:, 0]) / per_node
            sloped = noise.moment(np.clip(np.ceil(node), lowest, first), first, node)
            sums -= self.table[:, 0] * noise.between(lowest, first) + slope * sloped
        if stop.min() < highest:
            node = self._high * per_node
            slope = (self.table[:, -1] - self.table[members, self._high - 1]) / per_node
            sloped = noise.moment(stop, np.clip(np.ceil(node), stop, highest), node)
            sums -= self.table[:, -1] * noise.between(stop, highest) + slope * sloped
        return sums

    def unbiased(self, chosen: NDArray[np.int64]) -> NDArray[np.float32]:
        """Rows of `table`, less the mean error of their chords: for running sums to a bin."""
        table = self.table[chosen]
        for part in _cached_parts(len(table)):
            bends = np.copysign(self._bends[chosen[part]], np.diff(table[part], 2))
            table[part, 1:-1] -= bends * np.float32(1 / 12)
        return np.maximum(table, 0, out=table)

    def sum_errors(self, noise: Noise) -> NDArray[np.float64]:
        """For each member, the largest relative error that interpolation leaves in a running sum.

        It matters for heavy black holes, whose power falls within a few hertz of their start.
        """
        known = self._sums.setdefault(noise, {})
        if () not in known:
            known[()] = self._sum_errors(noise)
        return known[()].copy()

    def _sum_errors(self, noise: Noise) -> NDArray[np.float64]:
        weights = self.node_weights(noise, 0, noise.grid.nyquist_bin)
        weights = weights / weights.max()
        below = np.append(0, np.cumsum(weights))
        outside = self.table[:, 0] * below[self._low]
        outside += self.table[:, -1] * (below[-1] - below[self._high + 1])
        weights = weights.astype(np.float32)
        # The mean error of a chord is a twelfth of the second difference.
        scale = 12 * (self.table @ weights - outside)
        errors = self._bends @ weights[1:-1] / scale
        # That sum of magnitudes is a quick bound, which most members need not improve on.
        if len(curved := np.flatnonzero(~(errors <= SUM_ERROR_GOAL))):
            bends = np.copysign(self._bends[curved], np.diff(self.table[curved], 2)) * weights[1:-1]
            errors[curved] = np.abs(np.cumsum(bends, axis=1)).max(axis=1) / scale[curved]
        return errors

    @cached_property
    def _bends(self) -> NDArray[np.float32]:
        """The size of the power's second difference at each node within a member's band."""
        bends, members = np.empty_like(self.table[:, 2:]), np.arange(len(self.table))
        for part in _cached_parts(len(bends)):
            np.abs(np.diff(self.table[part], 2), out=bends[part])
        bends[members, np.maximum(self._low - 1, 0)] = 0
        bends[members, np.minimum(self._high, bends.shape[1]) - 1] = 0
        return bends


def _cached_parts(members: int) -> list[slice]:
    """So few members at a time that several passes over them stay in the cache."""
    return [slice(begin, begin + 16) for begin in range(0, members, 16)]


def _extrapolate(table: NDArray, members: NDArray, nodes: NDArray, inwards: int) -> None:
    """Set each member's node from the parabola through the next three.

    A rough filter rings at its template's start, where the parabola may dive under zero. The
    band-edge corrections are measured against this power, so it must stay above that.
    """
    near, middle, far = (table[members, nodes + step * inwards] for step in (1, 2, 3))
    table[members, nodes] = np.maximum(3 * (near - middle) + far, near / 4)
