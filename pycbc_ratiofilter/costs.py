"""One model of time, for grouping, planning, splitting and the class swap.

Times are nanoseconds on one core. Plans depend only on their ratios, and never on a clock, so every
machine makes the same plan from the same inputs.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Times:
    """What each step takes, in nanoseconds."""

    # For each sample of a segment:
    #: One template, by PyCBC's own matched filter with MKL.
    direct: float = 9.6
    #: A group's reference, its guard and its scan thresholds.
    reference: float = 6.4
    #: One member with a very short filter, at a threshold of 5.5.
    member: float = 0.08
    #: The share by which that grows with each second of spread in the group's delays.
    member_growth: float = 0.35
    #: One member, where every sample is computed.
    dense: float = 1.2

    # In the scan:
    #: A sample of a block that fits the cache. `block_sample` has the larger ones.
    block_sample: float = 0.2
    #: A sample that passes the first threshold, and is interpolated.
    hit: float = 18.0
    #: An exact sample, and each tap that it sums.
    exact_sample: float = 30.0
    exact_tap: float = 0.1

    # In a band-edge correction:
    #: Each bin, for each sample that is corrected on its own.
    edge_bin: float = 0.15
    #: Each bin, and each sample, where many are corrected by one non-uniform FFT.
    edge_transform_bin: float = 100.0
    edge_transform_sample: float = 250.0

    #: Designing one filter.
    design: float = 1.5e6


TIMES = Times()

#: Block sizes, with the cost of a sample over `Times.block_sample`: large blocks leave the cache.
_BLOCK_FACTORS = {256: 1.0, 512: 1.0, 1024: 1.0, 2048: 1.15, 4096: 1.5, 8192: 3.0}
_BLOCK_FACTORS |= {2**power: 0.5 * power - 3.5 for power in range(14, 19)}


def best_block(taps: int, samples: float) -> tuple[int, float]:
    """The block size that filters ``samples`` with one member soonest, and the time of that."""
    times = {
        # Two blocks' worth goes on the filter's own transform and on the overhang at the ends.
        size: TIMES.block_sample * factor * size * (math.ceil(samples / (size - taps)) + 2)
        for size, factor in _BLOCK_FACTORS.items()
        if size > 1.1 * taps
    }
    size = min(times, key=times.__getitem__)
    return size, times[size]


def exact_sample_time(taps: float) -> float:
    """One sample of a member's series, from a filter of so many taps."""
    return TIMES.exact_sample + TIMES.exact_tap * taps


def edge_times(bins: float, samples: float) -> tuple[float, float]:
    """Correcting ``samples`` for a band edge of ``bins``: one by one, and by one transform."""
    together = TIMES.edge_transform_bin * bins + TIMES.edge_transform_sample * samples
    return TIMES.edge_bin * bins * samples, together


def group_time(members: int, spread: float = 0) -> float:
    """A group whose delays spread over ``spread`` seconds, for each sample of a segment."""
    return TIMES.reference + members * TIMES.member * (1 + TIMES.member_growth * spread)
