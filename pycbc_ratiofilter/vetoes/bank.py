"""Bank chi-squared: each veto template's SNR, less what the trigger's template puts there."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.vetoes import SingleDetBankVeto

from pycbc_ratiofilter.filtering.engine import GroupFilter, SegmentTriggers
from pycbc_ratiofilter.kernels.records import Indices, Values
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.stock.bank_veto import LARGEST_OVERLAP, veto_snrs
from pycbc_ratiofilter.vetoes.memory import PerPsd, inverse_psd


class BankChisq:
    """``pycbc.vetoes.SingleDetBankVeto`` for the members of one group."""

    def __init__(
        self, group_filter: GroupFilter, veto: SingleDetBankVeto, workspace: Workspace
    ) -> None:
        self._filter, self._veto, self._workspace = group_filter, veto, workspace
        self._overlaps = PerPsd(len(group_filter.members), len(veto.filters))

    def values(self, triggers: SegmentTriggers, segment: Any) -> tuple[NDArray[np.float32], int]:
        """Each trigger's chi-squared, and the degrees of freedom of all."""
        members = triggers.samples.members
        overlaps = self._overlaps.rows(members, segment.psd, self._find_overlaps)
        overlaps = overlaps * triggers.norm[members, None]
        expected = overlaps.conj() * triggers.snr[:, None]
        residuals = veto_snrs(self._veto, segment, triggers.samples.indices) - expected
        terms = np.divide(
            np.abs(residuals) ** 2,
            1 - np.abs(overlaps) ** 2,
            out=np.full(overlaps.shape, 2.0),
            where=np.abs(overlaps) <= LARGEST_OVERLAP,
        )
        return terms.sum(axis=1).astype(np.float32), self._veto.dof

    def _find_overlaps(self, chosen: Indices, psd: Any) -> Values:
        """The members' unnormalised SNR at time zero, with each veto template as the data."""
        inverse, zero_lag = inverse_psd(psd), np.zeros_like(chosen)
        overlaps = np.empty((len(chosen), len(self._veto.filters)), dtype=np.complex64)
        for column, template in zip(overlaps.T, self._veto.filters, strict=True):
            series = self._filter.series(template.numpy() * inverse, self._workspace)
            column[:] = series.at(chosen, zero_lag) / np.sqrt(template.sigmasq(psd))
        return overlaps
