"""How far a trigger's values may move between two correct searches, and so which cuts it is at."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.report.settings import Settings, ranking
from pycbc_ratiofilter.report.triggers import Columns

#: The allowance, in units of the expected SNR error.
ALLOWANCE_FACTOR = 6
#: Gaussian noise stays below this SNR. Near anything louder the error grows in proportion.
LOUDEST_NOISE = 8.0
#: Two runs of PyCBC differ by this fraction of the SNR, through their FFTs' rounding.
ROUNDING = 1e-6
#: PyCBC's float32 sums misplace chi-squared by up to this multiple of the squared SNR.
STOCK_CHISQ_ERROR = 2e-3
#: The relative difference in a veto that two correct searches keep to in the median.
VETO_TOLERANCE = 5e-3
#: Time is divided into this many cells to find the loudest trigger near each.
TIME_CELLS = 1 << 16


def snr_allowance(triggers: Columns, stock: Columns, settings: Settings) -> NDArray[np.float64]:
    """Each trigger's allowance, which grows with PyCBC's loudest trigger within a template."""
    loudness = np.maximum(triggers["snr"], _loudest_nearby(triggers["end_time"], stock))
    scale = np.maximum(loudness.astype(np.float64) / LOUDEST_NOISE, 1)
    return ALLOWANCE_FACTOR * scale * max(settings.snr_error, ROUNDING * LOUDEST_NOISE)


def veto_allowance(
    name: str, triggers: Columns, allowance: NDArray[np.float64]
) -> NDArray[np.float64]:
    """How far the SNR's error, and PyCBC's own rounding, may move a sum of squared residuals."""
    moved = 2 * np.sqrt(np.abs(triggers[name])) * allowance + allowance**2
    return moved + STOCK_CHISQ_ERROR * triggers["snr"] ** 2 if name == "chisq" else moved


def perturbed(triggers: Columns, allowance: NDArray[np.float64], sign: int) -> Columns:
    """The triggers at the best (``sign`` 1) or worst (-1) that the other search may find them."""
    moved = triggers | {"snr": triggers["snr"] + sign * allowance}
    for name in {"chisq", "sg_chisq"} & triggers.keys():
        change = (
            veto_allowance(name, triggers, allowance)
            + ALLOWANCE_FACTOR * VETO_TOLERANCE * triggers[name]
        )
        moved[name] = np.where(triggers[name] > 0, triggers[name] - sign * change, 0)
    return moved


def at_chisq_snr_threshold(
    triggers: Columns, allowance: NDArray[np.float64], settings: Settings
) -> NDArray[np.bool_]:
    """Where one search may have computed chi-squared and the other not."""
    return np.abs(triggers["snr"] - settings.chisq_snr_threshold) <= allowance


def at_sgchisq_snr_threshold(
    triggers: Columns, allowance: NDArray[np.float64], settings: Settings
) -> NDArray[np.bool_]:
    """Where one search may have computed the sine-Gaussian veto and the other not."""
    worst, best = (ranking(perturbed(triggers, allowance, sign)) for sign in (-1, 1))
    threshold = settings.sgchisq_snr_threshold
    return (worst <= threshold) & (threshold <= best)


def at_a_cut(
    triggers: Columns,
    other: Columns,
    allowance: NDArray[np.float64],
    settings: Settings,
    chirp_masses: dict[int, float],
) -> NDArray[np.bool_]:
    """Which triggers fail to clear some cut by the allowance, so that ``other`` may lack them."""
    worst = perturbed(triggers, allowance, -1)
    marginal = worst["snr"] <= settings.snr_threshold
    if settings.newsnr_threshold:
        marginal |= ranking(worst) <= settings.newsnr_threshold
    if settings.chisq_threshold and {"chisq", "chisq_dof"} <= worst.keys():
        expected = 2 * worst["chisq_dof"] - 2 + settings.chisq_delta * worst["snr"] ** 2
        marginal |= (worst["chisq"] > 0) & (worst["chisq"] >= settings.chisq_threshold * expected)
    if settings.cuts_on_chisq and "chisq" in triggers:
        marginal |= (triggers["chisq"] == 0) & at_chisq_snr_threshold(triggers, allowance, settings)
    if settings.keep_loudest_interval and len(marginal) and len(other["snr"]):
        quietest_kept = _quietest_kept(triggers, other, settings, chirp_masses)
        marginal |= ranking(worst, settings.keep_loudest_stat) <= quietest_kept
    return marginal


def _loudest_nearby(times: NDArray[Any], stock: Columns) -> NDArray[np.float64]:
    loud = stock["snr"] > LOUDEST_NOISE
    if not loud.any() or not len(times):
        return np.zeros(len(times))
    loud_times = stock["end_time"][loud]
    durations = stock.get("template_duration", np.empty(0))
    reach = float(durations[np.isfinite(durations)].max(initial=1))
    start = loud_times.min() - reach
    width = (loud_times.max() + reach - start) / (TIME_CELLS - 1)
    loudest = np.zeros(TIME_CELLS)
    np.maximum.at(loudest, ((loud_times - start) / width).astype(int), stock["snr"][loud])
    loudest = maximum_filter1d(loudest, 2 * int(reach / width) + 3)
    return np.interp(times, start + width * np.arange(TIME_CELLS), loudest, left=0, right=0)


def _quietest_kept(
    triggers: Columns, other: Columns, settings: Settings, chirp_masses: dict[int, float]
) -> NDArray[np.float64]:
    """The rank that each trigger had to beat in ``other``: -inf where its bin had room."""
    labels = [_keep_loudest_bins(side, settings, chirp_masses) for side in (triggers, other)]
    bins, members = np.unique(np.concatenate(labels), return_inverse=True)
    own_bins, other_bins = np.split(members, [len(labels[0])])
    quietest = np.full(len(bins), np.inf)
    np.minimum.at(quietest, other_bins, ranking(other, settings.keep_loudest_stat))
    quietest[np.bincount(other_bins, minlength=len(bins)) < settings.keep_loudest_num] = -np.inf
    return quietest[own_bins]


def _keep_loudest_bins(
    triggers: Columns, settings: Settings, chirp_masses: dict[int, float]
) -> NDArray[np.int64]:
    elapsed = triggers["end_time"] - settings.gps_start_time
    bins = (elapsed / settings.keep_loudest_interval).astype(np.int64)
    if settings.keep_loudest_log_chirp_window:
        if not chirp_masses:
            raise InputError(
                "A search with --keep-loudest-log-chirp-window can be compared only with the "
                "templates' masses. Give its --bank-file."
            )
        hashes, templates = np.unique(triggers["template_hash"], return_inverse=True)
        log_masses = np.log([chirp_masses[value] for value in hashes.tolist()])[templates]
        bins += (log_masses / settings.keep_loudest_log_chirp_window).astype(np.int64) << 32
    return bins
