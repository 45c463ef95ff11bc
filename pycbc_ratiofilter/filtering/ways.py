"""Whether a rough template is sooner searched by filter and finish, or directly."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.ways import Reason
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering.exact.band_edges import BandEdges, typical_bound
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.nomination import LOWEST_SNR, lowered_threshold
from pycbc_ratiofilter.noise import Grid, Noise
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.planning.costs import TIMES
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.waveforms.templates import NARROWEST_BAND, Rows, Templates

#: Finishing must promise to take under this share of the direct time, since data are seldom quiet.
_WORTH = 0.8
#: A job that designs rough filters in vain may take this much longer than ``pycbc_inspiral``.
_AT_WORST = 1.05
#: Templates that are made in full to learn whether a group's design is worth going on with.
_PILOT_TEMPLATES = 4


class WayCosts:
    """The `bank.loading.Finishing` of a job that analyses ``seconds`` in so many ``segments``."""

    def __init__(
        self,
        templates: Templates,
        settings: FilterSettings,
        tolerance: float,
        grid: Grid,
        segments: int,
        seconds: float,
    ) -> None:
        self._templates, self._settings, self._tolerance = templates, settings, tolerance
        self._grid, self._segments, self._seconds = grid, segments, seconds

    @property
    def objection(self) -> Reason:
        return Reason.FINISH_COST if self._settings.miss_probability else Reason.NO_MISSES

    def worth_finishing(self, errors: NDArray[np.float64]) -> NDArray[np.bool_]:
        if not self._settings.miss_probability:
            return np.zeros(len(errors), dtype=bool)
        thresholds = lowered_threshold(errors, self._settings)
        times = [self._filtering_time(float(snr))[0] for snr in thresholds]
        return (thresholds > LOWEST_SNR) & (np.array(times) < _WORTH * TIMES.direct)

    def against_designing(self, rows: Rows, period: int, error: float) -> Reason | None:
        time, made = costs.member_time(self._settings.snr_threshold), 0.0
        if error > self._tolerance:
            errors = np.array([error])
            if not self.worth_finishing(errors)[0]:
                return self.objection
            time, made = self._filtering_time(float(lowered_threshold(errors, self._settings)[0]))
        # In templates of a segment's length. Making one may take any time, so both limits count.
        designed = period * self._grid.delta_f * (1 + _PILOT_TEMPLATES / len(rows))
        in_vain = _PILOT_TEMPLATES * period * self._grid.delta_f / len(rows)
        if self._templates.compressed[rows].all():
            generate = TIMES.decompress
        elif designed + made <= _AT_WORST and in_vain <= _AT_WORST - 1:
            generate = TIMES.generate
        else:
            return Reason.DESIGN_COST
        ours = (designed + made) * generate + designed * TIMES.rough_fit + self._segments * time
        return None if ours < generate + self._segments * TIMES.direct else Reason.DESIGN_COST

    def _filtering_time(self, threshold: float) -> tuple[float, float]:
        """Nanoseconds for each sample of a segment, and the chance that the template is made."""
        return costs.finishing_time(max(threshold, 0), self._seconds, self._segments)


def worth_filtering(
    group: RatioGroup, templates: Templates, noise: Noise, settings: FilterSettings
) -> NDArray[np.bool_]:
    """For each member, whether its ratio filter is faster than PyCBC's own matched filter.

    It is not if the band's edges hold much of its power, as in an early-warning bank: then many
    samples come near enough to the threshold to need their correction.
    """
    members = Members(group, templates, noise.grid, settings.band)
    # One bin of allowance, for a band that is just wide enough in Hz.
    chosen = (members.stop - members.first + 1) * members.delta_f >= NARROWEST_BAND
    if not chosen.all():
        if chosen.any():
            wide = group.select(np.flatnonzero(chosen))
            chosen[chosen] = worth_filtering(wide, templates, noise, settings)
        return chosen
    edges = BandEdges(members)
    if not edges.present.any():
        return chosen
    shares = np.add(*edges.shares(members.norms(noise, settings.exact_sums)))
    order = np.argsort(shares, kind="stable")
    # All members share the cut of the one with the largest correction, so try each as that one.
    bound = typical_bound(shares[order], settings.snr_threshold)
    passing = np.exp(-(np.maximum(settings.snr_threshold - bound, 0) ** 2) / 2)
    # Samples above the threshold itself cost PyCBC as much as us.
    samples = members.length * (passing - np.exp(-(settings.snr_threshold**2) / 2))
    each = np.minimum(*costs.edge_times(edges.widths[order], samples))
    each += samples * costs.exact_sample_time(group.tap_counts.mean())
    saved = (TIMES.direct * members.length - each) * np.arange(1, len(order) + 1)
    kept = int(np.argmax(saved)) + 1 if saved.max() > 0 else 0
    chosen[order[kept:]] = False
    return chosen
