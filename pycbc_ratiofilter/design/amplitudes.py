"""Each member's squared amplitude, read off its filter, and the sums of it under a PSD."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import TAPER_REACH, RatioGroup, end_taper
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.waveforms.templates import Rows, Templates


class MemberPower:
    """``|template / reference|**2`` at evenly spaced nodes, held level outside each band."""

    def __init__(self, group: RatioGroup, templates: Templates) -> None:
        responses = group.coarse_responses
        self.spacing = group.tap_rate / responses.shape[1]
        self.frequencies = np.arange(round(templates.nyquist / self.spacing) + 1) * self.spacing
        self.table = np.empty((len(group), len(self.frequencies)), dtype=np.float32)
        inner = self.table[:, :-1]
        np.abs(responses[:, : inner.shape[1]], out=inner)
        np.square(inner, out=inner)

        f_end = templates.f_end[group.members]
        first = np.searchsorted(self.frequencies, templates.f_lower[group.members])
        last = np.searchsorted(self.frequencies, f_end) - 1
        tapered = np.flatnonzero(group.taper_width)
        if len(tapered):
            reach = int((TAPER_REACH + 1) * group.taper_width.max() / self.spacing)
            nodes = last[tapered, None] - np.arange(min(reach, last.min()) + 1)
            taper = end_taper(
                self.frequencies[nodes], f_end[tapered, None], group.taper_width[tapered, None]
            )
            self.table[tapered[:, None], nodes] /= taper**2
        for row, low, high in zip(self.table, first.tolist(), last.tolist(), strict=True):
            row[:low], row[high + 1 :] = row[low], row[high]

    @classmethod
    def of(cls, group: RatioGroup, templates: Templates) -> "MemberPower":
        """The group's table, which the accuracy check and the search share."""
        if "power" not in group.derived:
            group.derived["power"] = cls(group, templates)
        return group.derived["power"]

    def sums(self, weights: NoiseWeights, first: Rows, stop: Rows) -> NDArray[np.float64]:
        """Each member's sigmasq over its own bins ``first:stop``."""
        lowest, highest = int(first.min()), int(stop.max())
        at_nodes = weights.at_nodes(len(self.frequencies), self.spacing, lowest, highest)
        scale = at_nodes.sum()
        return (
            scale * (self.table @ (at_nodes / scale).astype(np.float32)).astype(np.float64)
            - self.table[:, 0] * weights.between(lowest, first)
            - self.table[:, -1] * weights.between(stop, highest)
        )
