"""A whole job: prepare the data, filter every batch, check, cut and write."""

import argparse
import logging
import signal
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.batch.results import BatchResult
from pycbc_ratiofilter.batch.search import BatchSearch
from pycbc_ratiofilter.batch.task import Task
from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.heap import reusing_freed_memory
from pycbc_ratiofilter.search.checkpoints import places, version1
from pycbc_ratiofilter.search.checkpoints.file import Checkpoint
from pycbc_ratiofilter.search.checkpoints.identity import changed_options, identify
from pycbc_ratiofilter.search.checkpoints.records import Record
from pycbc_ratiofilter.search.data import SharedData
from pycbc_ratiofilter.search.floors import JobFloors
from pycbc_ratiofilter.search.job import Job, open_job
from pycbc_ratiofilter.search.options.searches import searches_of
from pycbc_ratiofilter.search.output import tables
from pycbc_ratiofilter.search.output.attributes import JobRecord
from pycbc_ratiofilter.search.output.cuts import TriggerStore, newsnr_threshold
from pycbc_ratiofilter.search.output.trigger_file import write_triggers
from pycbc_ratiofilter.search.progress import Progress
from pycbc_ratiofilter.search.selfcheck import SelfCheck
from pycbc_ratiofilter.stock.ranking import BOUNDED_BY_NEWSNR
from pycbc_ratiofilter.stock.trigger_file import Performance
from pycbc_ratiofilter.stopwatch import STARTUP, Stopwatch
from pycbc_ratiofilter.workers import map_in_order

logger = logging.getLogger(__name__)


class _Stop(BaseException):
    """The job must end unfinished. Not an Exception, so that no library swallows it."""


def task_of(job: Job) -> Task:
    """What `batch` needs of the job."""
    segments, wanted = job.engine_segments, job.pairs_to_filter
    cuts = newsnr_threshold(job), job.options.keep_loudest_stat in BOUNDED_BY_NEWSNR
    return Task(job.templates, segments, job.filter_settings, job.vetoes, job.design, wanted, *cuts)


def make_search(job: Job) -> BatchSearch:
    return BatchSearch(task_of(job))


def run_search(opt: argparse.Namespace) -> int:
    """Run the job that verified options describe, and return its exit code."""
    launched, searches = time.monotonic(), searches_of(opt)
    shared, checkpoints = SharedData(searches), []
    try:
        with _stopping_on_sigterm():
            for search in searches:
                checkpoints.append(_run_one(search, shared, launched))
    except _Stop as reason:
        if (usual := places.usual_place(opt)) is None:
            raise RatioFilterError(
                f"Stopped {reason}. With --checkpoint-interval a stopped job can resume."
            ) from None
        usual.touch()  # a scheduler fetches it even if no batch was finished
        logger.warning("Stopped %s. Run the same command again to resume.", reason)
        return opt.checkpoint_exit_code
    # Only now, since a resumed job writes every output again.
    for search, checkpoint in zip(searches, checkpoints, strict=True):
        places.discard(search, checkpoint)
    logger.info("Finished")
    return 0


def _run_one(opt: argparse.Namespace, shared: SharedData, launched: float) -> Path | None:
    """Write one output, and return its checkpoint if it has one."""
    started = time.monotonic()
    with open_job(opt, shared) as job:
        run = _Run(job, started, launched)
        if job.segments and len(job.bank):
            with reusing_freed_memory():
                run.filter_bank(places.usual_place(opt))
        else:
            logger.info("No injection calls for any filtering")
        run.write()
    return run.checkpoint_path


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(*_: object) -> None:
        raise _Stop("by SIGTERM")

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _search_batch(job: Job, search: BatchSearch, floors: JobFloors, batch: int) -> BatchResult:
    """``search.search``, with all of its time in one stage or another."""
    stopwatch = Stopwatch()
    with stopwatch.stage("other"):
        if job.rejector.enabled:
            # The job keeps the answers, so the filtering's own stages do not pay for them again.
            with stopwatch.stage("rejector"):
                job.pairs_to_filter(search.batches[batch])
        result = search.search(batch, floors.of(search.batches[batch]))
        stopwatch.add(result.seconds)
    return replace(result, seconds=dict(stopwatch.seconds))


class _Run:
    """What a job has found so far."""

    def __init__(self, job: Job, started: float, launched: float) -> None:
        self._job = job
        #: When this search began, and when the job's first did.
        self._started, self._launched = started, launched
        self.checkpoint_path: Path | None = None
        self._record = JobRecord(job)
        self._triggers = TriggerStore(job)
        self._check = SelfCheck(job)
        self._ties: list[NDArray[np.void]] = []
        self._finished = np.zeros(len(job.bank), dtype=bool)
        self._timed = self._record.stopwatch.stage
        self._record.stopwatch.add({**STARTUP.seconds, "setup": time.monotonic() - started})
        STARTUP.seconds.clear()  # for the job's later searches

    def filter_bank(self, checkpoint_path: Path | None) -> None:
        with self._timed("planning"):
            search = make_search(self._job)
            self._floors = JobFloors(self._job, search.batches)
        if checkpoint_path is None:
            self._filter(search, None)
            return
        with self._timed("checkpoint"):
            checkpoint = self._resume(checkpoint_path)
        try:
            self._filter(search, checkpoint)
        except _Stop:
            checkpoint.sync()
            raise

    def _resume(self, path: Path) -> Checkpoint:
        job, identity = self._job, identify(self._job)

        def read_version1(stream: BinaryIO) -> Iterator[Record]:
            changed = changed_options(job.options)
            return version1.read_records(stream, job, changed, identity.has_same_data)

        path = places.locate(path, job.options.ratio_checkpoint_dir, identity)
        checkpoint = Checkpoint(path, identity, len(job.bank), read_version1)
        self.checkpoint_path, self._record.resumed = checkpoint.path, checkpoint.versions
        for record in checkpoint.resume(job.options.require_valid_checkpoint):
            self._keep(record.rows, record.result)
            self._check.summary = record.checked
        if done := self._finished.sum():
            logger.info("Resuming from the checkpoint after template %d/%d", done, len(job.bank))
        return checkpoint

    def _filter(self, search: BatchSearch, checkpoint: Checkpoint | None) -> None:
        job, opt = self._job, self._job.options
        synced = time.monotonic()
        with (
            closing(Progress(opt, len(job.bank), int(self._finished.sum()))) as progress,
            closing(self._results(search)) as results,
        ):
            for rows, result in results:
                if not opt.ratio_no_self_check:
                    with self._timed("self_check"):
                        self._check.inspect(rows, result, self._floors.of(rows))
                # Part of a batch is finished already if another release grouped the bank.
                rows, size = rows[~self._finished[rows]], len(rows)
                new = result.part(rows, size)
                if checkpoint:
                    with self._timed("checkpoint"):
                        checkpoint.append(Record(rows, new, self._check.summary))
                self._keep(rows, new)
                progress.advance(len(rows), len(new.events))
                now, limit = time.monotonic(), opt.checkpoint_exit_maxtime
                if limit and now - self._launched > limit and not self._finished.all():
                    raise _Stop("at --checkpoint-exit-maxtime")
                if checkpoint and 0 < (opt.checkpoint_interval or 0) < now - synced:
                    with self._timed("checkpoint"):
                        checkpoint.sync()
                    synced = now

    def _results(self, search: BatchSearch) -> Generator[tuple[NDArray[np.int64], BatchResult]]:
        """Each unfinished batch's rows and result, in one order whatever the workers do."""
        work = partial(_search_batch, self._job, search, self._floors)
        for batches in self._floors.rounds:
            due = [batch for batch in batches if not self._finished[search.batches[batch]].all()]
            # Workers are forked anew for each round, and so inherit its floors.
            with closing(map_in_order(work, due, self._job.processes)) as results:
                yield from zip((search.batches[batch] for batch in due), results, strict=True)

    def _keep(self, rows: NDArray[np.int64], result: BatchResult) -> None:
        self._finished[rows] = True
        self._record.count(result)
        self._ties.append(result.ties.copy())  # a view would hold on to a checkpoint's events
        with self._timed("cuts"):
            self._triggers.add(result.events)
            self._floors.advance(self._finished, self._triggers)

    def write(self) -> None:
        job = self._job
        with self._timed("cuts"):
            parts = self._triggers.finish()
        attributes = self._record.report(self._check.summary)
        logger.info("Outputting %d triggers", sum(map(tables.length, parts)))
        performance = Performance(
            job.processes,
            job.segment_count,
            len(job.bank),
            time.monotonic() - self._started,
            self._record.stopwatch.seconds["setup"],
        )
        write_triggers(
            job, parts, performance if job.segment_count else None, attributes, self._ties
        )
