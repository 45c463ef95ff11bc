"""Bank chi-squared: each veto template's SNR, less what the trigger's template puts there."""

import numpy as np
from numpy.typing import NDArray
from pycbc.vetoes import SingleDetBankVeto

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering import GroupFilter, MemberSeries, SegmentTriggers
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Candidates, ComplexArray, Indices, Nodes
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Noise, Segment
from pycbc_ratiofilter.stock.bank_veto import LARGEST_OVERLAP, veto_snrs
from pycbc_ratiofilter.vetoes.memory import PerNoise

#: A sum over the band takes about 24 operations for each bin, and a transform of it about 200.
_FEW_MEMBERS = 6
#: Nodes for each tap, at which interpolating a response is right to 2e-5.
_OVERSAMPLING = 8


class BankChisq:
    """``pycbc.vetoes.SingleDetBankVeto`` for the members of one group."""

    def __init__(self, engine: GroupFilter, veto: SingleDetBankVeto, workspace: Workspace) -> None:
        self._engine, self._veto, self._workspace = engine, veto, workspace
        self._overlaps = PerNoise(len(engine.members), len(veto.filters))

    def values(
        self, triggers: SegmentTriggers, segment: Segment
    ) -> tuple[NDArray[np.float32], int]:
        """Each trigger's chi-squared, and the degrees of freedom of all."""
        members, indices, _ = triggers.samples
        heard, which = np.unique(members, return_inverse=True)
        overlaps = self._overlaps.rows(heard, segment.noise, self._find_overlaps)
        overlaps *= triggers.norms.norm[heard, None]
        snr, chisq = triggers.snr, np.zeros(len(members), dtype=np.float32)
        for column, found in zip(
            overlaps.T, veto_snrs(self._veto, segment.series, indices), strict=True
        ):
            overlap = column[which]
            chisq += np.divide(
                np.abs(found - overlap.conj() * snr) ** 2,
                1 - np.abs(overlap) ** 2,
                out=np.full(len(chisq), 2.0),
                where=np.abs(overlap) <= LARGEST_OVERLAP,
            )
        return chisq, self._veto.dof

    def _find_overlaps(self, chosen: Indices, noise: Noise) -> ComplexArray:
        """The members' unnormalised SNR at time zero, with each veto template as the data."""
        inverse = noise.inverse()
        data = self._workspace.take("veto template", len(inverse))
        overlaps = np.empty((len(chosen), len(self._veto.filters)), dtype=np.complex64)
        for column, template in zip(overlaps.T, self._veto.filters, strict=True):
            np.multiply(template.numpy(), inverse, out=data)
            series = self._engine.series(data, self._workspace)
            column[:] = _at_time_zero(series, chosen) / np.sqrt(template.sigmasq(noise.psd))
        return overlaps


def _at_time_zero(series: MemberSeries, chosen: Indices) -> ComplexArray:
    """``series.at`` sample zero: for few members, a sum over the band with no series at all."""
    reference, members = series.reference, series.reference.members
    group, kernels, zeros = members.group, active_kernels(), np.zeros_like(chosen)
    if len(chosen) <= _FEW_MEMBERS:
        size = power_of_two(_OVERSAMPLING * group.tap_counts[chosen].max())
        spacing = members.length / group.stride / size
        times = -group.stride * group.middle_tap[chosen, None]
        sums = [
            kernels.sum_band(
                reference.spectrum, members.length, Nodes(response, spacing), 0, *members.band, time
            )
            for response, time in zip(group.responses(size, chosen), times, strict=True)
        ]
        values = np.concatenate(sums)
    else:
        at_taps = reference.in_band(*reference.aligned(*members.band), group.stride)
        values = kernels.evaluate(at_taps[None], members.filters, chosen, zeros)
    series.edges.correct(Candidates(chosen, zeros, values), reference.spectrum)
    return values
