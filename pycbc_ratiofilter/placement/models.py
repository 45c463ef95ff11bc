"""Describing binaries by their whitened amplitude and their phase in each cell of a band."""

from collections.abc import Callable, Sequence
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
#: A template that starts late falls short of the longest duration by this share at most, unless
#: its estimate is too ragged to be met in so many steps.
_LENGTH_SLACK, _START_STEPS = 1e-3, 12
#: A relative step in frequency that is short enough to tell the phase's slope without doubt.
_SLOPE_STEP = 1e-3
_TIMING = ("f_lower", "template_duration")


@dataclass(frozen=True)
class Shapes:
    """Waveforms ``amplitudes * exp(-1j * phases)``, of shape (binaries, cells) and unit norm."""

    amplitudes: NDArray[np.float32]
    phases: NDArray[np.floating]
    #: Where each starts and ends, as `Band.spans` gives it.
    spans: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.phases)

    def __getitem__(self, rows: NDArray | slice) -> "Shapes":
        return Shapes(self.amplitudes[rows], self.phases[rows], self.spans[rows])

    @staticmethod
    def join(sets: "Sequence[Shapes]") -> "Shapes":
        columns = zip(*((each.amplitudes, each.phases, each.spans) for each in sets), strict=True)
        return Shapes(*map(np.concatenate, columns))

    def weights(self, others: "Shapes") -> NDArray[np.float32]:
        """What each cell could add to the overlap of each waveform with its own of ``others``."""
        weights = self.amplitudes * others.amplitudes
        # Two that are cut within one cell share only the smaller of their parts of it.
        for side in (0, 1):
            ours, theirs = self.spans[:, side], others.spans[:, side]
            rows = np.flatnonzero((ours != theirs) & (np.floor(ours) == np.floor(theirs)))
            parts = np.abs(np.stack([ours[rows], theirs[rows]]) % 1 - (1 - side))
            weights[rows, ours[rows].astype(int)] *= np.sqrt(parts.min(0) / parts.max(0))
        return weights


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
        rows = {str(name): np.flatnonzero(names == name) for name in np.unique(names)}
        shapes = Shapes.join([self._describe(name, take(points, rows[name])) for name in rows])
        return shapes[np.argsort(np.concatenate(list(rows.values())))]

    def as_templates(self, points: Points) -> Points:
        """``points`` with each one's approximant, start frequency and duration."""
        if not count(points):
            empty = np.empty(0)
            return points | {"approximant": empty.astype(str)} | dict.fromkeys(_TIMING, empty)
        rows = points | {"approximant": self.names(points)}
        starts = np.full(count(points), self.band.f_lower, dtype=np.float64)
        rows = {"f_lower": starts} | rows
        durations = self._durations(rows)
        if self.longest and "f_lower" not in points:
            late = np.flatnonzero(durations > self.longest)
            own = take(rows, late)
            starts[late], durations[late] = _shorten(
                lambda some, at: self._durations(take(own, some) | {"f_lower": at}),
                starts[late],
                durations[late],
                self.longest,
            )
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
        frequencies, delays = self.band.frequencies, None
        envelopes: NDArray[np.float32] | np.float32
        # SPAtmplt takes every order, whatever it is told.
        order = self.order if name in ("TaylorF2", ECCENTRIC) else -1
        terms = phasing.series(points, order, tidal=name != generators.SPA)
        if name in phasing.POST_NEWTONIAN:
            envelopes, phases = np.float32(1), terms @ phasing.basis(frequencies)
        else:
            envelopes, phases = _sample(name, points, terms, frequencies)
            if self.longest:
                delays = -np.diff(phases) / (2 * np.pi * np.diff(frequencies))
        starts = self._starts(points, delays)
        if name == ECCENTRIC and "eccentricity" in points:
            phases += phasing.eccentric_phase(points, starts, frequencies)
        spans = self.band.spans(starts, self.ends(name, points))
        amplitudes = np.sqrt(self.band.power(spans)) * envelopes
        norms = np.sqrt(np.einsum("pc,pc->p", amplitudes, amplitudes))
        amplitudes /= np.where(norms > 0, norms, np.float32(1))[:, None]
        return Shapes(amplitudes, phases, spans)

    def _starts(self, points: Points, delays: NDArray[np.float64] | None) -> NDArray[np.float64]:
        """Nearly the starts of `as_templates`, at far less cost. For TaylorF2Ecc, the very same.

        ``delays`` holds a merger model's seconds to its end, from each edge between two cells.
        """
        if "f_lower" in points:
            return points["f_lower"].astype(np.float64)
        starts = np.full(count(points), self.band.f_lower, dtype=np.float64)
        if not self.longest:
            return starts
        if delays is None:
            terms = self._spinless(points)
            durations = phasing.time_left(terms, starts)
            late = np.flatnonzero(durations > self.longest)
            starts[late] = _shorten(
                lambda some, at: phasing.time_left(terms[late[some]], at),
                starts[late],
                durations[late],
                self.longest,
            )[0]
            return starts
        excess = np.maximum(delays * phasing.MERGER_PADDING / self.longest, 0)
        edge = np.argmax(excess <= 1, axis=1)
        edges = np.sqrt(self.band.frequencies[1:] * self.band.frequencies[:-1])
        # From the last edge that is too early, or else from the first.
        edge = np.maximum(edge - 1, 0)
        return np.maximum(starts, edges[edge] * excess[np.arange(len(edge)), edge] ** (3 / 8))

    def _spinless(self, points: Points) -> NDArray[np.float64]:
        """The series behind PyCBC's estimate of an inspiral's duration."""
        still = dict.fromkeys(("spin1z", "spin2z"), np.zeros(count(points)))
        return phasing.series(points | still, self.order, tidal=False)

    def _durations(self, rows: Points) -> NDArray[np.float64]:
        """PyCBC's estimate where it has one, and otherwise that of a similar model."""
        names = ("mass1", "mass2", "spin1z", "spin2z", "f_lower")
        values = np.column_stack([rows[name] for name in names]).tolist()
        durations, eccentric = np.empty(count(rows)), rows["approximant"] == ECCENTRIC
        if eccentric.any():
            own = take(rows, eccentric)
            durations[eccentric] = phasing.time_left(self._spinless(own), own["f_lower"])
        for row, model in enumerate(rows["approximant"].tolist()):
            if model != ECCENTRIC:
                given = dict(zip(names, values[row], strict=True), phase_order=self.order)
                durations[row] = generators.template_duration(model, given)
                if np.isnan(durations[row]):
                    durations[row] = generators.template_duration(TYPICAL_MERGER, given)
        return durations


def _shorten(
    duration: Callable[[NDArray[np.int64], NDArray[np.float64]], NDArray[np.float64]],
    starts: NDArray[np.float64],
    durations: NDArray[np.float64],
    longest: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The starts that make ``durations`` just under ``longest``, and those durations.

    It is the secant method on their logarithms. ``duration`` takes some rows and their starts.
    """
    rows, slopes, steps = np.arange(len(starts)), np.full(len(starts), 8 / 3), 0
    aim, shortest = longest * (1 - _LENGTH_SLACK / 2), longest * (1 - _LENGTH_SLACK)
    while len(rows):
        before = np.maximum(durations[rows], longest / 4)
        step = np.log(before / aim) / slopes[rows]
        starts[rows] *= np.exp(step)
        durations[rows] = after = duration(rows, starts[rows])
        steps += 1
        going = (after > longest) | ((after < shortest) & (steps < _START_STEPS))
        rows, before, after, step = rows[going], before[going], after[going], step[going]
        slopes[rows] = np.clip(np.log(before / np.maximum(after, longest / 4)) / step, 2, 20)
    return starts, durations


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
