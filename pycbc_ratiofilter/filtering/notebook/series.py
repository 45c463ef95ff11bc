"""A reference's whole SNR series, and each member's from it."""

import ducc0
import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank.filters import RatioGroup, end_taper
from pycbc_ratiofilter.bank.power import MemberPower
from pycbc_ratiofilter.bank.weights import NoiseWeights
from pycbc_ratiofilter.filtering.notebook.convolution import convolve_around
from pycbc_ratiofilter.waveforms.chirp import chirp_waveform
from pycbc_ratiofilter.waveforms.templates import Templates


class ReferenceSeries:
    """One stretch of data, matched-filtered with a group's reference, in the data's precision."""

    def __init__(
        self, group: RatioGroup, templates: Templates, data: FrequencySeries, psd: FrequencySeries
    ) -> None:
        self._group, self._templates, self._delta_f = group, templates, float(data.delta_f)
        self._first, self._stop = templates.band_bins(group.members, self._delta_f)
        self._band = band = slice(self._first.min(), self._stop.max())
        weights = NoiseWeights.of(psd)
        sigmasq = weights.between(band.start, band.stop)
        member_sigmasq = MemberPower.of(group, templates).sums(weights, self._first, self._stop)
        self._scales = np.sqrt(sigmasq / member_sigmasq)

        reference = chirp_waveform(group.chirp, np.arange(band.start, band.stop) * self._delta_f)
        norm = 4 * self._delta_f / np.sqrt(sigmasq)
        self._spectrum = np.zeros(2 * (len(data) - 1), dtype=data.dtype)
        self._spectrum[band] = norm * reference.conj() * data.numpy()[band] / psd.numpy()[band]
        self.snr = ducc0.fft.c2c(self._spectrum, forward=False)

    def member_snr(self, member: int) -> NDArray[np.complexfloating]:
        group = self._group
        taps = self._scales[member] * group.member_taps(member)
        first, stop, width = self._first[member], self._stop[member], group.taper_width[member]
        snr = self.snr
        if slice(first, stop) != self._band:
            spectrum = np.zeros_like(self._spectrum)
            spectrum[first:stop] = self._spectrum[first:stop]
            if width:
                f_end = self._templates.f_end[group.members[member]]
                spectrum[first:stop] /= end_taper(
                    np.arange(first, stop) * self._delta_f, f_end, width
                )
            snr = ducc0.fft.c2c(spectrum, forward=False)
        return convolve_around(snr, taps, int(group.first_tap[member]), group.stride)
