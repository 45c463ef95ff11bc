"""Bank chi-squared: each veto template's SNR, less what the trigger's template puts there."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.vetoes import SingleDetBankVeto

from pycbc_ratiofilter.filtering.engine import GroupFilter, MemberSeries, SegmentTriggers
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Indices, Samples, Values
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
        members, indices, _ = triggers.samples
        heard, which = np.unique(members, return_inverse=True)
        overlaps = self._overlaps.rows(heard, segment.psd, self._find_overlaps)
        overlaps *= triggers.norm[heard, None]
        snr, chisq = triggers.snr, np.zeros(len(members), dtype=np.float32)
        for column, found in zip(overlaps.T, veto_snrs(self._veto, segment, indices), strict=True):
            overlap = column[which]
            chisq += np.divide(
                np.abs(found - overlap.conj() * snr) ** 2,
                1 - np.abs(overlap) ** 2,
                out=np.full(len(chisq), 2.0),
                where=np.abs(overlap) <= LARGEST_OVERLAP,
            )
        return chisq, self._veto.dof

    def _find_overlaps(self, chosen: Indices, psd: Any) -> Values:
        """The members' unnormalised SNR at time zero, with each veto template as the data."""
        inverse = inverse_psd(psd)
        data = self._workspace.take("veto template", len(inverse))
        overlaps = np.empty((len(chosen), len(self._veto.filters)), dtype=np.complex64)
        for column, template in zip(overlaps.T, self._veto.filters, strict=True):
            np.multiply(template.numpy(), inverse, out=data)
            series = self._filter.series(data, self._workspace)
            column[:] = _at_time_zero(series, chosen) / np.sqrt(template.sigmasq(psd))
        return overlaps


def _at_time_zero(series: MemberSeries, chosen: Indices) -> Values:
    """``series.at`` sample zero, which needs the reference's series only at the taps' rate."""
    reference, members = series.reference, series.reference.members
    at_taps = reference.in_band(*reference.aligned(*members.band), members.group.stride)
    zeros = np.zeros_like(chosen)
    values = active_kernels().evaluate(at_taps[None], members.filters, chosen, zeros)
    series.strips.add_to(Samples(chosen, zeros, values), reference.spectrum)
    return values
