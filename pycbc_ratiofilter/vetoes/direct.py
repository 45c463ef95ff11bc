"""PyCBC's veto classes as ``pycbc_inspiral`` calls them, with their caches kept honest."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from pycbc import vetoes
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq

from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.transforms import band_sums
from pycbc_ratiofilter.stock.chisq_bins import UNTESTED_DOF, plant_bins
from pycbc_ratiofilter.stock.full_templates import squared_norm
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.vetoes.group import SharedVetoes, VetoColumns
from pycbc_ratiofilter.vetoes.settings import AutoChisqSettings

#: The running sum of a template's power is noted at every so many bins.
_CELL_BINS = 256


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
        snr: TimeSeries | None,
        norm: float,
        correlation: FrequencySeries,
        samples: NDArray[np.uint32],
        peaks: NDArray[np.complex64],
    ) -> VetoColumns:
        """The columns of the vetoes that are on, at ``samples`` from the segment's start.

        Without the ``snr`` series there can be no auto chi-squared.
        """
        psd = segment.psd
        bank_chisq, bank_dof = self._bank.values(template, psd, segment, peaks, norm, samples)
        if snr is None and self._power.do:
            spectrum = correlation.numpy()
            chisq, dof = self._summed_chisq(template, psd, norm, spectrum, samples, peaks)
        else:
            if self._exact_sums and self._power.do:
                self._plant_exact_bins(template, psd)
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
        """Give PyCBC's vetoes bin edges from a sum in double precision."""
        if template.approximant == SPA:
            return
        count = int(self._power.parse_option(template, self._power.num_bins))
        with np.errstate(divide="ignore", invalid="ignore"):  # outside the band
            bins = vetoes.power_chisq_bins(
                template.astype(np.complex128), count, psd.astype(np.float64), template.f_lower
            )
        plant_bins(template, psd, bins)

    def _summed_chisq(
        self,
        template: FrequencySeries,
        psd: FrequencySeries,
        norm: float,
        correlation: NDArray[np.complex64],
        samples: NDArray[np.uint32],
        peaks: NDArray[np.complex64],
    ) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        """``SingleDetPowerChisq.values`` by the kernels' sums, which take a tenth of its time."""
        tested = np.abs(peaks * norm) > (self._settings.chisq_snr_threshold or 0)
        chisq, dof = np.zeros(len(peaks), dtype=np.float32), UNTESTED_DOF
        if tested.any():
            count = int(self._power.parse_option(template, self._power.num_bins))
            edges = _equal_power_edges(template, psd, count, self._exact_sums)
            plant_bins(template, psd, edges)
            times = samples[tested].astype(np.int64)
            sums = np.array([band_sums(correlation, *pair, times) for pair in pairwise(edges)])
            powers = np.square(np.abs(sums), dtype=np.float64).sum(axis=0)
            chisq[tested] = (count * powers - np.abs(peaks[tested]) ** 2) * norm**2
            dof = 2 * count - 2
        return chisq, np.full(len(peaks), dof)


def _equal_power_edges(
    template: FrequencySeries, psd: FrequencySeries, count: int, exact_sums: bool
) -> NDArray[np.int64]:
    """``pycbc.vetoes.power_chisq_bins``, whose running sum is in single precision."""
    first, stop = int(template.f_lower / template.delta_f), len(template) - 1
    with np.errstate(divide="ignore", invalid="ignore"):  # outside the band
        terms = squared_norm(template) / psd.numpy()
    level = np.ones((1, stop // _CELL_BINS + 2), dtype=np.float32)
    lower = active_kernels().equal_power_edges(
        terms, level, _CELL_BINS, *np.array([[first], [stop]]), np.array([0, count]), exact_sums
    )
    return np.append(lower, stop)
