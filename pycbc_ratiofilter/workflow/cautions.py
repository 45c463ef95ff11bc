"""Warnings of a configuration that generates, and whose jobs would then die on the way."""

import logging
import math

import h5py
from pycbc.workflow import File, Workflow

from pycbc_ratiofilter.workflow.inspiral import InspiralExecutable
from pycbc_ratiofilter.workflow.source_bank import unconverted_path

logger = logging.getLogger(__name__)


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


def warn_of_short_jobs(inspiral: InspiralExecutable) -> None:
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
