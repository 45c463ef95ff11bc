"""Warnings of what ``pycbc_inspiral`` gets wrong in silence, and this search repeats."""

import logging

import numpy as np

from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.stock.spa import running_sigmasq

logger = logging.getLogger(__name__)

LARGEST_QUIET_BIAS = 0.005


def warn_of_stock_errors(job: Job) -> None:
    bias = sigmasq_bias(job)
    if abs(bias) > LARGEST_QUIET_BIAS:
        logger.warning(
            "As in pycbc_inspiral, float32 running sums bias SPAtmplt's sigmasq by up to %+.1f%%, "
            "and so its SNR by %+.1f%%. --ratio-exact-sums gives the true values.",
            100 * bias,
            -50 * bias,
        )
    durations = job.templates.approximate_durations()
    pad = job.options.segment_start_pad
    if too_long := np.sum(durations > pad):
        logger.warning(
            "%d of %d templates outlast --segment-start-pad %d, the longest with about %.0f s. "
            "As in pycbc_inspiral, their early part wraps around the segment, which loses SNR. "
            "Lengthen the pad, or shorten them with --max-template-length.",
            too_long,
            len(durations),
            pad,
            durations.max(),
        )


def sigmasq_bias(job: Job) -> float:
    """The largest relative error of any SPAtmplt's sigmasq, under the first segment's PSD."""
    templates, psd = job.templates, job.segments[0].psd
    of_spa = templates.approximant == SPA
    if not of_spa.any():
        return 0.0
    first = (templates.f_lower[of_spa] / job.delta_f).astype(int)
    last = (templates.f_end[of_spa] / job.delta_f).astype(int) - 1
    used = psd.sigmasq_vec[SPA]
    with np.errstate(divide="ignore"):  # PSD models are zero at Nyquist
        true = running_sigmasq(psd, job.bank.min_f_lower, exact=True)
    bias = (used[last] - used[first]) / (true[last] - true[first]) - 1
    return float(bias[np.argmax(np.abs(bias))])
