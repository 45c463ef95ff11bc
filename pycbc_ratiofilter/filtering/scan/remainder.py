"""What the scan's interpolated value lacks, as a short filter of the reference's series.

That is mostly the band above the scan, which every member passes within a few taps. Adding it
leaves so small a residual that few samples under the threshold need their exact sum.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.kernels.records import REMAINDER_TAPS, ComplexArray, Indices
from pycbc_ratiofilter.waveforms.chirp import phasors

#: The members' nodes resolve their power to 2e-5, so every 16th still does to half a percent.
_WIDEST_INTERVAL = 16
#: The intervals tell apart delays over so many lengths of a filter.
_PERIOD = 4
#: The scan's band has at least so many intervals, which resolve its interpolation.
_SCAN_INTERVALS = 32
#: Of the whole weight. It bounds the gain where the noise has none.
_RIDGE = 1e-5
#: One node stands for the squared error of its whole interval only to within this.
_SAFETY_FACTOR = 1.5
#: Members are fitted so many at a time.
_CHUNK = 64


class RemainderFilters:
    """For each member and each data sample from a scan sample on, the filter that completes it.

    Parameters
    ----------
    band
        The scan's first bin, and the bin after its last.
    responses : ndarray, shape (nodes in that band, decimation)
        What the scan and its interpolation to each of those data samples do to a member's SNR.
    norms
        Those of a typical segment, which shape the fit. Its errors are weighed anew for each.

    Attributes
    ----------
    taps : ndarray, shape (members, decimation, REMAINDER_TAPS)
        In the order of the samples that they multiply.
    lags : ndarray, shape (members,)
        The delay of each member's first tap, in taps.
    largest_errors : ndarray, shape (nodes,)
        The most that any member's response is still off, over the root of its sigmasq.
    """

    def __init__(
        self, members: Members, band: tuple[int, int], responses: NDArray, norms: Norms
    ) -> None:
        self._members, power, scanned = members, members.power, members.nodes(*band)
        size, count = power.responses.shape[1], REMAINDER_TAPS
        step = min(size // (_PERIOD * count), (scanned.stop - scanned.start) // _SCAN_INTERVALS)
        self._step = int(np.clip(step, 1, _WIDEST_INTERVAL))
        bounds, self._edges = _intervals(members, band, self._step)
        weights = self._weights(norms)
        # Each interval has one node to fit, and another to judge the fit by.
        fitted, judged = (bounds[:-1] + np.diff(bounds) * quarters // 4 for quarters in (1, 3))
        fitted, judged = np.minimum([fitted, judged], min(size, len(power.frequencies)) - 2)
        lacking = np.ones((len(power.frequencies), responses.shape[1]), dtype=np.complex64)
        lacking[scanned] -= responses

        centres = self._centres(fitted, weights * np.mean(np.abs(lacking[fitted]) ** 2, axis=1))
        self.lags = members.group.middle_tap + centres + count // 2
        delays = count // 2 - np.arange(count)
        basis = np.exp(-2j * np.pi / size * np.outer(delays, fitted))
        weighted = basis.conj() * (weights / weights.sum())
        solver = np.linalg.solve(weighted @ basis.T + _RIDGE * np.eye(count), weighted)
        solver = (lacking[fitted, :, None] * solver.T[:, None]).astype(np.complex64)
        self._basis, self._lacking = phasors(np.outer(delays, judged) / -size), lacking[judged].T

        taps = self._centred(centres, fitted) @ solver.reshape(len(fitted), -1)
        self.taps = taps.reshape(len(members), -1, count)
        self._near, self._powers = self._centred(centres, judged), power.table[:, judged]
        # Whatever is too far off to fit may add to the error in any phase.
        self._errors = np.abs(power.responses[:, judged] * (self._near == 0))
        self._errors *= np.abs(self._lacking).max(axis=0)
        early = int(self._edges.searchsorted(members.first.max()))
        before_start = self._edges[:early] < members.first[:, None]
        for begin in range(0, len(members), _CHUNK):
            chunk = slice(begin, begin + _CHUNK)
            passed = self.taps[chunk].reshape(-1, count) @ self._basis
            passed = passed.reshape(-1, *self._lacking.shape)
            errors = np.abs(passed - self._near[chunk, None] * self._lacking).max(axis=1)
            # A member's filter runs on below its start, where all that is passed is an error.
            beyond = np.abs(passed[..., :early]).max(axis=1) * before_start[chunk]
            errors[:, :early] = np.maximum(errors[:, :early], beyond)
            self._errors[chunk] += errors
        self._errors *= np.float32(np.sqrt(_SAFETY_FACTOR))

        self.largest_errors = np.zeros(len(power.frequencies))
        largest = np.max(self._errors * norms.band_sigmasq[:, None] ** -0.5, axis=0)
        self.largest_errors[bounds[0] : bounds[-1]] = np.repeat(largest, np.diff(bounds))

    def accuracy(
        self, norms: Norms, errors: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For each member, the least share of its SNR that it gives, and its rms error in noise.

        ``errors`` are the shares by which the interpolated scan filters are off.
        """
        weights = self._weights(norms)
        shares = weights.sum() / norms.band_sigmasq
        weights = (weights / weights.sum()).astype(np.float32)
        lacking = (self._powers * weights) @ self._lacking.real.T
        overlaps = (self._near.conj() * weights) @ self._basis.T
        lacking -= (self.taps @ overlaps[:, :, None])[..., 0].real
        kept = 1 - np.abs(lacking).max(axis=1) * shares - errors
        # Above zero, since cells in which nothing is sought have an infinite SNR.
        return np.maximum(kept, 1e-9), np.sqrt(np.square(self._errors) @ weights * shares + errors)

    def _weights(self, norms: Norms) -> NDArray[np.float64]:
        return norms.noise.between(self._edges[:-1], self._edges[1:])

    def _centres(self, nodes: NDArray[np.int64], importance: NDArray) -> NDArray[np.int64]:
        """Each member's mean delay, in taps after its middle one."""
        responses = self._members.power.responses
        steps = responses[:, nodes + 1] * responses[:, nodes].conj()
        mean = steps @ (importance / max(importance.max(), 1e-300)).astype(np.complex64)
        return np.rint(np.angle(mean) * (responses.shape[1] / (-2 * np.pi))).astype(np.int64)

    def _centred(self, centres: NDArray[np.int64], nodes: NDArray[np.int64]) -> ComplexArray:
        """Responses about their ``centres``, or zero where a long delay would pass for a short."""
        responses, centres = self._members.power.responses, centres[:, None]
        size, here = responses.shape[1], responses.take(nodes, axis=1)
        turns = phasors(np.arange(size) / size)
        step = responses[:, nodes + 1] * here.conj() * turns[centres & (size - 1)]
        near = np.abs(step.imag) < np.tan(0.75 * np.pi / max(self._step, 2)) * step.real
        return here * turns[centres * nodes & (size - 1)] * near


def _intervals(members: Members, band: tuple[int, int], step: int) -> tuple[Indices, Indices]:
    """The nodes, and the bins, at which intervals start and end."""
    whole, scanned = members.nodes(*members.band), members.nodes(*band)
    first, stop = max(whole.start - 1, 0), min(whole.stop + 1, len(members.power.frequencies))
    ends = first, scanned.start, scanned.stop, stop
    nodes = np.concatenate([*(np.arange(*pair, step) for pair in pairwise(ends)), [stop]])
    bins = np.ceil((nodes - 0.5) * members.power.spacing / members.delta_f).astype(np.int64)
    # What the scan lacks jumps at its very bins. A sliver below them can be most of the error.
    bins[nodes.searchsorted(ends)] = members.band[0], *band, members.band[1]
    return nodes, bins.clip(*members.band)
