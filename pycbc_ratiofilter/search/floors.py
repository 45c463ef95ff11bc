"""Which triggers the job's cuts are sure to drop, so that they need not be made.

``docs/method.md`` explains why skipping them leaves the output as it is.
"""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering import Floors
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.output import cuts
from pycbc_ratiofilter.stock.ranking import FAILED_RANK, largest_rank_over_snr

#: Floors are raised at least so many times in a long job. Workers wait for each other each time.
_ROUNDS = 8
#: Ranks are single-precision numbers.
_ROUNDING = 1 - 1e-6


class JobFloors:
    """For each template and time, the SNR under which a trigger cannot reach the output.

    Attributes
    ----------
    rounds : list of list of int
        The numbers of ``batches``, in the order in which they are due. The floors rise after each
        round, so that they are the same for any workers and after any resumption.
    """

    def __init__(self, job: Job, batches: list[NDArray[np.int64]]) -> None:
        self._job, self._batches, opt = job, batches, job.options
        self._pools = cuts.keep_loudest_pools(job)
        #: The newSNR is never above the SNR.
        self._least = _ROUNDING * cuts.newsnr_threshold(job)
        self._windows = cuts.injection_windows(opt, job.injection_times, cuts.WINDOW_ROUNDING)
        self._width = (opt.keep_loudest_interval or 0) * opt.sample_rate
        self._rank_over_snr = None
        #: The floor of each interval before any is full, and by pool once some are.
        self._first_levels = np.zeros(0)
        self._levels: dict[int, NDArray[np.float64]] = {}
        if self._width >= 1:
            count = int((opt.gps_end_time - opt.gps_start_time) * opt.sample_rate / self._width) + 1
            times = opt.gps_start_time + opt.keep_loudest_interval * np.arange(count + 1)
            self._rank_over_snr = largest_rank_over_snr(
                opt.keep_loudest_stat, job.psd_variation, times
            )
            # A trigger outside a window still competes with those in its interval.
            windows = self._windows or Floors.level(0)
            self._first_levels = windows.lowest(*cuts.interval_samples(job, np.arange(count)))
        # Small batches raise the first floors soonest. Within a round the largest go first, so
        # that no worker is left with a long one at the end.
        sizes = np.array([len(rows) for rows in batches], dtype=np.int64)
        order = np.argsort(sizes, kind="stable")
        self.rounds: list[list[int]] = [
            part[np.argsort(-sizes[part], kind="stable")].tolist()
            for part in np.split(order, self._round_ends(sizes[order].tolist())[:-1])
        ]
        self._finished_rounds = 0

    def advance(self, finished: NDArray[np.bool_], triggers: cuts.TriggerStore) -> None:
        """Raise the floors if the ``finished`` rows complete a round."""
        for batches in self.rounds[self._finished_rounds : -1]:
            if not all(finished[self._batches[batch]].all() for batch in reversed(batches)):
                return
            self._finished_rounds += 1
            self._rise(triggers)

    def _round_ends(self, sizes: list[int]) -> list[int]:
        """Each round doubles the templates that are done, until it is a share of them all."""
        if self._rank_over_snr is None:
            return [len(sizes)]
        done, ends = np.cumsum(sizes), [1]
        while ends[-1] < len(sizes):
            so_far = done[ends[-1] - 1]
            goal = so_far + min(so_far, done[-1] / _ROUNDS)
            ends.append(min(int(np.searchsorted(done, goal)) + 1, len(sizes)))
        return ends

    def _rise(self, triggers: cuts.TriggerStore) -> None:
        assert self._rank_over_snr is not None
        pools, intervals, ranks = triggers.lowest_kept_ranks()
        count = len(self._rank_over_snr)
        usable = (intervals >= 0) & (intervals < count) & np.isfinite(ranks) & (ranks > FAILED_RANK)
        for pool in np.unique(pools[usable]).tolist():
            own = usable & (pools == pool)
            levels = self._levels[pool] = self._first_levels.copy()
            levels[intervals[own]] = _ROUNDING * ranks[own] / self._rank_over_snr[intervals[own]]

    def of(self, rows: NDArray[np.int64]) -> Floors | None:
        """The floors that hold for all of ``rows``, by ``time_index``. None if there are none."""
        floors = self._windows or Floors.level(0)
        if len(self._first_levels):
            pools = np.unique(self._pools[rows]).tolist()
            levels = np.min([self._levels.get(pool, self._first_levels) for pool in pools], axis=0)
            steps = np.ceil(np.arange(len(levels) + 1) * self._width).astype(np.int64)
            # One more sample allows for the rounding of an interval's ends.
            floors = Floors(steps, np.pad(levels, 1)).widened(1)
        floors = Floors(floors.steps, np.maximum(floors.levels, self._least))
        return floors if floors.levels.max() > self._job.options.snr_threshold else None
