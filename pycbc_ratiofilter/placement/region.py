"""The ranges that a bank covers, and drawing binaries from them."""

import itertools
import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.placement.points import Points, chirp_masses

#: In solar masses, as the detector sees them.
LIGHTEST, HEAVIEST = 0.01, 1e4
#: TaylorF2Ecc keeps only the leading power of the eccentricity.
LARGEST_ECCENTRICITY = 0.5
#: The mass ratio, the two spins, the two tides and the eccentricity.
SHAPES = 6
_RANGES = ("mass1", "mass2", "total_mass", "chirp_mass", "mass_ratio", "lambda", "eccentricity")
_LIMITS = {
    "mass1": (LIGHTEST, HEAVIEST),
    "mass2": (LIGHTEST, HEAVIEST),
    "mass_ratio": (1, math.inf),
    "spin_mag": (0, 1),
    "eccentricity": (0, LARGEST_ECCENTRICITY),
    "lambda": (0, 1e8),
}
_TABLE_SIZE = 8192


@dataclass(frozen=True)
class Region:
    """Ranges of binaries with aligned spins. Masses are in solar masses, and mass1 >= mass2.

    A body lighter than `ns_bh_boundary_mass` is a neutron star, and only that has tides.
    """

    min_mass1: float
    max_mass1: float
    min_mass2: float
    max_mass2: float
    min_total_mass: float = 0
    max_total_mass: float = math.inf
    min_chirp_mass: float = 0
    max_chirp_mass: float = math.inf
    min_mass_ratio: float = 1
    max_mass_ratio: float = math.inf
    max_ns_spin_mag: float = 0
    max_bh_spin_mag: float = 0
    ns_bh_boundary_mass: float = 3
    min_lambda: float = 0
    max_lambda: float = 0
    min_eccentricity: float = 0
    max_eccentricity: float = 0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            limits = (pair for ending, pair in _LIMITS.items() if name.endswith(ending))
            least, most = next(limits, (0, math.inf))
            if not least <= (value := getattr(self, name)) <= most:
                raise InputError(f"{flag(name)} {value:g} must lie from {least:g} to {most:g}.")
        for name in _RANGES:
            least, most = getattr(self, f"min_{name}"), getattr(self, f"max_{name}")
            if least > most:
                raise InputError(
                    f"The range is empty: {flag(f'min_{name}')} {least:g} is above "
                    f"{flag(f'max_{name}')} {most:g}."
                )
        if not len(self._corners):
            raise InputError(
                "The range is empty: no binary has these masses, total mass and mass ratio at "
                "once. Note that mass1 is the heavier body."
            )
        lightest, heaviest = self.chirp_mass_range
        if lightest > heaviest:
            raise InputError(
                f"The range is empty: these masses have chirp masses from {self._corners.min():.6g}"
                f" to {self._corners.max():.6g}. Change --min-chirp-mass or --max-chirp-mass."
            )
        if self.max_lambda and self.min_mass2 >= self.ns_bh_boundary_mass:
            raise InputError(
                "--max-lambda is for neutron stars, but no body is lighter than "
                f"--ns-bh-boundary-mass {self.ns_bh_boundary_mass:g}. Raise that, or drop it."
            )

    @property
    def chirp_mass_range(self) -> tuple[float, float]:
        return (
            max(float(self._corners.min()), self.min_chirp_mass),
            min(float(self._corners.max()), self.max_chirp_mass),
        )

    def binaries(self, chirp_mass: NDArray[np.float64], shapes: NDArray[np.float64]) -> Points:
        """The binaries at ``shapes``, of shape (SHAPES, n), from 0 to 1 across each range."""
        least, most = self._log_ratio_range(chirp_mass)
        ratio = np.exp(least + shapes[0] * (most - least))
        mass2 = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6
        points = {
            "mass1": np.clip(ratio * mass2, max(self.min_mass1, self.min_mass2), self.max_mass1),
            "mass2": np.clip(mass2, self.min_mass2, min(self.max_mass2, self.max_mass1)),
        }
        for body in (1, 2):
            is_star = points[f"mass{body}"] < self.ns_bh_boundary_mass
            largest = np.where(is_star, self.max_ns_spin_mag, self.max_bh_spin_mag)
            points[f"spin{body}z"] = 2 * largest * shapes[body] - largest
            if self.max_lambda:
                tide = self.min_lambda + (self.max_lambda - self.min_lambda) * shapes[2 + body]
                points[f"lambda{body}"] = tide * is_star
        if self.max_eccentricity:
            width = self.max_eccentricity - self.min_eccentricity
            points["eccentricity"] = self.min_eccentricity + width * shapes[5]
        return points

    def signals(self, number: int, rng: np.random.Generator) -> Points:
        """Binaries that are uniform in the logarithm of each mass, and in all else."""
        edges = np.geomspace(*self.chirp_mass_range, _TABLE_SIZE)
        least, most = self._log_ratio_range((edges[1:] + edges[:-1]) / 2)
        # The floor serves a region with a single mass ratio at each chirp mass.
        running = np.cumsum([0, *np.maximum(most - least, 1e-6)])
        chirp_mass = np.interp(rng.random(number) * running[-1], running, edges)
        return self.binaries(chirp_mass, rng.random((SHAPES, number)))

    def proposals(
        self, number: int, strip: tuple[float, float], rng: np.random.Generator
    ) -> Points:
        """Binaries in a strip of chirp mass. Half of them crowd towards the edges of the ranges.

        Few signals lie in a corner, but it has waveforms that are unlike any other.
        """
        shapes = rng.random((SHAPES, number))
        shapes[:, ::2] = np.sin(np.pi / 2 * shapes[:, ::2]) ** 2
        return self.binaries(strip[0] * (strip[1] / strip[0]) ** rng.random(number), shapes)

    @cached_property
    def _corners(self) -> NDArray[np.float64]:
        """The chirp masses at the corners of the polygon that the other limits leave."""
        # Each row (a, b, c) stands for a * mass1 + b * mass2 <= c.
        limits = np.array(
            [
                *([-1, 0, -self.min_mass1], [1, 0, self.max_mass1]),
                *([0, -1, -self.min_mass2], [0, 1, self.max_mass2]),
                *([-1, -1, -self.min_total_mass], [1, 1, self.max_total_mass]),
                *([-1, self.min_mass_ratio, 0], [1, -self.max_mass_ratio, 0]),
            ]
        )
        if math.isinf(self.min_total_mass + self.min_mass_ratio):
            return np.empty(0)
        limits = limits[np.isfinite(limits).all(axis=1)]
        pairs = np.array(list(itertools.combinations(limits, 2)))
        pairs = pairs[np.abs(np.linalg.det(pairs[..., :2])) > 1e-12]
        masses = np.linalg.solve(pairs[..., :2], pairs[..., 2:])[..., 0]
        inside = (masses @ limits[:, :2].T <= limits[:, 2] + 1e-12 * self.max_mass1).all(axis=1)
        return chirp_masses({"mass1": masses[inside, 0], "mass2": masses[inside, 1]})

    @cached_property
    def _ratio_table(self) -> NDArray[np.float64]:
        """Mass ratios, then mass1, 1 / mass2 and the total at unit chirp mass, as logarithms."""
        largest = min(self.max_mass_ratio, self.max_mass1 / self.min_mass2)
        ratio = np.geomspace(self.min_mass_ratio, max(largest, self.min_mass_ratio), _TABLE_SIZE)
        mass2 = (1 + ratio) ** 0.2 / ratio**0.6
        return np.log([ratio, ratio * mass2, 1 / mass2, (1 + ratio) * mass2])

    def _log_ratio_range(self, chirp_mass: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
        ratio, mass1, inverse_mass2, total = self._ratio_table
        scale = np.log(chirp_mass)

        def bounds(heavier: float, lighter: float, both: float) -> list[NDArray[np.float64]]:
            return [
                np.interp(math.log(heavier) - scale, mass1, ratio),
                np.interp(scale - math.log(lighter), inverse_mass2, ratio),
                np.interp(math.log(max(both, LIGHTEST)) - scale, total, ratio),
            ]

        least = np.max(bounds(self.min_mass1, self.max_mass2, self.min_total_mass), axis=0)
        most = np.min(bounds(self.max_mass1, self.min_mass2, self.max_total_mass), axis=0)
        return least, np.maximum(least, most)
