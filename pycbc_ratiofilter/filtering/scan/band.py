"""The band that is scanned, and how it is shared with the remainder."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.kernels.transforms import BAND_ALIGNMENT
from pycbc_ratiofilter.noise import Noise

#: In Hz, between the top of the band and the alias of its bottom. Without this, a filter's
#: response would jump where the noise weighs most.
_GAP = 16.0
#: The top of the band fades out over this share of the scan's rate, and the remainder takes over.
_TAPER = 0.25


@dataclass(frozen=True)
class ScanBand:
    """The bins ``first:stop``, which fit a series of one sample in ``decimation``."""

    decimation: int
    first: int
    stop: int
    #: The members' nodes in those bins, and the factor on their responses there.
    nodes: slice
    taper: NDArray[np.float64]

    @classmethod
    def widest(cls, members: Members, first: int, decimation: int) -> "ScanBand":
        """As many bins from ``first`` on as the rate can hold."""
        highest, rate = members.band[1], members.group.sample_rate / decimation
        first -= first % BAND_ALIGNMENT
        top = min(highest + -highest % BAND_ALIGNMENT, members.length // 2)
        stop = min(first + members.length // decimation, top)
        if stop < highest:
            gap = int(min(_GAP, rate / 16) / members.delta_f)
            stop -= gap - gap % BAND_ALIGNMENT
        nodes = members.nodes(max(first, members.band[0]), min(stop, highest))
        taper = np.ones(max(nodes.stop - nodes.start, 0))
        if stop < highest:
            left = stop * members.delta_f - members.power.frequencies[nodes]
            taper = np.sin(np.pi / 2 * np.minimum(left / (_TAPER * rate), 1)) ** 2
        return cls(decimation, first, stop, nodes, taper)

    def within(self, members: Members) -> tuple[int, int]:
        """Its bins, less those that only fill a vector."""
        return max(self.first, members.band[0]), min(self.stop, members.band[1])

    def weights(self, members: Members, noise: Noise) -> NDArray[np.float64]:
        """What each of its nodes adds to a reference's sigmasq."""
        return members.power.node_weights(noise, *self.within(members))[self.nodes]

    def spectra(self, members: Members, chosen: NDArray, norms: Norms) -> NDArray[np.float64]:
        """For the chosen members, the share of SNR squared at each of its nodes."""
        powers = members.power.table[chosen, self.nodes] / norms.band_sigmasq[chosen, None]
        return powers * self.weights(members, norms.noise)
