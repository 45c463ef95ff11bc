"""Every veto column for the triggers of one group."""

import argparse
from typing import Any

from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.engine import GroupFilter, SegmentTriggers
from pycbc_ratiofilter.vetoes.power import PowerChisq


class GroupVetoes:
    """The vetoes that ``pycbc_inspiral``'s options ask for."""

    def __init__(self, opt: argparse.Namespace, group_filter: GroupFilter) -> None:
        self._power = None
        if opt.chisq_bins:
            self._power = PowerChisq(
                group_filter.members,
                str(opt.chisq_bins),
                opt.chisq_snr_threshold,
                opt.ratio_exact_sums,
            )

    def columns(self, triggers: SegmentTriggers, segment: Any) -> dict[str, NDArray]:
        """The columns of the vetoes that are on, by their names in stock's events."""
        if self._power is None:
            return {}
        chisq, dof = self._power.values(triggers, segment.psd)
        return {"chisq": chisq, "chisq_dof": dof}
