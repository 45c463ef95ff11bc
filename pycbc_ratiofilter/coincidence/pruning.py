"""Choosing the loudest events, which may be signals, to leave out of the fits."""

import logging
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray
from pycbc.events.trigger_fits import which_bin

from pycbc_ratiofilter.coincidence import runs
from pycbc_ratiofilter.coincidence.runs import Columns

#: PyCBC's: the seconds on each side that belong to an event, and the events that it looks at.
WINDOW = 0.1
MOST_EVENTS = 1000
#: The loudest triggers that are held. If they run out, the file is read again.
TRIGGERS_HELD = 2**16

logger = logging.getLogger(__name__)


def far_from(events: NDArray, times: NDArray) -> NDArray[np.bool_]:
    """Whether each time is outside the window of all the rising ``events``."""
    if not len(events):
        return np.ones(len(times), bool)
    after = np.searchsorted(events, times)
    gaps = [np.abs(times - events.take(side, mode="clip")) for side in (after - 1, after)]
    return np.minimum(*gaps) > WINDOW


def times_to_prune(
    triggers: Callable[[NDArray], Iterable[Columns]], parameter: NDArray, bins: int, number: int
) -> NDArray:
    """The rising times of the ``number`` loudest events in each bin of the templates' parameter.

    ``triggers(events)`` gives the rank, template and time of all that are far from ``events``.
    """
    lowest, highest = parameter.min(), parameter.max()
    room = np.full(bins, number)
    seen: list[float] = []
    pruned: list[float] = []
    held, more = _loudest(triggers(np.empty(0)))
    while room.any() and len(seen) < MOST_EVENTS:
        if not len(held["time"]):
            if not more:
                break
            held, more = _loudest(triggers(np.sort(seen)))
            continue
        time = held["time"][0]
        seen.append(time)
        place = which_bin(parameter[held["template"][0]], lowest, highest, bins)
        if room[place]:
            room[place] -= 1
            pruned.append(time)
            logger.info("Pruning the event at %.3f, of rank %.2f", time, held["rank"][0])
        held = runs.take(held, np.abs(held["time"] - time) > WINDOW)
    return np.sort(pruned)


def _loudest(blocks: Iterable[Columns]) -> tuple[Columns, bool]:
    """The loudest triggers in falling order, and whether there may be others."""
    held: Columns = {"rank": np.empty(0), "template": np.empty(0, int), "time": np.empty(0)}
    for block in blocks:
        if len(held["rank"]) == TRIGGERS_HELD:
            block = runs.take(block, block["rank"] > held["rank"][-1])
        held = runs.join([held, block])
        held = runs.take(held, np.argsort(-held["rank"], kind="stable")[:TRIGGERS_HELD])
    return held, len(held["rank"]) == TRIGGERS_HELD
