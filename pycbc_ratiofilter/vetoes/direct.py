"""PyCBC's veto classes as ``pycbc_inspiral`` calls them, with their caches kept honest."""

import numpy as np
from numpy.typing import NDArray
from pycbc import vetoes
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq

from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.vetoes.group import SharedVetoes, VetoColumns
from pycbc_ratiofilter.vetoes.settings import AutoChisqSettings


class DirectVetoes:
    """Every veto column, from a template's full-length SNR series and correlation."""

    def __init__(self, shared: SharedVetoes, exact_sums: bool) -> None:
        self._settings = settings = shared.settings
        self._exact_sums, self._bank = exact_sums, shared.bank_veto
        self._power = vetoes.SingleDetPowerChisq(settings.chisq_bins, settings.chisq_snr_threshold)
        tiles = settings.sine_gaussian
        self._sine_gaussian = SingleDetSGChisq(
            shared.bank,
            settings.chisq_bins,
            tiles and tiles.snr_threshold,
            tiles and tiles.locations,
        )
        auto = settings.auto or AutoChisqSettings(stride=0, points=0)
        self._auto = vetoes.SingleDetAutoChisq(
            auto.stride,
            auto.points,
            onesided=auto.onesided,
            twophase=auto.two_phase,
            reverse_template=auto.reverse_template,
            take_maximum_value=auto.max_valued,
            maximal_value_dof=auto.max_valued_dof,
        )

    def forget_template(self) -> None:
        """Call between templates: these caches go by ``id()``, which a later template reuses."""
        self._bank._overlaps_cache = {}
        self._auto._autocor_id = None

    def columns(
        self,
        template: FrequencySeries,
        segment: FrequencySeries,
        snr: TimeSeries,
        norm: float,
        correlation: FrequencySeries,
        samples: NDArray[np.uint32],
        peaks: NDArray[np.complex64],
    ) -> VetoColumns:
        """The columns of the vetoes that are on, at ``samples`` from the segment's start."""
        psd = segment.psd
        if self._exact_sums and self._power.do:
            self._plant_exact_bins(template, psd)
        bank_chisq, bank_dof = self._bank.values(template, psd, segment, peaks, norm, samples)
        chisq, dof = self._power.values(correlation, peaks, norm, psd, samples, template)
        values = {
            "bank_chisq": None if bank_chisq is None else bank_chisq.numpy(),
            "bank_chisq_dof": bank_dof,
            "chisq": chisq,
            "chisq_dof": dof,
            "sg_chisq": self._sine_gaussian.values(
                segment, template, psd, peaks, norm, chisq, dof, samples
            ),
            "cont_chisq": self._auto.values(
                snr, samples, template, psd, norm, segment, self._settings.low_frequency_cutoff
            )[0],
        }
        return {name: column for name, column in values.items() if column is not None}

    def _plant_exact_bins(self, template: FrequencySeries, psd: FrequencySeries) -> None:
        """Put float64 bin edges in the cache that the power and sine-Gaussian vetoes share."""
        if template.approximant == SPA:
            return
        count = int(self._power.parse_option(template, self._power.num_bins))
        with np.errstate(divide="ignore", invalid="ignore"):  # outside the band
            bins = vetoes.power_chisq_bins(
                template.astype(np.complex128), count, psd.astype(np.float64), template.f_lower
            )
        template._bin_cache = {id(psd): bins}
        psd._chisq_cached_key = {id(template.params): True}
