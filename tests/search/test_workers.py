import multiprocessing
import os
import signal
import time

import pytest
from searches import assert_identical, dense_masses, in_child, read_datasets, run_ours, write_bank
from threadpoolctl import threadpool_info, threadpool_limits

from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.search import run
from pycbc_ratiofilter.workers import map_in_order


def test_results_keep_their_order_when_the_first_is_slowest():
    last_started = multiprocessing.get_context("fork").Event()

    def work(task):
        if task == 0:
            last_started.set()
        assert task != 5 or last_started.wait(30)
        return task, os.getpid(), bytes(200_000)

    tasks, processes, _ = zip(*map_in_order(work, [5, 3, 4, 1, 0], 2), strict=True)
    assert tasks == (5, 3, 4, 1, 0)
    assert len(set(processes) - {os.getpid()}) == 2


def test_workers_run_only_so_far_ahead_of_a_slow_task():
    started = multiprocessing.get_context("fork").Value("i", 0)

    def work(task):
        with started.get_lock():
            started.value += 1
        time.sleep(0 if task else 0.3)
        return started.value

    counts = list(map_in_order(work, range(200), 2))
    assert counts[0] < 40
    assert max(counts) == 200


def test_workers_carry_on_while_the_caller_is_busy():
    last_started = multiprocessing.get_context("fork").Event()

    def work(task):
        if task == 19:
            last_started.set()
        return bytes(1_000_000)  # more than a pipe holds

    results = map_in_order(work, range(20), 2)
    next(results)
    assert last_started.wait(30)
    assert len(list(results)) == 19


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def complain():
    raise InputError("bad template")


@pytest.mark.parametrize(
    ("fail", "kind", "message"),
    [
        (die, RatioFilterError, r"worker process died \(exit code -9\)"),
        (complain, InputError, "bad template"),
        (lambda: 1 / 0, RuntimeError, "ZeroDivisionError"),
    ],
)
def test_a_failing_worker_ends_the_others(fail, kind, message):
    with pytest.raises(kind, match=message):
        list(map_in_order(lambda task: fail() if task else time.sleep(600), [0, 1, 2], 2))
    assert not multiprocessing.active_children()


def test_workers_do_not_outlive_a_killed_parent():
    def parent():
        for _ in map_in_order(abs, range(10), 2):
            die()

    watched, held_by_all = multiprocessing.Pipe(duplex=False)
    child = in_child(parent)
    held_by_all.close()
    child.join()
    assert watched.poll(30), "a worker still holds the pipe open"


def test_any_number_of_workers_gives_the_same_bits(inputs):
    masses = dense_masses(96, mchirp=1.6, spread=0.2)
    options = {"bank_file": write_bank("wide.hdf", **masses), "bank_veto_bank_file": "veto.hdf"}
    alone = run_ours("alone.hdf", **options)
    shared = run_ours("shared.hdf", processing_scheme="cpu:3", **options)
    assert_identical(alone, shared)
    search = {name[7:]: values[0] for name, values in read_datasets(shared).items() if "/" in name}
    assert search["filter_rate_per_core"] * search["run_time"] == pytest.approx(3 / 3)


def test_a_job_keeps_to_one_thread(inputs, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    threads, make_search = [], run.make_search

    def watched(job):
        threads.extend(pool["num_threads"] for pool in threadpool_info())
        return make_search(job)

    monkeypatch.setattr(run, "make_search", watched)
    with threadpool_limits(4):
        run_ours("ours.hdf", bank_file="veto.hdf")
    assert set(threads) == {1}
