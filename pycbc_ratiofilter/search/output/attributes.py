"""What a job notes about itself in the attributes of the trigger file's ``search`` group."""

import json
import logging
from collections import Counter
from dataclasses import asdict

import numpy as np

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.batch.results import BatchResult
from pycbc_ratiofilter.planning.ways import Reason, explain
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.selfcheck import CheckSummary
from pycbc_ratiofilter.stopwatch import Stopwatch

logger = logging.getLogger(__name__)

_COUNTS = ("stored_filters", "designed_filters", "direct_filters", "finished_filters")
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
#: A sample on the guard's slow path costs about this many scanned ones, all told.
_SLOW_PATH_COST = 7
#: Filtering that the guard made this many times slower is worth a warning.
_NOTABLE_SLOWDOWN = 2
#: With this share of its templates filtered directly, a job gains a factor of 4 at most. Fewer
#: than so many take no time to speak of.
_NOTABLY_DIRECT, _FEW_TEMPLATES = 0.25, 10


class JobRecord:
    """How many templates took each way, how accurate they are, and where the time went."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._counts = Counter(dict.fromkeys(_COUNTS, 0))
        self._reasons: Counter[str] = Counter()
        self._largest_error = 0.0
        self._scanned_samples = 0
        self._slow_samples: Counter[int] = Counter()
        self.stopwatch = Stopwatch()
        #: How many templates each version of this package filtered before the job was resumed.
        self.resumed: Counter[str] = Counter()

    def count(self, result: BatchResult) -> None:
        self._counts.update({name: getattr(result, name) for name in _COUNTS})
        self._reasons.update(result.reasons)
        self._largest_error = max(self._largest_error, result.largest_error)
        self._scanned_samples += result.scanned_samples
        self._slow_samples.update(result.slow_samples)
        for stage, seconds in result.seconds.items():
            self.stopwatch.seconds[stage] += seconds

    def report(self, checked: CheckSummary) -> dict[str, int | float | str]:
        """Log the counts and the self-check, and return all the attributes."""
        job, opt = self._job, self._job.options
        logger.info(
            "Templates with stored filters: %d, with filters designed here: %d, "
            "filtered directly: %d. Filters whose candidates a full template finishes: %d",
            *(self._counts[name] for name in _COUNTS),
        )
        logger.info("Largest expected rms SNR error of a ratio filter: %.2g", self._largest_error)
        error = max(job.design.tolerance, self._largest_error)
        settings = (*_SETTINGS, *(_CHISQ_SETTINGS if opt.chisq_bins else ()))
        scatter = job.templates.scatter(np.arange(len(job.bank))).max(initial=0)
        attributes = {
            **self._counts,
            **asdict(job.departures),
            **self._report_direct(),
            **self._report_guard(),
            **{name: value for name in settings if (value := getattr(opt, name)) is not None},
            **{f"seconds_{stage}": seconds for stage, seconds in self.stopwatch.seconds.items()},
            "expected_snr_error": float(np.hypot(error, scatter)),
            "largest_filter_error": self._largest_error,
            "pycbc_ratiofilter_version": __version__,
            "templates_by_version": self._report_versions(),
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
            "self_check_losses": checked.losses,
            "self_check_largest_error": checked.largest_error,
        }

    def _report_versions(self) -> str:
        fresh = Counter({__version__: len(self._job.bank) - self.resumed.total()})
        return json.dumps(self.resumed + fresh, sort_keys=True)

    def _report_direct(self) -> dict[str, int]:
        """How many templates are direct for each reason, with a warning if they spoil the gain."""
        counts = {reason: count for reason in Reason if (count := self._reasons[reason.key])}
        direct, total = sum(counts.values()), len(self._job.bank)
        if direct >= max(_NOTABLY_DIRECT * total, _FEW_TEMPLATES):
            logger.warning(
                "This job gains little over pycbc_inspiral, since %d of its %d templates were "
                "filtered directly: %s. %s",
                *(direct, total, explain(counts), max(counts, key=counts.__getitem__).cure),
            )
        elif direct:
            logger.info("Of those filtered directly, %s", explain(counts))
        return {f"direct_because_{reason.key}": count for reason, count in counts.items()}

    def _report_guard(self) -> dict[str, float]:
        """The guard's attributes, with a warning if it made the job much slower."""
        job, slow = self._job, self._slow_samples.total()
        share = slow / max(self._scanned_samples, 1)
        slowdown = 1 + (_SLOW_PATH_COST - 1) * share
        if slowdown >= _NOTABLE_SLOWDOWN:
            worst = job.segments[
                max(sorted(self._slow_samples), key=self._slow_samples.__getitem__)
            ]
            logger.warning(
                "The data are far from Gaussian noise of their PSD, so the guard had %.0f%% of the "
                "scanned time computed in full, most in the segment from GPS time %.0f. That loses "
                "no trigger, but made filtering about %.1f times slower. Gate loud glitches "
                "(--autogating-threshold or --gating-file), and use a PSD that fits these data "
                "and resolves their lines (--psd-estimation, --psd-segment-length).",
                100 * share,
                float(worst.epoch),
                slowdown,
            )
        return {
            "guard_slow_share": share,
            "guard_slow_template_seconds": slow / job.sample_rate,
            "guard_scanned_template_seconds": self._scanned_samples / job.sample_rate,
        }
