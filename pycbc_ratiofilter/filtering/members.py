"""A group's members on one job's frequency grid: their bands, filters and normalisations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.amplitudes import MemberPower
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.kernels.records import Filters
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.stock import spa
from pycbc_ratiofilter.waveforms.templates import Templates


class Members:
    """What is the same for every segment of ``templates``' length.

    ``band`` is the matched filter's own range of bins, which cuts into every template's.
    """

    def __init__(
        self, group: RatioGroup, templates: Templates, band: tuple[int, int] | None = None
    ) -> None:
        self.group, self.templates = group, templates
        self.delta_f = templates.delta_f
        #: Samples in a segment.
        self.length = int(templates.bank.N)
        self.is_spa = templates.is_spa(group.members)
        self.filters = Filters(group.taps, group.tap_bounds, group.first_tap)
        self.power = MemberPower.of(group, templates)
        #: Each template's own first bin, and the bin after its last.
        self.own_first, self.own_stop = templates.band_bins(group.members, self.delta_f)
        #: The same, within the matched filter's band.
        self.first, self.stop = np.clip([self.own_first, self.own_stop], *(band or (0, None)))
        #: The reference spans all the members.
        self.band = int(self.first.min()), int(self.stop.max())
        #: Stock's ``int(f_lower / delta_f)`` and ``end_idx``, which its sums run between.
        self.start_index = (templates.f_lower[group.members] / self.delta_f).astype(np.int64)
        self.end_index = (templates.f_end[group.members] / self.delta_f).astype(np.int64)

    def __len__(self) -> int:
        return len(self.group)

    def sigmasq(self, psd: Any, exact_sums: bool) -> NDArray[np.float64]:
        """Each member's sigmasq as stock computes it."""
        if not self.is_spa:
            stop = np.minimum(self.own_stop, self.end_index)
            return self.power.sums(NoiseWeights.of(psd), self.own_first, stop)
        running = self.spa_running_sum(psd, exact_sums)
        amplitudes = spa.amplitudes(self.templates.table, self.group.members)
        return amplitudes**2 * (running[self.end_index - 1] - running[self.start_index])

    def spa_running_sum(self, psd: Any, exact_sums: bool) -> NDArray[np.float64]:
        """The sum that all SPAtmplt templates of the bank share under this PSD."""
        return spa.shared_running_sigmasq(psd, self.templates.bank.min_f_lower, exact_sums)

    def variances(self, psd: Any) -> NDArray[np.float64]:
        """The sigmasq that would give each member's series unit variance in noise."""
        return self.power.sums(NoiseWeights.of(psd), self.first, self.stop)
