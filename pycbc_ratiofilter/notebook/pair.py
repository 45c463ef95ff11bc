"""The ratio filter of two waveforms."""

import math
from dataclasses import dataclass

import numpy as np
from pycbc.filter import sigmasq
from pycbc.types import FrequencySeries, TimeSeries

from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.design.paper.truncation import EDGE_BINS, WindowedRatio, windowed_ratio
from pycbc_ratiofilter.design.paper.window import SMALLEST_SAMPLE_RATE
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering.exact.convolution import convolve_around
from pycbc_ratiofilter.notebook.checks import check_grid, check_psd


@dataclass(frozen=True, repr=False)
class RatioFilter:
    """The short filter that turns a reference's SNR series into a template's.

    Attributes
    ----------
    template, reference : FrequencySeries
        The waveforms that `ratio_filter` was given.
    windowed : WindowedRatio
        The filter before truncation, with the bounds on its tails.
    kept : range
        Delays, in samples, of the taps that remain.
    """

    template: FrequencySeries
    reference: FrequencySeries
    windowed: WindowedRatio
    kept: range

    def __repr__(self) -> str:
        return f"RatioFilter({self.duration:.3g} s, {self.f_lower:g}-{self.f_upper:g} Hz)"

    @property
    def f_lower(self) -> float:
        """Start of the band in which the filter holds, in Hz."""
        return self.windowed.lower.frequency

    @property
    def f_upper(self) -> float:
        """End of the band in which the filter holds, in Hz."""
        return self.windowed.upper.frequency

    @property
    def duration(self) -> float:
        """Length of the filter in seconds."""
        return len(self.kept) / self.windowed.sample_rate

    @property
    def taps(self) -> TimeSeries:
        """The complex taps, with each one's delay as its time."""
        delta_t = 1 / self.windowed.sample_rate
        return TimeSeries(self.windowed.cut(self.kept), delta_t, epoch=self.kept.start * delta_t)

    def apply(self, reference_snr: TimeSeries, psd: FrequencySeries | None = None) -> TimeSeries:
        """The template's complex SNR series.

        Parameters
        ----------
        reference_snr
            The result of ``matched_filter(reference, data, psd, f_lower, f_upper)``.
        psd
            The PSD that it was computed with.

        Raises
        ------
        InputError
            If the series is not complex, or it or the PSD is not sampled like the waveforms.
        """
        sample_rate, length = self.windowed.sample_rate, len(self.windowed.taps)
        if not (
            isinstance(reference_snr, TimeSeries)
            and reference_snr.kind == "complex"
            and len(reference_snr) == length
            and math.isclose(reference_snr.delta_t * sample_rate, 1)
        ):
            raise InputError(
                f"reference_snr must be a complex TimeSeries of {length} samples at "
                f"{sample_rate:g} Hz. Give the whole result of matched_filter, uncropped."
            )
        if psd is not None:
            check_psd(psd, self.template, self.f_lower, self.f_upper)
        scale = math.sqrt(self._sigmasq(self.reference, psd) / self._sigmasq(self.template, psd))
        taps = scale * self.windowed.cut(self.kept)
        snr = convolve_around(reference_snr.numpy(), taps, self.kept.start)
        return TimeSeries(snr, reference_snr.delta_t, epoch=reference_snr.start_time, copy=False)

    def _sigmasq(self, waveform: FrequencySeries, psd: FrequencySeries | None) -> float:
        double_psd = None if psd is None else psd.astype(np.float64)
        return sigmasq(waveform.astype(np.complex128), double_psd, self.f_lower, self.f_upper)


def ratio_filter(
    template: FrequencySeries,
    reference: FrequencySeries,
    low_frequency_cutoff: float | None = None,
    high_frequency_cutoff: float | None = None,
    amplitude_threshold: float = DesignOptions.paper_amplitude_threshold,
) -> RatioFilter:
    """The windowed and truncated ratio of two waveforms, after Murakami, Ghosh and Morisaki.

    Parameters
    ----------
    template, reference
        Waveforms of the length and ``delta_f`` of the data that they will filter.
    low_frequency_cutoff, high_frequency_cutoff
        The band in Hz. By default, all that the two waveforms share.
    amplitude_threshold
        Amplitude per second at which the filter is truncated. It applies to the ratio as given,
        so make both waveforms at one distance.

    Raises
    ------
    InputError
        If the waveforms are sampled differently, do not both fill the band, or differ by
        a delay too long for their ``delta_f``.
    """
    check_grid("template", template, template)
    check_grid("reference", reference, template)
    if not 0 < amplitude_threshold < math.inf:
        raise InputError(f"amplitude_threshold is {amplitude_threshold}. Give a number above 0.")
    delta_f = float(template.delta_f)
    sample_rate = 2 * (len(template) - 1) * delta_f
    if sample_rate < SMALLEST_SAMPLE_RATE:
        raise InputError(
            f"The waveforms end at {sample_rate / 2:g} Hz, which leaves no room for the window. "
            f"Resize them to at least {SMALLEST_SAMPLE_RATE // 2} Hz."
        )

    ratio = np.zeros(len(template), dtype=np.complex128)
    shared = (template.numpy() != 0) & (reference.numpy() != 0)
    ratio[shared] = template.numpy()[shared].astype(np.complex128) / reference.numpy()[shared]
    band = _band(ratio, delta_f, low_frequency_cutoff, high_frequency_cutoff)
    windowed = windowed_ratio(ratio.conj(), delta_f, band, sample_rate)
    kept = windowed.kept_taps(amplitude_threshold)
    if not windowed.resolves(kept):
        raise InputError(
            f"The ratio of these waveforms is too long for delta_f = {delta_f:g} Hz. Use a nearer "
            "reference, a smaller delta_f or a larger amplitude_threshold."
        )
    return RatioFilter(template, reference, windowed, kept)


def _band(
    ratio: np.ndarray, delta_f: float, low: float | None, high: float | None
) -> tuple[float, float]:
    """The edges of the bins that `matched_filter` would sum between these cutoffs."""
    shared = np.flatnonzero(ratio[1:-1]) + 1
    if len(shared) < EDGE_BINS:
        raise InputError("The waveforms share no band. Choose a reference nearer the template.")
    lowest, highest = shared[0] * delta_f, (shared[-1] + 1) * delta_f
    low, high = lowest if low is None else low, highest if high is None else high
    if math.isfinite(low + high):
        # Some models round their first bin up, where matched_filter rounds it down.
        start, stop = int(low / delta_f), min(int(high / delta_f), len(ratio) - 1)
        start += start == shared[0] - 1
        if start > 0 and stop - start >= EDGE_BINS and ratio[start:stop].all():
            return start * delta_f, stop * delta_f
    raise InputError(
        f"The waveforms do not both fill a band from {low:g} to {high:g} Hz. Choose cutoffs "
        f"between {lowest:g} and {highest:g} Hz that span no zeros, or make the waveforms wider."
    )
