"""A reference's whole SNR series, and each member's from it."""

import ducc0
import numpy as np
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.design.filters import end_taper
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.reference import Reference
from pycbc_ratiofilter.kernels.records import Values
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.notebook.convolution import convolve_around


class WholeSeries:
    """One stretch of data, matched-filtered with a group's reference."""

    def __init__(self, members: Members, data: FrequencySeries, psd: FrequencySeries) -> None:
        self._members = members
        sigmasq = NoiseWeights.of(psd).between(*members.band)
        self._scales = np.sqrt(sigmasq / members.variances(psd))
        # Normalised before it is rounded, so that strain in any unit fits single precision.
        norm, band = 4 * members.delta_f / np.sqrt(sigmasq), slice(*members.band)
        overwhitened = np.zeros(len(data), dtype=np.complex64)
        overwhitened[band] = data.numpy()[band] * (norm / psd.numpy()[band])
        self._spectrum = Reference(members).correlate(overwhitened, Workspace()).spectrum
        self.reference_snr = self._reference_snr_in(*members.band)

    def member_snr(self, member: int) -> Values:
        members, group = self._members, self._members.group
        band = members.first[member], members.stop[member]
        if band == members.band:
            series = self.reference_snr
        else:
            # For every sample, one transform of the member's own band costs less than its strips.
            f_end = members.templates.f_end[group.members[member]]
            series = self._reference_snr_in(*band, f_end, group.taper_width[member])
        taps = self._scales[member] * group.member_taps(member)
        return convolve_around(series, taps, int(group.first_tap[member]), group.stride)

    def _reference_snr_in(
        self, first: int, stop: int, f_end: float = 0, taper_width: float = 0
    ) -> Values:
        """The series of bins ``first:stop``, raised by as much as a taper will take away."""
        spectrum = np.zeros(self._members.length, dtype=np.complex64)
        spectrum[first:stop] = self._spectrum[first:stop]
        if taper_width:
            frequencies = np.arange(first, stop) * self._members.delta_f
            spectrum[first:stop] /= end_taper(frequencies, f_end, taper_width)
        return ducc0.fft.c2c(spectrum, forward=False, out=spectrum)
