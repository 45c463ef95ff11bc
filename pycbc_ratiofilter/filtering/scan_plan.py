"""Choosing a group's scan band, rate and block size, by a fixed model of their costs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.thresholds import ScanModel
from pycbc_ratiofilter.kernels.records import SCAN_REACH
from pycbc_ratiofilter.kernels.transforms import BAND_ALIGNMENT
from pycbc_ratiofilter.noise import NoiseWeights

# Nanoseconds on one AVX-512 core. Only their ratios matter, and every processor gets one plan.
#: For each sample of a block, by its size: larger blocks overlap less, and leave the cache.
BLOCK_COSTS = {256: 0.2, 512: 0.2, 1024: 0.2, 2048: 0.23, 4096: 0.3, 8192: 0.6}
BLOCK_COSTS |= {2**power: 0.1 * power - 0.7 for power in range(14, 19)}
HIT_COST = 18.0
SUM_COST, SUM_COST_PER_TAP = 30.0, 0.1
#: For each sample where all are computed, in single precision.
DENSE_COST = 1.2

_DECIMATIONS = (2, 4, 8, 16, 32)
#: Where the scan may start, over the lowest frequency: delays, and so filters, shrink fast.
_STARTS = (1.0, 1.15, 1.35, 1.6, 2.0)
#: Seconds, and at least so many scan samples, kept on each side of a member's range of delays.
_MARGIN, _LEAST_MARGIN = 0.07, 12
_PROBES = 24


@dataclass(frozen=True)
class ScanPlan:
    decimation: int
    #: The scanned bins.
    first: int
    stop: int
    taps: int
    block: int
    #: The middle of each member's delays in the band, in seconds after its middle tap.
    centres: NDArray[np.float64]


def best_block(taps: int, samples: float) -> tuple[int, float]:
    """The block size that filters so many samples soonest, and the cost of that."""
    costs = {
        size: cost * size * (np.ceil(samples / (size - taps)) + 2)
        for size, cost in BLOCK_COSTS.items()
        if size > 1.1 * taps
    }
    size = min(costs, key=costs.__getitem__)
    return size, costs[size]


def sum_cost(members: Members) -> float:
    """The cost of one exact sample."""
    return SUM_COST + SUM_COST_PER_TAP * float(members.group.tap_counts.mean())


def node_range(members: Members, first: int, stop: int) -> slice:
    """The nodes of the members' coarse responses that lie within bins ``first:stop``."""
    per_node = members.power.spacing / members.delta_f
    return slice(int(np.ceil(first / per_node)), int(np.ceil(stop / per_node)))


def _probe_delays(members: Members, nodes: slice) -> tuple[NDArray, NDArray, NDArray]:
    """Some nodes, each member's delay there, and whether the member is still audible there."""
    probes = np.unique(np.geomspace(nodes.start, nodes.stop - 2, _PROBES).astype(np.int64))
    responses = members.group.coarse_responses
    steps = responses[:, probes + 1] * responses[:, probes].conj()
    power = np.abs(steps)
    audible = power > 1e-2 * power.max(axis=1, keepdims=True)
    return probes, np.angle(steps) / (-2 * np.pi * members.power.spacing), audible


def plan_scan(
    members: Members, weights: NoiseWeights, threshold: float, miss_probability: float, samples: int
) -> ScanPlan | None:
    """The cheapest way to scan ``samples`` data samples, or None if computing them all is."""
    group, power = members.group, members.power
    lowest, highest = int(members.first.max()), members.band[1]
    everything = node_range(members, lowest, highest)
    if miss_probability == 0 or everything.stop - everything.start < 8:
        return None
    probes, delays, audible = _probe_delays(members, everything)
    typical = power.table[len(members) // 2] * weights.at_nodes(
        len(power.frequencies), power.spacing, *members.band
    )
    typical /= typical.sum()

    plan = None
    cheapest = DENSE_COST * samples
    for decimation in _DECIMATIONS:
        width = members.length // decimation
        rate = group.sample_rate / decimation
        if members.length % decimation or rate < 32:
            break
        # A band that holds too little of the power lets nearly everything through its gates.
        if typical[node_range(members, lowest, 2 * lowest + width)].sum() < 0.8:
            break
        bands = []
        for start in _STARTS:
            first = int(lowest * start)
            first += -first % BAND_ALIGNMENT
            stop = min(first + width, highest + -highest % BAND_ALIGNMENT, members.length // 2)
            nodes = node_range(members, first, min(stop, highest))
            if nodes.stop - nodes.start < 8:
                break
            # The probes just outside the band bound the delays just inside it.
            low, high = np.searchsorted(probes, [nodes.start + 1, nodes.stop])
            inside = slice(max(low - 1, 0), high + 1)
            earliest = np.min(delays[:, inside], 1, where=audible[:, inside], initial=np.inf)
            latest = np.max(delays[:, inside], 1, where=audible[:, inside], initial=-np.inf)
            if not np.isfinite(earliest).all():
                break
            taps = int(np.max(latest - earliest) * rate + 2 * max(_MARGIN * rate, _LEAST_MARGIN))
            taps = min(taps, round(rate / power.spacing))
            block, cost = best_block(taps + 2 * SCAN_REACH, samples / decimation)
            candidate = ScanPlan(decimation, first, stop, taps, block, (earliest + latest) / 2)
            bands.append((cost, nodes, candidate))
        best_here = np.inf
        for cost, nodes, candidate in bands:
            if cost >= cheapest:
                continue
            spectrum = typical[nodes]
            cost += samples * _cost_after_gates(
                members, candidate, nodes, spectrum, threshold, miss_probability
            )
            if cost < cheapest:
                plan, cheapest = candidate, cost
            if cost > best_here:
                break
            best_here = cost
    return plan


def _cost_after_gates(
    members: Members,
    plan: ScanPlan,
    nodes: slice,
    spectrum: NDArray[np.float64],
    threshold: float,
    miss_probability: float,
) -> float:
    """What noise that passes the gates costs, for each data sample."""
    # A rough spectrum serves for a cost.
    starts = np.arange(0, len(spectrum), max(len(spectrum) // 48, 1))
    frequencies = members.power.frequencies[nodes]
    frequencies = np.add.reduceat(frequencies, starts) / np.diff(starts, append=len(spectrum))
    rough = np.add.reduceat(spectrum, starts)
    cycles = frequencies * plan.decimation / members.group.sample_rate
    model = ScanModel(cycles, min(plan.decimation, 4), rough)
    first, second = model.gates(rough[None], 2e-3, threshold, miss_probability)
    hits, sums = np.exp(-(np.maximum([first, second.mean()], 0) ** 2) / (2 * rough.sum()))
    return HIT_COST * hits / plan.decimation + sum_cost(members) * sums
