"""What a `GroupFilter` finds in one segment."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.exact.series import MemberSeries
from pycbc_ratiofilter.filtering.members import Norms
from pycbc_ratiofilter.kernels.records import Candidates, ComplexArray, Indices
from pycbc_ratiofilter.waveforms.templates import Rows


@dataclass(frozen=True)
class SegmentTriggers:
    """A group's triggers in one segment, ordered by member and time.

    Attributes
    ----------
    samples
        Each trigger's member, its sample from the segment's start, and its unnormalised value.
    norms
        The members' normalisations in this segment.
    series
        Every member's series, for the vetoes. Valid until the workspace is used again.
    scanned_samples, slow_samples
        Of each member's analysed samples, for how many a scan was planned, and how many of those
        were computed in full because the data were disturbed.
    ties
        The peaks that nearly tied in the clustering, if `FilterSettings.tie_error` asks for them.
    """

    samples: Candidates
    norms: Norms
    series: MemberSeries
    scanned_samples: int
    slow_samples: int
    ties: NDArray[np.void]

    def take(self, chosen: NDArray) -> "SegmentTriggers":
        """The triggers that a mask or some rising positions choose.

        Parameters
        ----------
        chosen : ndarray of bool or int
            The mask, of shape (triggers,), or the positions.
        """
        return replace(self, samples=self.samples.take(chosen))

    @property
    def rows(self) -> Rows:
        """Each trigger's row of the bank."""
        return self.series.members.group.members[self.samples.members]

    @property
    def indices(self) -> Indices:
        """Each trigger's sample, from the segment's start."""
        return self.samples.indices

    @property
    def snr(self) -> ComplexArray:
        """Each trigger's complex SNR."""
        return self.samples.values * self.norms.norm.astype(np.float32)[self.samples.members]

    @property
    def sigmasq(self) -> NDArray[np.float64]:
        """The sigmasq of each trigger's template."""
        return self.norms.sigmasq[self.samples.members]
