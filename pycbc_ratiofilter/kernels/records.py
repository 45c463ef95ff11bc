"""The arrays that pass to and from the kernels. ``native/api.hpp`` describes each field."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Values = NDArray[np.complex64]
Levels = NDArray[np.float32]

#: An estimate takes this many scan samples on each side of the one that passed the first gate.
SCAN_REACH = 4
#: The variance, in SNR squared, that 16-bit rounding adds for each sample of a scanned block.
ROUNDING_VARIANCE = 0.4 / 2048**2


class Samples(NamedTuple):
    members: Indices
    indices: Indices
    values: Values

    def take(self, chosen: NDArray | slice) -> "Samples":
        return Samples(self.members[chosen], self.indices[chosen], self.values[chosen])


class Filters(NamedTuple):
    taps: Values
    bounds: Indices
    first_tap: Indices

    def between(self, begin: int, end: int) -> "Filters":
        return Filters(self.taps, self.bounds[begin : end + 1], self.first_tap[begin:end])


class Blocks(NamedTuple):
    spectra: Values
    starts: Indices


class Span(NamedTuple):
    length: int
    begin: int
    end: int
    dense: NDArray[np.uint8]


class Floors(NamedTuple):
    floor: Levels
    strip_scale: Levels
    strip_slack: Levels

    def between(self, begin: int, end: int) -> "Floors":
        return Floors(self.floor[begin:end], self.strip_scale[begin:end], self.strip_slack)


class Gates(NamedTuple):
    interpolator: Values
    scale: Levels
    first: Levels
    second: Levels


class Nodes(NamedTuple):
    values: Values
    spacing: float


class Windows(NamedTuple):
    spectra: Values
    which: Indices
    starts: Indices
    times: Indices


def join_samples(parts: list[Samples]) -> Samples:
    """All the samples of ``parts``, which may be none."""
    if not parts:
        return Samples(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.complex64))
    return Samples(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def runs(values: Indices) -> list[tuple[int, slice]]:
    """Each run of equal values, with where it lies."""
    bounds = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return [(int(values[a]), slice(a, b)) for a, b in pairwise(bounds) if b > a]
