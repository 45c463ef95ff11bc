"""Auto chi-squared: the SNR series around a trigger, less what a signal would put there."""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.engine import GroupFilter, SegmentTriggers
from pycbc_ratiofilter.kernels.records import Indices
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.vetoes.autocorrelation import Autocorrelations, reversed_correlations
from pycbc_ratiofilter.vetoes.memory import PerPsd

#: Bounds the memory of the SNR samples in hand.
_BATCH_SAMPLES = 1 << 18


def auto_lags(opt: argparse.Namespace, length: int) -> Indices:
    """The samples that are tested, counted from the trigger, in a segment of ``length``."""
    count = min(opt.autochi_number_points, length // opt.autochi_stride)
    later = opt.autochi_stride * np.arange(1, count + 1)
    sides = {"left": [-later], "right": [later], None: [-later, later]}
    return np.concatenate(sides[opt.autochi_onesided])


class AutoChisq:
    """``pycbc.vetoes.SingleDetAutoChisq`` for the members of one group."""

    def __init__(
        self,
        opt: argparse.Namespace,
        group_filter: GroupFilter,
        autocorrelations: Autocorrelations,
        workspace: Workspace,
    ) -> None:
        self._opt, self._filter, self._members = opt, group_filter, group_filter.members
        self._autocorrelations, self._workspace = autocorrelations, workspace
        self._lags = auto_lags(opt, self._members.length)
        self._shapes = PerPsd(len(self._members), len(self._lags))

    def values(self, triggers: SegmentTriggers, segment: Any) -> NDArray[np.float32]:
        """Each trigger's chi-squared."""
        samples, snr = triggers.samples, triggers.snr
        reverse = self._opt.autochi_reverse_template
        heard, which = np.unique(samples.members, return_inverse=True)
        shapes = self._shapes.rows(heard, segment.psd, self._find_shapes)
        series = triggers.series
        if reverse:
            shapes *= triggers.norm[heard, None]
            # Filtering with a reversed template is filtering reversed data, read backwards.
            series = self._filter.series(segment.numpy().conj(), self._workspace)

        chisq = np.empty(len(snr), dtype=np.float32)
        step = max(_BATCH_SAMPLES // len(self._lags), 1)
        for begin in range(0, len(snr), step):
            batch = slice(begin, begin + step)
            members, times = samples.members[batch], samples.indices[batch, None] + self._lags
            values = series.at(
                members.repeat(len(self._lags)), (-times if reverse else times).ravel()
            ).reshape(times.shape)
            around = (values.conj() if reverse else values) * triggers.norm[members, None]
            chisq[batch] = self._statistic(snr[batch, None], around, shapes[which[batch]])
        return chisq

    def _find_shapes(self, chosen: Indices, psd: Any) -> NDArray:
        """The series around a signal of unit SNR. A reversed one lacks the member's norm."""
        if not self._opt.autochi_reverse_template:
            return self._autocorrelations.of(self._members, chosen, psd)
        sums = reversed_correlations(self._filter, chosen, self._lags, psd, self._workspace)
        return sums / np.sqrt(self._members.variances(psd)[chosen, None])

    def _statistic(self, snr: NDArray, around: NDArray, shapes: NDArray) -> NDArray:
        residuals = (around - shapes * snr) * (snr.conj() / np.abs(snr))
        terms = residuals.real**2
        if self._opt.autochi_two_phase:
            terms += residuals.imag**2
        terms /= 1 - np.abs(shapes) ** 2
        return terms.max(axis=1) if self._opt.autochi_max_valued else terms.sum(axis=1)
