"""The bins at a member's own band edges, which no short filter can follow.

A step in frequency rings for ever in time. So filters run smoothly past their template's edges,
or taper off around them, and the difference from the true template is a narrow strip of bins.
Each strip is a tiny matched filter of its own, summed only at the samples that matter.
"""

from typing import NamedTuple

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import TAPER_REACH, end_taper, power_of_two
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Floors, Indices, Nodes, Samples, Span, Values, runs
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.waveforms.chirp import phasors

#: Nodes for each tap, at which interpolating the response is right to 2e-5.
_OVERSAMPLING = 8
#: From this many samples on, one short FFT is cheaper than a sum for each.
_MANY_SAMPLES = 768
#: So few are summed sooner than they are weeded out.
_FEW_SAMPLES = 200


class _Strip(NamedTuple):
    nodes: Nodes
    origin: int
    first: int
    stop: int


class Strips:
    """Turns the output of a member's filter into its template's matched filter."""

    def __init__(self, members: Members) -> None:
        self.members = members
        lowest, highest = members.band
        width = members.group.taper_width
        reach = np.ceil(TAPER_REACH * width / members.delta_f).astype(np.int64)
        #: The filter is off from here to the member's end, and passes bins up to ``upper_stop``.
        self.upper_first = np.clip(members.own_stop - reach, members.first, members.stop)
        self.upper_stop = np.where(width > 0, np.minimum(members.stop + reach, highest), highest)
        self.at_end = self.upper_stop > self.upper_first
        self.present = self.at_end | (members.first > lowest)
        self._strips: dict[int, list[_Strip]] = {}

    def variances(self, weights: NoiseWeights) -> tuple[NDArray, NDArray]:
        """Bounds on the sigmasq of each member's lower and upper strip."""
        members, table = self.members, self.members.power.table
        if not self.present.any():
            return np.zeros(len(members)), np.zeros(len(members))
        lower = table[:, 0] * weights.between(members.band[0], members.first)
        # A step less its taper has 3% of the power of the bins that the taper reaches.
        share = np.where(members.group.taper_width > 0, 0.05, 1.0)
        upper = table[:, -1] * share * weights.between(self.upper_first, self.upper_stop)
        return 1.3 * lower, 1.3 * upper

    def contenders(self, samples: Samples, floors: Floors, span: Span, window: int) -> Samples:
        """Leave out samples that cannot lead their cluster window, whatever the strips add."""
        chosen = np.flatnonzero(self.present[samples.members])
        if len(chosen) < _FEW_SAMPLES:
            return samples
        members, indices, values = samples.take(chosen)
        cells = indices * len(span.dense) // span.length
        level, reach = np.abs(values), floors.strip_scale[members] * floors.strip_slack[cells]
        tiles = (members - members.min()) * (span.length // window + 1)
        tiles += (indices - span.begin) // window
        if tiles.max() > 16 * len(tiles):
            tiles = np.unique(tiles, return_inverse=True)[1]
        assured = np.zeros(tiles.max() + 1, dtype=np.float32)
        np.maximum.at(assured, tiles, level - reach)
        keep = np.ones(len(samples.members), dtype=bool)
        keep[chosen] = level + reach >= assured[tiles]
        return samples.take(keep)

    def add_to(self, samples: Samples, spectrum: Values) -> None:
        """Correct ``samples.values`` in place, given the reference's spectrum."""
        chosen = np.flatnonzero(self.present[samples.members])
        chosen = chosen[np.argsort(samples.members[chosen], kind="stable")]
        members = samples.members[chosen]
        group = self.members.group
        times = samples.indices[chosen] - group.stride * group.middle_tap[members]
        sums = np.zeros(len(chosen), dtype=np.complex64)
        member_runs = runs(members)
        self._prepare([member for member, _ in member_runs if member not in self._strips])
        for member, run in member_runs:
            for strip in self._strips[member]:
                sums[run] += self._sum(strip, spectrum, times[run])
        samples.values[chosen] += sums

    def _sum(self, strip: _Strip, spectrum: Values, times: Indices) -> NDArray:
        kernels, length = active_kernels(), self.members.length
        if len(times) < _MANY_SAMPLES:
            return kernels.sum_band(spectrum, length, *strip, times)
        band = kernels.weigh_band(spectrum, *strip)
        turns = times % length / length
        sums = ducc0.nufft.u2nu(
            grid=band, coord=turns[:, None], forward=False, epsilon=2e-6, periodicity=1.0
        )
        return sums * phasors(turns * (strip.first + len(band) // 2))

    def _prepare(self, new: list[int]) -> None:
        group = self.members.group
        sizes = [power_of_two(_OVERSAMPLING * count) for count in group.tap_counts[new]]
        for size in set(sizes):
            batch = np.array(new)[np.equal(sizes, size)]
            for start in range(0, len(batch), 16):
                chunk = batch[start : start + 16]
                for member, response in zip(chunk, group.responses(size, chunk), strict=True):
                    self._strips[int(member)] = self._cut_strips(member, response)

    def _cut_strips(self, member: int, response: Values) -> list[_Strip]:
        members, group = self.members, self.members.group
        spacing = members.length / group.stride / len(response)
        f_end = members.templates.f_end[group.members[member]]
        strips = []
        for first, stop, undoes_taper in (
            (members.band[0], members.first[member], False),
            (self.upper_first[member], members.stop[member], True),
            (members.stop[member], self.upper_stop[member], False),
        ):
            if stop > first:
                nodes = np.arange(int(first / spacing) - 3, int(stop / spacing) + 5)
                values = -response.take(nodes, mode="wrap")
                if undoes_taper:
                    frequencies = nodes * spacing * members.delta_f
                    values *= 1 - 1 / end_taper(frequencies, f_end, group.taper_width[member])
                strips.append(_Strip(Nodes(values, spacing), int(nodes[0]), int(first), int(stop)))
        return strips
