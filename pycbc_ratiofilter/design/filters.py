"""A group's reference and ratio filters: what a ratio bank stores and the search applies."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.amplitudes import MemberPower, end_taper
from pycbc_ratiofilter.kernels.transforms import inverse_rows
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import SMALLEST_GROUP
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

RESIDUAL_BANDS, BELOW_BANDS = 32, 16
#: What is known of a rough member: PyCBC's ``template_duration``, and the largest
#: ``|template / reference|**2`` in each of `below_band_edges`' bands, where it has no filter.
ROUGH_DTYPE = np.dtype([("duration", "<f8"), ("below", "<f4", (BELOW_BANDS,))])
#: The longest filter and the longest delay that a ratio bank can store, in taps.
MAX_TAPS, MAX_DELAY = 2**16, 2**22
#: Members' power is first tabulated this finely, in Hz, which resolves an inspiral's amplitude.
_NODE_SPACING = 0.5
#: Refining stops at this spacing in Hz, or at this many values for a group, to bound its memory.
_FINEST_SPACING, _MOST_VALUES = 1 / 64, 1 << 22


class Fit(NamedTuple):
    """One member's filter, as in `RatioGroup`."""

    first_tap: int
    taps: NDArray[np.complex64]
    residuals: NDArray


@dataclass(frozen=True)
class RatioGroup:
    """Templates that share one reference, each with the filter that recovers it.

    The reference is ``f**(-7/6) * exp(-2j * pi * cycles(f))`` from ``f_lower`` to ``f_upper``
    (see `waveforms.chirp`). With ``z`` its complex matched-filter series at ``sample_rate``,
    member ``m`` has the series ``sum(taps[j] * z[n - stride * (first_tap[m] + j)])``,
    apart from the corrections at its own band edges (see `filtering.exact.band_edges`).
    """

    #: Rows of the bank, one for each member.
    members: NDArray[np.int64]
    #: The reference's phase: `waveforms.chirp.CHIRP_TERMS` (15) coefficients.
    chirp: NDArray[np.float64]
    f_lower: float
    f_upper: float
    sample_rate: int
    #: Data samples between taps: 2, or 1 for filters that reach past Nyquist.
    stride: int
    #: Each member's delay of its first tap, in taps.
    first_tap: NDArray[np.int64]
    #: Member ``m`` owns ``taps[tap_bounds[m]:tap_bounds[m + 1]]``.
    tap_bounds: NDArray[np.int64]
    taps: NDArray[np.complex64]
    #: Standard deviation in Hz of the `end_taper` in each filter, or 0 if it has none.
    taper_width: NDArray[np.float64]
    #: Mean squared error of each member's ratio in each of `residual_band_edges`' bands,
    #: in the units of ``taps`` squared.
    residuals: NDArray[np.float32]
    #: The noise whose weights those means were taken with.
    design_noise: Noise
    #: Each member's start and end frequency in Hz, of shape (members, 2).
    bands: NDArray[np.float64]
    #: Of `ROUGH_DTYPE`, if the filters were fitted to PyCBC's full templates (see `design.rough`).
    #: Their bands then all end at Nyquist, wherever the templates do.
    rough: NDArray[np.void] | None = None

    def __len__(self) -> int:
        return len(self.members)

    @property
    def tap_counts(self) -> NDArray[np.int64]:
        return np.diff(self.tap_bounds)

    @property
    def middle_tap(self) -> NDArray[np.int64]:
        """Each member's delay of the tap in the middle of its filter, in taps."""
        return self.first_tap + self.tap_counts // 2

    @property
    def tap_rate(self) -> float:
        return self.sample_rate / self.stride

    def member_taps(self, member: int) -> NDArray[np.complex64]:
        return self.taps[self.tap_bounds[member] : self.tap_bounds[member + 1]]

    def taper(self, member: int, frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        """The `end_taper` in a member's filter, which must have one, at frequencies in Hz."""
        return end_taper(frequencies, self.bands[member, 1], self.taper_width[member])

    def responses(self, size: int, chosen: NDArray[np.integer]) -> NDArray[np.complex64]:
        """Frequency responses at ``arange(size) * tap_rate / size``, less the middle tap's lag."""
        padded = np.zeros((len(chosen), size), dtype=np.complex64)
        bounds = self.tap_bounds.tolist()
        for row, member in zip(padded, chosen.tolist(), strict=True):
            begin, end = bounds[member], bounds[member + 1]
            middle = (begin + end) // 2
            # The taps run backwards, for an inverse transform.
            row[: middle + 1 - begin] = self.taps[begin : middle + 1][::-1]
            row[size + middle + 1 - end :] = self.taps[middle + 1 : end][::-1]
        return inverse_rows(padded)

    @cached_property
    def power(self) -> MemberPower:
        """The members' responses and power, on nodes that resolve filters and amplitudes alike."""
        # A quarter of a second beyond the longest filter keeps its ends from meeting.
        least = max(self.tap_rate / _NODE_SPACING, self.tap_counts.max() + self.tap_rate / 4)
        size = power_of_two(least)

        def tabulate(factor: int) -> MemberPower:
            responses = self.responses(size * factor, np.arange(len(self)))
            spacing = self.tap_rate / (size * factor)
            return MemberPower(
                responses, spacing, self.sample_rate / 2, self.bands, self.taper_width
            )

        largest = min(self.tap_rate / _FINEST_SPACING, _MOST_VALUES / len(self))
        return MemberPower.refined(tabulate, power_of_two(largest / size), self.design_noise)

    def select(self, chosen: NDArray[np.integer]) -> "RatioGroup":
        """The same reference with only the members at positions ``chosen``, in that order."""
        if np.array_equal(chosen, np.arange(len(self))):
            return self
        return replace(
            self,
            members=self.members[chosen],
            first_tap=self.first_tap[chosen],
            tap_bounds=np.concatenate([[0], np.cumsum(self.tap_counts[chosen])]),
            taps=np.concatenate([self.taps[:0], *(self.member_taps(m) for m in chosen)]),
            taper_width=self.taper_width[chosen],
            residuals=self.residuals[chosen],
            bands=self.bands[chosen],
            rough=None if self.rough is None else self.rough[chosen],
        )


def gather(
    templates: Templates,
    rows: Rows,
    fits: dict[int, Fit],
    chirp: NDArray[np.float64],
    bands: NDArray[np.float64],
    taper_width: NDArray[np.float64],
    stride: int,
    noise: Noise,
    rough: NDArray[np.void] | None = None,
) -> RatioGroup | None:
    """The group of the ``fits`` that can be stored, or None if they are too few.

    Their keys are positions in ``rows``, and in the other arrays that go with it.
    """
    kept = [m for m, fit in sorted(fits.items()) if within_limits(fit.first_tap, len(fit.taps))]
    if len(kept) < SMALLEST_GROUP:
        return None
    first_taps, taps, residuals = zip(*(fits[member] for member in kept), strict=True)
    return RatioGroup(
        members=rows[kept],
        chirp=chirp,
        f_lower=float(bands.min()),
        f_upper=float(bands.max()),
        sample_rate=templates.sample_rate,
        stride=stride,
        first_tap=np.array(first_taps, dtype=np.int64),
        tap_bounds=np.cumsum([0, *map(len, taps)]),
        taps=np.concatenate(taps),
        taper_width=taper_width[kept],
        residuals=np.array(residuals, dtype=np.float32),
        design_noise=noise,
        bands=bands[kept],
        rough=None if rough is None else rough[kept],
    )


def power_of_two(least: float) -> int:
    """The smallest power of two that is at least ``least``."""
    return 1 << max(int(np.ceil(np.log2(least))), 0)


def residual_band_edges(f_lower: float, f_upper: float) -> NDArray[np.float64]:
    """Edges of the bands of `RatioGroup.residuals`: narrow at both ends, where errors gather."""
    position = (1 - np.cos(np.linspace(0, np.pi, RESIDUAL_BANDS + 1))) / 2
    return f_lower * (f_upper / f_lower) ** position


def below_band_edges(f_lower: float) -> NDArray[np.float64]:
    """Rising edges in Hz, from zero to ``f_lower``, of bands that halve in width towards it."""
    distances = np.append(2.0 ** np.arange(BELOW_BANDS - 7, -6, -1), 0)
    return np.append(0, np.maximum(f_lower - distances, 0))


def within_limits(first_tap: NDArray | int, tap_counts: NDArray | int) -> NDArray | bool:
    """Whether each filter is one that a ratio bank may hold."""
    delay_fits = (first_tap > -MAX_DELAY) & (first_tap < MAX_DELAY)
    return delay_fits & (tap_counts >= 1) & (tap_counts <= MAX_TAPS)
