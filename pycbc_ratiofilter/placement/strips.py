"""Dividing a region into strips of chirp mass, and placing them in any number of processes.

The even strips are placed on their own. Each odd one then fills what its two neighbours have left.
Every strip has its own random numbers, so the bank does not depend on who places which.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.placement import bank_file
from pycbc_ratiofilter.placement.covering import cover
from pycbc_ratiofilter.placement.estimate import Estimate, chirp_time
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import (
    Points,
    by_chirp_mass,
    chirp_masses,
    count,
    join,
    take,
)
from pycbc_ratiofilter.placement.region import Region
from pycbc_ratiofilter.workers import map_in_order

logger = logging.getLogger(__name__)

#: A strip aims at so many templates.
STRIP_TEMPLATES = 10_000
#: Even strips repeat each other's work unless the odd ones are so many reaches wide. For that a
#: strip may grow by this factor, which bounds the memory.
_REACHES, _MOST_GROWTH = 6, 5
#: A strip spans at most this in the logarithm of chirp mass, so that one chart serves it.
_WIDEST_STRIP = 0.4


def strip_edges(estimate: Estimate) -> NDArray[np.float64]:
    """The chirp masses between which the strips lie."""
    templates = estimate.templates[0] + 1
    wide_enough = _REACHES * estimate.reaches[0] * templates
    strips = templates / np.clip(wide_enough, STRIP_TEMPLATES, _MOST_GROWTH * STRIP_TEMPLATES)
    # Rounded coarsely, so that the last digits of one machine's arithmetic change nothing.
    strips = 2 ** (np.rint(4 * np.log2(strips)) / 4)
    widths = np.diff(np.log(estimate.edges))
    running = np.cumsum([0, *np.maximum(strips, widths / _WIDEST_STRIP)])
    marks = np.linspace(0, running[-1], math.ceil(running[-1]) + 1)
    edges = np.interp(marks, running, chirp_time(estimate.edges)) ** -0.6
    edges[[0, -1]] = estimate.edges[[0, -1]]
    return edges


def strips_of_part(strips: int, part: int, parts: int) -> list[int]:
    """The strips that one of several jobs can place without the others: a run, less its joins."""
    run = range(strips * part // parts, strips * (part + 1) // parts)
    return [
        strip
        for strip in run
        if strip % 2 == 0 or (strip - 1 in run and (strip + 1 in run or strip + 1 == strips))
    ]


@dataclass(frozen=True)
class Plan:
    """All that decides a bank."""

    region: Region
    model: Model
    min_match: float
    seed: int
    edges: NDArray[np.float64]
    #: Templates that the bank starts from, in rising chirp mass.
    given: Points | None
    #: More templates than this are refused.
    most: int

    def __len__(self) -> int:
        return len(self.edges) - 1


class Strips:
    """The strips of a plan that have been placed. They wait in files, and not in memory."""

    def __init__(self, plan: Plan, folder: Path) -> None:
        self._plan, self._folder = plan, folder
        self._files: dict[int, Path] = {}
        self._placed = 0
        self._given_masses = np.empty(0) if plan.given is None else chirp_masses(plan.given)

    def adopt(self, path: Path) -> None:
        """Take the strips that another job has placed."""
        with h5py.File(path) as file:
            edges, strips = bank_file.list_strips(file)
        if len(edges) == len(self._plan.edges) and np.allclose(edges, self._plan.edges, 1e-12, 0):
            self._files |= dict.fromkeys(strips, path)
        else:
            logger.warning("%s was cut into other strips, so they are placed again.", path)

    def place(self, strips: Sequence[int], processes: int) -> None:
        """Place those of ``strips`` that are missing."""
        for parity in (0, 1):
            tasks = [each for each in strips if each % 2 == parity and each not in self._files]
            sizes = map_in_order(self._place, tasks, processes)
            for strip, size in zip(tasks, sizes, strict=True):
                self._files[strip] = self._path(strip)
                self._placed += size
                logger.info("Strip %d of %d: %d templates", strip + 1, len(self._plan), size)
                if self._placed > self._plan.most:
                    sizes.close()
                    raise too_large(f"more than {self._placed:,}", self._plan.most)

    def read(self, strip: int) -> Points:
        path = self._files[strip]
        try:
            with h5py.File(path) as file:
                return bank_file.read_strip(file, strip)
        except (OSError, KeyError) as error:
            blame_machine(error, f"{path} cannot be read")
            raise InputError(f"{path} is damaged ({error}). Place it again.") from error

    def whole_bank(self) -> Iterator[Points]:
        """Every template, the given ones too, in pieces of rising chirp mass."""
        bounds = [0, *self._plan.edges[1:-1], np.inf]
        for strip in range(len(self._plan)):
            given = self._given_between(bounds[strip], bounds[strip + 1])
            yield by_chirp_mass(join([self.read(strip), *given]))

    def _path(self, strip: int) -> Path:
        return self._folder / f"{strip}.hdf"

    def _given_between(self, lightest: float, heaviest: float) -> list[Points]:
        rows = slice(*np.searchsorted(self._given_masses, [lightest, heaviest]))
        return [] if self._plan.given is None else [take(self._plan.given, rows)]

    def _place(self, strip: int) -> int:
        plan, edges = self._plan, self._plan.edges
        lightest, heaviest = edges[strip : strip + 2].tolist()
        # A template beyond the strip may cover a binary in it, by its other parameters.
        reach = max(heaviest / lightest, 1.001 if len(plan) == 1 else 1)
        near = self._given_between(lightest / reach, heaviest * reach)
        if strip % 2:
            near += [self.read(each) for each in (strip - 1, strip + 1) if each < len(plan)]
        rng = np.random.default_rng([plan.seed, strip])
        given = join(near) if near else None
        placed = cover(plan.region, plan.model, plan.min_match, (lightest, heaviest), rng, given)
        templates = bank_file.complete(plan.model, placed, plan.given)
        with h5py.File(self._path(strip), "w") as file:
            bank_file.write_strip(file, strip, templates)
        return count(templates)


def too_large(size: str, most: int) -> InputError:
    return InputError(
        f"The bank would hold {size} templates, and --max-templates is {most:,}. Narrow the "
        "ranges, lower --min-match, raise --low-frequency-cutoff, or raise that limit."
    )
