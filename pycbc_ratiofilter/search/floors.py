"""Which triggers the job's cuts are sure to drop, so that they need not be made.

``docs/method.md`` explains why skipping them leaves the output as it is.
"""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering import Floors
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.output.cuts import TriggerStore, injection_reach, keep_loudest_pools
from pycbc_ratiofilter.stock.ranking import largest_rank_over_snr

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
        self._pools = keep_loudest_pools(job)
        self._fixed = self._around_injections()
        self._width = (opt.keep_loudest_interval or 0) * opt.sample_rate
        self._rank_over_snr = None
        # With injections, PyCBC's cut frees places again, so no rank is safe as a floor.
        if self._width >= 1 and injection_reach(job) is None:
            count = int((opt.gps_end_time - opt.gps_start_time) * opt.sample_rate / self._width) + 1
            times = opt.gps_start_time + opt.keep_loudest_interval * np.arange(count + 1)
            self._rank_over_snr = largest_rank_over_snr(
                opt.keep_loudest_stat, job.psd_variation, times
            )
        #: By pool, the floor of each interval, once any of them has one.
        self._levels: dict[int, NDArray[np.float64]] = {}
        # Small batches raise the first floors soonest. Within a round the largest go first, so
        # that no worker is left with a long one at the end.
        sizes = np.array([len(rows) for rows in batches], dtype=np.int64)
        order = np.argsort(sizes, kind="stable")
        self.rounds: list[list[int]] = [
            part[np.argsort(-sizes[part], kind="stable")].tolist()
            for part in np.split(order, self._round_ends(sizes[order].tolist())[:-1])
        ]
        self._finished_rounds = 0

    def advance(self, finished: NDArray[np.bool_], triggers: TriggerStore) -> None:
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

    def _rise(self, triggers: TriggerStore) -> None:
        assert self._rank_over_snr is not None
        pools, intervals, ranks = triggers.lowest_kept_ranks()
        count = len(self._rank_over_snr)
        usable = (intervals >= 0) & (intervals < count) & np.isfinite(ranks)
        for pool in np.unique(pools[usable]).tolist():
            own = usable & (pools == pool)
            levels = self._levels[pool] = np.zeros(count)
            levels[intervals[own]] = _ROUNDING * ranks[own] / self._rank_over_snr[intervals[own]]

    def of(self, rows: NDArray[np.int64]) -> Floors | None:
        """The floors that hold for all of ``rows``, by ``time_index``. None if there are none."""
        pools = np.unique(self._pools[rows]).tolist()
        floors = self._fixed
        if all(pool in self._levels for pool in pools):
            levels = np.min([self._levels[pool] for pool in pools], axis=0)
            steps = np.ceil(np.arange(len(levels) + 1) * self._width).astype(np.int64)
            floors = Floors(steps, np.pad(levels, 1))
        # One more sample allows for the rounding of an interval's ends.
        return floors and floors.widened(1)

    def _around_injections(self) -> Floors | None:
        job, opt = self._job, self._job.options
        reach = injection_reach(job)
        if reach is None or job.injection_times is None:
            return None
        samples = np.unique(np.rint((job.injection_times - opt.gps_start_time) * opt.sample_rate))
        steps = np.add.outer(samples.astype(np.int64), [0, 1]).ravel()
        at_injections = Floors(steps, np.resize([np.inf, 0], len(steps) + 1))
        return at_injections.widened(int(reach * opt.sample_rate) + 2)
