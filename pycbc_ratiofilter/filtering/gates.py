"""The two gates of the scan, from the chance of missing a trigger that lies at the threshold.

Given a member's SNR at one data sample, its scan samples nearby are jointly Gaussian. A trigger
is found if a scan sample on either side passes the first gate, and its value interpolated from
the scan samples passes the second. The gates share the miss probability, which is averaged over
where the trigger falls between scan samples. Only the part of each sample along its expected
phase is counted, which errs on the safe side.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, owens_t

from pycbc_ratiofilter.kernels.records import SCAN_REACH, Values

#: Of the miss probability. The first gate gains more from a larger share.
_FIRST_SHARE = 0.7
_TRIAL_GATES = np.linspace(0, 1, 32)[:, None, None]
#: Below this, the probabilities are lost in rounding, and only their safe bound is used.
_RESOLVED_PROBABILITY = 1e-12


def _both_below(h: NDArray, k: NDArray, correlation: NDArray) -> NDArray[np.float64]:
    """The bivariate normal distribution function, by Owen's formula."""
    h, k = np.where(h == 0, 1e-9, h), np.where(k == 0, 1e-9, k)
    spread = np.sqrt(1 - correlation**2)
    return (
        (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
        - owens_t(h, (k / h - correlation) / spread)
        - owens_t(k, (h / k - correlation) / spread)
    )


class ScanModel:
    """The scan's samples around a trigger, for spectra given at ``cycles`` per scan sample."""

    def __init__(self, cycles: NDArray[np.float64], decimation: int, typical: NDArray) -> None:
        """``typical`` is the spectrum for which the interpolation is best."""
        offsets = np.arange(decimation + 1) / decimation
        self._at_offsets = np.exp(2j * np.pi * np.outer(cycles, offsets))
        at_neighbours = np.exp(
            2j * np.pi * np.outer(cycles, np.arange(1 - SCAN_REACH, SCAN_REACH + 1))
        )
        weighted = at_neighbours.conj().T * (typical / typical.sum())
        covariance = weighted @ at_neighbours + 1e-3 * np.eye(2 * SCAN_REACH)
        #: From the neighbouring scan samples, to each data sample up to the next scan sample.
        self._weights = np.linalg.solve(covariance, weighted @ self._at_offsets[:, :-1])
        self._responses = at_neighbours @ self._weights * self._at_offsets[:, :-1].conj()

    @property
    def interpolator(self) -> Values:
        """The weights laid out for the data samples on both sides of a scan sample."""
        before = np.pad(self._weights[:, 1:], ((0, 1), (0, 0)))
        after = np.pad(self._weights, ((1, 0), (0, 0)))
        return np.hstack([before, after]).astype(np.complex64, order="C")

    def gates(
        self, spectra: NDArray, error: float, threshold: float, miss_probability: float
    ) -> tuple[float, float]:
        """The first and second gate, in SNR, that are safe for every row of ``spectra``.

        Each row is a member's share of its SNR squared at the scanned frequencies. ``error`` is
        the largest share by which a scan filter departs from the template.
        """
        error = max(error, 1e-5)
        signal = threshold * (1 - error)
        return (
            self._first_gate(spectra, error, signal, _FIRST_SHARE * miss_probability),
            self._second_gate(spectra, error, signal, (1 - _FIRST_SHARE) * miss_probability),
        )

    def _first_gate(self, spectra: NDArray, error: float, signal: float, allowed: float) -> float:
        overlaps = spectra @ self._at_offsets
        kept, adjacent = overlaps[:, :1].real, overlaps[:, -1:]
        means = signal * np.abs(overlaps)
        sigmas = np.sqrt(np.maximum(kept - np.abs(overlaps) ** 2, 0) + error)
        # A trigger `p` data samples past a scan sample is `decimation - p` before the next.
        near, far = slice(1, -1), slice(-2, 0, -1)
        product = overlaps[:, near] * overlaps[:, far]
        covariance = ((adjacent - product) * np.exp(-1j * np.angle(product))).real
        correlation = np.clip(covariance / (sigmas[:, near] * sigmas[:, far]), -0.999, 0.999)
        alone = means + ndtri(allowed) * sigmas
        safe = min(alone[:, 0].min(), np.maximum(alone[:, near], alone[:, far]).min())
        if allowed < _RESOLVED_PROBABILITY:
            return float(safe)
        trials = safe + 1.25 * _TRIAL_GATES
        scores = (trials - means) / sigmas
        between = _both_below(scores[:, :, near], scores[:, :, far], correlation)
        missed = (ndtr(scores[:, :, 0]) + between.sum(axis=2)) / (overlaps.shape[1] - 1)
        return _highest_allowed(trials, missed, allowed)

    def _second_gate(self, spectra: NDArray, error: float, signal: float, allowed: float) -> float:
        overlaps = np.abs(spectra @ self._responses)
        gains = np.abs(self._responses) ** 2
        variances = np.maximum(spectra @ gains - overlaps**2, 0) + error * gains.max(axis=0)
        means, sigmas = signal * overlaps, np.sqrt(variances)
        trials = np.min(means + ndtri(allowed) * sigmas) + 0.25 * _TRIAL_GATES
        return _highest_allowed(trials, ndtr((trials - means) / sigmas).mean(axis=2), allowed)


def _highest_allowed(trials: NDArray, missed: NDArray, allowed: float) -> float:
    """The first trial is safe by construction."""
    passing = int(np.count_nonzero(missed.max(axis=1) <= allowed))
    return float(trials[max(passing - 1, 0), 0, 0])
