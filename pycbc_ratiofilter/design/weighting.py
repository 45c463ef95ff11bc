"""How much each frequency counts when a filter is fitted, and in the residuals that it reports."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from scipy.ndimage import median_filter

from pycbc_ratiofilter.design.filters import residual_band_edges
from pycbc_ratiofilter.design.ratios import CoarseGrid
from pycbc_ratiofilter.noise import Noise

#: The resolution of a design PSD in Hz. Filters do not depend on a search's segment length.
DESIGN_DELTA_F = 1 / 16
#: In Hz. Narrower features of a PSD, such as clusters of violin modes, come and go.
_WIDEST_LINE = 8.0
#: Of the largest weight. It keeps a band that the design PSD ignores from passing for exact.
WEIGHT_FLOOR = 1e-9


def design_noise(noises: Sequence[Noise]) -> Noise:
    """The noise to design filters under: the most demanding of ``noises``, without their lines.

    A fit would gain nothing from neglecting a line, and would be wrong there once the line is gone.
    """
    count = round(noises[0].grid.sample_rate / 2 / DESIGN_DELTA_F) + 1
    weights = np.array([noise.in_bands(np.arange(count + 1) * DESIGN_DELTA_F) for noise in noises])
    totals = weights.sum(axis=1, keepdims=True)
    largest = np.max(weights / totals, axis=0) * totals.mean()
    smooth = median_filter(largest, 2 * round(_WIDEST_LINE / DESIGN_DELTA_F) + 1, mode="nearest")
    largest = np.maximum(largest, smooth)
    of_unit_psd = (
        4 * DESIGN_DELTA_F * (np.maximum(np.arange(count), 1) * DESIGN_DELTA_F) ** (-7 / 3)
    )
    psd = np.divide(of_unit_psd, largest, out=np.zeros(count), where=largest > 0)
    return Noise(FrequencySeries(psd, delta_f=DESIGN_DELTA_F))


def grid_weights(grid: CoarseGrid, f_lower: float, f_upper: float, noise: Noise) -> NDArray:
    """The share of a reference's SNR squared at each frequency of the grid.

    Frequencies just outside the band count as much as those at its edge.
    """
    half = grid.delta_f / 2
    centres = np.clip(grid.frequencies, f_lower + 3 * half, f_upper - half)
    weights, moved = noise.around_nodes(grid.delta_f, grid.bins), centres != grid.frequencies
    weights[moved] = noise.in_bands(np.add.outer(centres[moved], [-half, half]).ravel())[::2]
    return weights / weights.sum()


def band_averages(
    grid: CoarseGrid, weights: NDArray, f_lower: float, f_upper: float
) -> NDArray[np.float32]:
    """The matrix that turns ``|response - ratio|**2`` on the grid into `RatioGroup.residuals`."""
    edges = residual_band_edges(f_lower, f_upper)
    half = grid.delta_f / 2
    frequencies = grid.frequencies[:, None]
    overlap = np.minimum(frequencies + half, edges[1:]) - np.maximum(frequencies - half, edges[:-1])
    shares = np.maximum(overlap, 0) * (weights[:, None] + WEIGHT_FLOOR * weights.max())
    return (shares / shares.sum(axis=0)).astype(np.float32)
