"""Watching, once for a whole group, what the scan cannot see.

The gates assume Gaussian noise outside the scan band. A burst there makes triggers of which the
scan shows only part. So the reference's series in those bands is normalised on its own, and
wherever it is louder than noise, the gates drop by as much as it could add to any member.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.reference import ReferenceSeries
from pycbc_ratiofilter.kernels.transforms import band_peaks
from pycbc_ratiofilter.noise import NoiseWeights

#: The gates already allow for a watched band up to about this SNR of its own.
WATCH_LEVEL = 4.6
#: A member may gather a burst better than the reference, and a peak may fall between samples.
_CAUTION = 1.5
#: A hard band edge rings as 1 / t after a loud burst, taken to be at least this wide in Hz.
_RINGING_BANDWIDTH = 30.0


def cell_count(members: Members) -> int:
    """How many stretches of about half a second a segment is divided into."""
    return power_of_two(2 / members.delta_f)


def excess(peaks: NDArray, coupling: float) -> NDArray[np.float64]:
    """The SNR that a watched series with these ``peaks`` may add beyond what noise would."""
    return _CAUTION * coupling * np.maximum(peaks - WATCH_LEVEL, 0)


def spread_over_filters(members: Members, levels: NDArray) -> NDArray:
    """For each cell of the members' series, the highest level among the cells that feed it."""
    group = members.group
    lag = max(np.abs(group.first_tap).max(), np.abs(group.first_tap + group.tap_counts).max())
    reach = int(lag * group.stride * len(levels) / members.length) + 1
    return maximum_filter1d(levels, 2 * reach + 1, mode="wrap")


class Watch:
    """The bands, outside the scan or under a strip, in which bursts would go unseen."""

    def __init__(self, members: Members, bands: list[tuple[int, int]]) -> None:
        self.members = members
        per_node = members.power.spacing / members.delta_f
        self._bands = [(first, stop) for first, stop in bands if stop > first]
        self._strongest = [
            members.power.table[:, int(first / per_node) : int(stop / per_node) + 2].max(axis=1)
            for first, stop in self._bands
        ]

    def slack(
        self, reference: ReferenceSeries, weights: NoiseWeights, variances: NDArray
    ) -> NDArray[np.float64]:
        """For each cell, the most that bursts in these bands may add to any member's SNR."""
        members, cells = self.members, cell_count(self.members)
        slack = np.zeros(cells)
        for band, strongest in zip(self._bands, self._strongest, strict=True):
            first, stop = reference.aligned(*band)
            variance = float(
                weights.between(max(first, members.band[0]), min(stop, members.band[1]))
            )
            if variance > 0:
                size = power_of_two(1.15 * (stop - first))
                peaks = band_peaks(
                    reference.spectrum, first, stop, size, cells, reference.workspace
                )
                coupling = np.sqrt(variance * np.max(strongest / variances))
                slack += excess(peaks * (4 * members.delta_f / np.sqrt(variance)), coupling)
        return spread_over_filters(members, self._with_ringing(slack))

    def _with_ringing(self, slack: NDArray[np.float64]) -> NDArray[np.float64]:
        cells = len(slack)
        distance = np.minimum(np.arange(cells), cells - np.arange(cells))
        seconds = distance / (cells * self.members.delta_f)
        tail = 1 / (1 + 2 * np.pi * _RINGING_BANDWIDTH * seconds)
        ringing = slack.copy()
        for cell in np.flatnonzero(
            (slack > 1) & (slack == maximum_filter1d(slack, 5, mode="wrap"))
        ):
            np.maximum(ringing, slack[cell] * np.roll(tail, cell), out=ringing)
        return ringing
