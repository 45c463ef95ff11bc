"""Filling one strip of chirp mass with templates.

Proposals are drawn in ever larger rounds. Of those that no template covers, the one that covers
most of the others becomes a template, and so on until the round is covered. A few times on the way,
the templates are moved to the middles of what they serve, which closes holes without adding any.
"""

import heapq
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from pycbc_ratiofilter.placement.coordinates import Chart, Located
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import Points, count, join, take
from pycbc_ratiofilter.placement.region import Region

#: A strip is done when a round finds at most this share of its proposals uncovered.
UNCOVERED_SHARE = 0.006
#: And at most this share in deep holes, which have so many times the allowed mismatch.
_DEEP_SHARE, _DEEP = 3e-4, 1.75
#: A round that ends a strip has at least so many proposals.
_LEAST_ROUND = 2000
#: Rounds grow by this factor, to so many proposals for each template.
_GROWTH, _ROUND_PER_TEMPLATE = 2, 6
#: The templates are centred when the uncovered share first falls under each of these, on at least
#: so many proposals each.
_CENTRING_SHARES, _CENTRING_SAMPLE = (0.3, 0.1, 0.03), 30
#: Each step moves a template this far towards the mean of its proposals, weighted by this power of
#: their distance, since it is the farthest that go uncovered. A longer step would overshoot.
_CENTRING_STEPS, _CENTRING_STEP, _CENTRING_POWER = 4, 1 / 3, 6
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
    pilots = region.proposals(_PILOTS, strip, rng)
    chart = Chart(model.band, model.describe(pilots))
    bank = _Bank(model, chart, min_match, take(pilots, slice(0)) if given is None else given)
    # Every proposal so far, with its position.
    drawn: list[tuple[Points, NDArray[np.float64]]] = []

    def draw(size: int) -> Iterator[tuple[Points, Located]]:
        for start in range(0, size, _CHUNK):
            proposals = region.proposals(min(_CHUNK, size - start), strip, rng)
            located = chart.locate(model.describe(proposals))
            # A binary with nothing in the band needs no template, and would match none.
            if len(heard := np.flatnonzero(located.shapes.amplitudes.any(axis=1))) < len(located):
                proposals, located = take(proposals, heard), located[heard]
            drawn.append((proposals, located.positions))
            yield proposals, located

    placed, size, centrings = take(pilots, slice(0)), _PILOTS, list(_CENTRING_SHARES)
    while True:
        chunks = list(draw(size))
        missed, located, best = bank.uncovered(chunks)
        deep = int(np.count_nonzero(best < 1 - _DEEP * (1 - min_match)))
        done = size >= _LEAST_ROUND and len(best) <= UNCOVERED_SHARE * size
        done = done and deep <= _DEEP_SHARE * size
        if not done and centrings and count(placed) and len(best) < centrings[0] * size:
            del centrings[0]
            for _ in draw(_CENTRING_SAMPLE * count(placed) - sum(len(at) for _, at in drawn)):
                pass
            rows = bank.centred(np.vstack([positions for _, positions in drawn]))
            placed = take(join([proposals for proposals, _ in drawn]), rows)
            bank.replace(placed)
            missed, located, best = bank.uncovered(chunks)
        if len(best):
            chosen = _choose(chart, located, min_match)
            placed = join([placed, take(missed, chosen)])
            bank.add(located[chosen])
        if done:
            return placed
        size = min(_GROWTH * size, max(_LEAST_ROUND, _ROUND_PER_TEMPLATE * count(placed)))


def radius(min_match: float) -> float:
    """The distance at which the quadratic rule gives this match."""
    return math.sqrt(2 * (1 - min_match))


def _tree(positions: NDArray[np.float64]) -> KDTree:
    return KDTree(positions, balanced_tree=False)


class _Bank:
    """The templates so far: first those that were given, and then the strip's own."""

    def __init__(self, model: Model, chart: Chart, min_match: float, given: Points) -> None:
        self._model, self._chart, self._min_match = model, chart, min_match
        self._given = count(given)
        self._templates: Located | None = None
        if self._given:
            self.add(self._locate(given))

    def add(self, templates: Located) -> None:
        old = self._templates
        self._templates = templates if old is None else Located.join([old, templates])
        self._tree = _tree(self._templates.positions)

    def replace(self, own: Points) -> None:
        self._templates = self._templates and self._templates[: self._given]
        self.add(self._locate(own))

    def centred(self, proposals: NDArray[np.float64]) -> NDArray[np.int64]:
        """The rows of these positions that Lloyd's method would move the own templates to."""
        centres, tree = self._tree.data.copy(), _tree(proposals)
        # Queries in a tree's own order follow the same branches, and so take less time.
        proposals = proposals[tree.indices]
        for _ in range(_CENTRING_STEPS):
            distances, nearest = _tree(centres).query(proposals)
            weights = distances**_CENTRING_POWER
            offsets = weights * (proposals - centres[nearest]).T
            pulls = np.column_stack([np.bincount(nearest, each, len(centres)) for each in offsets])
            totals = np.bincount(nearest, weights, len(centres))[:, None] + np.finfo(float).tiny
            centres[self._given :] += _CENTRING_STEP * (pulls / totals)[self._given :]
        return np.unique(tree.query(centres[self._given :])[1])

    def uncovered(
        self, chunks: list[tuple[Points, Located]]
    ) -> tuple[Points, Located, NDArray[np.float32]]:
        """The proposals that no template covers, and the best match that was found for each."""
        found = []
        for proposals, located in chunks:
            best = self._best_matches(located)
            rows = np.flatnonzero(best < self._min_match)
            found.append((take(proposals, rows), located[rows], best[rows]))
        points, places, matches = zip(*found, strict=True)
        return join(points), Located.join(list(places)), np.concatenate(matches)

    def _locate(self, points: Points) -> Located:
        chunks = (take(points, slice(at, at + _CHUNK)) for at in range(0, count(points), _CHUNK))
        return Located.join([self._chart.locate(self._model.describe(each)) for each in chunks])

    def _best_matches(self, proposals: Located) -> NDArray[np.float32]:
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
