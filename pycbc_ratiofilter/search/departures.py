"""Where a job does not follow ``pycbc_inspiral``, since that would give a wrong result."""

import argparse
import logging
import math
from dataclasses import dataclass

import numpy as np

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.noise import Segment, distinct_noises
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.waveforms import pitfalls
from pycbc_ratiofilter.waveforms.table import TemplateTable
from pycbc_ratiofilter.waveforms.templates import Templates

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Departures:
    """Each field becomes an attribute of the trigger file, for ``pycbc_ratio_compare``."""

    exact_sums: bool
    #: The largest relative error that float32 sums give, or would give, a sigmasq.
    float32_sigmasq_bias: float
    #: How many SPAtmplt templates have an ``f_final`` of zero in the bank's file.
    unfilled_end_frequencies: int
    #: The range of ``pycbc_inspiral``'s sigmasq over ours.
    least_sigmasq_ratio: float
    greatest_sigmasq_ratio: float
    #: The largest share of a template's power that wraps around a segment.
    wrapped_power: float
    #: Whether the bias or that share is past its limit, as the options allow.
    accepted_sigmasq_bias: bool
    accepted_wrapping: bool


def find_departures(
    opt: argparse.Namespace, templates: TemplateTable, segments: list[Segment]
) -> Departures:
    """Choose the sums, and refuse templates that are too long for the pad."""
    noises = distinct_noises(segments)
    wrapped = _wrapped_power(opt, templates, segments) if segments else 0.0
    ratios = pitfalls.pycbc_sigmasq_ratios(templates, noises, exact=True)
    bias = max((ratio - 1 for ratio in ratios), key=abs)
    biased = abs(bias) > pitfalls.LARGEST_BIAS
    exact = opt.ratio_exact_sums or (biased and not opt.ratio_pycbc_sums)
    if biased:
        logger.log(
            logging.INFO if exact else logging.WARNING,
            "pycbc_inspiral's float32 sums bias SPAtmplt's sigmasq by up to %+.1f%%. This job %s.",
            100 * bias,
            "sums exactly" if exact else "repeats them, as --ratio-pycbc-sums asks",
        )
    if unfilled := int(np.sum(templates.unfilled & (templates.approximant == SPA))):
        logger.info("%d SPAtmplt templates have an f_final of zero: ending them at ISCO", unfilled)
        ratios = pitfalls.pycbc_sigmasq_ratios(templates, noises, exact, unfilled=True)
    elif not exact:
        ratios = 1.0, 1.0
    accepted = biased and not exact, bool(wrapped > pitfalls.LARGEST_LOSS)
    return Departures(exact, bias, unfilled, *ratios, wrapped, *accepted)


def refuse_holes(opt: argparse.Namespace, templates: Templates, segments: list[Segment]) -> None:
    """Refuse compressed templates that lose much of their power on this job's frequency bins."""
    if opt.ratio_accept_holes or not segments:
        return
    if (share := pitfalls.power_in_holes(templates, segments[0].noise)) > pitfalls.LARGEST_LOSS:
        raise InputError(
            f"The compressed templates of {opt.bank_file} have samples between the frequency bins "
            f"of --segment-length {opt.segment_length}. PyCBC leaves a bin empty at each, which "
            f"loses up to {share:.1%} of their power. Compress the bank with that segment length, "
            "and make it a power of two. To repeat an earlier search as it was, give "
            "--ratio-accept-holes."
        )


def _wrapped_power(
    opt: argparse.Namespace, templates: TemplateTable, segments: list[Segment]
) -> float:
    pad = min(segment.analyze.start for segment in segments) / templates.sample_rate
    found = pitfalls.wrapping(templates, distinct_noises(segments), pad, opt.low_frequency_cutoff)
    if not found.too_long:
        return found.share
    finding = (
        f"{found.too_long} of {len(templates)} templates outlast --segment-start-pad "
        f"{opt.segment_start_pad} by so much that over {pitfalls.LARGEST_LOSS:.0%} of their power, "
        f"and up to {found.share:.1%}, wraps around the segment. That loses SNR."
    )
    if opt.ratio_accept_wrapping:
        logger.warning("%s", finding)
        return found.share
    needed = max(math.ceil(found.needed_pad), opt.segment_start_pad + 1)
    taken = needed + opt.segment_end_pad
    longer = f", with a --segment-length well over {taken}" * (taken >= opt.segment_length)
    raise InputError(
        f"{finding} Give --segment-start-pad {needed} or more{longer}; the longest template lasts "
        f"about {found.longest:.0f} s. Or shorten the templates with --max-template-length. To "
        "repeat an earlier search as it was, give --ratio-accept-wrapping."
    )
