"""The arrays that pass to and from the kernels. ``native/api.hpp`` describes each field."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

Indices = NDArray[np.int64]
ComplexArray = NDArray[np.complex64]
Levels = NDArray[np.float32]

#: An estimate takes this many scan samples on each side of the one that passed the first threshold.
SCAN_REACH = 4
#: The variance, in SNR squared, that 16-bit rounding adds for each sample of a scanned block.
ROUNDING_VARIANCE = 0.4 / 2048**2
#: The scan's series is turned back by a multiple of one over this, in cycles for each sample.
TURNS = 16
#: The length of the filters that complete an estimate is a multiple of this.
REMAINDER_STEP = 32
#: The scan takes members in teams of so many.
TEAM = 32


class Candidates(NamedTuple):
    members: Indices
    indices: Indices
    values: ComplexArray

    def take(self, chosen: NDArray | slice) -> "Candidates":
        return Candidates(self.members[chosen], self.indices[chosen], self.values[chosen])


class Suspects(NamedTuple):
    members: Indices
    indices: Indices
    excess: Levels
    flanks: NDArray[np.uint8]


class Filters(NamedTuple):
    taps: ComplexArray
    bounds: Indices
    first_tap: Indices

    def take(self, chosen: Indices) -> "Filters":
        """The filters at the rising positions ``chosen``. A run of them is not copied."""
        begin, end = chosen[0], chosen[-1] + 1
        if end - begin == len(chosen):
            return Filters(self.taps, self.bounds[begin : end + 1], self.first_tap[begin:end])
        taps = [self.taps[self.bounds[member] : self.bounds[member + 1]] for member in chosen]
        return Filters(
            np.concatenate(taps), np.cumsum([0, *map(len, taps)]), self.first_tap[chosen]
        )


class Responses(NamedTuple):
    steps: NDArray[np.int16]
    gain: Levels
    envelope: Levels

    def part(self, begin: int, end: int) -> "Responses":
        """Those of members ``begin:end``, of which the first starts a team."""
        return self._replace(steps=self.steps[begin // TEAM :], gain=self.gain[begin:end])


class Blocks(NamedTuple):
    spectra: ComplexArray
    starts: Indices


class Span(NamedTuple):
    length: int
    begin: int
    end: int
    dense: NDArray[np.uint8]


class Cuts(NamedTuple):
    threshold: Levels
    edge_scale: Levels
    edge_bound: Levels
    factor: Levels

    def take(self, chosen: Indices) -> "Cuts":
        return self._replace(threshold=self.threshold[chosen], edge_scale=self.edge_scale[chosen])


class Thresholds(NamedTuple):
    shifts: Indices
    turns: int
    midway: tuple[float, float]
    interpolator: ComplexArray
    scale: Levels
    first: Levels
    second: Levels
    third: Levels
    slope: Levels
    offset: Levels
    crowded: float = 0

    def take(self, chosen: Indices) -> "Thresholds":
        names = "shifts", "scale", "slope", "offset"
        return self._replace(**{name: getattr(self, name)[chosen] for name in names})


class Bound(NamedTuple):
    samples: Levels
    rows: Levels
    pivot: float
    gentle: float


class Remainders(NamedTuple):
    phases: ComplexArray
    taps: ComplexArray
    lags: Indices


class Nodes(NamedTuple):
    values: ComplexArray
    spacing: float


class Bins(NamedTuple):
    edges: Indices
    bounds: Indices
    taper_end: NDArray[np.float64]
    taper_width: NDArray[np.float64]


class Tiles(NamedTuple):
    first: Indices
    stop: Indices
    centre: NDArray[np.float64]
    quality: NDArray[np.float64]


def aligned_zeros(size: int, dtype: DTypeLike) -> NDArray:
    """An array that starts on a multiple of 64 bytes, as the widest vectors ask."""
    raw = np.zeros(size * np.dtype(dtype).itemsize + 64, dtype=np.uint8)
    return raw[-raw.ctypes.data % 64 :][: len(raw) - 64].view(dtype)


def join_candidates(parts: list[Candidates]) -> Candidates:
    """All the samples of ``parts``, which may be none."""
    if not parts:
        return Candidates(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.complex64))
    return Candidates(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def runs(values: Indices) -> list[tuple[int, slice]]:
    """Each run of equal values, with where it lies."""
    bounds = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return [(int(values[a]), slice(a, b)) for a, b in pairwise(bounds) if b > a]
