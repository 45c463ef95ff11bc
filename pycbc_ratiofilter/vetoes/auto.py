"""Auto chi-squared: the SNR series around a trigger, less what a signal would put there."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering import GroupFilter, SegmentTriggers
from pycbc_ratiofilter.kernels.records import Indices
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Noise, Segment
from pycbc_ratiofilter.vetoes.autocorrelation import Autocorrelations, reversed_correlations
from pycbc_ratiofilter.vetoes.memory import PerNoise
from pycbc_ratiofilter.vetoes.settings import AutoChisqSettings

#: Bounds the memory of the SNR samples in hand.
_BATCH_SAMPLES = 1 << 18


class AutoChisq:
    """``pycbc.vetoes.SingleDetAutoChisq`` for the members of one group."""

    def __init__(
        self,
        settings: AutoChisqSettings,
        engine: GroupFilter,
        autocorrelations: Autocorrelations,
        workspace: Workspace,
    ) -> None:
        self._settings, self._engine, self._members = settings, engine, engine.members
        self._autocorrelations, self._workspace = autocorrelations, workspace
        self._lags = settings.lags(self._members.length)
        self._shapes = PerNoise(len(self._members), len(self._lags))

    def values(self, triggers: SegmentTriggers, segment: Segment) -> NDArray[np.float32]:
        """Each trigger's chi-squared."""
        samples, snr = triggers.samples, triggers.snr
        reverse = self._settings.reverse_template
        triggered, which = np.unique(samples.members, return_inverse=True)
        shapes = self._shapes.rows(triggered, segment.noise, self._find_shapes)
        series = triggers.series
        if reverse:
            shapes *= triggers.norms.norm[triggered, None]
            # Filtering with a reversed template is filtering reversed data, read backwards.
            series = self._engine.series(segment.data.conj(), self._workspace)

        chisq = np.empty(len(snr), dtype=np.float32)
        step = max(_BATCH_SAMPLES // len(self._lags), 1)
        for begin in range(0, len(snr), step):
            batch = slice(begin, begin + step)
            members, times = samples.members[batch], samples.indices[batch, None] + self._lags
            values = series.at(
                members.repeat(len(self._lags)), (-times if reverse else times).ravel()
            ).reshape(times.shape)
            around = (values.conj() if reverse else values) * triggers.norms.norm[members, None]
            chisq[batch] = self._statistic(snr[batch, None], around, shapes[which[batch]])
        return chisq

    def _find_shapes(self, chosen: Indices, noise: Noise) -> NDArray:
        """The series around a signal of unit SNR. A reversed one lacks the member's norm."""
        if not self._settings.reverse_template:
            return self._autocorrelations.of(self._members, chosen, noise)
        sums = reversed_correlations(self._engine, chosen, self._lags, noise, self._workspace)
        return sums / np.sqrt(self._engine.norms(noise).band_sigmasq[chosen, None])

    def _statistic(self, snr: NDArray, around: NDArray, shapes: NDArray) -> NDArray:
        residuals = (around - shapes * snr) * (snr.conj() / np.abs(snr))
        terms = residuals.real**2
        if self._settings.two_phase:
            terms += residuals.imag**2
        terms /= 1 - np.abs(shapes) ** 2
        return terms.max(axis=1) if self._settings.max_valued else terms.sum(axis=1)
