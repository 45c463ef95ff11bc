"""The scan's first two thresholds, from the chance of missing a trigger at the SNR threshold.

Given a member's SNR at one data sample, its scan samples nearby are jointly Gaussian. A trigger
goes on if a scan sample on either side passes the first threshold, and its value interpolated from
the scan samples passes the second. Each has a share of the miss probability, averaged over
where the trigger falls between scan samples. Only the part of each sample along its expected
phase is counted, which errs on the safe side. ``docs/method.md`` has the equations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, owens_t

from pycbc_ratiofilter.kernels.records import SCAN_REACH, ComplexArray, Levels

#: Each threshold's share of the miss probability. The first gains most from a larger one.
FIRST_SHARE, SECOND_SHARE, THIRD_SHARE = 0.7, 0.25, 0.05
#: The first threshold is tried above its safe bound in so many steps of each size, in SNR.
_TRIALS, _TRIAL_STEPS = 8, (0.16, 0.02)
#: Below this, the probabilities are lost in rounding, and only their safe bound is used.
_RESOLVED_PROBABILITY = 1e-12
#: Keeps a variance above zero where a trigger falls on a scan sample of the whole band.
_LEAST_ERROR = 1e-5


class Unseen(NamedTuple):
    """The part of a thresholded value that does not follow the member's SNR, as a filter of it.

    The value is ``overlap * snr + residual``. Both arrays are at the frequencies in hand.
    """

    #: The largest magnitude of the residual's response, and of its part that opposes the SNR.
    gain: NDArray[np.float64]
    pull: NDArray[np.float64]
    #: The largest overlap. Outside the scanned band, the response is minus this.
    overlap: float
    #: In Gaussian noise, the members' least and most, and how many times that is allowed for.
    rms: float
    largest_rms: float
    deviations: float


def _both_below(h: NDArray, k: NDArray, correlation: NDArray) -> NDArray[np.float64]:
    """The bivariate normal distribution function, by Owen's formula."""
    h, k = np.where(h == 0, 1e-9, h), np.where(k == 0, 1e-9, k)
    spread = np.sqrt(1 - correlation**2)
    return (
        (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
        - owens_t(h, (k / h - correlation) / spread)
        - owens_t(k, (h / k - correlation) / spread)
    )


def _proportions(second_thresholds: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.maximum(second_thresholds / max(second_thresholds.min(), 1), 1)


def _unseen(spectra: NDArray, responses: NDArray, error: float, allowed: float) -> Unseen:
    """``responses`` has a column for each place that a trigger may have between scan samples."""
    overlaps, powers = spectra @ responses, responses.real**2 + responses.imag**2
    sizes = np.abs(overlaps)
    # By member, place and frequency: the part of each response along the SNR's expected phase.
    turns = np.exp(-1j * np.angle(overlaps))[..., None]
    along = turns.real * responses.real.T.copy() - turns.imag * responses.imag.T.copy()
    pulls = sizes[..., None] - along
    squares = powers.T + sizes[..., None] * (pulls - along)
    variances = np.maximum(spectra @ powers - sizes**2, 0)
    return Unseen(
        gain=np.sqrt(squares.max(axis=(0, 1), initial=0)),
        pull=pulls.max(axis=(0, 1)),
        overlap=float(sizes.max()),
        rms=float(np.sqrt(variances.max(axis=1).min() + max(error, _LEAST_ERROR))),
        largest_rms=float(np.sqrt(variances.max() + max(error, _LEAST_ERROR))),
        deviations=-float(ndtri(allowed)),
    )


class ScanModel:
    """The scan's samples around a trigger, for spectra given at ``cycles`` per scan sample."""

    def __init__(
        self, cycles: NDArray[np.float64], decimation: int, typical: NDArray, taper: NDArray
    ) -> None:
        """``typical`` is the spectrum for which the interpolation is best.

        The scan's filters have the response of the members' own, times ``taper``.
        """
        offsets, neighbours = np.arange(decimation + 1) / decimation, np.arange(SCAN_REACH * 2)
        turns = np.exp(2j * np.pi * np.outer(cycles, offsets))
        self._taper, self._at_offsets = taper, taper[:, None] * turns
        at_neighbours = np.exp(2j * np.pi * np.outer(cycles, neighbours + 1 - SCAN_REACH))
        weighted = at_neighbours.conj().T * (typical * taper**2 / typical.sum())
        covariance, wanted = weighted @ at_neighbours, weighted @ turns[:, :-1]
        # With a ridge of 1 no weight can exceed 1, so the kernel's limit is always met.
        for ridge in (1e-3, 3e-2, 1):
            #: From the neighbouring scan samples, to each data sample up to the next scan sample.
            self._weights = np.linalg.solve(covariance + ridge * np.eye(len(wanted)), wanted)
            if np.abs(self._weights).max() < 2:
                break
        interpolation = at_neighbours @ self._weights * turns[:, :-1].conj()
        self._error_gains = np.max(np.abs(interpolation) ** 2, axis=0)
        #: Of taper and interpolation, at each frequency and to each of those data samples.
        self.responses = interpolation * taper[:, None]

    def thresholds(
        self, spectra: NDArray, error: float, threshold: float, miss_probability: float
    ) -> tuple[float, NDArray[np.float64]]:
        """The first threshold, and the second for each data sample from a scan sample on, in SNR.

        They are safe for every row of ``spectra``: a member's share of its SNR squared at the
        scanned frequencies. ``error`` is the largest share by which a scan filter is off.
        """
        error = max(error, _LEAST_ERROR)
        signal = threshold * (1 - error)
        return (
            self._first_threshold(spectra, error, signal, FIRST_SHARE * miss_probability),
            self._second_thresholds(spectra, error, signal, SECOND_SHARE * miss_probability),
        )

    def by_cell(
        self, spectra: NDArray, error: float, snr: NDArray[np.float64], miss_probability: float
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """`thresholds` for an SNR threshold that varies from cell to cell.

        Returns
        -------
        ndarray, shape (2, cells)
            The first threshold, and the lowest second one.
        ndarray, shape (decimation,)
            The second thresholds whose proportions hold in every cell.
        """
        lowest, highest = float(snr.min()), float(snr.max())
        first, seconds = self.thresholds(spectra, error, lowest, miss_probability)
        start = np.array([[first], [seconds.min()]])
        if highest == lowest:
            return start.repeat(len(snr), axis=1), seconds
        top_first, top_seconds = self.thresholds(spectra, error, highest, miss_probability)
        end = np.array([[top_first], [np.min(top_seconds / _proportions(seconds))]])
        # Each threshold is the least of several lines in the SNR, so it lies above its chord.
        return start + (end - start) * ((snr - lowest) / (highest - lowest)), seconds

    def unseen(
        self, spectra: NDArray, error: float, miss_probability: float
    ) -> tuple[Unseen, Unseen]:
        """The residual of each threshold, for the same arguments as `thresholds`."""
        # The scan sample that must pass is the nearer one: at most half a scan sample away.
        nearer = self._at_offsets[:, : (self._at_offsets.shape[1] - 1) // 2 + 1]
        return (
            _unseen(spectra, nearer, error, FIRST_SHARE * miss_probability),
            _unseen(spectra, self.responses, error, SECOND_SHARE * miss_probability),
        )

    def interpolated_error(self, error: NDArray) -> NDArray[np.float64]:
        """The largest share that ``error``, as for `thresholds`, can have after interpolation."""
        return np.maximum(error, _LEAST_ERROR) * float(self._error_gains.max())

    def interpolator(self, second_thresholds: NDArray[np.float64]) -> tuple[ComplexArray, Levels]:
        """Weights for the data samples around a scan sample, scaled to the lowest threshold.

        With them come the factors that undo that scaling, from a scan sample on.
        """
        proportions = _proportions(second_thresholds)
        weights = self._weights / proportions
        laid_out = np.zeros((len(weights) + 1, 2 * len(second_thresholds) - 1), dtype=np.complex64)
        laid_out[:-1, : len(second_thresholds) - 1] = weights[:, 1:]
        laid_out[1:, len(second_thresholds) - 1 :] = weights
        return laid_out, proportions.astype(np.float32)

    def _first_threshold(
        self, spectra: NDArray, error: float, signal: float, allowed: float
    ) -> float:
        overlaps = spectra @ self._at_offsets
        # The variance of a scan sample, and its covariance with the next.
        kept, adjacent = ((spectra * self._taper) @ self._at_offsets[:, [0, -1]]).T[..., None]
        kept = kept.real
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
        # The first trial is safe by construction. Each round then looks between two of the last.
        for step in _TRIAL_STEPS:
            trials = safe + step * np.arange(1, _TRIALS)
            scores = (trials[:, None, None] - means) / sigmas
            between = _both_below(scores[:, :, near], scores[:, :, far], correlation)
            missed = (ndtr(scores[:, :, 0]) + between.sum(axis=2)) / (overlaps.shape[1] - 1)
            safe += step * np.count_nonzero(missed.max(axis=1) <= allowed)
        return float(safe)

    def _second_thresholds(
        self, spectra: NDArray, error: float, signal: float, allowed: float
    ) -> NDArray:
        overlaps = np.abs(spectra @ self.responses)
        gains = np.abs(self.responses) ** 2
        variances = np.maximum(spectra @ gains - overlaps**2, 0) + error * self._error_gains
        return np.min(signal * overlaps + ndtri(allowed) * np.sqrt(variances), axis=0)
