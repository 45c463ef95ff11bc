"""PyCBC's PSD estimates with less work around their FFTs.

Every value keeps its bits, except with FFTW: there PyCBC's own rounding depends on where each array
happens to lie in memory.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import pycbc.psd
from pycbc.fft.backend_support import get_backend
from pycbc.psd.estimate import median_bias, welch
from pycbc.types import Array, FrequencySeries, TimeSeries, complex_same_precision_as, zeros

from pycbc_ratiofilter.stock.patching import replaced

#: The median is taken over so many frequencies at a time, which then stay in the cache.
_SORTED_BINS = 64


@contextmanager
def quicker_welch() -> Iterator[None]:
    """For the autogating, the PSDs and their variation, which take thousands of short FFTs."""
    frequencies = property(_sample_frequencies)
    with (
        replaced(pycbc.psd, welch=_welch),
        replaced(FrequencySeries, sample_frequencies=frequencies),
    ):
        yield


def _sample_frequencies(series: FrequencySeries) -> Array:
    """PyCBC's counts them one by one in Python, for each PSD that it truncates."""
    return Array(np.arange(len(series), dtype=np.float64), copy=False) * series.delta_f


def _welch(series: TimeSeries, seg_len: int, seg_stride: int, **options: Any) -> FrequencySeries:
    """PyCBC's makes six arrays of its own for each FFT, and selects medians across the memory."""
    count = options.get("num_segments")
    if count is None and min(seg_len, seg_stride) > 0:
        count = len(series) // seg_stride
        count -= (count - 1) * seg_stride + seg_len > len(series)
    spare = len(series) - ((count or 0) - 1) * seg_stride - seg_len
    usual = {"avg_method": "median", "num_segments": count, "require_exact_data_fit": False}
    if not count or min(count - 1, spare) < 0 or usual | options | {"num_segments": count} != usual:
        return welch(series, seg_len, seg_stride, **options)
    series = series[spare - spare // 2 : len(series) - spare // 2]
    samples, window = series.numpy(), np.hanning(seg_len).astype(series.dtype)
    source = zeros(seg_len, series.dtype)
    target = zeros(seg_len // 2 + 1, complex_same_precision_as(series))
    transform = partial(get_backend().fft, source, target, series.precision, "real", "complex")
    windowed, spectrum = source.numpy(), target.numpy()
    powers = np.empty((count, len(target)), series.dtype)
    for number, power in enumerate(powers):
        np.multiply(samples[number * seg_stride :][:seg_len], window, out=windowed)
        transform()
        spectrum *= float(series.delta_t)
        np.abs(spectrum * spectrum.conj(), out=power)
    powers[:, [0, -1]] /= 2
    medians = np.empty(len(target), series.dtype)
    for first in range(0, len(target), _SORTED_BINS):
        block = powers[:, first : first + _SORTED_BINS].T.copy()
        block.sort()  # with vector instructions, and any NaN last
        middle = block[:, (count - 1) // 2 : count // 2 + 1].mean(axis=1)
        medians[first : first + _SORTED_BINS] = np.where(np.isnan(block[:, -1]), np.nan, middle)
    psd, delta_f = medians / median_bias(count), 1.0 / series.delta_t / seg_len
    psd *= 2 * delta_f * seg_len / (window * window).sum()
    return FrequencySeries(psd, delta_f=delta_f, dtype=series.dtype, epoch=series.start_time)


def associate_psds(opt: argparse.Namespace, segments: list[FrequencySeries], *more: Any) -> None:
    """``associate_psds_to_segments``, which would also make the PSDs that no segment takes."""
    if opt.psd_output:  # It gets the last, taken or not.
        pycbc.psd.associate_psds_to_segments(opt, segments, *more)
        return
    make = pycbc.psd.from_cli
    with replaced(
        pycbc.psd, from_cli=lambda *given, **named: cache(partial(make, *given, **named))
    ):
        pycbc.psd.associate_psds_to_segments(opt, segments, *more)
    for segment in segments:
        segment.psd = segment.psd()
