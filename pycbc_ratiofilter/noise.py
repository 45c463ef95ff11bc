"""What is filtered: a frequency grid, the noise on it, and a segment of data."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.stock import spa

#: Running sums are kept at every so many bins only, since a long job has many PSDs.
_STEP = 16
#: Neighbouring groups ask for the same few sets of node weights.
_KEPT_NODE_WEIGHTS = 16


@dataclass(frozen=True)
class Grid:
    """The sampling of a segment.

    Parameters
    ----------
    length : int
        Its samples in time.
    delta_f : float
        The spacing of its frequency bins, in Hz.
    """

    length: int
    delta_f: float

    @classmethod
    def of(cls, series: FrequencySeries) -> "Grid":
        """The grid of a series that runs from zero frequency to Nyquist.

        Parameters
        ----------
        series : FrequencySeries
            A PSD, a template or data.
        """
        return cls(2 * (len(series) - 1), float(series.delta_f))

    @property
    def sample_rate(self) -> int:
        """In Hz."""
        return round(self.length * self.delta_f)

    @property
    def nyquist_bin(self) -> int:
        """The number of the last bin."""
        return self.length // 2


@lru_cache(maxsize=2)
def _unit_weights(count: int, delta_f: float) -> NDArray[np.float64]:
    """Each bin's weight under a PSD of 1."""
    frequencies = np.maximum(np.arange(count), 1) * delta_f
    return 4 * delta_f / (frequencies**2 * np.cbrt(frequencies))


class Noise:
    """A PSD, and every sum over it.

    Bin ``k`` has the *weight* ``4 * delta_f * f**(-7/3) / psd[k]``, which is what it adds to a
    reference's sigmasq. A bin whose PSD is zero, as below a model's cutoff, has no weight.

    Parameters
    ----------
    psd
        One-sided, from zero frequency to Nyquist, in the square of the data's unit per Hz.
        It must not be changed afterwards: make a new `Noise` for new values.
    """

    def __init__(self, psd: FrequencySeries) -> None:
        self.psd, self.grid = psd, Grid.of(psd)
        self.delta_f = self.grid.delta_f
        self._values = psd.numpy()
        self._node_weights: dict[tuple[int, float, int, int], NDArray[np.float64]] = {}
        self._on_grids: dict[Grid, Noise] = {}
        self._around_nodes: dict[float, NDArray[np.float64]] = {}
        self._spa_sums: dict[tuple[float, bool], NDArray[np.float64]] = {}

    def on(self, grid: Grid) -> "Noise":
        """Much the same noise on another grid: each bin takes the PSD of the nearest one here.

        :meta private:
        """
        if grid not in self._on_grids:
            nearest = np.rint(np.arange(grid.nyquist_bin + 1) * (grid.delta_f / self.delta_f))
            values = self._values.take(nearest.astype(np.int64), mode="clip")
            self._on_grids[grid] = Noise(FrequencySeries(values, grid.delta_f))
        return self._on_grids[grid]

    def weights(self, bins: NDArray[np.int64]) -> NDArray[np.float64]:
        """The weight of each of ``bins``.

        :meta private:
        """
        psd = self._values.take(bins, mode="clip")
        unit = _unit_weights(len(self._values), self.delta_f).take(bins, mode="clip")
        return unit / np.where(psd > 0, psd, np.inf)

    def between(self, first: ArrayLike, stop: ArrayLike) -> NDArray[np.float64]:
        """The sum of the weights of bins ``first`` up to, but without, ``stop``.

        :meta private:
        """
        below = self._below(np.broadcast_arrays(first, stop))[0]
        return below[1] - below[0]

    def moment(self, first: ArrayLike, stop: ArrayLike, origin: ArrayLike) -> NDArray[np.float64]:
        """The same sum, with each weight times its bin's distance from bin ``origin``.

        :meta private:
        """
        below = self._below(np.broadcast_arrays(first, stop))
        total, moment = below[:, 1] - below[:, 0]
        return moment - total * np.asarray(origin)

    def in_bands(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        """The sum between each two ``edges`` in Hz, which share the bins that they cut.

        :meta private:
        """
        position = np.clip(edges / self.delta_f, 0, len(self._values))
        whole = position.astype(np.int64)
        below = self._below(whole)[0] + (position - whole) * self.weights(whole)
        return np.maximum(np.diff(below), 0)

    def around_nodes(self, spacing: float, nodes: NDArray[np.int64]) -> NDArray[np.float64]:
        """The sum within half a ``spacing`` of each of the frequencies ``nodes * spacing`` Hz.

        :meta private:
        """
        if spacing not in self._around_nodes:
            count = int(len(self._values) * self.delta_f / spacing) + 3
            self._around_nodes[spacing] = self.in_bands((np.arange(count + 1) - 0.5) * spacing)
        return self._around_nodes[spacing].take(nodes, mode="clip")

    def at_nodes(self, count: int, spacing: float, first: int, stop: int) -> NDArray[np.float64]:
        """Weights that sum a smooth function over bins ``first:stop`` from its values at nodes.

        Parameters
        ----------
        count, spacing
            The function is linear between nodes at ``arange(count) * spacing`` Hz.

        Returns
        -------
        ndarray, shape (count,)
            Its product with the function's values is the function's weighted sum. Read-only.

        :meta private:
        """
        key = count, spacing, first, stop
        if key not in self._node_weights:
            if len(self._node_weights) == _KEPT_NODE_WEIGHTS:
                del self._node_weights[next(iter(self._node_weights))]
            bins_per_node = spacing / self.delta_f
            nodes = np.arange(count) * bins_per_node
            total, moment = np.diff(self._below(np.clip(np.ceil(nodes), first, stop)))
            upper = np.clip((moment - total * nodes[:-1]) / bins_per_node, 0, total)
            self._node_weights[key] = np.append(total - upper, 0) + np.append(0, upper)
            self._node_weights[key].flags.writeable = False
        return self._node_weights[key]

    @cached_property
    def single_terms(self) -> NDArray[np.float32]:
        """Each bin's ``f**(-7/3) / psd``, at the scale and precision at which PyCBC sums it."""
        terms = self._every_weight()
        terms /= 4 * self.delta_f
        return terms.astype(np.float32)

    def spa_running_sum(self, f_lower: float, exact: bool) -> NDArray[np.float64]:
        """`stock.spa.running_sigmasq`, which all SPAtmplt templates of a bank share.

        :meta private:
        """
        if (f_lower, exact) not in self._spa_sums:
            with np.errstate(divide="ignore"):  # PSD models are zero at Nyquist
                self._spa_sums[f_lower, exact] = spa.running_sigmasq(self.psd, f_lower, exact)
        return self._spa_sums[f_lower, exact]

    def inverse(self) -> NDArray[np.float32]:
        """``1 / psd`` for each bin, and zero where the PSD is zero."""
        values = self._values
        return np.divide(1, values, out=np.zeros(len(values), dtype=np.float32), where=values > 0)

    @cached_property
    def _running(self) -> NDArray[np.float64]:
        terms = self._every_weight()
        starts = np.arange(0, len(terms), _STEP)
        running = np.zeros((2, len(starts) + 1))
        np.cumsum(np.add.reduceat(terms, starts), out=running[0, 1:])
        terms *= np.arange(len(terms))
        np.cumsum(np.add.reduceat(terms, starts), out=running[1, 1:])
        return running

    def _every_weight(self) -> NDArray[np.float64]:
        """`weights` of all bins, without its copies, which are large for a long segment."""
        psd = self._values
        return _unit_weights(len(psd), self.delta_f) / np.where(psd > 0, psd, np.inf)

    def _below(self, bins: ArrayLike) -> NDArray[np.float64]:
        """The sums, over all lower bins, of the weight and of the weight times the bin."""
        flat = np.minimum(np.ravel(bins), len(self._values)).astype(np.int64)
        steps, rest = np.divmod(flat, _STEP)
        sums = self._running[:, steps]
        if len(cut := np.flatnonzero(rest)):
            distinct, which = np.unique(flat[cut], return_inverse=True)
            near = distinct[:, None] // _STEP * _STEP + np.arange(_STEP)
            terms = self.weights(near) * (near < distinct[:, None])
            sums[:, cut] += np.array([terms.sum(axis=1), (terms * near).sum(axis=1)])[:, which]
        return sums.reshape(2, *np.shape(bins))


@dataclass(frozen=True, eq=False)
class Segment:
    """One stretch of data, ready to be filtered.

    Attributes
    ----------
    series
        The strain's Fourier transform divided by ``noise.psd``, as complex64 on its grid.
    noise
        The noise that overwhitened it.
    analyze
        The samples, from the segment's start, in which triggers are sought.
    """

    series: FrequencySeries
    noise: Noise
    analyze: slice

    @property
    def data(self) -> NDArray[np.complex64]:
        """The values of ``series``, of shape (bins,)."""
        return self.series.numpy()


def segments_of(overwhitened: Iterable[FrequencySeries]) -> list[Segment]:
    """Segments from PyCBC's, which carry ``psd`` and ``analyze``. A shared PSD is one `Noise`."""
    segments: list[Segment] = []
    for series in overwhitened:
        known = (other.noise for other in segments if other.noise.psd is series.psd)
        segments.append(Segment(series, next(known, None) or Noise(series.psd), series.analyze))
    return segments


def distinct_noises(segments: Iterable[Segment]) -> list[Noise]:
    """The segments' noises, once each: neighbouring segments often share one."""
    return list(dict.fromkeys(segment.noise for segment in segments))
