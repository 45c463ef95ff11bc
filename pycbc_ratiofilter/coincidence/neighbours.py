"""Sums over each point's neighbours, without a visit to every pair.

The points are halved again and again into boxes. A box that lies wholly within reach of another
adds to it as a whole, and only the boxes on the edge of the reach are compared point by point.
With ``d`` coordinates that takes ``N**(2 - 1/d)`` steps at most, and the sums are exact.
"""

import math
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pycbc_ratiofilter.coincidence import runs
from pycbc_ratiofilter.coincidence.runs import Indices

LEAF_POINTS = 64
_PAIRS_AT_ONCE = 2**18
_POINTS_IN_CACHE = 512
#: The relative error that a series may leave in a normal weight.
_SERIES_ERROR = 1e-11
#: Beyond this size of the exponent, its series loses digits by cancellation.
_LARGEST_EXPONENT = 3.0
#: The tree and the sums may round one distance differently.
_ROUNDING = 1e-12


def neighbour_sums(
    points: NDArray, values: NDArray, reach: NDArray | float, normal: bool = False
) -> NDArray[np.float64]:
    """For each of the (N, d) ``points``, the sum of the (N, k) ``values`` closer than ``reach``.

    The reach may differ from point to point, and is 0 for one whose sum is not wanted. With
    ``normal``, a value at distance ``r`` has the weight ``exp(-r**2 / 2)``.
    """
    tree = _Tree(points, values, np.broadcast_to(reach, len(points)), normal)
    tree.visit(1, np.array([1]))
    sums = np.empty_like(tree.sums)
    sums[tree.order] = tree.sums
    return sums


def reach_that_holds(points: NDArray, counts: NDArray, total: float, rows: Indices) -> NDArray:
    """For each of ``rows``, the least reach within which the ``counts`` sum to ``total``."""
    reach = np.full(len(rows), np.inf)
    if counts.sum() < total:
        return reach
    holders = np.flatnonzero(counts > 0)
    tree, held = KDTree(points[holders]), counts[holders]
    waiting = np.arange(len(rows))
    nearest = math.ceil(1.25 * total / held.mean())
    while len(waiting):
        nearest = min(nearest, len(holders))
        for batch in np.array_split(waiting, -(-len(waiting) * nearest // _PAIRS_AT_ONCE)):
            answer = tree.query(points[rows[batch]], nearest)
            distances, which = (np.reshape(part, (len(batch), nearest)) for part in answer)
            short = np.count_nonzero(np.cumsum(held[which], axis=1) < total, axis=1)
            enough = np.flatnonzero(short < nearest)
            reach[batch[enough]] = distances[enough, short[enough]]
        waiting = waiting[np.isinf(reach[waiting]) & (nearest < len(holders))]
        nearest *= 2
    return reach * (1 + _ROUNDING) + _ROUNDING**2


class _Tree:
    """Box 1 holds all the points, and box ``i`` is halved into ``2i`` and ``2i + 1``."""

    def __init__(self, points: NDArray, values: NDArray, reach: NDArray, normal: bool) -> None:
        self._first_leaf = 2 ** max(0, math.ceil(math.log2(len(points) / LEAF_POINTS)))
        boxes = 2 * self._first_leaf
        self._start, self._size = np.zeros((2, boxes), np.int64)
        self._low, self._high = np.zeros((2, boxes, points.shape[1]))
        self._size[1] = len(points)
        self.order = np.arange(len(points))
        for box in range(1, boxes):
            self._bound_and_halve(box, points)
        self._points, self._values = points[self.order], values[self.order].astype(float)
        self._reach_squared, self._normal = reach[self.order] ** 2, normal
        self._totals = np.zeros((boxes, values.shape[1]))
        level = self._first_leaf
        self._totals[level:] = np.add.reduceat(self._values, self._start[level:])
        while level := level // 2:
            halves = self._totals[2 * level : 4 * level]
            self._totals[level : 2 * level] = halves[::2] + halves[1::2]
        self.sums = np.zeros_like(self._values)

    def _rows(self, box: int) -> slice:
        return slice(self._start[box], self._start[box] + self._size[box])

    def _bound_and_halve(self, box: int, points: NDArray) -> None:
        rows = self._rows(box)
        own = points[self.order[rows]].T.copy()
        self._low[box], self._high[box] = own.min(axis=1), own.max(axis=1)
        if box < self._first_leaf:
            half = own.shape[1] // 2
            widest = np.argmax(self._high[box] - self._low[box])
            self.order[rows] = self.order[rows][np.argpartition(own[widest], half)]
            self._start[2 * box : 2 * box + 2] = rows.start, rows.start + half
            self._size[2 * box : 2 * box + 2] = half, own.shape[1] - half

    def visit(self, box: int, others: Indices) -> None:
        """Add to the sums of ``box`` what is within reach in ``others``, boxes of its level."""
        rows = self._rows(box)
        reach = self._reach_squared[rows]
        above, below = self._low[others] - self._high[box], self._low[box] - self._high[others]
        near = (np.maximum(np.maximum(above, below), 0) ** 2).sum(axis=1) < reach.max()
        inside = (np.minimum(above, below) ** 2).sum(axis=1) < reach.min()
        if inside.any() and self._add_whole(box, others[inside]):
            near &= ~inside
        others = others[near]
        if not len(others):
            return
        if box >= self._first_leaf:
            self._add_pairs(box, others)
            return
        halves = (2 * others[:, None] + [0, 1]).ravel()
        self.visit(2 * box, halves)
        self.visit(2 * box + 1, halves)

    def _members(self, boxes: Indices, at_once: int) -> list[Indices]:
        rows = runs.expand(self._start[boxes], self._size[boxes])
        return [rows[start : start + at_once] for start in range(0, len(rows), at_once)]

    def _add_pairs(self, box: int, others: Indices) -> None:
        rows = self._rows(box)
        own, reach = self._points[rows], self._reach_squared[rows, None]
        centre = (self._low[box] + self._high[box])[None] / 2
        radius = cdist(centre, own, "euclidean").max() + _ROUNDING
        for members in self._members(others, _PAIRS_AT_ONCE):
            points, values = self._points.take(members, axis=0), self._values.take(members, axis=0)
            # About half the points of the boxes on the edge are not on it themselves.
            (distances,) = cdist(centre, points, "euclidean")
            unsure = distances - radius < math.sqrt(reach.max())
            if not self._normal:
                inside = distances + radius < math.sqrt(reach.min())
                self.sums[rows] += inside.astype(float) @ values
                unsure &= ~inside
            points, values = points.compress(unsure, axis=0), values.compress(unsure, axis=0)
            for start in range(0, len(points), _POINTS_IN_CACHE):
                part = slice(start, start + _POINTS_IN_CACHE)
                squares = cdist(own, points[part], "sqeuclidean")
                close = squares < reach
                weights = np.exp(-0.5 * squares) * close if self._normal else close.astype(float)
                self.sums[rows] += weights @ values[part]

    def _add_whole(self, box: int, others: Indices) -> bool:
        """Add boxes that are wholly within reach, unless it is cheaper to do so in halves."""
        rows = self._rows(box)
        if not self._normal:
            self.sums[rows] += self._totals[others].sum(axis=0)
            return True
        # About the box's centre a weight is exp(-a**2 / 2) exp(-b**2 / 2) exp(a.b), and the
        # series of the last factor parts the sum over b from the points a.
        centre = (self._low[box] + self._high[box]) / 2
        exponent = math.dist(self._high[box], centre) * math.sqrt(self._reach_squared[rows].max())
        if exponent > _LARGEST_EXPONENT:
            return False
        degree = 0
        while exponent ** (degree + 1) / math.factorial(degree + 1) > _SERIES_ERROR:
            degree += 1
        terms = math.comb(degree + len(centre), degree)
        if terms > self._size[box]:
            return False
        at_once = 4 * _PAIRS_AT_ONCE // terms + 1
        moments = sum(
            _series(self._points[members] - centre, degree) @ self._values[members]
            for members in self._members(others, at_once)
        )
        for members in self._members(np.array([box]), at_once):
            self.sums[members] += _series(self._points[members] - centre, degree).T @ moments
        return True


def _series(offsets: NDArray, degree: int) -> NDArray:
    """Rows ``t`` such that ``t(a) @ t(b)`` is the weight between a and b, to that ``degree``."""
    axes = offsets.T.copy()
    terms: dict[tuple[int, ...], NDArray] = {(): np.exp(-0.5 * (axes**2).sum(axis=0))}
    for power in range(1, degree + 1):
        for term in combinations_with_replacement(range(len(axes)), power):
            terms[term] = terms[term[:-1]] * axes[term[-1]] / math.sqrt(term.count(term[-1]))
    return np.array(list(terms.values()))
