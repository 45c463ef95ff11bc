"""Why a template is filtered directly, in the words that every command uses."""

from collections import Counter
from collections.abc import Mapping
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.grouping import SMALLEST_GROUP
from pycbc_ratiofilter.design.methods import form_groups
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.waveforms.templates import NARROWEST_BAND, Rows, Templates


class Reason(Enum):
    """Each has a cause, which follows a number of templates, and a cure."""

    BAND = (
        f"have a band under {NARROWEST_BAND:g} Hz wide",
        "Lower their start frequency.",
    )
    PAPER = (
        "are of a kind that the paper's design does not serve",
        f"Leave out --ratio-design {PAPER}.",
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


def undesigned_reasons(templates: Templates, rows: Rows, method: str) -> dict[Reason, int]:
    """Why a design gave no filter to these ``rows`` of one group."""
    usable = templates.groupable[rows]
    served: NDArray[np.bool_] = templates.ratio_filterable[rows] if method == PAPER else usable
    whole = templates.least_periods(rows) > 0
    fitted = Reason.FEW if served.sum() < SMALLEST_GROUP else Reason.NO_FILTER
    counts = {Reason.BAND: ~usable, Reason.PAPER: usable & ~served}
    counts |= {Reason.OFF_GRID: served & ~whole, fitted: served & whole}
    return {reason: int(chosen.sum()) for reason, chosen in counts.items() if chosen.any()}


def unfiltered_reasons(
    templates: Templates, rows: Rows, options: DesignOptions
) -> dict[Reason, int]:
    """Why a ratio bank that was built with ``options`` has no filter for these ``rows``."""
    counts: Counter[Reason] = Counter()
    for group in form_groups(templates, np.arange(len(templates)), options) if len(rows) else []:
        own = group[np.isin(group, rows)]
        reasons = undesigned_reasons(templates, own, options.method)
        if len(group) >= SMALLEST_GROUP and Reason.FEW in reasons:
            reasons[Reason.NO_FILTER] = reasons.pop(Reason.FEW)
        counts.update(reasons)
    return dict(counts)


def explain(counts: Mapping[Reason, int]) -> str:
    """The causes in one phrase, the commonest first."""
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0].name))
    return "; ".join(f"{count} {reason.cause}" for reason, count in ranked if count)
