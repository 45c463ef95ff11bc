"""Sharing tasks among forked processes, which inherit the work's data without copying it."""

import multiprocessing
import pickle
import signal
import traceback
from collections import deque
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import TypeVar, cast

from pycbc_ratiofilter.errors import InputError, MachineError, RatioFilterError, blame_machine

Result = TypeVar("Result")

#: Results that each process may be ahead by: enough to ride out a slow task, in bounded memory.
_BACKLOG = 16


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
    try:
        for _ in range(min(processes, len(tasks))):
            ours, theirs = context.Pipe()
            worker = context.Process(target=_serve, args=(work, theirs, [*workers, ours]))
            try:
                worker.start()
            except OSError as error:
                raise MachineError(
                    f"A worker process cannot be started: {error.strerror}. Ask for more memory "
                    "or fewer processes, or raise `ulimit -u`."
                ) from error
            theirs.close()
            workers[ours] = worker
        yield from _collect(workers, tasks)
    finally:
        for pipe, process in workers.items():
            process.kill()
            process.join()
            pipe.close()


def _collect(workers: dict[Connection, BaseProcess], tasks: Sequence[int]) -> Generator:
    # Each worker holds a second task, so that it carries on while our caller is busy.
    waiting, idle = deque(tasks), deque(2 * list(workers))
    running: dict[Connection, deque[int]] = {pipe: deque() for pipe in workers}
    finished: dict[int, object] = {}
    try:
        for due in tasks:
            while True:
                while idle and waiting and len(finished) < _BACKLOG * len(workers):
                    pipe = idle.popleft()
                    running[pipe].append(waiting.popleft())
                    pipe.send(running[pipe][-1])
                # Look even when the result is in hand, so that no worker waits on our caller.
                if not (ready := wait(list(running), timeout=0 if due in finished else None)):
                    break
                pipe = cast(Connection, ready[0])
                result = pipe.recv()
                if isinstance(result, Exception):
                    raise result
                finished[running[pipe].popleft()] = result
                idle.append(pipe)
            yield finished.pop(due)
    except (EOFError, OSError) as error:
        workers[pipe].join(timeout=5)
        raise RatioFilterError(
            f"A worker process died (exit code {workers[pipe].exitcode}). If it was killed for "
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
