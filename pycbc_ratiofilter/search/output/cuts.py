"""The clustering and cuts of PyCBC's ``EventManager``, a whole batch at a time."""

import argparse

import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.events import ranking
from pycbc.psd import find_trigger_value

from pycbc_ratiofilter import kernels
from pycbc_ratiofilter.filtering import Floors
from pycbc_ratiofilter.kernels.records import Candidates
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.output import tables
from pycbc_ratiofilter.search.output.tables import Columns

#: How many triggers may pile up before only the loudest are kept.
_PILE_LIMIT = 250_000
#: Samples by which rounding may move the end of an injection's window.
WINDOW_ROUNDING = 2


def cluster_across_segments(table: Columns, window: int) -> NDArray[np.int64]:
    """The rows that survive findchirp clustering of each template, by template and time."""
    templates, members = np.unique(table["template_id"], return_inverse=True)
    time = np.ascontiguousarray(table["time_index"])
    # PyCBC compares magnitudes. Squaring a float32 keeps both their order and their ties.
    samples = Candidates(members, time, np.abs(table["snr"]).astype(np.complex64))
    no_threshold = np.full(len(templates), -1, np.float32)
    return kernels.cluster(
        samples, no_threshold, "findchirp" if window else None, time.min(), window
    )


def sub_banks(job: Job) -> NDArray[np.int64]:
    """For each template, the number of the sub-bank that --ratio-keep-loudest-column puts it in."""
    column = job.options.ratio_keep_loudest_column
    if not (column and job.options.keep_loudest_interval):
        return np.zeros(len(job.bank), dtype=np.int64)
    return np.unique(job.bank.table[column], return_inverse=True)[1]


def keep_loudest_pools(job: Job) -> NDArray[np.int64]:
    """For each template, the number of its pool, counted from 0.

    A pool is one bin of chirp mass in one sub-bank. In each interval, it keeps its loudest
    ``--keep-loudest-num`` triggers.
    """
    pools = sub_banks(job)
    if width := job.options.keep_loudest_log_chirp_window:
        mchirp = mchirp_from_mass1_mass2(job.bank.table["mass1"], job.bank.table["mass2"])
        pools = (pools << 32) + (np.log(mchirp) / width).astype(np.int32)
    return np.unique(pools, return_inverse=True)[1]


def newsnr_threshold(job: Job) -> float:
    """The newSNR that a trigger must reach, or 0. Without a chi-squared, PyCBC makes no cut."""
    return (job.options.chisq_bins and job.options.newsnr_threshold) or 0.0


def injection_windows(opt: argparse.Namespace, times: NDArray | None, slack: int) -> Floors | None:
    """By ``time_index``, 0 within ``--injection-window`` of GPS ``times``, else infinite.

    Each end is moved out by ``slack`` samples. None if the job has no such cut.
    """
    if not opt.injection_window or times is None:
        return None
    samples = np.unique(np.rint((times - opt.gps_start_time) * opt.sample_rate))
    steps = np.add.outer(samples.astype(np.int64), [0, 1]).ravel()
    at_injections = Floors(steps, np.resize([np.inf, 0], len(steps) + 1))
    return at_injections.widened(max(int(opt.injection_window * opt.sample_rate) + slack, 0))


def interval_samples(job: Job, intervals: NDArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Ranges of ``time_index`` that hold the numbered intervals, with a sample to spare."""
    width = job.options.keep_loudest_interval * job.options.sample_rate
    # PyCBC rounds an interval's number towards zero.
    first, stop = intervals - (intervals <= 0), intervals + (intervals >= 0)
    return np.ceil(first * width).astype(np.int64) - 1, np.ceil(stop * width).astype(np.int64) + 1


class TriggerStore:
    """The job's triggers so far. Each template's must arrive in a single call of `add`."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._opt = opt = job.options
        self._parts: list[Columns] = []
        self._pile = 0
        self._injections = None
        if opt.injection_window and job.injection_times is not None:
            self._injections = np.sort(job.injection_times)
        self._windows = injection_windows(opt, job.injection_times, -WINDOW_ROUNDING)
        self._pools = keep_loudest_pools(job)

    def add(self, events: NDArray[np.void]) -> None:
        """Cluster and cut one batch's events, of `EVENT_DTYPE`."""
        if not len(events):
            return
        job, opt = self._job, self._opt
        table = {name: tables.compact(events[name]) for name in events.dtype.names or ()}
        rows = cluster_across_segments(table, job.cluster_window)
        passed = self._passes_chisq_cuts(table)
        if self._injections is not None:
            # A trigger outside the window still competes with those in its interval.
            beyond = opt.keep_loudest_interval + 1 if opt.keep_loudest_interval else 0
            passed &= self._near_injection(table, opt.injection_window + beyond)
        table = tables.take(table, rows[passed[rows]])
        if not (count := tables.length(table)):
            return
        table["psd_var_val"] = np.broadcast_to(np.float32(0), count)
        if job.psd_variation is not None:
            table["psd_var_val"] = find_trigger_value(
                job.psd_variation, table["time_index"], opt.gps_start_time, opt.sample_rate
            ).astype(np.float32)
        self._parts.append(table)
        self._pile += count
        if opt.keep_loudest_interval:
            held = sum(map(tables.length, self._parts)) if self._pile > _PILE_LIMIT else np.inf
            if 2 * self._pile >= held:
                self._prune()

    def lowest_kept_ranks(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each pool and interval that is full for good, with the rank of its lowest trigger."""
        if not self._parts:
            return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        rank, pool, interval = self._places(self._prune())
        # The table is in order of bin and rank, and no settled bin holds more than its number.
        last = np.arange(self._opt.keep_loudest_num - 1, len(rank))
        first = np.arange(len(last))
        first = first[(interval[first] == interval[last]) & (pool[first] == pool[last])]
        first = first[self._settled(interval[first])]
        return pool[first], interval[first], rank[first]

    def finish(self) -> list[Columns]:
        """Hand over the triggers that pass every cut, in tables that share no template."""
        parts, self._parts = self._parts, []
        if not (parts and self._opt.keep_loudest_interval):
            return parts
        table = tables.concatenate(parts)
        kept = self._loudest(table) if self._injections is None else self._loudest_by_stages(table)
        return [kept] if tables.length(kept) else []

    def _prune(self) -> Columns:
        self._parts, self._pile = [self._loudest(tables.concatenate(self._parts), early=True)], 0
        return self._parts[0]

    def _settled(self, intervals: NDArray) -> NDArray[np.bool_]:
        """Where no place is ever freed again, as it is at the ends of an injection's window."""
        if self._windows is None:
            return np.ones(len(intervals), dtype=bool)
        distinct, which = np.unique(intervals, return_inverse=True)
        outside = Floors(self._windows.steps, -self._windows.levels)
        return (outside.lowest(*interval_samples(self._job, distinct)) == 0)[which]

    def _passes_chisq_cuts(self, table: Columns) -> NDArray[np.bool_]:
        opt = self._opt
        passed = np.ones(tables.length(table), dtype=bool)
        if not (opt.chisq_bins and (opt.chisq_threshold or opt.newsnr_threshold)):
            return passed
        snr, chisq, dof = np.abs(table["snr"]), table["chisq"], table["chisq_dof"]
        with np.errstate(divide="ignore", invalid="ignore"):  # one bin has no degrees of freedom
            if opt.chisq_threshold:
                passed &= ~(chisq / (dof + opt.chisq_delta * snr**2) > opt.chisq_threshold)
            if opt.newsnr_threshold:
                passed &= ranking.newsnr(snr, chisq / dof) >= opt.newsnr_threshold
        return passed

    def _near_injection(self, table: Columns, window: float) -> NDArray[np.bool_]:
        assert self._injections is not None
        time = table["time_index"] / self._opt.sample_rate + self._opt.gps_start_time
        opened = np.searchsorted(self._injections - window, time, side="right")
        return opened > np.searchsorted(self._injections + window, time, side="right")

    def _places(self, table: Columns) -> tuple[NDArray, NDArray, NDArray]:
        """Each trigger's rank, and the pool and interval in which it competes."""
        opt = self._opt
        as_written = {
            **table,
            "snr": np.abs(table["snr"]),
            "chisq_dof": table["chisq_dof"] // 2 + 1,
        }
        with np.errstate(divide="ignore", invalid="ignore"):
            rank = ranking.get_sngls_ranking_from_trigs(as_written, opt.keep_loudest_stat)
        width = opt.keep_loudest_interval * opt.sample_rate
        interval = (table["time_index"] / width).astype(np.int32)
        return rank, self._pools[table["template_id"]], interval

    def _loudest(self, table: Columns, early: bool = False) -> Columns:
        """Those that each bin keeps, in order. If ``early``, only settled bins lose any."""
        rank, pool, interval = self._places(table)
        # Equal ranks go by template, so that the order in which batches finish plays no part.
        order = tables.stable_order([table["template_id"], rank, pool, interval], len(rank))
        interval, pool, count = interval[order], pool[order], self._opt.keep_loudest_num
        # A trigger is among its bin's loudest if the one `count` places on is in another bin.
        keep = np.ones(len(order), dtype=bool)
        keep[:-count] = (interval[:-count] != interval[count:]) | (pool[:-count] != pool[count:])
        return tables.take(table, order[keep | ~self._settled(interval) if early else keep])

    def _loudest_by_stages(self, table: Columns) -> Columns:
        """Keep the loudest and then those near injections, as often as PyCBC would.

        Each stage frees places for the next one's templates, so the stages shape the result.
        """
        sub_bank = sub_banks(self._job)
        # PyCBC would count a template's place from the start of its own sub-bank.
        place = np.argsort(np.argsort(sub_bank, kind="stable"))
        place -= np.searchsorted(np.sort(sub_bank), sub_bank)
        rate = self._opt.finalize_events_template_rate or len(place)
        stage = place[table["template_id"]] // rate
        order = np.argsort(stage, kind="stable")
        kept = tables.take(table, order[:0])
        for rows in np.split(order, np.flatnonzero(np.diff(stage[order])) + 1):
            kept = self._loudest(tables.concatenate([kept, tables.take(table, rows)]))
            near = self._near_injection(kept, self._opt.injection_window)
            kept = tables.take(kept, np.flatnonzero(near))
        return kept
