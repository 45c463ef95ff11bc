"""The time and memory of the stages after filtering, and the size of a search's background.

Times are CPU seconds on the core of `table.TIMES`, and all counts are for Gaussian noise.
The seconds for a template and a trigger are fitted to ``make bench-coincidence``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from scipy.special import gammaincc, gammainccinv

from pycbc_ratiofilter.planning.table import SIZES, TIMES


@dataclass(frozen=True)
class Cost:
    """What a stage takes, in seconds or in bytes, for each thing that it handles."""

    template: float = 0
    trigger: float = 0
    coincidence: float = 0
    #: Whatever the size: buffers, and the signal histograms.
    job: float = 0

    def of(self, templates: float, triggers: float, coincidences: float = 0) -> float:
        growing = self.template * templates + self.trigger * triggers
        return self.job + growing + self.coincidence * coincidences


@dataclass(frozen=True)
class Programs:
    """The costs of one set of programs. Fitting includes smoothing."""

    merge_seconds: Cost
    fit_seconds: Cost
    coinc_seconds: Cost
    #: What each further coincidence job takes to read the triggers again.
    reread_seconds: Cost
    merge_bytes: Cost
    fit_bytes: Cost
    coinc_bytes: Cost


PYCBC = Programs(
    merge_seconds=Cost(template=6.8e-4, trigger=1.3e-6),
    fit_seconds=Cost(template=8.2e-4, trigger=6e-7),
    coinc_seconds=Cost(template=4e-2, trigger=1e-5, coincidence=2.3e-6),
    reread_seconds=Cost(trigger=2e-8),
    merge_bytes=Cost(template=1000, trigger=50),
    fit_bytes=Cost(template=500, trigger=60),
    coinc_bytes=Cost(template=300, trigger=10, coincidence=150, job=5e8),
)
RATIO = Programs(
    merge_seconds=Cost(template=1.2e-5, trigger=8.8e-7),
    fit_seconds=Cost(template=2.3e-5, trigger=2.4e-7),
    coinc_seconds=Cost(template=2e-5, trigger=2e-6, coincidence=7e-7),
    reread_seconds=Cost(trigger=2e-7),
    merge_bytes=Cost(template=500, job=8e8),
    fit_bytes=Cost(template=500, job=8e8),
    coinc_bytes=Cost(template=300, job=8e8),
)
#: pycbc_coinc_statmap, which both sets end in. The jobs that follow it hold no more.
STATMAP_SECONDS, STATMAP_BYTES = Cost(coincidence=1e-5), Cost(coincidence=200)
#: On disk, for a merging job: its inputs, its scratch file and its output.
MERGE_DISK_BYTES = Cost(template=900, trigger=200)
#: pycbc_fit_sngls_binned, the one plot that holds all of a detector's triggers.
PLOT_BYTES = Cost(template=200, trigger=60)
#: A coincidence job is given this many seconds of work, and holds at most this many bytes of them.
_JOB_SECONDS, _JOB_BYTES = 3600, 1e9
#: Each step of a suggested thinning keeps one slide in this many.
_THINNING_STEP = 10
_MOST_THINNING_STEPS = 8

START_SECONDS = TIMES.start / 1e9


@dataclass(frozen=True)
class Coincidences:
    """The chance coincidences of one set of detectors.

    PyCBC's ``exp_fit`` statistic is minus the logarithm of a coincidence's rate. Each trigger thus
    adds an exponential variable to it, and the sum has a gamma distribution.
    """

    templates: float
    #: Each detector's triggers, for one template and second.
    rates: tuple[float, ...]
    #: The time in which all the detectors are searched.
    seconds: float
    #: The volume of the allowed delays, in seconds to the power of the detectors less one.
    window: float
    #: In seconds; 0 for no time slides.
    slide: float = 0
    #: --loudest-keep-values: below each statistic, one slide in so many more is kept.
    thinning: tuple[tuple[float, int], ...] = ()
    #: The statistic of triggers at the threshold. If unknown, all count as thinned to the full.
    lowest_statistic: float = -math.inf
    #: In seconds, if the coincidence jobs cluster; and how many of them share the bank.
    cluster_window: float = 0
    jobs: int = 1

    @property
    def zero_lag(self) -> float:
        return self.templates * math.prod(self.rates) * self.window * self.seconds

    @property
    def slides(self) -> float:
        return self.seconds / self.slide if self.slide else 0

    def share_above(self, statistic: float) -> float:
        """The share of the coincidences that outrank this."""
        return float(gammaincc(len(self.rates), max(statistic - self.lowest_statistic, 0)))

    def _rows(self, cluster_window: float) -> float:
        """Over the bands of the thinning, each of which has its own share of the slides."""
        most = self.jobs * self.seconds / cluster_window if cluster_window else math.inf
        rows, slides, above = min(self.zero_lag, most), self.slides, 0.0
        for statistic, factor in sorted(self.thinning, reverse=True):
            share = self.share_above(statistic)
            rows += slides * min(self.zero_lag * (share - above), most)
            slides, above = slides / factor, share
        return rows + slides * min(self.zero_lag * (1 - above), most)

    @property
    def formed(self) -> float:
        """How many the coincidence jobs rank and keep, before they cluster."""
        return self._rows(0)

    @property
    def written(self) -> float:
        """How many reach pycbc_coinc_statmap."""
        return self._rows(self.cluster_window)

    def thinned_to(self, rows: float) -> "Coincidences | None":
        """These, with a thinning that leaves at most so many. None if none is known to."""
        if self.zero_lag >= rows or math.isinf(self.lowest_statistic):
            return None
        share = (rows - self.zero_lag) / (_MOST_THINNING_STEPS + 1) / (self.zero_lag * self.slides)
        thinning = []
        while share < 1:
            statistic = self.lowest_statistic + gammainccinv(len(self.rates), share)
            thinning.append((math.ceil(10 * statistic) / 10, _THINNING_STEP))
            share *= _THINNING_STEP
        thinned = replace(self, thinning=tuple(thinning))
        return thinned if thinned.written <= rows else None

    def search_seconds(self, programs: Programs) -> float:
        """Finding them, after the jobs have started. A template without triggers is skipped."""
        each = [rate * self.seconds for rate in self.rates]
        visited = self.templates * math.prod(-math.expm1(-count) for count in each)
        return programs.coinc_seconds.of(visited, self.templates * sum(each), self.formed)

    def total_seconds(self, programs: Programs) -> float:
        """The same, with what it costs to share the work among the jobs."""
        triggers = self.templates * sum(self.rates) * self.seconds
        sharing = (self.jobs - 1) * programs.reread_seconds.of(0, triggers)
        return self.jobs * START_SECONDS + sharing + self.search_seconds(programs)

    def best_jobs(self, programs: Programs) -> int:
        """The number of jobs to share the bank among."""
        held = self.formed * programs.coinc_bytes.coincidence
        jobs = max(self.search_seconds(programs) / _JOB_SECONDS, held / _JOB_BYTES, 1)
        return math.ceil(min(jobs, self.templates))


def stage_seconds(
    programs: Programs,
    templates: float,
    triggers: Sequence[float],
    coincidences: Sequence[Coincidences],
    fitting: bool,
) -> dict[str, float]:
    """The CPU seconds of each stage of one run, whose detectors have so many ``triggers``."""
    return {
        "Merging": sum(START_SECONDS + programs.merge_seconds.of(templates, n) for n in triggers),
        "Fitting": sum(
            2 * START_SECONDS + programs.fit_seconds.of(templates, n) for n in triggers if fitting
        ),
        "Coincidence": sum(each.total_seconds(programs) for each in coincidences),
        "Significance": sum(
            START_SECONDS + STATMAP_SECONDS.of(0, 0, each.written) for each in coincidences
        ),
    }


def megabytes(size: float) -> int:
    """The memory to request for a job that holds so many bytes, in MiB."""
    needed = SIZES.safety_factor * (SIZES.program + size)
    return 100 * math.ceil(needed / 2**20 / 100)


def coincidences_held(request: float) -> float:
    """How many coincidences pycbc_coinc_statmap holds in a request of so many MiB."""
    room = request * 2**20 / SIZES.safety_factor - SIZES.program
    return max(room, 0) / STATMAP_BYTES.coincidence
