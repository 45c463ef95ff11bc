"""The excess of the whitened data itself, in any band, for residuals as long as a template."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering.reference.guard import noise_ceiling
from pycbc_ratiofilter.kernels.transforms import Workspace, band_envelope
from pycbc_ratiofilter.noise import Segment
from pycbc_ratiofilter.planning.budget import FALSE_ALARM_SECONDS, deviations


class Excess(NamedTuple):
    """What a segment holds beyond Gaussian noise, between each two of the frequencies ``edges``."""

    edges: NDArray[np.float64]
    #: The SNR squared of all bursts, and the variance of what lasts.
    energy: NDArray[np.float64]
    variance: NDArray[np.float64]


def whitened_excess(segment: Segment, first: int, cells: int, workspace: Workspace) -> Excess:
    """From the bin ``first`` up to Nyquist, by octaves, measured in so many time cells."""
    noise, edges = segment.noise, [first]
    while edges[-1] < noise.grid.nyquist_bin:
        edges.append(min(max(2 * edges[-1], edges[-1] + 2 * cells), noise.grid.nyquist_bin))
    roots = np.sqrt(noise.inverse())
    white = np.divide(segment.data, roots, out=np.zeros_like(segment.data), where=roots > 0)
    seconds = 1 / (cells * noise.delta_f)
    alarm = np.array(deviations(seconds / FALSE_ALARM_SECONDS))
    energy, variance = np.zeros((2, len(edges) - 1))
    for band, (low, high) in enumerate(pairwise(edges)):
        samples, size = (
            np.count_nonzero(roots[low:high]) / cells,
            power_of_two(max(high - low, cells)),
        )
        if not samples:
            continue
        powers = np.abs(band_envelope(white, low, high, size, workspace)) ** 2
        in_cells = (
            powers.reshape(cells, -1).sum(axis=1, dtype=np.float64) * 4 * noise.delta_f / size
        )
        ceiling, median = noise_ceiling(np.array(samples), max(samples, 1), np.array([alarm, 0]))
        level = max(np.median(in_cells) / median, 1)
        # A burst that crosses the ceiling may be all that the cell has above its mean.
        loud = in_cells[in_cells > level * ceiling]
        energy[band], variance[band] = np.sum(loud - level * 2 * samples), level - 1
    return Excess(np.array(edges) * noise.delta_f, energy, variance)
