"""Sharing groups among workers, so that the slowest worker is as fast as it can be."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pycbc_ratiofilter.live.groups import Group
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.waveforms.templates import Rows

_BISECTIONS = 30


def share_out(groups: list[Group], workers: int) -> list[Rows]:
    """Each worker's rows: a run of ``groups``, which are in order of length.

    A group is halved only if there are fewer groups than workers.
    """
    groups = list(groups)
    while len(groups) < workers:
        at = int(np.argmax([group.cost * (len(group.rows) > 1) for group in groups]))
        halves = np.array_split(groups[at].rows, 2)
        groups[at : at + 1] = [
            replace(groups[at], rows=half, cost=groups[at].cost / 2) for half in halves
        ]
    low, high = 0.0, sum(group.cost + TIMES.live_whitening * group.length for group in groups) + 1
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        fits = len(_run_starts(groups, middle, workers)) <= workers
        low, high = (low, middle) if fits else (middle, high)
    bounds = [*_run_starts(groups, high, workers), len(groups)]
    return [np.concatenate([g.rows for g in groups[begin:end]]) for begin, end in pairwise(bounds)]


def _run_starts(groups: list[Group], budget: float, workers: int) -> list[int]:
    """Where each run starts, if each is filled up to ``budget`` but leaves no worker idle."""
    starts, spent, length = [0], 0.0, 0
    for number, group in enumerate(groups):
        # A worker whitens once for each of its lengths.
        whitening = TIMES.live_whitening * group.length
        spent += group.cost + whitening * (group.length != length)
        if number and (spent > budget or len(groups) - number <= workers - len(starts)):
            starts.append(number)
            spent = group.cost + whitening
        length = group.length
    return starts
