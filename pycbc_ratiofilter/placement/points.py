"""Sets of binaries, held as columns of equal length under PyCBC's names."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Points = dict[str, NDArray]


def count(points: Points) -> int:
    return len(points["mass1"])


def take(points: Points, rows: NDArray | slice) -> Points:
    return {name: values[rows] for name, values in points.items()}


def join(sets: Sequence[Points]) -> Points:
    """All of ``sets``, in the columns of the first."""
    return {name: np.concatenate([each[name] for each in sets]) for name in sets[0]}


def chirp_masses(points: Points) -> NDArray[np.float64]:
    mass1, mass2 = (np.asarray(points[name], dtype=np.float64) for name in ("mass1", "mass2"))
    return (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2


def effective_spins(points: Points) -> NDArray[np.float64]:
    mass1, mass2 = points["mass1"], points["mass2"]
    return (mass1 * points["spin1z"] + mass2 * points["spin2z"]) / (mass1 + mass2)


def by_chirp_mass(points: Points) -> Points:
    return take(points, np.argsort(chirp_masses(points), kind="stable"))
