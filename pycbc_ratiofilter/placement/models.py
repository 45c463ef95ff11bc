"""Describing binaries by their whitened amplitude and their phase in each cell of a band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pycbc.io import WaveformArray
from pycbc.pnutils import f_SchwarzISCO
from pycbc.waveform.bank import parse_approximant_arg

from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.placement.band import Band
from pycbc_ratiofilter.placement.points import Points, count, take
from pycbc_ratiofilter.stock import generators, phasing

ECCENTRIC = "TaylorF2Ecc"
#: What stands for a merger-ringdown model where that has no estimate of its duration.
TYPICAL_MERGER = "IMRPhenomD"
#: Each step towards a start frequency cuts the error in the duration at least tenfold.
_START_STEPS = 4
#: The share by which a start frequency is raised beyond need, so that rounding cannot undo it.
_START_MARGIN = 1e-4
#: A relative step in frequency that is short enough to tell the phase's slope without doubt.
_SLOPE_STEP = 1e-3
_TIMING = ("f_lower", "template_duration")


@dataclass(frozen=True)
class Shapes:
    """Waveforms ``amplitudes * exp(-1j * phases)``, of shape (binaries, cells) and unit norm."""

    amplitudes: NDArray[np.float32]
    phases: NDArray[np.floating]

    def __len__(self) -> int:
        return len(self.phases)

    def __getitem__(self, rows: NDArray | slice) -> "Shapes":
        return Shapes(self.amplitudes[rows], self.phases[rows])


@dataclass(frozen=True)
class Model:
    """How a search turns binaries into templates.

    A column ``approximant``, ``f_lower`` or ``f_final`` of the binaries outranks these rules.
    """

    band: Band
    #: The words of ``--approximant``.
    approximant: Sequence[str]
    #: Twice the post-Newtonian order of the phase, or -1 for the highest.
    order: int = -1
    #: Of a template, in seconds.
    longest: float | None = None

    def names(self, points: Points) -> NDArray[np.str_]:
        """Each binary's approximant."""
        if "approximant" in points:
            return points["approximant"].astype(str)
        if len(self.approximant) == 1 and ":" not in self.approximant[0]:
            return np.full(count(points), self.approximant[0])
        try:
            table = WaveformArray.from_kwargs(**points)
            names = np.asarray(parse_approximant_arg(list(self.approximant), table)).astype(str)
        except Exception as error:  # the conditions are Python expressions
            blame_machine(error)
            raise InputError(
                f"--approximant {' '.join(self.approximant)} cannot be evaluated ({error}). "
                "Write it like 'SPAtmplt:mtotal<4' 'IMRPhenomD:else'."
            ) from error
        if (names == "").any():
            raise InputError(
                f"--approximant {' '.join(self.approximant)} leaves some binaries without a "
                "model. End it with one whose condition is 'else'."
            )
        return names

    def describe(self, points: Points) -> Shapes:
        """The shapes of ``points``. One with nothing in the band has no amplitude."""
        names = self.names(points)
        if (names == names[0]).all():
            return self._describe(str(names[0]), points)
        size = count(points), len(self.band.frequencies)
        shapes = Shapes(np.empty(size, np.float32), np.empty(size))
        for name in np.unique(names):
            rows = np.flatnonzero(names == name)
            own = self._describe(str(name), take(points, rows))
            shapes.amplitudes[rows], shapes.phases[rows] = own.amplitudes, own.phases
        return shapes

    def as_templates(self, points: Points) -> Points:
        """``points`` with each one's approximant, start frequency and duration."""
        if not count(points):
            empty = np.empty(0)
            return points | {"approximant": empty.astype(str)} | dict.fromkeys(_TIMING, empty)
        names, terms = self.names(points), phasing.series(points, self.order, tidal=False)
        starts = self._starts(points, terms, np.isin(names, phasing.POST_NEWTONIAN))
        rows = points | {"approximant": names, "f_lower": starts}
        durations = self._durations(rows, terms)
        # PyCBC's own estimate is what a search will hold against its padding.
        limit = self.longest if self.longest and "f_lower" not in points else np.inf
        while len(late := np.flatnonzero(durations > limit)):
            starts[late] *= (durations[late] / limit) ** (3 / 8) * (1 + _START_MARGIN)
            durations[late] = self._durations(take(rows, late), terms[late])
        return rows | {"template_duration": durations}

    def start_frequencies(self, points: Points) -> NDArray[np.float64]:
        """Where each binary's template starts, in Hz."""
        if self.longest is None:
            return np.full(count(points), self.band.f_lower, dtype=np.float64)
        return self.as_templates(points)["f_lower"]

    def ends(self, name: str, points: Points) -> NDArray[np.float64]:
        """Where the templates of one approximant are cut off, in Hz."""
        ends = np.full(count(points), self.band.nyquist)
        if phasing.ends_at_isco(name):
            ends = np.minimum(ends, f_SchwarzISCO(points["mass1"] + points["mass2"]))
        given = points.get("f_final", ends)
        return np.where(given > 0, np.minimum(given, self.band.nyquist), ends)

    def _describe(self, name: str, points: Points) -> Shapes:
        frequencies = self.band.frequencies
        terms = phasing.series(points, self.order, tidal=name != generators.SPA)
        starts = self._starts(points, terms, name in phasing.POST_NEWTONIAN)
        amplitudes = np.sqrt(self.band.power(starts, self.ends(name, points)))
        if name in phasing.POST_NEWTONIAN:
            phases = terms @ phasing.basis(frequencies)
            if name == ECCENTRIC and "eccentricity" in points:
                phases += phasing.eccentric_phase(points, starts, frequencies)
        else:
            envelopes, phases = _sample(name, points, terms, frequencies)
            amplitudes *= envelopes
        norms = np.sqrt(np.einsum("pc,pc->p", amplitudes, amplitudes))
        amplitudes /= np.where(norms > 0, norms, np.float32(1))[:, None]
        return Shapes(amplitudes, phases)

    def _starts(
        self, points: Points, terms: NDArray[np.float64], inspiral: NDArray[np.bool_] | bool
    ) -> NDArray[np.float64]:
        if "f_lower" in points:
            return points["f_lower"].astype(np.float64)
        starts = np.full(count(points), self.band.f_lower, dtype=np.float64)
        if self.longest:
            padding = np.where(inspiral, 1, phasing.MERGER_PADDING) * np.ones(len(starts))
            aim = self.longest * (1 - 8 * _START_MARGIN) / padding
            late = np.flatnonzero(phasing.time_left(terms, starts) > aim)
            for _ in range(_START_STEPS):
                excess = phasing.time_left(terms[late], starts[late]) / aim[late]
                starts[late] *= np.clip(excess, 0.5, None) ** (3 / 8)
        return np.maximum(starts, self.band.f_lower)

    def _durations(self, rows: Points, terms: NDArray[np.float64]) -> NDArray[np.float64]:
        """PyCBC's estimate where it has one, and otherwise that of a similar model."""
        names = ("mass1", "mass2", "spin1z", "spin2z", "f_lower")
        values = np.column_stack([rows[name] for name in names]).tolist()
        durations = np.maximum(phasing.time_left(terms, rows["f_lower"]), 0)
        for row, model in enumerate(rows["approximant"].tolist()):
            if model != ECCENTRIC:
                given = dict(zip(names, values[row], strict=True), phase_order=self.order)
                durations[row] = generators.template_duration(model, given)
                if np.isnan(durations[row]):
                    durations[row] = generators.template_duration(TYPICAL_MERGER, given)
        return durations


def _sample(
    name: str, points: Points, terms: NDArray[np.float64], frequencies: NDArray[np.float64]
) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """A model's amplitude over an inspiral's, and its phase with the whole turns restored."""
    grid = np.insert(frequencies, 0, frequencies[0] * (1 - _SLOPE_STEP))
    try:
        values = phasing.sampled(name, points, grid)
    except RuntimeError as error:
        blame_machine(error, "A template cannot be generated")
        raise InputError(
            f"{name} cannot generate every binary near masses {points['mass1'][0]:g} and "
            f"{points['mass2'][0]:g} ({error}). Narrow the ranges to what the model covers."
        ) from error
    envelopes = np.abs(values[:, 1:]) * frequencies ** (7 / 6)
    envelopes /= np.maximum(envelopes.max(axis=1, keepdims=True), np.finfo(float).tiny)
    # What the post-Newtonian phase leaves may turn often between cells, but its steps vary slowly.
    inspiral = terms @ phasing.basis(grid)
    steps = np.diff(-np.angle(values) - inspiral)
    steps -= 2 * np.pi * np.rint(steps / (2 * np.pi))
    steps[:, 0] *= (grid[2] - grid[1]) / (grid[1] - grid[0])
    turns = np.rint(np.diff(steps) / (2 * np.pi))
    steps = steps[:, 1:] - 2 * np.pi * np.cumsum(turns, axis=1) + np.diff(inspiral[:, 1:])
    steps[envelopes[:, 1:] == 0] = 0
    phases = np.zeros(envelopes.shape)
    np.cumsum(steps, axis=1, out=phases[:, 1:])
    return envelopes.astype(np.float32), phases
