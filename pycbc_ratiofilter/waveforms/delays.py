"""When an inspiral passes each frequency, without generating it."""

from collections.abc import Callable

import lal
import numpy as np
from numpy.typing import NDArray

#: The series diverge past the last stable orbit, where little time is left anyway.
_LAST_VELOCITY = 6**-0.5


def inspiral_delays(
    parameter: Callable[[str], NDArray], frequencies: NDArray, linear_eccentricity: NDArray
) -> NDArray[np.float64]:
    """Seconds from the merger: at 2.5 post-Newtonian order, with tides and eccentricity.

    ``parameter`` gives a column by its name. ``f_ref`` is where the eccentricity is defined, and
    ``linear_eccentricity`` marks the models that keep only the term in its square.
    """
    mass1, mass2, spin1, spin2 = map(parameter, ("mass1", "mass2", "spin1z", "spin2z"))
    total = mass1 + mass2
    eta, seconds = mass1 * mass2 / total**2, total * lal.MTSUN_SI
    own1, own2 = spin1 * (mass1 / total) ** 2, spin2 * (mass2 / total) ** 2
    spin_orbit = 113 / 12 * (own1 + own2) + 25 / 4 * eta * (spin1 + spin2)
    spin_spin = 79 / 8 * eta * spin1 * spin2 + 81 / 16 * (own1 * spin1 + own2 * spin2)
    tidal = 0
    for body, mass, squared_spin in (("1", mass1, own1 * spin1), ("2", mass2, own2 * spin2)):
        share, deformability = mass / total, parameter("lambda" + body)
        tidal = tidal + 24 * (12 - 11 * share) * share**4 * deformability
        # Unless it is given, LAL takes the quadrupole from the tides. This is within 15% of that.
        given = parameter("dquad_mon" + body)
        spin_spin += 5 * np.where(given, given, 0.55 * np.cbrt(deformability)) * squared_spin

    v = np.minimum(np.cbrt(np.pi * seconds * frequencies), _LAST_VELOCITY)
    series = np.pi * (13 * eta / 3 - 7729 / 252)
    series = 3058673 / 508032 + eta * (5429 / 504 + eta * 617 / 72) - 2 * spin_spin + v * series
    series = 8 / 5 * (spin_orbit - 4 * np.pi) + v * series
    series = 1 + v**2 * (743 / 252 + 11 * eta / 3 + v * series)
    if np.any(tidal):
        series = series + tidal * v**10 * (1 + 3.5 * v**2)
    if (eccentricity := parameter("eccentricity")).any():
        # Moore, Favata, Arun and Mishra, "Gravitational-wave phasing for low-eccentricity
        # inspiralling compact binaries to 3PN order".
        v0 = np.cbrt(np.pi * seconds * parameter("f_ref"))
        start = 1 + v0**2 * (2833 / 1008 - 197 / 36 * eta + 377 / 72 * np.pi * v0)
        lost = 157 / 43 * eccentricity**2 * start * (v0 / v) ** (19 / 3)
        series = series * np.where(linear_eccentricity, 1 - lost, 1 / (1 + lost))
    return -5 / 256 * seconds / eta * np.maximum(series, 0) / v**8
