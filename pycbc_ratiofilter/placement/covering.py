"""Filling one strip of chirp mass with templates.

Proposals are drawn in ever larger rounds. Of those that no template covers, the one that covers
most of the others becomes a template, and so on until the round is covered.
"""

import heapq
import math

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from pycbc_ratiofilter.placement.coordinates import Chart, Located
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import Points, count, join, take
from pycbc_ratiofilter.placement.region import Region

#: A strip is done when a round finds at most this share of its proposals uncovered.
UNCOVERED_SHARE = 0.005
#: And at most this share in deep holes, which have so many times the allowed mismatch.
_DEEP_SHARE, _DEEP = 3e-4, 1.75
#: A round that ends a strip has at least so many proposals.
_LEAST_ROUND = 2000
#: Rounds grow by this factor, to so many proposals for each template.
_GROWTH, _ROUND_PER_TEMPLATE = 4, 12
_PILOTS = 256
#: The nearest template mostly decides. These are the ranks tried after it, a few at a time.
_RANKS = ([1], [2, 3], [4, 5, 6, 7, 8], list(range(9, 25)))
#: How far a match is looked for, over the distance that the quadratic rule gives it: among the
#: templates, and among the proposals of a round, which have each so many neighbours at most.
_TEMPLATE_REACH, _PROPOSAL_REACH, _NEIGHBOURS = 2.5, 1.6, 48
_CHUNK = 4096


def cover(
    region: Region,
    model: Model,
    min_match: float,
    strip: tuple[float, float],
    rng: np.random.Generator,
    given: Points | None = None,
) -> Points:
    """The templates that cover ``strip``, a range of chirp mass, together with those ``given``."""
    proposals = region.proposals(_PILOTS, strip, rng)
    chart = Chart(model.band, model.describe(proposals))
    bank = _Bank(chart, min_match)
    if given is not None and count(given):
        chunks = (take(given, slice(at, at + _CHUNK)) for at in range(0, count(given), _CHUNK))
        bank.add(Located.join([chart.locate(model.describe(chunk)) for chunk in chunks]))
    placed, size = take(proposals, slice(0)), _PILOTS
    while True:
        missed, located, deep = [], [], 0
        for start in range(0, size, _CHUNK):
            proposals = region.proposals(min(_CHUNK, size - start), strip, rng)
            drawn = chart.locate(model.describe(proposals))
            best = bank.best_matches(drawn)
            # A binary with nothing in the band needs no template, and would match none.
            rows = np.flatnonzero((best < min_match) & drawn.shapes.amplitudes.any(axis=1))
            deep += int(np.sum(best[rows] < 1 - _DEEP * (1 - min_match)))
            missed.append(take(proposals, rows))
            located.append(drawn[rows])
        uncovered = Located.join(located)
        if len(uncovered):
            chosen = _choose(chart, uncovered, min_match)
            placed = join([placed, take(join(missed), chosen)])
            bank.add(uncovered[chosen])
        converged = len(uncovered) <= UNCOVERED_SHARE * size and deep <= _DEEP_SHARE * size
        if converged and size >= _LEAST_ROUND:
            return placed
        size = min(_GROWTH * size, max(_LEAST_ROUND, _ROUND_PER_TEMPLATE * count(placed)))


def radius(min_match: float) -> float:
    """The distance at which the quadratic rule gives this match."""
    return math.sqrt(2 * (1 - min_match))


def _tree(positions: NDArray[np.float64]) -> KDTree:
    return KDTree(positions, balanced_tree=False)


class _Bank:
    """The templates so far."""

    def __init__(self, chart: Chart, min_match: float) -> None:
        self._chart, self._min_match = chart, min_match
        self._templates: Located | None = None

    def add(self, templates: Located) -> None:
        old = self._templates
        self._templates = templates if old is None else Located.join([old, templates])
        self._tree = _tree(self._templates.positions)

    def best_matches(self, proposals: Located) -> NDArray[np.float32]:
        """For each proposal a match that covers it, or else the best that was found."""
        best, rows = np.zeros(len(proposals), np.float32), np.arange(len(proposals))
        if (templates := self._templates) is None:
            return best
        reach = _TEMPLATE_REACH * radius(self._min_match)
        for ranks in _RANKS:
            near = self._tree.query(proposals.positions[rows], ranks, distance_upper_bound=reach)[1]
            own, rank = np.nonzero(near < len(templates))
            found = np.zeros(near.shape, np.float32)
            found[own, rank] = self._chart.matches(
                proposals, rows[own], templates, near[own, rank], self._min_match
            )
            best[rows] = np.maximum(best[rows], found.max(axis=1))
            rows = rows[(best[rows] < self._min_match) & (near[:, -1] < len(templates))]
            if not len(rows):
                break
        return best


def _covering_pairs(chart: Chart, proposals: Located, min_match: float) -> NDArray[np.int64]:
    """The pairs of proposals that cover each other, of shape (2, pairs)."""
    tree, pairs = _tree(proposals.positions), []
    reach = _PROPOSAL_REACH * radius(min_match)
    for start in range(0, len(proposals), _CHUNK):
        positions = proposals.positions[start : start + _CHUNK]
        near = tree.query(positions, _NEIGHBOURS, distance_upper_bound=reach)[1]
        rows = start + np.arange(len(near))[:, None]
        # Each pair once, but for the crowded proposals whose lists are cut short.
        wanted = (near < len(proposals)) & ((near > rows) | (near[:, -1:] < len(proposals)))
        both = np.stack([np.broadcast_to(rows, near.shape)[wanted], near[wanted]])
        matches = chart.matches(proposals, both[0], proposals, both[1], min_match)
        pairs.append(both[:, matches >= min_match])
    return np.hstack(pairs)


def _choose(chart: Chart, proposals: Located, min_match: float) -> NDArray[np.int64]:
    """Few proposals that cover all, by the greedy rule for a set cover."""
    size = len(proposals)
    pairs = _covering_pairs(chart, proposals, min_match)
    links = np.hstack([pairs, pairs[::-1], np.tile(np.arange(size), (2, 1))])
    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(size, size)).tocsr()
    starts, is_open, chosen = graph.indptr.tolist(), np.ones(size, bool), []
    # Gains only fall, so one that is out of date need be counted again only when it leads.
    queue = list(zip((-np.diff(graph.indptr)).tolist(), range(size), strict=True))
    heapq.heapify(queue)
    while queue:
        promised, row = heapq.heappop(queue)
        covered = graph.indices[starts[row] : starts[row + 1]]
        gain = np.count_nonzero(is_open[covered])
        if gain == -promised:
            chosen.append(row)
            is_open[covered] = False
        elif gain:
            heapq.heappush(queue, (-gain, row))
    return np.array(chosen, dtype=np.int64)
