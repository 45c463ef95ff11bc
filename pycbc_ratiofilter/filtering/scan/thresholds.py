"""What sampling the scanned band at a low rate costs each threshold.

The scan's filter gives the part of a member's SNR that lies in its band, at one sample in several.
A tested value is ``overlap`` times that part at the trigger's own sample, plus a *residual* that
in Gaussian noise does not depend on the SNR. Only what lies along the trigger's phase is counted,
which errs on the safe side. ``docs/method.md`` has the equations.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, owens_t

from pycbc_ratiofilter.kernels.records import COARSE, SCAN_REACH, ComplexArray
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

    Attributes
    ----------
    interpolator, boost
        As `kernels.records.Thresholds` takes them.
    error_gain
        The most by which the interpolation raises the variance of a filter's error.
    """

    def __init__(self, cycles: Floats, taper: Floats, decimation: int, typical: Floats) -> None:
        self.decimation, self._cycles, self._taper = decimation, cycles, taper
        self._grid = grid = np.linspace(cycles[0], cycles[-1], _FREQUENCIES)
        self._hats = np.maximum(1 - np.abs(cycles[:, None] - grid) / (grid[1] - grid[0]), 0)
        self._grid_taper = np.interp(grid, cycles, taper)
        once, twice = self._on_grid(typical[None] / typical.sum())[:, 0]
        offsets = np.arange(decimation + 1) / decimation
        turns = np.exp(2j * np.pi * np.outer(offsets, grid))
        # A trigger's two neighbours, for each place up to half way. The other half mirrors it.
        half = decimation // 2 + 1
        self.nearer, self.further = turns[:half].conj(), turns[::-1][:half]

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
        self.coarse, self.boost = self._blends(once / once.sum())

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

    def _blends(self, spectrum: Floats) -> tuple[NDArray[np.complex128], float]:
        """For each data sample, a mean of the coarse estimates around it, and their boost.

        The louder of the two is at least that mean.
        """
        step = self.decimation // COARSE
        if step <= 1:
            return self.fine[:0], 1.0
        before, past = np.divmod(np.arange(self.decimation), step)
        distances = self._grid - spectrum @ self._grid
        blends = np.zeros_like(self.fine)
        for side, share in ((0, 1 - past / step), (1, past / step)):
            turns = np.outer((side * step - past) / self.decimation, distances)
            estimates = self.fine[(before + side) * step % self.decimation]
            blends += share[:, None] * estimates * np.exp(2j * np.pi * turns)
        boosts = np.clip(np.abs(self.fine @ spectrum) / np.abs(blends @ spectrum), None, 1.2)
        return (blends * boosts[:, None])[past > 0], float(max(boosts.max(), 1))


class Sampling:
    """A `ScanModel` under one PSD."""

    def __init__(self, model: ScanModel, once: Floats, twice: Floats) -> None:
        """``once`` and ``twice`` are the members' spectra, times the taper and its square."""
        self._model, self._once, self._twice = model, once, twice
        #: Of the scan's series in noise, for the member with the most.
        self.variance = float(twice.sum(axis=1).max())

    @cached_property
    def nearer(self) -> Tested:
        """The scan sample that is nearer to the trigger."""
        return self._tested(self._model.nearer)

    @cached_property
    def estimates(self) -> Tested:
        """The interpolated values that meet the second threshold, both coarse and fine."""
        return self._tested(np.vstack([self._model.fine, self._model.coarse]))

    @cached_property
    def interpolation(self) -> tuple[float, float]:
        """The largest variance of a fine estimate's error, and the share of SNR that it loses."""
        errors = self._model.fine - 1
        variances, pulls = self._twice @ np.abs(errors.T) ** 2, self._once @ errors.T.real
        return float(variances.max()), float(np.abs(pulls).max())

    def first_threshold(self, level: float, error: float, allowed: float) -> tuple[float, float]:
        """What one of a trigger's two scan samples exceeds, but for the probability ``allowed``.

        The scanned part of the trigger is ``level``, less an error of variance ``error``. The
        probability is averaged over where it falls between scan samples. With the threshold comes
        the least by which it rises for each unit of ``level``. The most is one.
        """
        near, far = self.nearer, self._tested(self._model.further)
        overlaps = np.array([near.overlaps, far.overlaps])
        means, sigmas = level * overlaps, np.sqrt(np.array([near.variances, far.variances]) + error)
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
        """A trigger's estimates exceed ``slope * level - offset``, as for `first_threshold`.

        The coarse and the fine one each fall short with half of the probability.
        """
        overlaps, variances, _ = self.estimates
        sigma = np.sqrt(np.max(variances + error * overlaps**2))
        return float(overlaps.min()), deviations(allowed / 2) * float(sigma)

    def _tested(self, responses: NDArray[np.complex128]) -> Tested:
        means = self._once @ responses.T / self._once.sum(axis=1, keepdims=True)
        overlaps = np.abs(means)
        residuals = responses * np.exp(-1j * np.angle(means))[..., None] - overlaps[..., None]
        squares = residuals.real**2 + residuals.imag**2
        return Tested(overlaps, np.einsum("mvf,mf->mv", squares, self._twice), residuals)


def _both_below(h: NDArray, k: NDArray, correlation: NDArray) -> Floats:
    """The bivariate normal distribution function, by Owen's formula."""
    h, k = np.where(h == 0, 1e-9, h), np.where(k == 0, 1e-9, k)
    spread = np.sqrt(1 - correlation**2)
    return (
        (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
        - owens_t(h, (k / h - correlation) / spread)
        - owens_t(k, (h / k - correlation) / spread)
    )
