"""The one full matched filter that a group needs for each segment."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import ComplexArray
from pycbc_ratiofilter.kernels.transforms import BAND_ALIGNMENT, Workspace, band_series
from pycbc_ratiofilter.waveforms.chirp import chirp_basis

#: Nodes at this fraction of the lowest frequency hold a phase of 1e6 radians to 1e-6.
_NODE_SPACING = 1 / 160


@lru_cache(maxsize=2)
def _nodes(first: int, stop: int, spacing: int, delta_f: float) -> tuple[NDArray, NDArray]:
    """The bins that the reference is interpolated from, and the chirp's basis there."""
    bins = np.maximum(np.arange(first - 2, stop + 4) * spacing, 1)
    return bins, chirp_basis(bins * delta_f)


class Reference:
    """A group's reference, ready to be correlated with any data on the job's grid."""

    def __init__(self, members: Members) -> None:
        self.members = members
        first, stop = members.band
        self._spacing = 1 << max(int(first * _NODE_SPACING).bit_length() - 1, 0)
        spacing, delta_f = self._spacing, members.delta_f
        bins, basis = _nodes(first // spacing, stop // spacing, spacing, delta_f)
        amplitudes = (bins * delta_f) ** (-7 / 6) * members.source.amplitude_shift(bins)
        self._amplitudes = amplitudes.astype(np.float32)
        self._cycles = basis @ members.group.chirp

    def correlate(self, data: NDArray[np.complex64], workspace: Workspace) -> "ReferenceSeries":
        """Filter overwhitened ``data``. The result lasts until ``workspace`` is used again."""
        first, stop = self.members.band
        spectrum = workspace.take("spectrum", self.members.length // 2)
        spectrum[:first] = spectrum[stop:] = 0
        active_kernels().dechirp(
            data, self._cycles, self._amplitudes, self._spacing, first, stop, spectrum
        )
        return ReferenceSeries(self.members, spectrum, workspace)


class ReferenceSeries:
    """``conj(reference) * data``, and its unscaled inverse transforms."""

    def __init__(self, members: Members, spectrum: ComplexArray, workspace: Workspace) -> None:
        self.members, self.spectrum, self.workspace = members, spectrum, workspace
        self._turn = workspace.turn = workspace.turn + 1

    def check_current(self) -> None:
        """Refuse to go on with samples that another series has overwritten."""
        if self._turn != self.workspace.turn:
            raise InputError(
                "The Workspace of these triggers or series has been used again, which overwrote "
                "them. Take their vetoes and samples first, or give each its own Workspace."
            )

    def aligned(self, first: int, stop: int) -> tuple[int, int]:
        """The band widened to whole vectors."""
        wider = stop + -stop % BAND_ALIGNMENT
        return first - first % BAND_ALIGNMENT, min(wider, len(self.spectrum))

    @cached_property
    def phases(self) -> ComplexArray:
        """The series in polyphase components: sample ``stride * i + p`` is ``phases[p, i]``."""
        stride = self.members.group.stride
        phases = self.workspace.take("phases", self.members.length).reshape(stride, -1)
        first, stop = self.aligned(*self.members.band)
        for phase, phase_series in enumerate(phases):
            band_series(self.spectrum, first, stop, phase / stride, self.workspace, phase_series)
        return phases

    @cached_property
    def interleaved(self) -> ComplexArray:
        """The series at every sample, in order."""
        return self.phases.T.ravel()

    def in_band(self, first: int, stop: int, decimation: int) -> ComplexArray:
        """The series of bins ``first:stop`` alone, at every ``decimation``-th sample."""
        if decimation == self.members.group.stride and (first, stop) == self.aligned(
            *self.members.band
        ):
            return self.phases[0]
        out = self.workspace.take("scan", self.members.length // decimation)
        return band_series(self.spectrum, first, stop, 0, self.workspace, out)
