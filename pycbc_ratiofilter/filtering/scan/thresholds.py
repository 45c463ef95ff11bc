"""What sampling the scanned band at a low rate costs each threshold.

The scan's filter gives the part of a member's SNR that lies in its band, at one sample in several.
A tested value is ``overlap`` times that part at the trigger's own sample, plus a *residual* that
in Gaussian noise does not depend on the SNR. Only what lies along the trigger's phase is counted,
which errs on the safe side. ``docs/method.md`` has the equations.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, owens_t

from pycbc_ratiofilter.kernels.records import SCAN_REACH, TURNS, ComplexArray
from pycbc_ratiofilter.planning.budget import deviations

#: Spectra are summed on so many frequencies, between which the responses are nearly straight.
_FREQUENCIES = 65
#: The first threshold is tried above its safe bound in so many steps of each size, in SNR.
_TRIALS, _TRIAL_STEPS = 5, (0.25, 0.05, 0.01)
#: Below this, the probabilities are lost in rounding, and only their safe bound is used.
_RESOLVED_PROBABILITY = 1e-12

Floats = NDArray[np.float64]


class Tested(NamedTuple):
    """Some tested values, for some members: the first two axes of each array."""

    overlaps: Floats
    variances: Floats
    #: The response of each residual, by frequency, before the taper.
    residuals: NDArray[np.complex128]


class ScanModel:
    """The values that the scan tests, as filters of the series that it samples.

    Parameters
    ----------
    cycles : ndarray, shape (nodes,)
        Evenly spaced frequencies across the scanned band, in cycles for each scan sample.
    taper : ndarray, shape (nodes,)
        The scan's filters have the response of the members' own, times this.
    decimation
        Data samples for each scan sample.
    typical : ndarray, shape (nodes,)
        The spectrum for which the interpolation is best.
    samples
        In the scan's series, which must stay periodic when it is turned.

    Attributes
    ----------
    turns, midway, interpolator
        As `kernels.records.Thresholds` takes them.
    error_gain
        The most by which the interpolation raises the variance of a filter's error.
    """

    def __init__(
        self, cycles: Floats, taper: Floats, decimation: int, typical: Floats, samples: int
    ) -> None:
        self.decimation, self._cycles, self._taper = decimation, cycles, taper
        self._grid = grid = np.linspace(cycles[0], cycles[-1], _FREQUENCIES)
        self._hats = np.maximum(1 - np.abs(cycles[:, None] - grid) / (grid[1] - grid[0]), 0)
        self._grid_taper = np.interp(grid, cycles, taper)
        twice = self._on_grid(typical[None] / typical.sum())[1, 0]
        offsets = np.arange(decimation + 1) / decimation
        turns = np.exp(2j * np.pi * np.outer(offsets, grid))
        self.turns, self.midway, midway = _midway(grid, twice, TURNS // math.gcd(samples, TURNS))
        # The first threshold's two values, for each place of a trigger from a scan sample up to
        # half way to the next. The other half mirrors it.
        self.before = turns[: decimation // 2 + 1].conj()
        self.between = self.before * self.before[-1].conj() * midway

        neighbours = np.exp(2j * np.pi * np.outer(np.arange(1 - SCAN_REACH, SCAN_REACH + 1), grid))
        weighted = neighbours.conj() * twice
        covariance, wanted = weighted @ neighbours.T, weighted @ turns[:-1].T
        # With a ridge of 1 no weight can exceed 1, so the kernel's limit is always met.
        for ridge in (1e-3, 3e-2, 1):
            weights = np.linalg.solve(covariance + ridge * np.eye(len(wanted)), wanted)
            if np.abs(weights).max() < 2:
                break
        self.fine = weights.T @ neighbours * turns[:-1].conj()
        self.error_gain = float(np.max(np.abs(self.fine) ** 2))
        self.interpolator: ComplexArray = np.zeros((len(weights) + 1, 2 * decimation - 1), "c8")
        self.interpolator[:-1, : decimation - 1] = weights[:, 1:]
        self.interpolator[1:, decimation - 1 :] = weights
        rows = np.arange(-SCAN_REACH, SCAN_REACH + 1)
        self.interpolator *= np.exp(2j * np.pi * self.turns / TURNS * rows)[:, None]

    def under(self, spectra: Floats) -> "Sampling":
        """For members that have these shares of their SNR squared at each node: one in each row."""
        return Sampling(self, *self._on_grid(spectra))

    def gains(self, residuals: NDArray) -> Floats:
        """Two rows by node: any residual's largest response, and its part against the SNR."""
        flat = residuals.reshape(-1, _FREQUENCIES)
        largest = np.abs(flat).max(axis=0), -flat.real.min(axis=0)
        return np.array([np.interp(self._cycles, self._grid, row) for row in largest]) * self._taper

    def _on_grid(self, spectra: Floats) -> Floats:
        return np.array([spectra * self._taper, spectra * self._taper**2]) @ self._hats


class Sampling:
    """A `ScanModel` under one PSD."""

    def __init__(self, model: ScanModel, once: Floats, twice: Floats) -> None:
        """``once`` and ``twice`` are the members' spectra, times the taper and its square."""
        self._model, self._once, self._twice = model, once, twice
        #: Of the scan's series in noise, for the member with the most.
        self.variance = float(twice.sum(axis=1).max())

    @cached_property
    def pair(self) -> tuple[Tested, Tested]:
        """What meets the first threshold: a scan sample, and the value midway to the next."""
        return self._tested(self._model.before), self._tested(self._model.between)

    @cached_property
    def nearer(self) -> Tested:
        """For each place of a trigger, the one of that pair which is nearer to it."""
        split = self._model.decimation // 4 + 1
        near, far = self.pair
        return Tested._make(
            np.hstack([near[part][:, :split], far[part][:, split:]]) for part in range(len(near))
        )

    @cached_property
    def estimates(self) -> Tested:
        """The interpolated values that meet the second threshold."""
        return self._tested(self._model.fine)

    @cached_property
    def steepest(self) -> float:
        """The most by which a threshold may rise for each unit of a trigger's scanned part."""
        return float(max(tested.overlaps.max() for tested in (*self.pair, self.estimates)))

    @cached_property
    def interpolation(self) -> tuple[float, float]:
        """The largest variance of an estimate's error, and the share of SNR that it loses."""
        errors = self._model.fine - 1
        variances, pulls = self._twice @ np.abs(errors.T) ** 2, self._once @ errors.T.real
        return float(variances.max()), float(np.abs(pulls).max())

    def first_threshold(self, level: float, error: float, allowed: float) -> tuple[float, float]:
        """What one of a trigger's `pair` exceeds, but for the probability ``allowed``.

        The scanned part of the trigger is ``level``, less an error of variance ``error``. The
        probability is averaged over where it falls between scan samples. With the threshold comes
        the least by which it rises for each unit of ``level``.
        """
        near, far = self.pair
        overlaps = np.array([near.overlaps, far.overlaps])
        means, sigmas = (
            level * overlaps,
            np.sqrt(np.array([near.variances, far.variances]) + error * np.maximum(overlaps**2, 1)),
        )
        products = (near.residuals * far.residuals.conj()).real
        covariance = np.einsum("mvf,mf->mv", products, self._twice) + error * overlaps.prod(axis=0)
        correlation = np.clip(covariance / sigmas.prod(axis=0), -0.999, 0.999)
        safe = float((means - deviations(allowed) * sigmas).max(axis=0).min())
        shares = np.full(means.shape[2], 2 / self._model.decimation)
        shares[[0, -1]] /= 2
        # The first trial is safe by construction. Each round then looks between two of the last.
        for step in _TRIAL_STEPS if allowed >= _RESOLVED_PROBABILITY else ():
            trials = safe + step * np.arange(1, _TRIALS)
            scores = (trials[:, None, None] - means[:, None]) / sigmas[:, None]
            missed = _both_below(scores[0], scores[1], correlation) @ shares
            safe += step * np.count_nonzero(missed.max(axis=1) <= allowed)
        return safe, float(overlaps.max(axis=0).min())

    def second_threshold(self, error: float, allowed: float) -> tuple[float, float]:
        """A trigger's estimate exceeds ``slope * level - offset``, as for `first_threshold`."""
        overlaps, variances, _ = self.estimates
        sigma = np.sqrt(np.max(variances + error * overlaps**2))
        return float(overlaps.min()), deviations(allowed) * float(sigma)

    def _tested(self, responses: NDArray[np.complex128]) -> Tested:
        means = self._once @ responses.T / self._once.sum(axis=1, keepdims=True)
        overlaps = np.abs(means)
        residuals = responses * np.exp(-1j * np.angle(means))[..., None] - overlaps[..., None]
        squares = residuals.real**2 + residuals.imag**2
        return Tested(overlaps, np.einsum("mvf,mf->mv", squares, self._twice), residuals)


def _midway(cycles: Floats, spectrum: Floats, step: int) -> tuple[int, tuple[float, float], Floats]:
    """The best turns and real weights for the value between two scan samples, and its response."""
    turns = np.arange(0, TURNS, step)
    # Each distance may be taken a whole cycle further, which changes only the sign.
    distances = cycles - turns[:, None] / TURNS
    distances -= np.rint(distances @ spectrum / spectrum.sum())[:, None]
    pairs = 2 * np.cos(np.pi * distances[:, None] * [[1], [3]])
    normal = (pairs * spectrum) @ pairs.transpose(0, 2, 1) + 1e-6 * spectrum.sum() * np.eye(2)
    inner, outer = np.linalg.solve(normal, (pairs @ spectrum)[..., None])[..., 0].T
    inner = inner.clip(0.5, 0.7)
    outer = outer.clip(-0.44 * inner, 0)
    responses = pairs[:, 0] * inner[:, None] + pairs[:, 1] * outer[:, None]
    best = int(np.argmin(np.square(responses - 1) @ spectrum))
    return int(turns[best]), (float(inner[best]), float(outer[best])), responses[best]


def _both_below(h: NDArray, k: NDArray, correlation: NDArray) -> Floats:
    """The bivariate normal distribution function, by Owen's formula."""
    h, k = np.where(h == 0, 1e-9, h), np.where(k == 0, 1e-9, k)
    spread = np.sqrt(1 - correlation**2)
    return (
        (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
        - owens_t(h, (k / h - correlation) / spread)
        - owens_t(k, (h / k - correlation) / spread)
    )
