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
        covariance, wanted = weighted @ at_neighbours, weighted @ self._at_offsets[:, :-1]
        # With a ridge of 1 no weight can exceed 1, so the kernel's limit is always met.
        for ridge in (1e-3, 3e-2, 1):
            #: From the neighbouring scan samples, to each data sample up to the next scan sample.
            self._weights = np.linalg.solve(covariance + ridge * np.eye(len(wanted)), wanted)
            if np.abs(self._weights).max() < 2:
                break
        self._responses = at_neighbours @ self._weights * self._at_offsets[:, :-1].conj()

    def gates(
        self, spectra: NDArray, error: float, threshold: float, miss_probability: float
    ) -> tuple[float, NDArray[np.float64]]:
        """The first gate, and the second for each data sample from a scan sample on, in SNR.

        They are safe for every row of ``spectra``: a member's share of its SNR squared at the
        scanned frequencies. ``error`` is the largest share by which a scan filter is off.
        """
        error = max(error, 1e-5)
        signal, first_share = threshold * (1 - error), _FIRST_SHARE * miss_probability
        return (
            self._first_gate(spectra, error, signal, first_share),
            self._second_gates(spectra, error, signal, miss_probability - first_share),
        )

    def interpolator(self, second_gates: NDArray[np.float64]) -> Values:
        """Weights for the data samples on both sides of a scan sample, all for the lowest gate."""
        lowest = max(second_gates.min(), 1)
        weights = self._weights * (lowest / np.maximum(second_gates, lowest))
        laid_out = np.zeros((len(weights) + 1, 2 * len(second_gates) - 1), dtype=np.complex64)
        laid_out[:-1, : len(second_gates) - 1] = weights[:, 1:]
        laid_out[1:, len(second_gates) - 1 :] = weights
        return laid_out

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
        # The first trial is safe by construction.
        passing = int(np.count_nonzero(missed.max(axis=1) <= allowed))
        return float(trials[max(passing - 1, 0), 0, 0])

    def _second_gates(
        self, spectra: NDArray, error: float, signal: float, allowed: float
    ) -> NDArray:
        overlaps = np.abs(spectra @ self._responses)
        gains = np.abs(self._responses) ** 2
        variances = np.maximum(spectra @ gains - overlaps**2, 0) + error * gains.max(axis=0)
        return np.min(signal * overlaps + ndtri(allowed) * np.sqrt(variances), axis=0)
