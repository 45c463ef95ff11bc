"""Triggers that one file lacks through a tie with a sample that is in neither."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.report.matching import TriggerIndex
from pycbc_ratiofilter.report.triggers import Columns


def recorded_as_tied(
    triggers: Columns, allowance: NDArray[np.float64], ties: Columns, own: bool, window: float
) -> NDArray[np.bool_]:
    """Which ``triggers`` a job's recorded ``ties`` explain.

    ``own`` says that they are that job's triggers, and so must have won a tie. The other
    search's must have lost one, there or at a sample as loud within ``window`` seconds.
    """
    tied, found = np.zeros((2, len(allowance)), bool)
    if not (ties and len(allowance)):
        return tied
    index, rows = TriggerIndex(triggers, ties), np.arange(len(allowance))
    for places, near in index.neighbours(0, rows, 0 if own else window):
        difference = np.abs(ties["snr"][near] - triggers["snr"][places])
        close = np.maximum(difference, np.abs(ties["margin"][near])) <= allowance[places]
        tied[places] |= close & (ties["kept"][near] == own)
    for places, same in index.neighbours(0, rows, 0):
        found[places] |= ties["kept"][same]
    return tied & (found == own)


def displaced(
    unpaired: list[Columns], tied: list[NDArray[np.bool_]], window: float
) -> list[NDArray[np.bool_]]:
    """For each file, which unpaired triggers are ``tied`` or follow from one that is.

    No search keeps two triggers of a template within ``window`` seconds. So where a tie gave the
    other file a louder one that near, this one had to go, and that can pass down a chain.
    """
    index, links = TriggerIndex(*unpaired), []
    for side in (0, 1):
        own, other = unpaired[side]["snr"], unpaired[1 - side]["snr"]
        for places, near in index.neighbours(side, np.arange(len(own)), window):
            louder = other[near] >= own[places]
            links.append((side, places[louder], near[louder]))
    tied, count = [mask.copy() for mask in tied], -1
    while count < (count := sum(int(mask.sum()) for mask in tied)):
        for side, places, near in links:
            tied[side][places] |= tied[1 - side][near]
    return tied
