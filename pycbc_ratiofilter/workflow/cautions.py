"""Warnings of a configuration that generates, and whose jobs would then die on the way."""

import logging
import math
from collections.abc import Sequence
from itertools import combinations

import h5py
from igwn_segments import segmentlist
from pycbc.workflow import File, Workflow

from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.workflow.banks import TEMPLATES
from pycbc_ratiofilter.workflow.inspiral import InspiralExecutable
from pycbc_ratiofilter.workflow.source_bank import unconverted_path

logger = logging.getLogger(__name__)

#: With fewer coincidences than this expected, there may well be none.
_FEW_COINCIDENCES = 10


def warn_of_bank_plot(workflow: Workflow, bank: File) -> None:
    """pycbc_plot_bank_bins crashes without a start frequency, and the results page waits for it."""
    path = unconverted_path(bank)
    if path is None or workflow.cp.has_option("plot_bank", "f-lower"):
        return
    with h5py.File(path) as file:
        if "f_lower" not in file:
            logger.warning(
                "%s has no column f_lower, so the plot of the bank will fail, and with it the "
                "results page. Set [plot_bank] f-lower.",
                path,
            )


def warn_of_failures(workflow: Workflow, triggers: Sequence[File]) -> None:
    """Warn of what is known to stop the search whose full-data jobs write ``triggers``."""
    inspirals = list(dict.fromkeys(file.node.executable for file in triggers))
    for inspiral in inspirals:
        _warn_of_short_jobs(inspiral)
    _warn_of_empty_background(workflow, [each for each in inspirals if each.jobs])


def _warn_of_short_jobs(inspiral: InspiralExecutable) -> None:
    """Under zero padding, PyCBC gives a job to a science segment however short it is."""
    needed = inspiral.number("segment-length")
    if "psd-estimation" in inspiral.options and "psd-num-segments" in inspiral.options:
        strides = (inspiral.number("psd-num-segments") - 1) * inspiral.number("psd-segment-stride")
        needed = max(needed, strides + inspiral.number("psd-segment-length"))
    needed += 2 * inspiral.number("pad-data")
    short = {job.data_segment for job in inspiral.jobs if abs(job.data_segment) < needed}
    if short:
        logger.warning(
            "%d jobs of %s read less than the %d s that a segment and a PSD estimate need, the "
            "first from GPS time %d. They may fail, and stop the search. "
            "Set [workflow-matchedfilter] min-analysis-length = %d.",
            *(len(short), inspiral.ifo, needed, min(short)[0], math.ceil(needed)),
        )


def _warn_of_empty_background(workflow: Workflow, inspirals: Sequence[InspiralExecutable]) -> None:
    """pycbc_coinc_statmap crashes on a combination of detectors without any coincidence."""

    def coinc_option(name: str) -> float:
        try:
            return float(workflow.cp.get_opt_tags("coinc", name, ["full_data"]))
        except Exception:  # Absent or mistaken, which is for PyCBC's own job to say.
            return math.nan

    window, slide = coinc_option("coinc-threshold"), coinc_option("timeslide-interval")
    if not (inspirals and slide > 0 and window >= 0):
        return
    parts = {job.bank for job in inspirals[0].jobs}
    templates = sum(part.metadata.get(TEMPLATES) or math.inf for part in parts)
    times = {
        each: segmentlist({job.valid_segment for job in each.jobs}).coalesce() for each in inspirals
    }
    for size in range(2, len(inspirals) + 1):
        for combination in combinations(inspirals, size):
            shared = times[combination[0]]
            for each in combination[1:]:
                shared = shared & times[each]
            seconds = float(abs(shared))
            rates = math.prod(
                costs.trigger_rate(each.number("snr-threshold")) for each in combination
            )
            # At least this many: the time that light takes between detectors widens each window.
            expected = templates * rates * (2 * window) ** (size - 1) * seconds**2 / slide
            if seconds and expected < _FEW_COINCIDENCES:
                logger.warning(
                    "Gaussian noise may give as few as %.1g coincidences of %s in all time slides, "
                    "and pycbc_coinc_statmap crashes if there is none. Lower [inspiral] "
                    "snr-threshold, or search more time.",
                    *(expected, "".join(sorted(each.ifo for each in combination))),
                )
