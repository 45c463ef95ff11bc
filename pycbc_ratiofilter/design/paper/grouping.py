"""The paper's grouping: bisection in chirp mass, then in symmetric mass ratio."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import eta_from_mass1_mass2, mchirp_from_mass1_mass2

from pycbc_ratiofilter.planning.grouping import compatible_sets
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

Positions = NDArray[np.int64]


def paper_groups(
    templates: Templates, rows: Rows, duration_spread: float, group_size: int
) -> list[Rows]:
    """Every one of ``rows`` once, in groups. The rows' own order plays no part.

    Templates that cannot share a reference, for their model or start frequency, are kept apart.
    """
    rows = np.asarray(rows, dtype=np.int64)
    rows = rows[np.argsort(np.asarray(templates.table["template_hash"])[rows], kind="stable")]
    durations = templates.approximate_durations()
    groups = []
    for candidates in compatible_sets(templates, rows):
        masses = templates.column("mass1", candidates), templates.column("mass2", candidates)
        parts = bisection_groups(
            mchirp_from_mass1_mass2(*masses),
            eta_from_mass1_mass2(*masses),
            durations[candidates],
            duration_spread,
            group_size,
        )
        groups += [candidates[part] for part in parts]
    return groups


def bisection_groups(
    chirp_masses: NDArray[np.float64],
    symmetric_mass_ratios: NDArray[np.float64],
    durations: NDArray[np.float64],
    duration_spread: float,
    group_size: int,
) -> list[Positions]:
    """Positions of each group's templates, lightest group first.

    No group's durations differ by more than ``duration_spread`` seconds, and none has more
    than ``group_size`` templates.
    """
    if not len(durations):
        return []
    everything = np.arange(len(durations), dtype=np.int64)
    alike = _bisect(everything, chirp_masses, lambda p: np.ptp(durations[p]) <= duration_spread)
    return [
        np.sort(group)
        for positions in alike
        for group in _bisect(positions, symmetric_mass_ratios, lambda p: len(p) <= group_size)
    ]


def reference_position(durations: NDArray[np.float64]) -> int:
    """The template with the least summed difference in duration from the others: a median."""
    return int(np.argsort(durations, kind="stable")[(len(durations) - 1) // 2])


def _bisect(
    positions: Positions, key: NDArray[np.float64], accept: Callable[[Positions], object]
) -> list[Positions]:
    """Order by ``key``, and halve until each part is accepted."""
    pending = [positions[np.argsort(key[positions], kind="stable")]]
    parts = []
    while pending:
        part = pending.pop()
        if len(part) == 1 or accept(part):
            parts.append(part)
        else:
            pending += reversed(np.array_split(part, 2))
    return parts
