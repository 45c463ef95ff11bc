"""Sharing tasks among forked processes, which inherit the work's data without copying it.

``ProcessPoolExecutor`` and ``Pool`` would not do. Their workers share one pipe, so the job hangs if
one is killed for its memory while it sends a result. They also outlive a job that is killed, and
the executor cannot end them in mid-task, as a job must on SIGTERM.
"""

import multiprocessing
import pickle
import signal
import threading
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar, cast

from pycbc_ratiofilter.errors import InputError, MachineError, RatioFilterError, blame_machine

Result = TypeVar("Result")

#: Results that each process may be ahead by: enough to ride out a slow task, in bounded memory.
_BACKLOG = 16
#: In seconds.
_SIGNAL_LATENCY = 0.2


def map_in_order(
    work: Callable[[int], Result], tasks: Sequence[int], processes: int
) -> Generator[Result, None, None]:
    """Yield ``work(task)`` for each distinct task in turn, whichever process finishes first.

    Closing the generator ends the workers. If one dies, `RatioFilterError` is raised.
    """
    if min(processes, len(tasks)) <= 1:
        yield from map(work, tasks)
        return
    context = multiprocessing.get_context("fork")
    workers: dict[Connection, BaseProcess] = {}
    collector = _Collector(workers, tasks)
    try:
        for _ in range(min(processes, len(tasks))):
            ours, theirs = context.Pipe()
            worker = context.Process(target=_serve, args=(work, theirs, [*workers, ours]))
            with _explaining_refusal():
                worker.start()
            theirs.close()
            workers[ours] = worker
        # Only now, since a fork would copy the locks that a thread holds.
        with _explaining_refusal():
            collector.start()
        yield from map(collector.take, tasks)
    finally:
        for process in workers.values():
            process.kill()
        collector.stop()
        for pipe, process in workers.items():
            process.join()
            pipe.close()


@contextmanager
def _explaining_refusal() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise MachineError(
            f"A worker process cannot be started: {getattr(error, 'strerror', error)}. Ask for "
            "more memory or fewer processes, or raise `ulimit -u`."
        ) from error


class _Collector(threading.Thread):
    """Takes results and hands out tasks, so that no worker waits while our caller is busy."""

    def __init__(self, workers: dict[Connection, BaseProcess], tasks: Sequence[int]) -> None:
        super().__init__(daemon=True)
        self._workers, self._waiting = workers, deque(tasks)
        self._changed = threading.Condition()
        self._finished: dict[int, Any] = {}
        self._failure: BaseException | None = None
        self._stopping = False

    def take(self, task: int) -> Any:
        """Wait for the result of ``task``, or raise the first failure."""
        with self._changed:
            while not self._failure and task not in self._finished:
                # A signal that the other thread caught is acted on only once this one wakes.
                self._changed.wait(_SIGNAL_LATENCY)
            if self._failure:
                raise self._failure
            self._changed.notify_all()
            return self._finished.pop(task)

    def stop(self) -> None:
        """End the thread, once the workers are killed."""
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        if self.is_alive():
            self.join()

    def run(self) -> None:
        try:
            self._collect()
        except BaseException as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()

    def _has_room(self) -> bool:
        return len(self._finished) < _BACKLOG * len(self._workers)

    def _collect(self) -> None:
        # Each worker holds a second task, so that it need not wait for this thread either.
        idle = deque(2 * list(self._workers))
        running: dict[Connection, deque[int]] = {pipe: deque() for pipe in self._workers}
        try:
            while not self._stopping and (self._waiting or any(running.values())):
                while idle and self._waiting and self._has_room():
                    pipe = idle.popleft()
                    running[pipe].append(self._waiting.popleft())
                    pipe.send(running[pipe][-1])
                if not any(running.values()):
                    with self._changed:
                        self._changed.wait_for(lambda: self._stopping or self._has_room())
                    continue
                for ready in wait(list(running)):
                    pipe = cast(Connection, ready)
                    if isinstance(result := pipe.recv(), Exception):
                        raise result
                    with self._changed:
                        self._finished[running[pipe].popleft()] = result
                        self._changed.notify_all()
                    del result
                    idle.append(pipe)
        except (EOFError, OSError) as error:
            worker = self._workers[pipe]
            worker.join(timeout=5)
            raise RatioFilterError(
                f"A worker process died (exit code {worker.exitcode}). If it was killed for "
                "lack of memory, ask for more memory or fewer processes."
            ) from error


def _serve(work: Callable[[int], object], pipe: Connection, inherited: list[Connection]) -> None:
    # With the parent's ends closed here, its death ends this process too.
    for end in inherited:
        end.close()
    # Signals sent to the whole process group are for the parent to act on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        while True:
            task = pipe.recv()
            try:
                message = pickle.dumps(work(task))  # a large result needs memory for this, too
            except Exception as error:
                message = pickle.dumps(_for_the_parent(error))
            pipe.send_bytes(message)
            del message
    except (EOFError, OSError):
        return


def _for_the_parent(error: Exception) -> Exception:
    """An exception loses its cause and traceback on the way, so they are judged here."""
    try:
        if isinstance(error, InputError) or not isinstance(error, RatioFilterError):
            blame_machine(error, "A worker process cannot go on")
    except MachineError as fault:
        return fault
    if isinstance(error, RatioFilterError):
        return error
    return RuntimeError(f"A worker process failed:\n{''.join(traceback.format_exception(error))}")
