"""Band-edge corrections: the bins at a member's own start and end, which no short filter follows.

Each correction is a tiny matched filter of its own, summed only at the samples that matter.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.reference.correlation import ReferenceSeries
from pycbc_ratiofilter.filtering.reference.guard import Disturbance, Residual
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import (
    Candidates,
    ComplexArray,
    Cuts,
    Indices,
    Nodes,
    Span,
    runs,
)
from pycbc_ratiofilter.kernels.transforms import band_envelope, band_samples
from pycbc_ratiofilter.planning import budget, costs
from pycbc_ratiofilter.planning.table import TIMES

#: Nodes for each tap, at which interpolating the response is right to 2e-5.
_OVERSAMPLING = 8
#: A correction's series is taken at so many times the rate that its band needs. By Bernstein's
#: inequality it then rises between two samples by at most this share of its loudest one.
_ENVELOPE_RATE, _BETWEEN_SAMPLES = 4, 0.085


def noise_bound(share: NDArray | float, snr: NDArray | float, miss_probability: float) -> NDArray:
    """The most SNR that corrections with this ``share`` of the power add to a trigger in noise."""
    # The second term is their part of the trigger itself, doubled for the triggers above threshold.
    return budget.edge_deviations(miss_probability) * np.sqrt(share) + 2 * snr * share


class _Correction(NamedTuple):
    nodes: Nodes
    origin: int
    first: int
    stop: int


class BandEdges:
    """Turns the output of a member's filter into its template's matched filter.

    Attributes
    ----------
    present : ndarray of bool, shape (members,)
        Whether a member needs any correction.
    """

    def __init__(self, members: Members) -> None:
        self.members, self._bands = members, members.edge_bands
        self.present = self._bands.widths > 0
        self._corrections: dict[int, list[_Correction]] = {}

    def shares(self, norms: Norms) -> NDArray[np.float64]:
        """A bound on each member's share of SNR squared in its corrections."""
        members, noise = self.members, norms.noise
        if not self.present.any():
            return np.zeros(len(members))
        lower = self._power_below_start * noise.between(members.band[0], members.first)
        upper = noise.between(self._bands.upper_first, self._bands.upper_stop)
        upper *= np.where(members.group.taper_width > 0, budget.TAPER_SHARE, 1)
        upper *= members.power.table[:, -1]
        return budget.EDGE_UNEVENNESS * (lower + upper) / norms.band_sigmasq

    def gains(self, bands: Indices) -> NDArray[np.float64]:
        """The largest response of any correction between each two of the bins ``bands``."""
        members, starts, stops = self.members, bands[:-1], bands[1:]
        below = np.sqrt(self._power_below_start / members.power.table[:, 0].clip(1e-37))
        lower = (
            below[:, None] * (starts < members.first[:, None]) * (members.first > bands[0])[:, None]
        )
        first, stop = self._bands.upper_first[:, None], self._bands.upper_stop[:, None]
        # A taper is half way down at the member's end, so it is never off by more than half.
        upper = np.where(members.group.taper_width > 0, 0.5, 1)[:, None] * (stop > first)
        return np.maximum(lower, upper * ((starts < stop) & (first < stops))).max(axis=0)

    @staticmethod
    def likely_bound(
        residual: Residual, disturbance: Disturbance, snr: NDArray, miss_probability: float
    ) -> NDArray[np.float64]:
        """For each cell, the SNR that corrections may add to a sample near its ``snr``."""
        in_noise = noise_bound(residual.rms**2, snr, miss_probability)
        return in_noise + disturbance.margin(residual, snr)

    def certain_bound(
        self, reference: ReferenceSeries, chosen: Indices, norms: Norms, cells: int
    ) -> NDArray[np.float64]:
        """For each cell, the most SNR that the chosen members' corrections add to any sample."""
        members, group, bound = self.members, self.members.group, np.zeros(cells)
        chosen = chosen[self.present[chosen]]
        self._prepare(chosen.tolist())
        for member in chosen.tolist():
            own = np.zeros(cells)
            for band in _bands(self._corrections[member]):
                weighed = _weigh(reference.spectrum, band)
                size = max(power_of_two(_ENVELOPE_RATE * len(weighed)), 2 * cells)
                sizes = np.abs(band_envelope(weighed, 0, len(weighed), size, reference.workspace))
                # The delay is rounded down, so the samples around a cell's start from one before.
                sizes = np.roll(
                    sizes, group.stride * group.middle_tap[member] * size // members.length
                )
                around = np.maximum(np.maximum(np.roll(sizes, 1), sizes), np.roll(sizes, -1))
                own += around.reshape(cells, -1).max(axis=1) + _BETWEEN_SAMPLES * sizes.max()
            np.maximum(bound, own / norms.noise_level[member], out=bound)
        return bound

    @cached_property
    def _power_below_start(self) -> NDArray[np.float32]:
        """The largest squared gain of each filter between the group's start and its own."""
        members = self.members
        span = members.nodes(members.band[0], int(members.first.max()))
        below = members.power.frequencies[span] < members.first[:, None] * members.delta_f
        passed = np.square(np.abs(members.power.responses[:, span])) * below
        return np.maximum(passed.max(axis=1, initial=0), members.power.table[:, 0])

    def possible_peaks(
        self, samples: Candidates, cuts: Cuts, span: Span, window: int
    ) -> Candidates:
        """Leave out samples that cannot lead their cluster window, whatever corrections add."""
        chosen = np.flatnonzero(self.present[samples.members])
        if len(chosen) * TIMES.edge_transform_sample < TIMES.edge_weeding:
            return samples
        members, indices, values = samples.take(chosen)
        cells = indices * len(span.dense) // span.length
        level, reach = np.abs(values), cuts.edge_scale[members] * cuts.edge_bound[cells]
        tiles = (members - members.min()) * (span.length // window + 1)
        tiles += (indices - span.begin) // window
        if tiles.max() > 16 * len(tiles):
            tiles = np.unique(tiles, return_inverse=True)[1]
        assured = np.zeros(tiles.max() + 1, dtype=np.float32)
        np.maximum.at(assured, tiles, level - reach)
        keep = np.ones(len(samples.members), dtype=bool)
        keep[chosen] = level + reach >= assured[tiles]
        return samples.take(keep)

    def correct(self, samples: Candidates, spectrum: ComplexArray) -> None:
        """Correct ``samples.values`` in place, given the reference's spectrum."""
        chosen = np.flatnonzero(self.present[samples.members])
        chosen = chosen[np.argsort(samples.members[chosen], kind="stable")]
        members = samples.members[chosen]
        group = self.members.group
        times = samples.indices[chosen] - group.stride * group.middle_tap[members]
        sums = np.zeros(len(chosen), dtype=np.complex64)
        member_runs = runs(members)
        self._prepare([member for member, _ in member_runs])
        for member, run in member_runs:
            sums[run] = self._sum(self._corrections[member], spectrum, times[run])
        samples.values[chosen] += sums

    def squared(self, member: int, spectrum: ComplexArray, indices: Indices) -> ComplexArray:
        """What turns a member's filter, applied twice, into its template applied twice."""
        group = self.members.group
        size = power_of_two(2 * _OVERSAMPLING * group.tap_counts[member])
        (response,) = group.responses(size, np.array([member]))
        times = indices - 2 * group.stride * group.middle_tap[member]
        return self._sum(self._cut_out(member, response, 2), spectrum, times)

    def _sum(self, parts: list[_Correction], spectrum: ComplexArray, times: Indices) -> NDArray:
        kernels, length = active_kernels(), self.members.length
        sums = np.zeros(len(times), dtype=np.complex64)
        for band in _bands(parts):
            one_by_one, together = costs.edge_times(band[-1].stop - band[0].first, len(times))
            if one_by_one < together:
                sums += sum(kernels.sum_band(spectrum, length, *part, times) for part in band)
            else:
                sums += band_samples(_weigh(spectrum, band), band[0].first, length, times)
        return sums

    def _prepare(self, wanted: list[int]) -> None:
        group, new = self.members.group, [m for m in wanted if m not in self._corrections]
        sizes = [power_of_two(_OVERSAMPLING * count) for count in group.tap_counts[new]]
        for size in set(sizes):
            batch = np.array(new)[np.equal(sizes, size)]
            for start in range(0, len(batch), 16):
                chunk = batch[start : start + 16]
                for member, response in zip(chunk, group.responses(size, chunk), strict=True):
                    self._corrections[int(member)] = self._cut_out(member, response)

    def _cut_out(self, member: int, response: ComplexArray, power: int = 1) -> list[_Correction]:
        spacing = self.members.length / self.members.group.stride / len(response)
        corrections = []
        for part in self._bands.parts(member):
            # Interpolation takes two nodes below a bin and three above, with one more to spare.
            nodes = np.arange(int(part.first / spacing) - 3, int(part.stop / spacing) + 5)
            values = response.take(nodes, mode="wrap") ** power
            values *= self._bands.factors(member, part, nodes * spacing) ** power - 1
            corrections.append(_Correction(Nodes(values, spacing), int(nodes[0]), *part[:2]))
        return corrections


def _bands(parts: list[_Correction]) -> Iterator[list[_Correction]]:
    """One at a time, but for the two sides of a taper."""
    joined = len(parts) > 1 and parts[-2].stop == parts[-1].first
    yield from ([part] for part in parts[: len(parts) - 2 * joined])
    if joined:
        yield parts[-2:]


def _weigh(spectrum: ComplexArray, band: list[_Correction]) -> ComplexArray:
    return np.concatenate([active_kernels().weigh_band(spectrum, *part) for part in band])
