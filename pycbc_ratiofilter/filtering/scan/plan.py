"""The cheapest scan for a group, by the model in `costs`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.scan.thresholds import THIRD_SHARE, ScanModel
from pycbc_ratiofilter.kernels.records import SCAN_REACH
from pycbc_ratiofilter.kernels.transforms import BAND_ALIGNMENT
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.planning.costs import TIMES
from pycbc_ratiofilter.planning.settings import FilterSettings

#: The quickest scan first, so that slower ones are mostly ruled out by their blocks alone.
_DECIMATIONS = (32, 16, 8, 4, 2)
#: Where the scan may start, over the lowest frequency: delays, and so filters, shrink fast.
_STARTS = (1.0, 1.15, 1.35, 1.6, 2.0)
#: Seconds, and at least so many scan samples, kept on each side of a member's range of delays.
#: What is cut beyond that is measured, and allowed for in the thresholds.
_MARGIN, _LEAST_MARGIN = 0.07, 12
#: In Hz, between the top of the band and the alias of its bottom. Without this, a filter's
#: response would jump where the noise weighs most.
_GAP = 16.0
#: The top of the band fades out over this share of its width, and the remainder takes over.
_TAPER = 0.25
#: Frequencies at which the members' delays are looked up.
_PROBES = 24
#: The share of the SNR squared that a cut-down filter typically gets wrong.
_TYPICAL_ERROR = 1e-3


@dataclass(frozen=True)
class ScanPlan:
    """The band, rate and sizes of one group's scan."""

    #: Data samples for each scan sample.
    decimation: int
    #: The scanned bins.
    first: int
    stop: int
    #: For each of the members' nodes in that band, the factor on their responses.
    taper: NDArray[np.float64]
    #: The length of the cut-down filters and of a block, in scan samples.
    taps: int
    block: int
    #: The middle of each member's delays in the band, in seconds after its middle tap.
    centres: NDArray[np.float64]


def plan_scan(
    members: Members, noise: Noise, settings: FilterSettings, samples: int, edge_share: float
) -> ScanPlan | None:
    """The cheapest way to scan ``samples`` data samples, or None if computing them all is.

    ``edge_share`` is the largest share of a member's SNR squared in the correction at its end.
    """
    group, power = members.group, members.power
    lowest, highest = int(members.first.max()), members.band[1]
    everything = members.nodes(lowest, highest)
    if settings.miss_probability == 0 or everything.stop - everything.start < 8:
        return None
    probes = np.unique(np.geomspace(everything.start, everything.stop - 2, _PROBES).astype(int))
    delays, significant = members.delays(probes)
    # The member with the widest spectrum sets the thresholds for all.
    weights = power.node_weights(noise, *members.band)
    weights = (weights / weights.max()).astype(np.float32)
    spreads = power.table @ (weights * power.frequencies.astype(np.float32))
    typical = power.table[np.argmax(spreads / (power.table @ weights))] * weights.astype(float)
    typical /= typical.sum()

    plan = None
    cheapest = TIMES.dense * samples
    for decimation in _DECIMATIONS:
        width = members.length // decimation
        rate = group.sample_rate / decimation
        if members.length % decimation or rate < 32:
            continue
        # A band that holds too little of the power lets nearly everything through.
        if typical[members.nodes(lowest, 2 * lowest + width)].sum() < 0.75:
            continue
        best_here = np.inf
        for start in _STARTS:
            first = int(lowest * start)
            first += -first % BAND_ALIGNMENT
            stop = min(first + width, highest + -highest % BAND_ALIGNMENT, members.length // 2)
            if stop < highest:
                gap = int(min(_GAP, rate / 16) / members.delta_f)
                stop -= gap - gap % BAND_ALIGNMENT
            nodes = members.nodes(first, min(stop, highest))
            if nodes.stop - nodes.start < 8:
                break
            # The probes just outside the band bound the delays just inside it.
            low, high = np.searchsorted(probes, [nodes.start + 1, nodes.stop])
            inside = np.s_[:, max(low - 1, 0) : high + 1]
            earliest = np.min(delays[inside], 1, where=significant[inside], initial=np.inf)
            latest = np.max(delays[inside], 1, where=significant[inside], initial=-np.inf)
            if not np.isfinite(earliest).all():
                break
            taps = int(np.max(latest - earliest) * rate + 2 * max(_MARGIN * rate, _LEAST_MARGIN))
            taps = min(taps, round(rate / power.spacing))
            block, time = costs.best_block(taps + 2 * SCAN_REACH, samples / decimation)
            if time >= cheapest:
                continue
            taper = np.ones(nodes.stop - nodes.start)
            if stop < highest:
                left = stop * members.delta_f - power.frequencies[nodes]
                taper = np.sin(np.pi / 2 * np.minimum(left / (_TAPER * rate), 1)) ** 2
            time += samples * _time_after_scan(
                members, settings, decimation, nodes, taper, typical, edge_share
            )
            if time < cheapest:
                centres = (earliest + latest) / 2
                plan = ScanPlan(decimation, first, stop, taper, taps, block, centres)
                cheapest = time
            if time > best_here:
                break
            best_here = time
    return plan


def _time_after_scan(
    members: Members,
    settings: FilterSettings,
    decimation: int,
    nodes: slice,
    taper: NDArray[np.float64],
    typical: NDArray[np.float64],
    edge_share: float,
) -> float:
    """What noise that passes the scan's thresholds costs, for each data sample."""
    spectrum, spectrum_below = typical[nodes], typical[: nodes.start].sum()
    # A rough spectrum serves for a cost.
    starts = np.arange(0, len(spectrum), max(len(spectrum) // 48, 1))
    frequencies, taper = np.add.reduceat([members.power.frequencies[nodes], taper], starts, axis=1)
    counts, rough = np.diff(starts, append=len(spectrum)), np.add.reduceat(spectrum, starts)
    cycles = frequencies / counts * decimation / members.group.sample_rate
    model = ScanModel(cycles, min(decimation, 4), rough, taper / counts)
    first, second = model.thresholds(
        rough[None], _TYPICAL_ERROR + edge_share, settings.snr_threshold, settings.miss_probability
    )
    variances = np.array(
        [rough @ (taper / counts) ** 2, np.mean(rough @ np.abs(model.responses) ** 2)]
    )
    hits, sums = np.exp(-(np.maximum([first, second.mean()], 0) ** 2) / (2 * variances))
    # No remainder makes up for what lies below the band.
    error = _TYPICAL_ERROR + edge_share + spectrum_below
    deviations = -ndtri(THIRD_SHARE * settings.miss_probability)
    third = settings.snr_threshold * (1 - error) - deviations * np.sqrt(error)
    exact = costs.exact_sample_time(members.group.tap_counts.mean())
    exact *= min(np.exp(-(max(third, 0) ** 2) / 2), sums)
    return TIMES.hit * hits / decimation + TIMES.remainder * sums + exact
