"""Coordinates in which close waveforms are neighbours, and the match of any two.

The coordinates only nominate pairs. Whether a template covers a binary is decided by their match,
so poor coordinates can cost templates, but never leave a hole.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.placement.band import Band
from pycbc_ratiofilter.placement.models import Shapes

#: A k-d tree slows down beyond so many.
_DIMENSIONS = 6
#: A direction in which the pilots spread by less than this adds a mismatch of about 1e-4.
_LEAST_SPREAD = 0.01
#: Cells are weighed by this quantile of the pilots' power. One that most have left, by merging or
#: by starting late, holds phases that mean nothing.
_QUIET_SHARE = 0.45
#: The first guess of a time shift ignores this share of the power, at the highest frequencies.
#: Phases may part widely there at little cost to the match, and would lever a straight fit.
_TAIL_POWER = 0.05
_TIME_STEPS = 8
#: Where the highest frequencies have lost step, a peak is up to so many times flatter.
_FLATTEST = 4
#: Pairs at a time, to stay in the cache.
_CHUNK = 512


@dataclass(frozen=True)
class Located:
    """Binaries in a `Chart`, with the chart's own phase taken from theirs."""

    shapes: Shapes
    #: Of shape (binaries, dimensions). A small mismatch is half the squared distance.
    positions: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: NDArray | slice) -> "Located":
        return Located(self.shapes[rows], self.positions[rows])

    @staticmethod
    def join(sets: "list[Located]") -> "Located":
        positions = np.concatenate([each.positions for each in sets])
        return Located(Shapes.join([each.shapes for each in sets]), positions)


class Chart:
    """The coordinates of one neighbourhood: the directions in which its pilots differ most."""

    def __init__(self, band: Band, pilots: Shapes) -> None:
        # In radians for each sample of a time shift.
        rates = 2 * np.pi * band.frequencies / band.sample_rate
        power = pilots.amplitudes.astype(np.float64) ** 2
        weights = np.quantile(power, _QUIET_SHARE, axis=0) + 1e-9 * power.mean(axis=0) + 1e-30
        weights /= weights.sum()
        #: The mean mismatch that comes of shifting time only by whole samples.
        self.sampling_loss = float(weights @ rates**2 - (weights @ rates) ** 2) / 24
        self._origin = pilots.phases.mean(axis=0)

        roots = np.sqrt(weights)
        free = np.linalg.qr(np.column_stack([roots, roots * rates]))[0]
        projection = roots[:, None] * (np.eye(len(roots)) - free @ free.T)
        features = np.hstack([(pilots.phases - self._origin) @ projection, pilots.amplitudes])
        features -= features.mean(axis=0)
        variances, axes = np.linalg.eigh(features.T @ features / len(features))
        dimensions = np.clip(np.sum(variances > _LEAST_SPREAD**2), 1, _DIMENSIONS)
        axes = axes[:, ::-1][:, :dimensions]
        self._phase_axes = projection @ axes[: len(roots)]
        self._amplitude_axes = axes[len(roots) :].astype(np.float32)

        body = weights * np.clip(np.cumsum(weights[::-1])[::-1] / _TAIL_POWER, 0, 1) ** 4
        centred = rates - body @ rates / body.sum()
        self._slope = (body * centred / (body @ centred**2 + 1e-30)).astype(np.float32)
        self._rates = centred.astype(np.float32)
        self._moments = (centred[:, None] ** np.arange(2)).astype(np.float32)

    def locate(self, shapes: Shapes) -> Located:
        phases = shapes.phases - self._origin
        positions = phases @ self._phase_axes + shapes.amplitudes @ self._amplitude_axes
        return Located(replace(shapes, phases=phases.astype(np.float32)), positions)

    def matches(
        self, ours: Located, rows: NDArray, theirs: Located, others: NDArray, enough: float = 1
    ) -> NDArray[np.float32]:
        """The match of each of ``ours[rows]`` with its own one of ``theirs[others]``.

        As in PyCBC's ``match``, time is shifted by whole samples. A pair is not refined once it
        has reached ``enough``, nor if it cannot: every value is a lower bound.
        """
        found = np.empty(len(rows), np.float32)
        for start in range(0, len(rows), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            first, second = ours.shapes[rows[chunk]], theirs.shapes[others[chunk]]
            weights = first.weights(second)
            found[chunk] = self._climb(weights, first.phases - second.phases, enough)
        return found

    def _climb(self, weights: NDArray, phases: NDArray, enough: float) -> NDArray[np.float32]:
        """Walk up the modulus of the overlap, from sample to sample."""
        best, rows = np.zeros(len(weights), np.float32), np.arange(len(weights))
        shifts = np.rint(phases @ self._slope)
        # No peak is sharper than this, so a step that trusts it never overshoots.
        sharpest = weights @ self._rates**2 + np.float32(1e-20)
        for _ in range(_TIME_STEPS):
            phases = phases - shifts[:, None] * self._rates
            real, imaginary = (
                (weights * part(phases)) @ self._moments for part in (np.cos, np.sin)
            )
            size = np.hypot(real[:, 0], imaginary[:, 0])
            slope = real[:, 0] * imaginary[:, 1] - imaginary[:, 0] * real[:, 1]
            step = slope / sharpest
            hopeful = (size > best[rows]) & (size < enough) & (_FLATTEST * np.abs(step) > 0.5)
            if enough < 1:
                hopeful &= size + _FLATTEST * slope * step / 2 > enough
            best[rows] = np.maximum(best[rows], size)
            if not len(going := np.flatnonzero(hopeful)):
                break
            shifts = np.sign(step) * np.maximum(np.rint(np.abs(step)), 1)
            rows, weights, phases, shifts, sharpest = (
                each[going] for each in (rows, weights, phases, shifts, sharpest)
            )
        return best
