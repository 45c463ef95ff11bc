"""Every veto column for the triggers of one group, and what the groups of a job share."""

import argparse
from functools import cached_property
from typing import Any

from pycbc.vetoes import SingleDetBankVeto
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.filtering.engine import GroupFilter, SegmentTriggers
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.stock.bank_veto import shared_bank_veto
from pycbc_ratiofilter.stock.sine_gaussian import TileLayout
from pycbc_ratiofilter.vetoes.auto import AutoChisq, auto_lags
from pycbc_ratiofilter.vetoes.autocorrelation import Autocorrelations
from pycbc_ratiofilter.vetoes.bank import BankChisq
from pycbc_ratiofilter.vetoes.power import PowerChisq
from pycbc_ratiofilter.vetoes.sine_gaussian import SineGaussianChisq


class JobVetoes:
    """The veto state that outlives a group. Nothing is set up before the first trigger."""

    def __init__(self, opt: argparse.Namespace, bank: FilterBank) -> None:
        self.options, self._bank = opt, bank
        #: The vetoes' own, so that the triggers' series stays valid.
        self.workspace = Workspace()

    @property
    def bank_veto(self) -> SingleDetBankVeto:
        return shared_bank_veto(self.options, self._bank)

    @cached_property
    def tile_layout(self) -> TileLayout:
        return TileLayout(self.options, self._bank)

    @cached_property
    def autocorrelations(self) -> Autocorrelations:
        length, delta_f = int(self._bank.N), self._bank.delta_f
        band = int(self.options.low_frequency_cutoff / delta_f), length // 2
        return Autocorrelations(auto_lags(self.options, length), band, length, delta_f)


class GroupVetoes:
    """The vetoes that ``pycbc_inspiral``'s options ask for."""

    def __init__(self, shared: JobVetoes, group_filter: GroupFilter) -> None:
        self._shared, self._opt, self._filter = shared, shared.options, group_filter

    def columns(self, triggers: SegmentTriggers, segment: Any) -> dict[str, Any]:
        """The columns of the vetoes that are on, by their names in stock's events."""
        opt = self._opt
        columns: dict[str, Any] = {}
        if str(opt.chisq_bins) != "0":
            chisq, dof = self._power.values(triggers, segment.psd)
            columns["chisq"], columns["chisq_dof"] = chisq, dof
            if opt.sgchisq_snr_threshold is not None:
                columns["sg_chisq"] = self._sine_gaussian.values(triggers, segment, chisq / dof)
        if opt.autochi_stride > 0:
            columns["cont_chisq"] = self._auto.values(triggers, segment)
        if opt.bank_veto_bank_file:
            columns["bank_chisq"], columns["bank_chisq_dof"] = self._bank.values(triggers, segment)
        return columns

    @cached_property
    def _power(self) -> PowerChisq:
        opt = self._opt
        return PowerChisq(
            self._filter.members, str(opt.chisq_bins), opt.chisq_snr_threshold, opt.ratio_exact_sums
        )

    @cached_property
    def _sine_gaussian(self) -> SineGaussianChisq:
        layout, threshold = self._shared.tile_layout, self._opt.sgchisq_snr_threshold
        return SineGaussianChisq(self._filter.members, self._power, layout, threshold)

    @cached_property
    def _auto(self) -> AutoChisq:
        shared = self._shared
        return AutoChisq(self._opt, self._filter, shared.autocorrelations, shared.workspace)

    @cached_property
    def _bank(self) -> BankChisq:
        return BankChisq(self._filter, self._shared.bank_veto, self._shared.workspace)
