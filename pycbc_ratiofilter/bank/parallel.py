"""Designing groups in forked processes, without hanging on one that dies."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from pycbc_ratiofilter.errors import RatioFilterError

#: Results that each process may be ahead by: enough to ride out one slow group.
_BACKLOG = 4

_work: Callable[[Any], Any]


def ordered_map(work: Callable[[Any], Any], items: Iterable[Any], processes: int) -> Generator[Any]:
    """``map(work, items)``, holding only a few results at a time. ``work`` is never pickled."""
    if processes == 1:
        yield from map(work, items)
        return
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _start, (work,))
    pending: deque[Future] = deque()
    try:
        for item in items:
            pending.append(pool.submit(_run, item))
            if len(pending) >= _BACKLOG * processes:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool as error:
        raise RatioFilterError(
            "A worker process died, perhaps for lack of memory. Try fewer --nprocesses."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)


def _start(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _run(item: Any) -> Any:
    return _work(item)
