"""Dividing a bank into groups whose members pass each frequency at nearly the same time.

A filter is as long as its member's delay from the reference varies over the band. Larger groups
share the reference's cost, and smaller ones have shorter filters: a cost model decides.
"""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.planning.costs import OFFLINE, GroupCosts
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: Fewer templates than this are filtered faster one by one.
SMALLEST_GROUP = 4
#: A larger group saves little more on its reference, and its tables set a job's peak memory.
LARGEST_GROUP = 1024
#: In seconds. Longer filters are slow to design, and no longer fit a core's cache.
LARGEST_SPREAD = 12.0
#: Start frequencies in a group differ by at most this fraction, so starts need no taper.
START_RANGE = 0.08
#: An end is early under so many times the start. A correction there holds about 1% of the power.
_EARLY_END = 8
#: In Hz: the band that a member needs if it ends before its reference.
_ROOM_FOR_CORRECTIONS = 16.0
_DELAY_FREQUENCIES = 6


def _shared_ends(templates: Templates, rows: Rows) -> NDArray[np.float64]:
    """The frequency at which each row's reference must end too, or 0 if it may end later.

    A member that ends inside its group's band needs a correction there. Soon after the start that
    holds much of its power, so templates that end together then get a reference of their own.
    """
    starts, ends = templates.bands(rows).T
    _, which, counts = np.unique(ends, return_inverse=True, return_counts=True)
    early = (ends < np.minimum(_EARLY_END * starts, templates.nyquist)) & (
        counts[which] >= SMALLEST_GROUP
    )
    return ends * (early | (ends - starts < _ROOM_FOR_CORRECTIONS))


def compatible_sets(templates: Templates, rows: Rows) -> list[Rows]:
    """Split rows into sets that may share a reference: by model, start, and any early end."""
    sets, ends = [], _shared_ends(templates, rows)
    keys = templates.kind[rows] * len(rows) + np.unique(ends, return_inverse=True)[1]
    order = np.argsort(keys, kind="stable")
    for remaining in np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1):
        remaining = remaining[np.argsort(templates.f_lower[remaining], kind="stable")]
        starts = templates.f_lower[remaining]
        begin = 0
        while begin < len(remaining):
            end = int(np.searchsorted(starts, starts[begin] * (1 + START_RANGE), side="right"))
            sets.append(remaining[begin:end])
            begin = end
    return sets


def sharing_rows(templates: Templates, rows: Rows) -> Rows:
    """The most of ``rows`` that may share a reference, or none if they are too few for a group."""
    most = max(compatible_sets(templates, rows), key=len, default=rows)
    return rows[np.isin(rows, most) & (len(most) >= SMALLEST_GROUP)]


def _delays(templates: Templates, rows: Rows) -> NDArray[np.float64]:
    """Delays up the band, counted from its top, since a common shift costs no taps."""
    f_lower, top = templates.f_lower[rows].min(), templates.f_end[rows].max()
    frequencies = np.minimum(f_lower * 1.6 ** np.arange(_DELAY_FREQUENCIES), top)
    frequencies[-1] = top
    delays = templates.approximate_delays(rows, frequencies)
    return delays[:, :-1] - delays[:, -1:]


def delay_spread(templates: Templates, rows: Rows) -> float:
    """The most by which the delays of ``rows`` differ at any frequency, in seconds."""
    return float(np.ptp(_delays(templates, rows), axis=0).max())


def filtering_cost(templates: Templates, rows: Rows, costs: GroupCosts = OFFLINE) -> float:
    """The time that one group takes: by its reference, or directly if it can have none."""
    if len(rows) < SMALLEST_GROUP or not templates.groupable[rows].all():
        return costs.direct * len(rows)
    return costs.time(len(rows), delay_spread(templates, rows))


def group_templates(
    templates: Templates, rows: Rows | None = None, costs: GroupCosts = OFFLINE
) -> list[Rows]:
    """Each `groupable` row once, in groups ordered by delay, whatever the rows' order."""
    rows = np.arange(len(templates)) if rows is None else np.asarray(rows, dtype=np.int64)
    rows = rows[templates.groupable[rows]]
    rows = rows[np.argsort(np.asarray(templates.table["template_hash"])[rows], kind="stable")]
    groups = []
    for candidates in compatible_sets(templates, rows):
        delays = _delays(templates, candidates)
        pending = [np.arange(len(candidates))]
        while pending:
            positions = pending.pop()
            if (lower := _split(delays[positions], costs)) is None:
                order = np.argsort(delays[positions, 0], kind="stable")
                groups.append(candidates[positions[order]])
            else:
                pending += [positions[~lower], positions[lower]]
    return groups


def _split(delays: NDArray[np.float64], costs: GroupCosts) -> NDArray[np.bool_] | None:
    """Which members fall below the best cut, or None if they should stay together."""

    def time(part: NDArray[np.float64]) -> float:
        return costs.time(len(part), np.ptp(part, 0).max())

    spreads = np.ptp(delays, axis=0)
    spread, along = spreads.max(), delays[:, np.argmax(spreads)]
    # Cut into n parts, the group takes n references, and filters 1 / n as long.
    cheapest = np.sqrt(costs.member * costs.growth * len(delays) * spread / costs.shared)
    needed = np.ceil(spread / LARGEST_SPREAD)
    parts = max(round(cheapest), needed, 2)
    lower = along < along.min() + spread * (parts // 2) / parts
    if lower.any() and (
        needed > 1 or cheapest >= 3 or time(delays[lower]) + time(delays[~lower]) < time(delays)
    ):
        return lower
    if len(delays) <= LARGEST_GROUP:
        return None
    lower, parts = np.zeros(len(delays), dtype=bool), -(-len(delays) // LARGEST_GROUP)
    lower[np.argsort(along, kind="stable")[: len(delays) * (parts // 2) // parts]] = True
    return lower
