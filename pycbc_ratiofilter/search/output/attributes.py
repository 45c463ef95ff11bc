"""What a job notes about itself in the attributes of the trigger file's ``search`` group."""

import logging
from collections import Counter

import numpy as np

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.results import BatchResult
from pycbc_ratiofilter.search.selfcheck import CheckSummary
from pycbc_ratiofilter.stopwatch import Stopwatch

logger = logging.getLogger(__name__)

_COUNTS = ("stored_filters", "designed_filters", "direct_filters")
#: From these, pycbc_ratio_compare knows which differences lie at a cut.
_SETTINGS = (
    "snr_threshold",
    "cluster_window",
    "sgchisq_snr_threshold",
    "keep_loudest_interval",
    "keep_loudest_num",
    "keep_loudest_stat",
    "keep_loudest_log_chirp_window",
    "gps_start_time",
    "user_tag",
)
_CHISQ_SETTINGS = ("newsnr_threshold", "chisq_snr_threshold", "chisq_threshold", "chisq_delta")


class JobRecord:
    """How many templates took each way, how accurate they are, and where the time went."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._counts = Counter(dict.fromkeys(_COUNTS, 0))
        self._largest_error = 0.0
        self.stopwatch = Stopwatch()

    def count(self, result: BatchResult) -> None:
        self._counts.update({name: getattr(result, name) for name in _COUNTS})
        self._largest_error = max(self._largest_error, result.largest_error)
        for stage, seconds in result.seconds.items():
            self.stopwatch.seconds[stage] += seconds

    def report(self, checked: CheckSummary) -> dict[str, int | float | str]:
        """Log the counts and the self-check, and return all the attributes."""
        job, opt = self._job, self._job.options
        logger.info(
            "Templates with stored filters: %d, with filters designed here: %d, "
            "filtered directly: %d",
            *(self._counts[name] for name in _COUNTS),
        )
        logger.info("Largest expected rms SNR error of a ratio filter: %.2g", self._largest_error)
        error = max(job.design.tolerance, self._largest_error)
        settings = (*_SETTINGS, *(_CHISQ_SETTINGS if opt.chisq_bins else ()))
        scatter = job.templates.scatter(np.arange(len(job.bank))).max(initial=0)
        attributes = {
            **self._counts,
            **{name: value for name in settings if (value := getattr(opt, name)) is not None},
            **{f"seconds_{stage}": seconds for stage, seconds in self.stopwatch.seconds.items()},
            "expected_snr_error": float(np.hypot(error, scatter)),
            "largest_filter_error": self._largest_error,
            "pycbc_ratiofilter_version": __version__,
        }
        if opt.ratio_no_self_check:
            return attributes
        logger.info(
            "Self-check: %d triggers in %d template-segment pairs, largest SNR error %.2g",
            checked.triggers,
            checked.pairs,
            checked.largest_error,
        )
        return attributes | {
            "self_check_pairs": checked.pairs,
            "self_check_triggers": checked.triggers,
            "self_check_largest_error": checked.largest_error,
        }
