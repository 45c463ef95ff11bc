"""A job's floors, as a group's filter and its vetoes may take them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.batch.task import Task, time_origin
from pycbc_ratiofilter.filtering import Floors, Segment


class SegmentFloors(NamedTuple):
    """By sample of one segment."""

    #: For clustered triggers, which meet again only where two segments join.
    triggers: Floors
    #: For samples, which may suppress a trigger.
    samples: Floors


def witness_snr(task: Task) -> float:
    """The SNR above which a trigger matters wherever it lies.

    One such trigger changes the ``chisq_dof`` of all of its template's triggers in the segment.
    """
    vetoes = task.vetoes.settings
    least = vetoes.chisq_snr_threshold or 0
    return least if vetoes.has_power_chisq and least > task.settings.snr_threshold else np.inf


def in_segment(floors: Floors, segment: Segment) -> Floors:
    """The job's ``floors`` by sample of one segment."""
    origin, span = time_origin(segment), segment.analyze
    return floors.part(origin, origin + span.start, origin + span.stop - 1)


def for_clustering(floors: Floors, task: Task, number: int) -> SegmentFloors:
    """The job's ``floors`` in a segment, lowered for whatever may suppress a trigger above them."""
    segment, window = task.segments[number], task.settings.cluster_window
    span, triggers = segment.analyze, in_segment(floors, segment)
    if not task.settings.clustering:
        return SegmentFloors(triggers, triggers)
    for join, joined in ((span.start, number > 0), (span.stop, number < len(task.segments) - 1)):
        if joined:
            near = np.array([join - window, join + window])
            (level,) = floors.lowest(*(near[:, None] + time_origin(segment)))
            triggers = triggers.lowered_to(Floors(near, np.array([np.inf, level, np.inf])))
    if task.settings.clustering == "findchirp":
        # Its chains of ever louder samples have no longest length.
        return SegmentFloors(triggers, Floors.level(triggers.levels.min()))
    # A window's loudest sample competes only with those of the two windows beside it.
    windows = (triggers.steps - span.start) // window
    steps = span.start + window * np.unique(np.add.outer(windows, np.arange(-1, 3)))
    levels = np.append(triggers.levels[0], triggers.lowest(steps - window, steps + 2 * window))
    return SegmentFloors(triggers, Floors(steps, levels))


def least_newsnr(task: Task, levels: NDArray[np.float64]) -> NDArray[np.float64]:
    """The newSNR that triggers need, where their floors have these ``levels``."""
    least = np.full(len(levels), task.newsnr_threshold)
    return np.maximum(levels, least) if task.floors_hold_for_newsnr else least
