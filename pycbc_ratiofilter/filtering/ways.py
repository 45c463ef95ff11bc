"""Whether a rough template is sooner searched by filter and finish, or directly."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter import costs
from pycbc_ratiofilter.bank.ways import Reason
from pycbc_ratiofilter.costs import TIMES
from pycbc_ratiofilter.filtering.nomination import LOWEST_SNR, lowered_threshold
from pycbc_ratiofilter.filtering.plan import FilterSettings
from pycbc_ratiofilter.noise import Grid
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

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
