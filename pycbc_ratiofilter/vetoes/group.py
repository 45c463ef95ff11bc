"""Every veto column for the triggers of one group, and what the groups of a job share."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pycbc.vetoes import SingleDetBankVeto
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.filtering import Grid, GroupFilter, Segment, SegmentTriggers, Workspace
from pycbc_ratiofilter.stock.ranking import reduced_chisq_at
from pycbc_ratiofilter.stock.sine_gaussian import TileLayout
from pycbc_ratiofilter.vetoes.auto import AutoChisq
from pycbc_ratiofilter.vetoes.autocorrelation import Autocorrelations
from pycbc_ratiofilter.vetoes.bank import BankChisq
from pycbc_ratiofilter.vetoes.power import PowerChisq
from pycbc_ratiofilter.vetoes.settings import VetoSettings
from pycbc_ratiofilter.vetoes.sine_gaussian import SineGaussianChisq

VetoColumns = dict[str, NDArray | int]
#: A chi-squared rules a trigger out only with this much to spare for rounding.
_SPARE = 1.001


class SharedVetoes:
    """The veto state that outlives a group. Nothing is set up before the first trigger.

    Parameters
    ----------
    settings : VetoSettings
        Which vetoes to compute.
    bank : pycbc.waveform.FilterBank
        The whole bank, on the grid of the segments.
    """

    def __init__(self, settings: VetoSettings, bank: FilterBank) -> None:
        self.settings, self.bank = settings, bank
        #: The vetoes' own, so that the triggers' series stays valid.
        self.workspace = Workspace()
        self._autocorrelations: dict[float, Autocorrelations] = {}

    @cached_property
    def bank_veto(self) -> SingleDetBankVeto:
        """PyCBC's, which holds each veto template's SNR series in every segment."""
        own, bank = self.settings.bank, self.bank
        return SingleDetBankVeto(
            own and own.bank_file,
            bank.filter_length,
            bank.delta_f,
            self.settings.low_frequency_cutoff,
            np.complex64,
            phase_order=own and own.phase_order,
            approximant=own and own.approximant and list(own.approximant),
        )

    @cached_property
    def tile_layout(self) -> TileLayout:
        """Where the sine-Gaussian tiles of each template lie."""
        assert self.settings.sine_gaussian
        return TileLayout(self.settings.sine_gaussian.locations, self.bank)

    def autocorrelations(self, grid: Grid, spacing: float) -> Autocorrelations:
        """Get the sums from which members' autocorrelations follow.

        Parameters
        ----------
        grid : Grid
            The sampling of the segments.
        spacing : float
            In Hz, between the nodes at which the members' power is known.
        """
        assert self.settings.auto
        if spacing not in self._autocorrelations:
            band = int(self.settings.low_frequency_cutoff / grid.delta_f), grid.nyquist_bin
            lags = self.settings.auto.lags(grid.length)
            self._autocorrelations[spacing] = Autocorrelations(lags, band, grid, spacing)
        return self._autocorrelations[spacing]


class GroupVetoes:
    """The vetoes of ``pycbc_inspiral`` for one group, with no full-length template or FFT each.

    Parameters
    ----------
    engine : GroupFilter
        The filter that finds the group's triggers.
    settings : VetoSettings
        Which vetoes to compute.
    shared : SharedVetoes, optional
        Give the same one to every group of a bank, so that they set up only once.
    """

    def __init__(
        self, engine: GroupFilter, settings: VetoSettings, shared: SharedVetoes | None = None
    ) -> None:
        self._engine, self._settings = engine, settings
        self._shared = shared or SharedVetoes(settings, engine.members.templates.bank)

    def columns(
        self,
        triggers: SegmentTriggers,
        segment: Segment,
        dropped: SegmentTriggers | None = None,
        least_newsnr: NDArray[np.float64] | None = None,
    ) -> VetoColumns:
        """Compute the vetoes that are on. Call it before the engine's workspace is used again.

        Parameters
        ----------
        triggers : SegmentTriggers
            Any of those that the engine found in the segment.
        segment : Segment
            The data in which it found them.
        dropped : SegmentTriggers, optional
            The segment's other triggers. They need no vetoes, but bear on PyCBC's ``chisq_dof``.
        least_newsnr : ndarray, shape (triggers,), optional
            The newSNR under which each trigger is of no use. Once some of its bins prove that it
            is, a trigger's ``chisq`` is infinite, and its other vetoes are not computed.

        Returns
        -------
        dict
            PyCBC's columns ``chisq`` and ``chisq_dof`` (2 bins - 2), ``sg_chisq``, ``cont_chisq``,
            ``bank_chisq`` and ``bank_chisq_dof``, with one value for each trigger or one for all.
        """
        triggers.series.reference.check_current()
        settings = self._settings
        columns: VetoColumns = {}
        useful = np.ones(len(triggers.indices), dtype=bool)
        if settings.has_power_chisq:
            largest = None
            if least_newsnr is not None:
                largest = _SPARE * reduced_chisq_at(np.abs(triggers.snr), least_newsnr)
            last_terms = self._engine.last_terms(segment)
            chisq, dof = self._power.values(triggers, dropped, largest, last_terms)
            columns["chisq"], columns["chisq_dof"] = chisq, dof
            useful = chisq != np.inf
            if settings.sine_gaussian:
                columns["sg_chisq"] = self._sine_gaussian.values(triggers, segment, chisq / dof)
        if settings.auto:
            columns["cont_chisq"] = auto = np.zeros(len(useful), dtype=np.float32)
            auto[useful] = self._auto.values(triggers.take(useful), segment)
        if settings.bank:
            columns["bank_chisq"] = bank = np.zeros(len(useful), dtype=np.float32)
            bank[useful], columns["bank_chisq_dof"] = self._bank.values(
                triggers.take(useful), segment
            )
        return columns

    @cached_property
    def _power(self) -> PowerChisq:
        settings, engine = self._settings, self._engine
        bins, threshold = str(settings.chisq_bins), settings.chisq_snr_threshold
        return PowerChisq(engine.members, bins, threshold, engine.settings.exact_sums)

    @cached_property
    def _sine_gaussian(self) -> SineGaussianChisq:
        assert self._settings.sine_gaussian
        layout, threshold = self._shared.tile_layout, self._settings.sine_gaussian.snr_threshold
        return SineGaussianChisq(self._engine.members, self._power, layout, threshold)

    @cached_property
    def _auto(self) -> AutoChisq:
        assert self._settings.auto
        members, shared = self._engine.members, self._shared
        shapes = shared.autocorrelations(members.grid, members.power.spacing)
        return AutoChisq(self._settings.auto, self._engine, shapes, shared.workspace)

    @cached_property
    def _bank(self) -> BankChisq:
        return BankChisq(self._engine, self._shared.bank_veto, self._shared.workspace)
