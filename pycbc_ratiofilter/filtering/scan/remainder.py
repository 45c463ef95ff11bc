"""What the scan's filters leave out, as a short filter of the reference's series.

That is the band above the scan, which every member passes within a few taps. Adding it leaves so
small a residual that few samples under the threshold need their exact sum.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.scan.band import ScanBand
from pycbc_ratiofilter.kernels.records import REMAINDER_STEP, ComplexArray, Indices, Levels
from pycbc_ratiofilter.planning.budget import INTERVAL_FACTOR
from pycbc_ratiofilter.waveforms.chirp import phasors

#: The members' nodes resolve their power to 2e-5, so every 16th still does to half a percent.
_WIDEST_INTERVAL = 16
#: The intervals tell apart delays over so many lengths of a filter.
_PERIOD = 2
#: The scan's band has at least so many intervals, which resolve its taper.
_SCAN_INTERVALS = 32
#: Of the whole weight. It bounds the gain where the noise has none.
_RIDGE = 1e-5
#: A filter lasts so many scan samples, which is as long as the taper rings.
_SCAN_SAMPLES = 8


class Intervals(NamedTuple):
    """A coarse division of the members' band. Each part has one node to judge a fit by."""

    #: The nodes, and the bins, at which they start and end.
    bounds: Indices
    edges: Indices
    judged: Indices


class Misfit:
    """How far something is from what it stands for, for each member and interval.

    Parameters
    ----------
    squares : ndarray, shape (members, intervals)
        The squared error in the response.
    pulls : ndarray, shape (members, intervals)
        The error's product with the member's own response, which takes a share of a trigger's SNR.
    """

    def __init__(self, intervals: Intervals, squares: Levels, pulls: Levels) -> None:
        self._intervals, self.squares, self.pulls = intervals, squares, pulls

    def shares(self, norms: Norms) -> NDArray[np.float64]:
        """Two rows: each member's variance of that error in noise, and its share of SNR lost."""
        edges = self._intervals.edges
        weights = norms.noise.between(edges[:-1], edges[1:])
        scale, weights = weights.sum(), (weights / weights.sum()).astype(np.float32)
        return np.abs([self.squares @ weights, self.pulls @ weights]) * (scale / norms.band_sigmasq)

    def largest(self, units: Levels, nodes: int) -> NDArray[np.float64]:
        """At each of so many nodes, the largest squared error of any member, times its unit."""
        bounds, largest = self._intervals.bounds, np.zeros(nodes)
        largest[bounds[0] : bounds[-1]] = np.repeat(
            np.max(self.squares * units, 0), np.diff(bounds)
        )
        return largest


def remainder_taps(members: Members, decimation: int) -> int:
    """The length of the filters that complete a scan of one sample in ``decimation``."""
    return max(_SCAN_SAMPLES * decimation // members.group.stride, REMAINDER_STEP)


class RemainderFilters:
    """For each member, the filter that completes its scan.

    ``norms`` are those of a typical segment, and shape the fit. Its errors are weighed for each.

    Attributes
    ----------
    taps : ndarray, shape (members, `remainder_taps`)
        From the least delayed.
    centres : ndarray, shape (members,)
        The delay of each filter's middle tap, in taps.
    own, passed : ndarray, shape (members, intervals)
        The response of each member's whole filter, and of this one, less that delay.
    weights : ndarray, shape (intervals,)
        The typical noise's.
    """

    def __init__(self, members: Members, band: ScanBand, norms: Norms) -> None:
        self._power = power = members.power
        size, count = power.responses.shape[1], remainder_taps(members, band.decimation)
        self._step = int(np.clip(size // (_PERIOD * count), 1, _WIDEST_INTERVAL))
        bounds, edges = _intervals(members, band, self._step)
        self.weights = weights = norms.noise.between(edges[:-1], edges[1:])
        fitted, judged = (bounds[:-1] + np.diff(bounds) * quarters // 4 for quarters in (1, 3))
        fitted, judged = np.minimum([fitted, judged], min(size, len(power.frequencies)) - 2)
        self.intervals = Intervals(bounds, edges, judged)
        lacking = np.ones(len(power.frequencies), dtype=np.float32)
        lacking[band.nodes] -= band.taper

        above = fitted >= band.nodes.start
        own, steps = power.steps(fitted)
        importance = weights * (lacking[fitted] * above) ** 2
        mean = steps @ (importance / max(importance.max(), 1e-300)).astype(np.complex64)
        # Each member's mean delay, in taps after its middle one.
        centres = np.rint(np.angle(mean) * (size / (-2 * np.pi))).astype(np.int64)
        self.centres = members.group.middle_tap + centres
        delays = np.arange(count) - count // 2
        basis = np.exp(-2j * np.pi / size * np.outer(delays, fitted))
        weighted = basis.conj() * (weights / weights.sum())
        solver = np.linalg.solve(weighted @ basis.T + _RIDGE * np.eye(count), weighted)
        solver = (solver * lacking[fitted] * above).T.astype(np.complex64)
        own, near = self._centred(own, steps, centres, fitted)
        self.taps = (own * near) @ solver

        self.own, near = self._centred(*power.steps(judged), centres, judged)
        self.passed = self.taps @ phasors(np.outer(delays, judged) / -size)
        wanted = self.own * lacking[judged]
        errors = wanted * near - self.passed
        # Whatever is too far off to fit may add to the error in any phase.
        unfitted = np.abs(wanted) * ~near
        squares = np.square(np.abs(errors) + unfitted) * np.float32(INTERVAL_FACTOR)
        pulls = (self.own.conj() * errors).real * near + np.abs(self.own) * unfitted
        self.misfit = Misfit(self.intervals, squares, pulls)

    @cached_property
    def whole(self) -> Misfit:
        """What a threshold misses if it leaves the remainder out."""
        pulls = (self.own.conj() * self.passed).real.copy()
        return Misfit(self.intervals, np.square(np.abs(self.passed)), pulls)

    def _centred(
        self, responses: ComplexArray, steps: ComplexArray, centres: Indices, nodes: Indices
    ) -> tuple[ComplexArray, NDArray[np.bool_]]:
        """Responses about their ``centres``, and where no long delay would pass for a short."""
        size = self._power.responses.shape[1]
        turns = phasors(np.arange(size) / size)
        centres, rows = np.unique(centres, return_inverse=True)
        steps *= turns[centres & (size - 1)][rows, None]
        near = (
            np.abs(steps.imag) < np.float32(np.tan(0.75 * np.pi / max(self._step, 2))) * steps.real
        )
        responses *= turns[np.outer(centres, nodes) & (size - 1)][rows]
        return responses, near


def _intervals(members: Members, band: ScanBand, step: int) -> tuple[Indices, Indices]:
    """The nodes, and the bins, at which intervals start and end."""
    whole, bins_of_scan = members.nodes(*members.band), band.within(members)
    # The node beyond each end stands for the bins between that end and the nearest node.
    first = band.nodes.start if bins_of_scan[0] == members.band[0] else max(whole.start - 1, 0)
    stop = band.nodes.stop if bins_of_scan[1] == members.band[1] else whole.stop + 1
    ends = first, band.nodes.start, band.nodes.stop, min(stop, len(members.power.frequencies))
    steps = step, int(np.clip(len(band.taper) // _SCAN_INTERVALS, 1, step)), step
    nodes = np.concatenate([*map(np.arange, ends, ends[1:], steps), ends[-1:]])
    bins = np.ceil((nodes - 0.5) * members.power.spacing / members.delta_f).astype(np.int64)
    # What the scan lacks jumps at its very bins. A sliver below them can be most of the error.
    bins[nodes.searchsorted(ends)] = members.band[0], *bins_of_scan, members.band[1]
    return nodes, bins.clip(*members.band)
