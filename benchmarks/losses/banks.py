"""Random banks of neighbours, which fill one group or a few."""

import numpy as np
from pycbc.conversions import mass1_from_mchirp_eta, mass2_from_mchirp_eta, tau0_from_mass1_mass2

from benchmarks.common.banks import Table
from benchmarks.losses.rows import BANKS, KEEP_LOUDEST, Recipe


def source_count(rough: bool) -> int:
    """The first so many templates of a bank are those that signals are made from."""
    return 2 if rough else 4


def random_bank(
    rng: np.random.Generator, recipe: Recipe, count: int, longest: float, rate: int, clumped: bool
) -> tuple[Table, int]:
    """A bank whose templates last at most about ``longest`` seconds, and the search's cutoff in Hz.

    If ``clumped``, each template lies so near one source of signals that it sees them.
    """
    mchirp = np.exp(rng.uniform(*np.log(BANKS[recipe.bank][1:])))
    f_lower = int(rng.integers(15, 45))
    while (duration := tau0_from_mass1_mass2(*[mchirp * 2**0.2] * 2, f_lower)) > longest:
        f_lower += 2
    spread = min(np.exp(rng.uniform(np.log(0.1), np.log(2))) / duration, 0.3)
    chirp = mchirp * (1 + spread * rng.uniform(-0.5, 0.5, count))
    eta = rng.uniform(rng.uniform(0.12, 0.24), 0.25, count)
    spin = rng.choice([0, 0.05, 0.4]) * rng.uniform(-1, 1, count)
    source = np.arange(count) % source_count(recipe.rough)
    if clumped:
        # This dephases a template from its source by some tenths of a radian.
        step = min(0.2 / (f_lower * duration), 0.02)
        chirp = chirp[source] * (1 + step * rng.uniform(-1, 1, count))
        eta, spin = eta[source], spin[source]
    if recipe.cut == KEEP_LOUDEST and not recipe.rough:
        chirp *= 1.15**source  # Floors rise from one group to the next.
    table = {
        "mass1": mass1_from_mchirp_eta(chirp, eta),
        "mass2": mass2_from_mchirp_eta(chirp, eta),
        "spin1z": spin * (recipe.bank not in ("time-domain", "eccentric")),
        "spin2z": np.zeros(count),
        "template_hash": np.arange(count),
    }
    if recipe.bank == "eccentric":
        table["eccentricity"] = np.full(count, rng.uniform(0.005, 0.05))
    if recipe.bank == "higher-modes":
        table["inclination"] = np.full(count, rng.uniform(0.2, 1.5))
    if recipe.own_starts:
        highest = rng.choice([1.01, 1.07] if recipe.rough else [1.01, 1.07, 1.6])
        starts = rng.uniform(1, highest, rng.choice([2, count])) * rng.choice([1, 1, 1.3])
        table["f_lower"] = np.resize(f_lower * starts, count).astype(np.float32)
    if rng.random() < 0.25 and recipe.bank in ("sub-solar", "neutron-stars", "light-mergers"):
        table["f_final"] = rng.uniform(5 * f_lower, max(rate / 2, 6 * f_lower), count)
    return table, f_lower
