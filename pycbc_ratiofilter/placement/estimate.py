"""How many templates a region needs, without placing them.

A binary that a share ``p`` of the region would cover needs about ``1 / p`` templates for the region
if all were like it. The share is found from a sample at one chirp mass: each neighbour there covers
the binary over a chord, as its chirp mass is varied.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from pycbc_ratiofilter.placement.coordinates import Chart
from pycbc_ratiofilter.placement.covering import radius
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import Points
from pycbc_ratiofilter.placement.region import Region

#: Templates overlap: a covered binary lies within reach of about so many. Measured on placed banks.
_THICKNESS = 2.1
#: Of a slab, in the logarithm of chirp mass. A narrow region still has a few slabs.
_SLAB_WIDTH, _LEAST_SLABS = 0.3, 3
#: The sample doubles until most probes have enough neighbours in it.
_PROBES, _LARGEST_SAMPLE, _ENOUGH_NEIGHBOURS = 128, 2**14, 6
#: As shares of a chirp time: a step that gives a derivative, a spread that shows a chart that
#: direction, and what stands for no width at all.
_STEP, _CHART_WIDTH, _LEAST_WIDTH = 1e-6, 0.02, 1e-12


@dataclass(frozen=True)
class Estimate:
    #: Of the slabs, in rising chirp mass.
    edges: NDArray[np.float64]
    #: In each slab, of shape (minimal matches, slabs).
    templates: NDArray[np.float64]
    #: Of the same shape: the rms distance in chirp time between a binary and those that cover it,
    #: as a share of the slab. It is large where spins can stand in for the chirp mass.
    reaches: NDArray[np.float64]

    def total(self, which: int = 0) -> int:
        return max(1, round(self.templates[which].sum()))


def chirp_time(chirp_mass: NDArray | float) -> NDArray[np.float64]:
    """The Newtonian duration, up to a factor. Templates lie about evenly in it."""
    return np.asarray(chirp_mass, dtype=np.float64) ** (-5 / 3)


def estimate(region: Region, model: Model, min_matches: Sequence[float]) -> Estimate:
    """The size of the bank at each minimal match. It depends on no seed."""
    lightest, heaviest = region.chirp_mass_range
    slabs = max(math.ceil(math.log(heaviest / lightest) / _SLAB_WIDTH), _LEAST_SLABS)
    edges = np.geomspace(lightest, heaviest, slabs + 1)
    if lightest == heaviest:
        edges = edges[:2]
    times = chirp_time(edges)
    found = [
        _slab(region, model, times[slab : slab + 2], times[[0, -1]], min_matches)
        for slab in range(len(edges) - 1)
    ]
    counts, reaches = np.transpose(found)
    return Estimate(edges, _THICKNESS * counts, reaches)


def _longer(points: Points, share: NDArray[np.float64] | float) -> Points:
    """The same binaries, but scaled in mass to a chirp time that is longer by ``share``."""
    return points | {name: points[name] * (1 + share) ** -0.6 for name in ("mass1", "mass2")}


def _slab(
    region: Region,
    model: Model,
    times: NDArray[np.float64],
    whole: NDArray[np.float64],
    min_matches: Sequence[float],
) -> list[tuple[float, float]]:
    """The mean of ``1 / p``, and the reach, between two chirp times of the region's ``whole``."""
    rng, middle = np.random.default_rng(0), times.mean()
    strip = (middle**-0.6, middle**-0.6)
    points = region.proposals(_PROBES, strip, rng)
    shapes = model.describe(points)
    spread = _longer(points, rng.uniform(0, _CHART_WIDTH, _PROBES))
    chart = Chart(model.band, model.describe(spread))
    probes = chart.locate(shapes).positions
    # From here on, chirp times are shares of the middle one. Even a single one has some width.
    velocities = (chart.locate(model.describe(_longer(points, _STEP))).positions - probes) / _STEP
    speeds = np.linalg.norm(velocities, axis=1, keepdims=True) + 1e-9
    ends = np.array([[_LEAST_WIDTH], [-_LEAST_WIDTH]])
    (longest, shortest), (last, first) = (ends + np.column_stack([times, whole]) / middle).T
    own_times = rng.uniform(shortest, longest, (_PROBES, 1))

    sample, heard = probes, shapes.amplitudes.any(axis=1)
    while True:
        along = (velocities @ sample.T - np.sum(velocities * probes, axis=1)[:, None]) / speeds
        across = cdist(probes, sample, "sqeuclidean") - along**2
        offsets, width = along / speeds, longest - shortest
        centres, found, fewest = own_times - offsets, [], np.inf
        for min_match in min_matches:
            left = (1 - min_match) / (1 - min_match + chart.sampling_loss)
            half = np.sqrt(np.maximum(left * radius(min_match) ** 2 - across, 0)) / speeds
            chords = np.clip(centres + half, first, last) - np.clip(centres - half, first, last)
            reach = np.sqrt(np.average(offsets**2, axis=1, weights=chords).mean())
            found.append((np.mean(heard * width / chords.mean(axis=1)), reach / width))
            fewest = min(fewest, np.quantile(np.count_nonzero(chords, axis=1), 0.25))
        if fewest >= _ENOUGH_NEIGHBOURS or len(sample) >= _LARGEST_SAMPLE:
            return found
        more = model.describe(region.proposals(len(sample), strip, rng))
        sample = np.vstack([sample, chart.locate(more).positions])
