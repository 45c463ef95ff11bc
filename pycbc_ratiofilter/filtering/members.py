"""A group's members on one frequency grid: their bands, filters and normalisations."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import member_bins
from pycbc_ratiofilter.design.edges import EdgeBands
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.kernels.records import Filters
from pycbc_ratiofilter.noise import Grid, Noise
from pycbc_ratiofilter.stock import spa
from pycbc_ratiofilter.waveforms.templates import Templates


@dataclass(frozen=True)
class Norms:
    """The members' normalisations under one `Noise`.

    Attributes
    ----------
    noise : Noise
        The noise that they hold for.
    sigmasq : ndarray, shape (members,)
        Each template's squared norm, as PyCBC computes it.
    band_sigmasq : ndarray, shape (members,)
        The same, summed exactly and only over the filtered bins: it gives noise unit variance.
    """

    noise: Noise
    sigmasq: NDArray[np.float64]
    band_sigmasq: NDArray[np.float64]

    @property
    def norm(self) -> NDArray[np.float64]:
        """The factor that turns a value of the unnormalised series into an SNR."""
        return 4 * self.noise.delta_f / np.sqrt(self.sigmasq)

    @property
    def noise_level(self) -> NDArray[np.float64]:
        """The rms in noise of each component of the unnormalised series."""
        return np.sqrt(self.band_sigmasq) / (4 * self.noise.delta_f)


class Members:
    """What is the same for every segment on one grid.

    Parameters
    ----------
    group, templates, grid
        As for `GroupFilter`.
    band
        The matched filter's first bin and the bin after its last, which cut into every template.
    """

    def __init__(
        self,
        group: RatioGroup,
        templates: Templates,
        grid: Grid,
        band: tuple[int, int] | None = None,
    ) -> None:
        self.group, self.templates, self.grid = group, templates, grid
        self.delta_f, self.length = grid.delta_f, grid.length
        self.source = templates.source(group.members)
        self.filters = Filters(group.taps, group.tap_bounds, group.first_tap)
        self.power = group.power
        #: Each template's own first bin, and the bin after its last.
        self.own_first, self.own_stop = member_bins(group, templates, grid.delta_f)
        #: The same, within the matched filter's band.
        self.first, self.stop = np.clip([self.own_first, self.own_stop], *(band or (0, None)))
        #: The reference spans all the members.
        self.band = int(self.first.min()), int(self.stop.max())
        self.edge_bands = EdgeBands(group, self.first, self.stop, self.own_stop, grid.delta_f)
        #: PyCBC's ``int(f_lower / delta_f)`` and ``end_idx``, which its sums run between.
        self.start_index = (templates.f_lower[group.members] / grid.delta_f).astype(np.int64)
        self.end_index = (templates.f_end[group.members] / grid.delta_f).astype(np.int64)

    def __len__(self) -> int:
        return len(self.group)

    def norms(self, noise: Noise, exact_sums: bool = False) -> Norms:
        """With ``exact_sums``, SPAtmplt's running sum is taken in double precision."""
        band_sigmasq = self.power.sums(noise, self.first, self.stop)
        if self.source.shares_running_sum:
            running = self.running_sum(noise, exact_sums)
            amplitudes = spa.amplitudes(self.templates.table, self.group.members)
            sigmasq = amplitudes**2 * (running[self.end_index - 1] - running[self.start_index])
        elif self.group.rough is not None:
            sigmasq = self.power.sums(noise, self.own_first, self.own_stop) - self._past_end(noise)
        else:
            stop = np.minimum(self.own_stop, self.end_index)
            sigmasq = self.power.sums(noise, self.own_first, stop)
        return Norms(noise, sigmasq, band_sigmasq)

    def _past_end(self, noise: Noise) -> NDArray[np.float64]:
        """What each rough member has above its end frequency: filtered, but not in its sigmasq."""
        power, nyquist_bin = self.power, self.grid.nyquist_bin
        sums = np.zeros(len(self))
        if len(early := np.flatnonzero(self.end_index < nyquist_bin)):
            # A node's weight stands for half an interval on each side of it.
            ends = self.end_index[early, None] * self.delta_f
            beyond = np.clip((power.frequencies - ends) / power.spacing + 0.5, 0, 1)
            sums[early] = (power.table[early] * beyond) @ power.node_weights(noise, 0, nyquist_bin)
        return sums

    def running_sum(self, noise: Noise, exact_sums: bool) -> NDArray[np.float64]:
        """For each bin, the sum that all SPAtmplt templates of the bank share."""
        return noise.spa_running_sum(self.templates.bank.min_f_lower, exact_sums)

    def nodes(self, first: int, stop: int) -> slice:
        """The nodes of `power` that lie within bins ``first:stop``."""
        per_node = self.power.spacing / self.delta_f
        return slice(math.ceil(first / per_node), math.ceil(stop / per_node))

    def delays(self, nodes: NDArray[np.int64]) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        """Each filter's delay just above each of ``nodes``, and whether it has any gain there.

        Both have the shape (members, nodes). Delays are seconds after the filter's middle tap.
        """
        steps = self.power.steps(nodes)[1]
        gain = np.abs(steps)
        # Under a hundredth of a member's peak power, as past a ringdown, a delay means nothing.
        significant = gain > 1e-2 * gain.max(axis=1, keepdims=True)
        delays = np.angle(steps) / np.float32(-2 * np.pi * self.power.spacing)
        return delays.astype(np.float32, copy=False), significant
