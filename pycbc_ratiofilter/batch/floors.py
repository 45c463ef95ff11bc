"""A job's floors, as a group's filter may take them."""

import numpy as np

from pycbc_ratiofilter.batch.task import Task
from pycbc_ratiofilter.filtering import Floors, Segment


def witness_snr(task: Task) -> float:
    """The SNR above which a trigger matters wherever it lies.

    One such trigger changes the ``chisq_dof`` of all of its template's triggers in the segment.
    """
    vetoes = task.vetoes.settings
    least = vetoes.chisq_snr_threshold or 0
    return least if vetoes.has_power_chisq and least > task.settings.snr_threshold else np.inf


def in_segment(floors: Floors, segment: Segment) -> Floors:
    """The job's ``floors`` by sample of one segment."""
    first, span = segment.series.cumulative_index, segment.analyze
    return floors.part(first - span.start, first, first + span.stop - span.start)


def for_clustering(floors: Floors, task: Task) -> tuple[Floors, Floors]:
    """Lower ``floors`` for the triggers and for the samples that may suppress a trigger above them.

    Returns
    -------
    Floors
        For clustered triggers, which meet again only where two segments join.
    Floors
        For samples.
    """
    window, last = task.settings.cluster_window, task.segments[-1].series
    firsts = [segment.series.cumulative_index for segment in task.segments]
    ends = np.array([*firsts, last.cumulative_index + last.analyze.stop - last.analyze.start])
    reach = np.add.outer(ends[1:-1], [-window - 1, window + 1]).ravel()
    steps = np.union1d(floors.widened(window).steps, np.append(floors.steps, reach))
    starts = np.append(steps.min(initial=0) - 1, steps)
    opened, closed = (
        np.searchsorted(side, starts, side="right") for side in (reach[::2], reach[1::2])
    )
    levels = np.where(opened > closed, floors.widened(window).at(starts), floors.at(starts))
    triggers = Floors(steps, levels)
    if task.settings.clustering == "findchirp":
        # Its chains of ever louder samples have no longest length.
        return triggers, Floors(steps[:0], floors.lowest(ends[:1], ends[-1:]))
    # In symmetric clustering, a sample's fate hangs on the two windows beside its own.
    return triggers, triggers.widened(2 * window)
