"""How far PyCBC's single-detector rankings can exceed a trigger's SNR, or its newSNR."""

import numpy as np
from numpy.typing import NDArray
from pycbc.types import TimeSeries

#: These divide the SNR by factors of at least 1.
NEVER_ABOVE_SNR = ("snr", "newsnr", "new_snr", "newsnr_sgveto")
#: These also divide it by at most the square root of the PSD variation, unless that is under 0.65.
WITH_PSD_VARIATION = tuple(
    f"newsnr_sgveto_psdvar{kind}" for kind in ("", "_threshold", "_scaled", "_scaled_threshold")
)
_LEAST_VARIATION = 0.65
#: Some of those give this rank to a trigger that fails their thresholds, whatever its newSNR.
FAILED_RANK = 1.0
#: For these, `largest_rank_over_snr` also bounds any other rank over the newSNR.
BOUNDED_BY_NEWSNR = NEVER_ABOVE_SNR[1:] + WITH_PSD_VARIATION


def reduced_chisq_at(snr: NDArray, newsnr: NDArray) -> NDArray[np.float64]:
    """The reduced chi-squared above which ``snr`` gives less than ``newsnr``, which may be 0."""
    with np.errstate(divide="ignore"):
        return np.cbrt(np.maximum(2 * np.divide(snr, newsnr, dtype=np.float64) ** 6 - 1, 1))


def largest_rank_over_snr(
    ranking: str, variation: TimeSeries | None, times: NDArray[np.float64]
) -> NDArray[np.float64] | None:
    """A bound between each two of the rising GPS ``times``, or None for an unknown ranking."""
    if ranking not in NEVER_ABOVE_SNR + WITH_PSD_VARIATION:
        return None
    if ranking in NEVER_ABOVE_SNR or variation is None:
        return np.ones(len(times) - 1)
    # The variation is linear between its samples, so take every one that reaches an interval.
    values = np.pad(variation.numpy(), 1, constant_values=1)
    places = np.searchsorted(variation.sample_times.numpy(), times, side="right")
    lowest = np.minimum.reduceat(values, places)[:-1]
    for beyond in (0, 1):
        lowest = np.minimum(lowest, values.take(places[1:] + beyond, mode="clip"))
    # Keep-loudest takes a rank that is not a number for the highest.
    return np.where(np.isnan(lowest), np.inf, np.clip(lowest, _LEAST_VARIATION, 1) ** -0.5)
