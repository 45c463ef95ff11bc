"""The guard: how far the data may move what a threshold cannot see, beyond what noise would.

Every threshold leaves out a *residual*, a known linear filter of the data, and allows for its
Gaussian variance. The guard splits the reference's spectrum into bands, measures in each the energy
that noise does not explain, and weights that by the residual's response. The result is a margin in
SNR for each time cell, by which the threshold is lowered. ``docs/method.md`` derives it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtri

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.reference.correlation import ReferenceSeries
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.transforms import band_envelope
from pycbc_ratiofilter.planning.budget import FALSE_ALARM_SECONDS

#: A time cell lasts at most this many seconds: about as long as the filters, which blur any finer.
_CELL_SECONDS = 0.5


def cell_count(members: Members) -> int:
    """How many time cells a segment is divided into."""
    return power_of_two(1 / (_CELL_SECONDS * members.delta_f))


@lru_cache(maxsize=32)
def _windows(size: int, delta_f: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The samples in each window of a band, and the normal deviations of a false alarm in it."""
    samples = 2.0 ** np.arange(1, size.bit_length())
    seconds = samples / (size * delta_f)
    return samples, -ndtri(seconds / (seconds + FALSE_ALARM_SECONDS))


def noise_ceiling(samples: NDArray, independent: NDArray | float, deviations: NDArray) -> NDArray:
    """The energy that so many complex samples of unit variance in each part seldom exceed."""
    # Wilson and Hilferty's quantile of a chi-squared variable.
    ninth = 1 / (9 * independent)
    return 2 * samples * (1 - ninth + deviations * np.sqrt(ninth)) ** 3


@dataclass(frozen=True)
class Residual:
    """What a threshold leaves out, as a filter of a member's own SNR series.

    Attributes
    ----------
    gain : ndarray, shape (bands,)
        The largest magnitude of its response in each of the guard's bands.
    pull : ndarray, shape (bands,)
        The largest part of that response that acts against a trigger. Negative if none does.
    rms, largest_rms
        Its rms in Gaussian noise, in SNR, for the members with the least and the most.
    deviations
        How many times ``rms`` the threshold allows for.
    """

    gain: NDArray[np.float64]
    pull: NDArray[np.float64]
    rms: float
    largest_rms: float
    deviations: float


@dataclass(frozen=True)
class Disturbance:
    """What one segment holds beyond Gaussian noise, in units of each band's own noise.

    Attributes
    ----------
    amplitude : ndarray, shape (bands, cells)
        The most that a filter of gain 1 can gather from the excess in short windows.
    variance : ndarray, shape (bands, cells)
        The excess in long windows, as a variance of each component.
    most, least : ndarray, shape (bands,)
        The largest and the smallest share that a band has of any member's SNR squared.
    ringing : ndarray, shape (cells,)
        What the members' own band edges carry here from all other times, in SNR.
    reach
        How many cells to each side feed a member's sample.
    """

    amplitude: NDArray[np.float64]
    variance: NDArray[np.float64]
    most: NDArray[np.float64]
    least: NDArray[np.float64]
    ringing: NDArray[np.float64]
    reach: int

    def margin(self, residual: Residual, snr_threshold: float | NDArray) -> NDArray[np.float64]:
        """For each cell, the SNR by which a threshold must drop to keep its miss probability."""
        if self.is_quiet:
            return np.zeros_like(self.ringing)
        coupling = residual.gain * np.sqrt(self.most)
        bursts = coupling @ self.amplitude + self.ringing
        if not self._lasts:
            return maximum_filter1d(bursts, 2 * self.reach + 1, mode="wrap")

        def widening(variance: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.sqrt(residual.rms**2 + coupling**2 @ variance) - residual.rms

        wider, (level, above) = widening(self.variance), self._shared_variance
        if level:
            scaled = residual.largest_rms * (np.sqrt(1 + level) - 1)
            wider = np.minimum(wider, scaled + widening(above))
        # A trigger draws more of its SNR from a band that is loud, which shifts the residual.
        pull = residual.pull * np.where(residual.pull > 0, self.most, self.least)
        shift = snr_threshold * (pull @ self.variance) / self._whole_variance
        margin = bursts + residual.deviations * wider + np.maximum(shift, 0)
        return maximum_filter1d(margin, 2 * self.reach + 1, mode="wrap")

    @cached_property
    def is_quiet(self) -> bool:
        """Whether every margin is zero."""
        return not (self._lasts or self.amplitude.any() or self.ringing.any())

    @cached_property
    def _lasts(self) -> bool:
        return bool(self.variance.any())

    @cached_property
    def _shared_variance(self) -> tuple[float, NDArray[np.float64]]:
        """What all bands have, as under an estimated PSD, only scales a residual. And the rest."""
        level = self.variance.min(axis=1).max()
        return level, np.maximum(self.variance - level, 0)

    @cached_property
    def _whole_variance(self) -> NDArray[np.float64]:
        return 1 + self.least @ self.variance


class Guard:
    """The bands in which a group's data are measured.

    Parameters
    ----------
    members
        The group.
    boundaries
        Bins at which a residual's response jumps. A band ends at each, so that the ringing of such
        an edge shows in the bands' own series.
    """

    def __init__(self, members: Members, boundaries: list[int]) -> None:
        self._members, self.cells = members, cell_count(members)
        lowest, highest = members.band
        # The members' own starts get a band to themselves, which holds little of any signal.
        boundaries = [*boundaries, int(members.first.max())]
        cuts = sorted({lowest, highest, *(cut for cut in boundaries if lowest < cut < highest)})
        #: Band ``b`` holds the bins from ``edges[b]`` up to ``edges[b + 1]``.
        self.edges = np.array(
            [*(edge for pair in pairwise(cuts) for edge in self._divide(*pair)), highest]
        )
        self._sizes = [max(power_of_two(width), 2 * self.cells) for width in np.diff(self.edges)]
        # With the node beyond each end, so that even the narrowest band has two.
        per_node = members.power.spacing / members.delta_f
        self._nodes = [
            slice(int(first / per_node), int(np.ceil(stop / per_node)) + 1)
            for first, stop in pairwise(self.edges)
        ]
        first, stop = members.first[:, None], members.stop[:, None]
        starts, stops = self.edges[:-1], self.edges[1:]
        self._has_edge = np.any(
            ((starts < first) & (first < stops)) | ((starts < stop) & (stop < stops)), axis=0
        )
        table = members.power.table
        self._strongest = np.transpose([table[:, nodes].max(axis=1) for nodes in self._nodes])
        self._weakest = np.transpose([table[:, nodes].min(axis=1) for nodes in self._nodes])
        self._weakest *= (first <= starts) & (stops <= stop)
        group = members.group
        lag = max(np.abs(group.first_tap).max(), np.abs(group.first_tap + group.tap_counts).max())
        self._reach = int(lag * group.stride * self.cells / members.length) + 1

    def band_maxima(self, at_nodes: NDArray[np.float64]) -> NDArray[np.float64]:
        """The largest in each band of values whose last axis runs over the members' nodes."""
        return np.stack([at_nodes[..., nodes].max(axis=-1) for nodes in self._inner_nodes], axis=-1)

    @cached_property
    def _inner_nodes(self) -> list[slice]:
        """The nodes in each band, or else those around it."""
        inner = (self._members.nodes(*pair) for pair in pairwise(self.edges))
        return [
            nodes if nodes.stop > nodes.start else wider
            for nodes, wider in zip(inner, self._nodes, strict=True)
        ]

    def measure(
        self, reference: ReferenceSeries, norms: Norms, needed: NDArray[np.bool_]
    ) -> Disturbance:
        """Measure the ``needed`` bands of one segment. The others count as quiet."""
        members, noise = self._members, norms.noise
        weights = noise.between(self.edges[:-1], self.edges[1:])
        at_nodes = members.power.node_weights(noise, *members.band)
        bursts, variance = np.zeros((2, len(weights), self.cells))
        for band in np.flatnonzero(needed & (weights > 0)):
            size, (first, stop) = self._sizes[band], self.edges[band : band + 2]
            # Uneven weights leave the band's samples less independent than their rate suggests.
            shares = at_nodes[self._nodes[band]]
            nodes = shares.sum() ** 2 / np.square(shares).sum()
            bins = min(nodes * members.power.spacing / members.delta_f, stop - first)
            bursts[band], surplus = active_kernels().excess_energy(
                band_envelope(reference.spectrum, first, stop, size, reference.workspace),
                self._ceilings(band, bins / size),
                self._short_lengths[band],
                (4 * members.delta_f) ** 2 / weights[band],
                self.cells,
            )
            variance[band] = surplus / 2
        most = weights * np.max(self._strongest / norms.band_sigmasq[:, None], axis=0)
        least = weights * np.min(self._weakest / norms.band_sigmasq[:, None], axis=0)
        mean_square = bursts / 2.0 ** self._short_lengths[:, None] + 2 * variance
        ringing = self._ring((np.sqrt(most) * self._has_edge) @ np.sqrt(mean_square))
        return Disturbance(np.sqrt(bursts), variance, most, least, ringing, self._reach)

    def _divide(self, first: int, stop: int) -> list[int]:
        """Starts of bands of at most an octave, whose widths are powers of two for the FFT."""
        starts = [first]
        while True:
            width = max(power_of_two(starts[-1] + 1) // 2, 2 * self.cells)
            if starts[-1] + width >= stop:
                return starts
            starts.append(starts[-1] + width)

    @cached_property
    def _short_lengths(self) -> NDArray[np.int64]:
        """For each band, the power of two that a filter can gather samples over.

        A filter gathers the band's samples over the range of its own delays in that band.
        """
        members = self._members
        per_node = members.power.spacing / members.delta_f
        whole = members.nodes(int(members.first.max()), members.band[1])
        probes = np.linspace(self.edges[:-1], self.edges[1:], 3, axis=1) / per_node
        nodes = np.clip(probes.astype(np.int64), whole.start, whole.stop - 2)
        delays, significant = members.delays(nodes.ravel())
        shape = len(members), *nodes.shape
        delays, significant = delays.reshape(shape), significant.reshape(shape)
        latest = np.max(delays, axis=2, where=significant, initial=-np.inf)
        earliest = np.min(delays, axis=2, where=significant, initial=np.inf)
        seconds = np.max(latest - earliest, axis=0, initial=0)
        samples = 2 + seconds * np.array(self._sizes) * members.delta_f
        return np.minimum(np.ceil(np.log2(samples)), np.log2(self._sizes)).astype(np.int64)

    def _ceilings(self, band: int, independence: float) -> NDArray[np.float32]:
        """The energy that noise seldom exceeds in windows of 2, 4, 8... samples of a band."""
        samples, deviations = _windows(self._sizes[band], self._members.delta_f)
        return noise_ceiling(samples, 1 + (samples - 1) * independence, deviations).astype(
            np.float32
        )

    def _ring(self, levels: NDArray[np.float64]) -> NDArray[np.float64]:
        """A step in frequency has the impulse response ``1 / (2 pi t)``: convolve with that."""
        if not levels.any():
            return levels
        distance = np.minimum(np.arange(self.cells), np.arange(self.cells, 0, -1))
        tail = np.append(0, 1 / (2 * np.pi * distance[1:]))
        return np.maximum(np.fft.irfft(np.fft.rfft(levels) * np.fft.rfft(tail), self.cells), 0)
