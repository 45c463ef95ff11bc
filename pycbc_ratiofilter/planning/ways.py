"""Which way each template takes, and why, in the words that every command uses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.noise import Grid
from pycbc_ratiofilter.planning import budget, costs
from pycbc_ratiofilter.planning.grouping import SMALLEST_GROUP
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.waveforms.templates import NARROWEST_BAND, Rows, Templates

#: Above this SNR, noise has a few hundred samples in a million. Any more cost as much as an FFT.
LOWEST_SNR = 4.0
#: Finishing must promise to take under this share of the direct time, since data are seldom quiet.
_WORTH = 0.8
#: A job that designs rough filters in vain may take this much longer than ``pycbc_inspiral``.
_AT_WORST = 1.05
#: Templates that are made in full to learn whether a group's design is worth going on with.
_PILOT_TEMPLATES = 4


class Way(Enum):
    """How a template with a filter is searched. One that is filtered directly has a `Reason`."""

    RATIO = "by its filter alone"
    FINISH = "by its filter, and then by its full template where that nominates"


class Reason(Enum):
    """Why templates are filtered directly: a cause, which follows their number, and a cure."""

    BAND = (
        f"have a band under {NARROWEST_BAND:g} Hz wide",
        "Lower their start frequency.",
    )
    PAPER = (
        "are of a kind that the paper's design does not serve",
        "Leave out --ratio-design paper.",
    )
    FEW = (
        f"have fewer than {SMALLEST_GROUP - 1} close neighbours",
        "Give each job neighbouring templates, by splitting with pycbc_ratio_group_bank.",
    )
    NO_FILTER = (
        "are followed by no short filter",
        "A larger --ratio-tolerance may admit one.",
    )
    NOT_BUILT = (
        "got no filter when the ratio bank was built",
        "pycbc_ratio_inspect_bank says why. Rebuild a bank that an earlier release made.",
    )
    EDGES = (
        "have so much power at their band edges that a ratio filter is slower",
        "Give neighbouring templates the same start and end frequency.",
    )
    OFF_GRID = (
        "were compressed for another segment length, so that PyCBC leaves holes in them",
        "Compress the bank with the search's --segment-length, and make that a power of two.",
    )
    DESIGN_COST = (
        "are compressed, time-domain or otherwise rough, and not worth designing in this job",
        "Store their filters with pycbc_ratio_build_bank.",
    )
    FINISH_COST = (
        "miss --ratio-tolerance, and would need their full template in most segments",
        "Raise --snr-threshold, or raise --ratio-tolerance above the errors that "
        "pycbc_ratio_inspect_bank reports.",
    )
    NO_MISSES = (
        "miss --ratio-tolerance, and --ratio-miss-probability 0 lets nothing be skipped",
        "Allow a small --ratio-miss-probability.",
    )

    def __init__(self, cause: str, cure: str) -> None:
        self.cause, self.cure = cause, cure

    @property
    def key(self) -> str:
        """Its name in files."""
        return self.name.lower()


@dataclass(frozen=True)
class Offer:
    """What is known of the filters that were read or designed for some rows of one group."""

    #: Each one's rms SNR error, and the most with which it may serve alone.
    errors: NDArray[np.float64]
    tolerance: float
    #: For the filters at some positions, filtered together, which repay their band edges.
    pays: Callable[[NDArray[np.int64]], NDArray[np.bool_]]
    #: None unless the filters are rough, and the caller can finish their candidates.
    finishing: "WayCosts | None" = None


def choose_ways(
    templates: Templates,
    rows: Rows,
    offer: Offer | Reason,
    by_paper: bool = False,
    delta_f: float | None = None,
) -> NDArray[Any]:
    """For each of ``rows``, its `Way`, or the `Reason` why it is filtered directly.

    ``offer`` is their filters, or why they got none where nothing in the templates explains it.
    ``delta_f`` is that of the segments, if they are known.
    """
    ways: NDArray[Any] = np.full(len(rows), Reason.NO_FILTER)
    if isinstance(offer, Reason):
        ways[:] = offer
        whole = templates.whole_on(rows, delta_f) if delta_f else templates.least_periods(rows) > 0
        ways[~whole] = Reason.OFF_GRID
        ways[by_paper & ~templates.ratio_filterable[rows]] = Reason.PAPER
        ways[~templates.groupable[rows]] = Reason.BAND
        return ways
    fits = np.isfinite(offer.errors) & (offer.errors <= offer.tolerance)
    ways[fits] = Way.RATIO
    if offer.finishing:
        ways[~fits] = offer.finishing.objection
        ways[np.flatnonzero(~fits)[offer.finishing.worth_finishing(offer.errors[~fits])]] = (
            Way.FINISH
        )
    for way in Way:
        if len(chosen := np.flatnonzero(ways == way)):
            ways[chosen[~offer.pays(chosen)]] = Reason.EDGES
    return ways


def why_undesigned(group_size: int) -> Reason:
    """Why designing for a group of so many left some without a filter."""
    return Reason.FEW if group_size < SMALLEST_GROUP else Reason.NO_FILTER


def lowered_threshold(errors: NDArray[np.float64], settings: FilterSettings) -> NDArray[np.float64]:
    """The SNR that filters of these rms errors give a trigger, but rarely."""
    kept = np.sqrt(np.maximum(1 - errors**2, 0))
    in_noise = budget.deviations(budget.ROUGH_SHARE * settings.miss_probability)
    return settings.snr_threshold * kept - (in_noise + budget.HIDDEN_SNR) * errors


@dataclass(frozen=True)
class WayCosts:
    """What finishing rough templates is worth to a search.

    Parameters
    ----------
    templates, settings
        The search's `Templates` and `FilterSettings`.
    tolerance : float
        The rms SNR error up to which a filter serves alone.
    grid : Grid
        Of the segments.
    segments : int
        How many are searched.
    seconds : float
        The time that is analysed in all of them.
    """

    templates: Templates
    settings: FilterSettings
    tolerance: float
    grid: Grid
    segments: int
    seconds: float

    @property
    def objection(self) -> Reason:
        """Why a template is not `worth_finishing`."""
        return Reason.FINISH_COST if self.settings.miss_probability else Reason.NO_MISSES

    def worth_finishing(self, errors: NDArray[np.float64]) -> NDArray[np.bool_]:
        """For filters of some errors, whether nominating beats filtering directly.

        Parameters
        ----------
        errors : ndarray, shape (filters,)
            The rms error of each component of the SNR.
        """
        if not self.settings.miss_probability:
            return np.zeros(len(errors), dtype=bool)
        thresholds = lowered_threshold(errors, self.settings)
        times = [self._filtering_time(float(snr))[0] for snr in thresholds]
        return (thresholds > LOWEST_SNR) & (np.array(times) < _WORTH * TIMES.direct)

    def against_designing(self, rows: Rows, period: int, error: float) -> Reason | None:
        """Why not to fit rough filters in this job, or None if that would pay.

        Parameters
        ----------
        rows, period, error
            One group's rows, the seconds of the grid of the fit, and the rms error to expect.
        """
        time, made = costs.member_time(self.settings.snr_threshold), 0.0
        if error > self.tolerance:
            errors = np.array([error])
            if not self.worth_finishing(errors)[0]:
                return self.objection
            time, made = self._filtering_time(float(lowered_threshold(errors, self.settings)[0]))
        # In templates of a segment's length. Making one may take any time, so both limits count.
        designed = period * self.grid.delta_f * (1 + _PILOT_TEMPLATES / len(rows))
        in_vain = _PILOT_TEMPLATES * period * self.grid.delta_f / len(rows)
        if self.templates.compressed[rows].all():
            generate = TIMES.decompress
        elif designed + made <= _AT_WORST and in_vain <= _AT_WORST - 1:
            generate = TIMES.generate
        else:
            return Reason.DESIGN_COST
        ours = (designed + made) * generate + designed * TIMES.rough_fit + self.segments * time
        return None if ours < generate + self.segments * TIMES.direct else Reason.DESIGN_COST

    def _filtering_time(self, threshold: float) -> tuple[float, float]:
        """Nanoseconds for each sample of a segment, and the chance that the template is made."""
        return costs.finishing_time(max(threshold, 0), self.seconds, self.segments)


def explain(counts: Mapping[Reason, int]) -> str:
    """The causes in one phrase, the commonest first."""
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0].name))
    return "; ".join(f"{count} {reason.cause}" for reason, count in ranked if count)
