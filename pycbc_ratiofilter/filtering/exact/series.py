"""The members' SNR series in some data: at single samples, in a window, or whole."""

from dataclasses import dataclass

import ducc0
import numpy as np

from pycbc_ratiofilter.filtering.exact.band_edges import BandEdges
from pycbc_ratiofilter.filtering.exact.convolution import convolve_around
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.reference.correlation import ReferenceSeries
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Candidates, ComplexArray, Indices


@dataclass(frozen=True)
class MemberSeries:
    """Unnormalised: times `Norms.norm`, a value is a complex SNR. Samples wrap around.

    Attributes
    ----------
    reference : ReferenceSeries
        The reference's spectrum and series, valid until the workspace is used again.
    edges : BandEdges
        The corrections at the members' own starts and ends.
    """

    reference: ReferenceSeries
    edges: BandEdges

    @property
    def members(self) -> Members:
        """The group's members on this grid."""
        return self.reference.members

    def at(self, members: Indices, indices: Indices) -> ComplexArray:
        """The value for each pair of a member and a sample from the segment's start.

        Each costs one sum over the member's taps. Pairs of one member should be adjacent.

        Parameters
        ----------
        members, indices : ndarray of int64, shape (pairs,)
            Each pair's place in the group, and its sample.

        Returns
        -------
        ndarray of complex64, shape (pairs,)
        """
        self.reference.check_current()
        values = active_kernels().evaluate(
            self.reference.phases, self.members.filters, members, indices
        )
        self.edges.correct(Candidates(members, indices, values), self.reference.spectrum)
        return values

    def whole(self, member: int) -> ComplexArray:
        """A member's value at every sample, by one convolution.

        Parameters
        ----------
        member : int
            Its place in the group.

        Returns
        -------
        ndarray of complex64, shape (samples,)
        """
        self.reference.check_current()
        members, group = self.members, self.members.group
        if self.edges.present[member]:
            # For every sample, one transform of the member's own band costs less than corrections.
            series = self._in_own_band(member)
        else:
            series = self.reference.interleaved
        taps, first_tap = group.member_taps(member), int(group.first_tap[member])
        return convolve_around(series, taps, first_tap, members.group.stride)

    def _in_own_band(self, member: int) -> ComplexArray:
        """The reference's series, changed at a member's edges so that its filter is right there."""
        spectrum = np.zeros(self.members.length, dtype=np.complex64)
        spectrum[: len(self.reference.spectrum)] = self.reference.spectrum
        self.members.edge_bands.apply(member, spectrum)
        return ducc0.fft.c2c(spectrum, forward=False, out=spectrum)
