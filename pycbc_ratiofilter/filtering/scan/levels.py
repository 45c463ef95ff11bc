"""The scan's three thresholds in each time cell of one segment."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.reference.guard import Disturbance, Guard, Residual
from pycbc_ratiofilter.filtering.scan.plan import ScanPlan
from pycbc_ratiofilter.kernels.records import ROUNDING_VARIANCE
from pycbc_ratiofilter.planning import budget

Floats = NDArray[np.float64]

#: Noise never comes near this, so a higher SNR would save nothing more.
_HIGHEST_SNR = 8.0


class Seen(NamedTuple):
    """What the thresholds need to know of one segment."""

    norms: Norms
    miss_probability: float
    disturbance: Disturbance
    #: Each member's share of SNR squared in its band-edge corrections, and those as a residual.
    edge_shares: Floats
    edge_residual: Residual


class CellLevels(NamedTuple):
    """`kernels.records.Thresholds` and `kernels.records.Bound` say how these are applied."""

    #: In SNR, of shape (3, cells).
    by_cell: Floats
    slopes: Floats
    offsets: Floats
    gentle: float
    #: The most by which a threshold must drop for each unit of the remainder's bound.
    steepest: float
    #: Of the scan's series in noise.
    variance: float


class Leveller:
    """Weighs everything that a scan's thresholds leave out.

    ``errors`` are from `filters.cut_down`, and ``norms`` are those that the plan was made for.
    """

    def __init__(
        self, members: Members, plan: ScanPlan, errors: NDArray[np.float32], norms: Norms
    ) -> None:
        self._members, self._plan, self._cut_errors = members, plan, errors
        band, table = plan.band, members.power.table
        # The interpolation worsens steeply over the top quarter of the scan's rate.
        first, stop = band.within(members)
        self.guard = Guard(
            members, [first, first + 3 * members.length // (4 * band.decimation), stop]
        )
        #: What the first two thresholds allow for as noise, of the remainder.
        self._unbounded = plan.shapes.misfit if plan.shapes else plan.remainder.whole

        # By node, the largest responses over the root of the member's sigmasq.
        units = (norms.band_sigmasq.min() / norms.band_sigmasq[:, None]).astype(np.float32)
        strongest, cut = np.max(table * units, axis=0).clip(1e-37), np.zeros(table.shape[1])
        cut[band.nodes] = np.max(errors * units, axis=0) * plan.model.error_gain
        left, unbounded = (
            misfit.largest(units, len(cut)) for misfit in (plan.remainder.misfit, self._unbounded)
        )
        strongest, *others = self.guard.band_maxima(np.sqrt([strongest, cut, left, unbounded]))
        #: In each of the guard's bands, as filters of a member's series.
        self._filter_gain, self._unbounded_gain = sum(others[:2]) / strongest, others[2] / strongest
        self._interpolation_gains = self._in_bands(plan.model.fine - 1)

    def levels(self, seen: Seen, wanted_snr: Floats) -> CellLevels:
        """For the SNR from which each cell's triggers are wanted."""
        members, plan, norms, probability = self._members, self._plan, *seen[:2]
        # In units of each member's own noise, for the member to which that is least.
        lowest = float(np.min(wanted_snr, initial=np.inf)) if np.isfinite(wanted_snr).any() else 0.0
        snr = np.minimum(
            np.where(np.isfinite(wanted_snr), wanted_snr, lowest), max(lowest, _HIGHEST_SNR)
        )
        snr = snr * np.sqrt(np.min(norms.sigmasq / norms.band_sigmasq))

        weights = plan.band.weights(members, norms.noise)
        cut = self._cut_errors @ (weights / weights.max()).astype(np.float32)
        cut = cut * (plan.model.error_gain * weights.max() / norms.band_sigmasq)
        # Two rows: each member's variance that no threshold sees, and the share of its SNR lost.
        errors = plan.remainder.misfit.shares(norms) + cut + seen.edge_shares
        errors[0] += ROUNDING_VARIANCE * plan.block + budget.LEAST_ERROR
        variance, lost = np.max(errors + self._unbounded.shares(norms), axis=1)

        sampling = plan.model.under(plan.band.spectra(members, plan.extremes, norms))
        allowed = (
            np.array([budget.FIRST_SHARE, budget.SECOND_SHARE, budget.THIRD_SHARE]) * probability
        )
        level = snr * max(1 - lost, 0)
        typical = typical_snr(level[np.isfinite(wanted_snr)])
        first, gentle = sampling.first_threshold(
            typical - plan.pivot / sampling.steepest, variance, allowed[0]
        )
        first += np.minimum(sampling.steepest * (level - typical), gentle * (level - typical))
        slope, offset = sampling.second_threshold(variance, allowed[1])
        errors += np.array(sampling.interpolation)[:, None]
        rms, deviations = np.sqrt(errors[0]), budget.deviations(allowed[2])
        by_cell = np.array([first, slope * level - offset, snr])

        if not seen.disturbance.is_quiet:
            others = self._filter_gain + seen.edge_residual.gain
            for row, (tested, chance) in enumerate(
                [(sampling.nearer, allowed[0]), (sampling.estimates, allowed[1])]
            ):
                gain, pull = self._in_bands(tested.residuals) + others + self._unbounded_gain
                sizes = np.sqrt(tested.variances.max(axis=1) + variance)
                residual = Residual(gain, pull, sizes.min(), sizes.max(), budget.deviations(chance))
                by_cell[row] -= seen.disturbance.margin(residual, snr)
            gain, pull = self._interpolation_gains + others
            residual = Residual(gain, pull, rms.min(), rms.max(), deviations)
            by_cell[2] -= seen.disturbance.margin(residual, snr)
        # Above zero, since cells in which nothing is sought have an infinite SNR.
        slopes, steepest = np.maximum(1 - errors[1], 1e-9), sampling.steepest
        return CellLevels(
            by_cell, slopes, deviations * rms, gentle / steepest, steepest, sampling.variance
        )

    def _in_bands(self, residuals: NDArray) -> Floats:
        """`ScanModel.gains`, in each of the guard's bands."""
        at_nodes = np.zeros((2, len(self._members.power.frequencies)))
        at_nodes[:, self._plan.band.nodes] = self._plan.model.gains(residuals)
        return self.guard.band_maxima(at_nodes)


def typical_snr(levels: Floats) -> float:
    """The one threshold that as much noise would pass as all of ``levels`` together."""
    if not len(levels):
        return 0.0
    lowest = levels.min()
    return float(np.sqrt(lowest**2 - 2 * np.log(np.mean(np.exp((lowest**2 - levels**2) / 2)))))
