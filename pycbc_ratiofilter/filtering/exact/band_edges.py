"""Band-edge corrections: the bins at a member's own start and end, which no short filter follows.

A step in frequency rings for ever in time. So filters run smoothly past their template's edges,
or taper off around them, and the difference from the true template is a narrow band of bins.
Each correction is a tiny matched filter of its own, summed only at the samples that matter.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pycbc_ratiofilter.design.amplitudes import TAPER_REACH
from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering.members import Members, Norms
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
from pycbc_ratiofilter.kernels.transforms import band_samples
from pycbc_ratiofilter.planning import costs

#: Nodes for each tap, at which interpolating the response is right to 2e-5.
_OVERSAMPLING = 8
#: So few samples are corrected sooner than they are weeded out.
_FEW_SAMPLES = 200
#: A step less its taper has 3% of the power of the bins that the taper reaches, if they are even.
_TAPER_SHARE = 0.05
#: A correction's power is estimated from the member's at the edge, and varies over its bins.
_UNEVENNESS = 1.3


def _deviations(miss_probability: float) -> float:
    """A cut is far cheaper than a scan threshold, so it takes a hundredth of the allowed misses."""
    return -float(ndtri(np.clip(miss_probability / 100, 1e-15, 1e-6)))


def typical_bound(share: NDArray | float, snr: float) -> NDArray:
    """The most SNR that corrections with this ``share`` of the power add to a trigger in noise.

    It serves to weigh costs, and so is for the usual miss probability whatever the job's.
    """
    return _bound(share, snr, _deviations(1e-4))


def _bound(share: NDArray | float, snr: NDArray | float, deviations: float) -> NDArray:
    # The second term is their part of the trigger itself, doubled for the triggers above threshold.
    return deviations * np.sqrt(share) + 2 * snr * share


class _Correction(NamedTuple):
    nodes: Nodes
    origin: int
    first: int
    stop: int


class BandEdges:
    """Turns the output of a member's filter into its template's matched filter.

    Attributes
    ----------
    upper_first, upper_stop : ndarray, shape (members,)
        The filter is off from the first of these bins to the member's end, and passes bins beyond
        that end up to the second.
    present : ndarray of bool, shape (members,)
        Whether a member needs any correction.
    widths : ndarray, shape (members,)
        How many bins its corrections hold.
    """

    def __init__(self, members: Members) -> None:
        self.members = members
        lowest, highest = members.band
        width = members.group.taper_width
        reach = np.ceil(TAPER_REACH * width / members.delta_f).astype(np.int64)
        self.upper_first = np.clip(members.own_stop - reach, members.first, members.stop)
        self.upper_stop = np.where(width > 0, np.minimum(members.stop + reach, highest), highest)
        self.widths = self.upper_stop - self.upper_first + members.first - lowest
        self.present = self.widths > 0
        self._corrections: dict[int, list[_Correction]] = {}

    def _parts(self, member: int) -> list[tuple[int, int, bool]]:
        """The bins ``first:stop`` in which a member's filter is wrong, and whether it is tapered.

        Where it is not, all that the filter passes must be taken away.
        """
        members = self.members
        parts = (
            (members.band[0], members.first[member], False),
            (self.upper_first[member], members.stop[member], True),
            (members.stop[member], self.upper_stop[member], False),
        )
        return [(int(first), int(stop), tapered) for first, stop, tapered in parts if stop > first]

    def shares(self, norms: Norms) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Bounds on each member's share of SNR squared in its correction at the start, and end."""
        members, noise = self.members, norms.noise
        if not self.present.any():
            return np.zeros(len(members)), np.zeros(len(members))
        lower = self._power_below_start * noise.between(members.band[0], members.first)
        upper = members.power.table[:, -1] * noise.between(self.upper_first, self.upper_stop)
        upper *= np.where(members.group.taper_width > 0, _TAPER_SHARE, 1)
        return _UNEVENNESS * lower / norms.band_sigmasq, _UNEVENNESS * upper / norms.band_sigmasq

    def residual(self, bands: Indices, share: float, miss_probability: float) -> Residual:
        """The corrections, as what a cut leaves out in the bands between the bins ``bands``."""
        members, starts, stops = self.members, bands[:-1], bands[1:]
        below = np.sqrt(self._power_below_start / members.power.table[:, 0].clip(1e-37))
        lower = below[:, None] * (starts < members.first[:, None])
        first, stop = self.upper_first[:, None], self.upper_stop[:, None]
        # A taper is half way down at the member's end, so it is never off by more than half.
        upper = np.where(members.group.taper_width > 0, 0.5, 1)[:, None] * (stop > first)
        gain = np.maximum(lower, upper * ((starts < stop) & (first < stops))).max(axis=0)
        rms = float(np.sqrt(share))
        return Residual(gain, gain, rms, rms, _deviations(miss_probability))

    def cuts(
        self,
        norms: Norms,
        residual: Residual,
        disturbance: Disturbance,
        snr: float,
        wanted_snr: NDArray[np.float64] | None = None,
    ) -> Cuts:
        """The SNR threshold, and how far under it a sample may be before its correction.

        ``wanted_snr`` raises the threshold in each time cell.
        """
        wanted = np.full(len(disturbance.ringing), snr) if wanted_snr is None else wanted_snr
        finite = np.where(np.isfinite(wanted), wanted, snr)
        bound = _bound(residual.rms**2, finite, residual.deviations)
        return Cuts(
            (snr / norms.norm).astype(np.float32),
            (norms.noise_level * self.present).astype(np.float32),
            (bound + disturbance.margin(residual, finite)).astype(np.float32),
            (wanted / snr if snr > 0 else np.ones(len(wanted))).astype(np.float32),
        )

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
        if len(chosen) < _FEW_SAMPLES:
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
        self._prepare([member for member, _ in member_runs if member not in self._corrections])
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
        bands = [[part] for part in parts]
        if len(parts) > 1 and parts[-2].stop == parts[-1].first:  # the two sides of a taper
            bands[-2:] = [parts[-2:]]
        for band in bands:
            one_by_one, together = costs.edge_times(band[-1].stop - band[0].first, len(times))
            if one_by_one < together:
                sums += sum(kernels.sum_band(spectrum, length, *part, times) for part in band)
            else:
                weighed = np.concatenate([kernels.weigh_band(spectrum, *part) for part in band])
                sums += band_samples(weighed, band[0].first, length, times)
        return sums

    def _prepare(self, new: list[int]) -> None:
        group = self.members.group
        sizes = [power_of_two(_OVERSAMPLING * count) for count in group.tap_counts[new]]
        for size in set(sizes):
            batch = np.array(new)[np.equal(sizes, size)]
            for start in range(0, len(batch), 16):
                chunk = batch[start : start + 16]
                for member, response in zip(chunk, group.responses(size, chunk), strict=True):
                    self._corrections[int(member)] = self._cut_out(member, response)

    def _cut_out(self, member: int, response: ComplexArray, power: int = 1) -> list[_Correction]:
        members, group = self.members, self.members.group
        spacing = members.length / group.stride / len(response)
        corrections = []
        for first, stop, tapered in self._parts(member):
            # Interpolation takes two nodes below a bin and three above, with one more to spare.
            nodes = np.arange(int(first / spacing) - 3, int(stop / spacing) + 5)
            values = -(response.take(nodes, mode="wrap") ** power)
            if tapered:
                values *= 1 - 1 / group.taper(member, nodes * spacing * members.delta_f) ** power
            corrections.append(_Correction(Nodes(values, spacing), int(nodes[0]), first, stop))
        return corrections
