"""The one full matched filter that a group needs for each segment."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import spa_amplitude_shift
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Values
from pycbc_ratiofilter.kernels.transforms import BAND_ALIGNMENT, Workspace, band_series
from pycbc_ratiofilter.waveforms.chirp import chirp_basis

#: Nodes at this fraction of the lowest frequency hold a phase of 1e6 radians to 1e-6.
_NODE_SPACING = 1 / 160


@lru_cache(maxsize=2)
def _nodes(first: int, stop: int, spacing: int, delta_f: float, is_spa: bool) -> tuple:
    bins = np.maximum(np.arange(first - 2, stop + 4) * spacing, 1)
    amplitudes = (bins * delta_f) ** (-7 / 6) * (spa_amplitude_shift(bins) if is_spa else 1)
    return chirp_basis(bins * delta_f), amplitudes.astype(np.float32)


class Reference:
    """A group's reference, ready to be correlated with any data on the job's grid."""

    def __init__(self, members: Members) -> None:
        self.members = members
        first, stop = members.band
        self._spacing = 1 << max(int(first * _NODE_SPACING).bit_length() - 1, 0)
        basis, self._amplitudes = _nodes(
            first // self._spacing,
            stop // self._spacing,
            self._spacing,
            members.delta_f,
            members.is_spa,
        )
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

    def __init__(self, members: Members, spectrum: Values, workspace: Workspace) -> None:
        self.members, self.spectrum, self.workspace = members, spectrum, workspace

    def aligned(self, first: int, stop: int) -> tuple[int, int]:
        """The band widened to whole vectors."""
        wider = stop + -stop % BAND_ALIGNMENT
        return first - first % BAND_ALIGNMENT, min(wider, len(self.spectrum))

    @cached_property
    def planes(self) -> Values:
        """The series at the data's rate: sample ``stride * i + p`` is ``planes[p, i]``."""
        stride = self.members.group.stride
        planes = self.workspace.take("planes", self.members.length).reshape(stride, -1)
        first, stop = self.aligned(*self.members.band)
        for phase, plane in enumerate(planes):
            band_series(self.spectrum, first, stop, phase / stride, self.workspace, plane)
        return planes

    def in_band(self, first: int, stop: int, decimation: int) -> Values:
        """The series of bins ``first:stop`` alone, at every ``decimation``-th sample."""
        if decimation == self.members.group.stride and (first, stop) == self.aligned(
            *self.members.band
        ):
            return self.planes[0]
        out = self.workspace.take("scan", self.members.length // decimation)
        return band_series(self.spectrum, first, stop, 0, self.workspace, out)
