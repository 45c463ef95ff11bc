"""PyCBC's conditioning without the work that it repeats.

Every sample keeps its bits, except under `resampling_directly`.
"""

import argparse
import ctypes
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lal
import lalframe
import numpy as np
import pycbc.frame
import pycbc.scheme
import pycbc.strain.strain as pycbc_strain
from pycbc.filter.resample import cached_firwin, resample_to_delta_t
from pycbc.frame.frame import _read_channel, locations_to_cache
from pycbc.types import Array, TimeSeries

from pycbc_ratiofilter.heap import release_freed_memory
from pycbc_ratiofilter.stock.patching import replaced

#: A descriptor holds tables as large as its transform, and few lengths are in use at a time.
_KEPT_DESCRIPTORS = 2
#: A longer transform makes a job's peak memory, so no other descriptor is kept beside it.
_LONG_TRANSFORM = 2**22
#: Resampled values in each row of a matrix product. A row must be longer than the filter.
_ROW_OUTPUTS = 32
#: The options of all that is done to the strain before its first high-pass.
_BEFORE_INJECTIONS = (
    "frame_cache",
    "frame_files",
    "frame_type",
    "injection_frame_files",
    "injection_frame_type",
    "normalize_strain",
    "zpk_z",
)


@contextmanager
def reusing_mkl_descriptors() -> Iterator[None]:
    """Keep MKL's latest plans, which PyCBC's ``fft`` and ``ifft`` make anew for each call."""
    mkl = sys.modules.get("pycbc.fft.mkl")
    if mkl is None:
        yield
        return
    kept: dict[tuple, ctypes.c_void_p] = {}

    def free(key: tuple) -> None:
        mkl.lib.DftiFreeDescriptor(ctypes.byref(kept.pop(key)))

    def transform(compute: Any) -> Callable:
        compute.argtypes = [ctypes.c_void_p] * 3

        def run(source: Array, target: Array, *_: str) -> None:
            size, in_place = max(len(source), len(target)), source.ptr == target.ptr
            # One descriptor serves both directions.
            types = frozenset([source.dtype, target.dtype])
            key = size, types, in_place, pycbc.scheme.mgr.state.num_threads
            if key in kept:
                kept[key] = kept.pop(key)
            else:
                while len(kept) >= (1 if size > _LONG_TRANSFORM else _KEPT_DESCRIPTORS):
                    free(next(iter(kept)))
                if size > _LONG_TRANSFORM:
                    release_freed_memory()
                kept[key] = mkl.create_descriptor(size, source.dtype, target.dtype, in_place)
            mkl.check_status(compute(kept[key], source.ptr, target.ptr))

        return run

    forward, backward = mkl.lib.DftiComputeForward, mkl.lib.DftiComputeBackward
    try:
        with replaced(mkl, fft=transform(forward), ifft=transform(backward)):
            yield
    finally:
        for key in list(kept):
            free(key)


@contextmanager
def resampling_directly() -> Iterator[None]:
    """Apply the resampler's filter as a sum, and only at the samples that are kept.

    PyCBC takes hundreds of FFTs of odd lengths. The results differ by rounding in double
    precision, as those of two FFT libraries do, and the strain is then rounded to single.
    """
    with replaced(pycbc_strain, resample_to_delta_t=_resample):
        yield


def _resample(series: TimeSeries, delta_t: float, method: str) -> TimeSeries:
    factor = round(delta_t / series.delta_t)
    row = _ROW_OUTPUTS * factor
    if method != "ldas" or series.dtype != np.float64 or factor < 2 or len(series) < 4 * row:
        return resample_to_delta_t(series, delta_t, method=method)
    taps = cached_firwin(20 * factor + 1, 1.0 / factor, window=("kaiser", 5))[::-1]
    # PyCBC's filter is centred one sample late, and gives zero where it overhangs the data.
    samples, first = series.numpy()[1:], 10
    result = np.zeros(-(-len(series) // factor))
    matrix = np.zeros((2 * row, _ROW_OUTPUTS))
    for column in range(_ROW_OUTPUTS):
        matrix[column * factor :, column][: len(taps)] = taps
    rows = samples[: len(samples) // row * row].reshape(-1, row)
    done = (len(rows) - 1) * _ROW_OUTPUTS
    body = result[first : first + done].reshape(-1, _ROW_OUTPUTS)
    np.matmul(rows[:-1], matrix[:row], out=body)
    body += rows[1:, : len(taps)] @ matrix[row : row + len(taps)]
    rest = np.correlate(samples[done * factor :], taps)[::factor]
    result[first + done :][: len(rest)] = rest
    return TimeSeries(result, delta_t=delta_t, epoch=series._epoch, copy=False)


class StrainBeforeInjections:
    """The strain as it is read, high-passed and resampled, which all injection sets share."""

    def __init__(self) -> None:
        self._strain: TimeSeries | None = None

    @contextmanager
    def kept_or_reused(self, opt: argparse.Namespace) -> Iterator[None]:
        """Let ``strain.from_cli(opt)`` take those steps only the first time. Changes ``opt``."""
        resample, highpass = pycbc_strain.resample_to_delta_t, pycbc_strain.highpass
        kept = self._strain

        def keep(*arguments: Any, **keywords: Any) -> TimeSeries:
            self._strain = resample(*arguments, **keywords)
            return self._strain.copy()

        def highpass_once(series: TimeSeries, **keywords: Any) -> TimeSeries:
            return series if series is kept else highpass(series, **keywords)

        if kept is None:
            with replaced(pycbc_strain, resample_to_delta_t=keep):
                yield
            return
        vars(opt).update(dict.fromkeys(_BEFORE_INJECTIONS), hdf_store="memory")
        # Resampling to the rate that it has makes the copy that takes the injections.
        with (
            replaced(pycbc.frame, read_store=lambda *_: kept),
            replaced(pycbc_strain, highpass=highpass_once),
        ):
            yield


@contextmanager
def reading_frames_once() -> Iterator[None]:
    """Spare ``strain.from_cli`` the reads of a channel that only look up its length or type."""
    read_frame = pycbc.frame.read_frame

    def read(location: str | list[str], channels: Any, *more: Any, **options: Any) -> Any:
        given = {name for name, value in options.items() if value}
        only_a_span = not more and given - {"sieve"} == {"start_time", "end_time"}
        if isinstance(channels, str) and only_a_span:
            return _read_span(location, channels, **{name: options[name] for name in given})
        return read_frame(location, channels, *more, **options)

    with replaced(pycbc.frame, read_frame=read):
        yield


def _read_span(
    location: str | list[str], channel: str, start_time: int, end_time: int, sieve: str = ""
) -> TimeSeries:
    cache = locations_to_cache(location if isinstance(location, list) else [location])
    if sieve:
        lal.CacheSieve(cache, 0, 0, None, None, sieve)
    lal.CacheSieve(cache, int(start_time), math.ceil(end_time), None, None, None)
    stream = lalframe.FrStreamCacheOpen(cache)
    start, duration = lal.LIGOTimeGPS(start_time), float(end_time - start_time)
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        return _joined_frames(stream, channel, start, duration)
    except (RuntimeError, ValueError):
        pass
    finally:
        lal.ClobberDebugLevel(level)
    # PyCBC reads whatever is unusual, or says what is wrong with it.
    stream = lalframe.FrStreamCacheOpen(cache)
    lalframe.FrStreamSetMode(stream, lalframe.FR_STREAM_VERBOSE_MODE)
    return _read_channel(channel, stream, start, duration)


def _joined_frames(stream: Any, channel: str, start: Any, duration: float) -> TimeSeries:
    """The span from frames that adjoin exactly. LAL's streams would unpack the first thrice."""
    lalframe.FrStreamSeek(stream, start)
    if stream.file is None or lalframe.FrStreamEnd(stream):  # LAL would crash on reading it
        raise ValueError("No frame holds the start.")
    try:
        read = lalframe.FrFileReadREAL8TimeSeries
        frame = read(stream.file, channel, stream.pos)
    except RuntimeError:
        read = lalframe.FrFileReadREAL4TimeSeries
        frame = read(stream.file, channel, stream.pos)
    delta_t = frame.deltaT
    values, filled = np.empty(int(duration / delta_t), frame.data.data.dtype), 0
    while True:
        skipped = filled + float(start - frame.epoch) / delta_t
        if frame.deltaT != delta_t or skipped % 1 or skipped < 0 or (filled and skipped):
            raise ValueError("The frames do not adjoin.")
        part = frame.data.data[int(skipped) :][: len(values) - filled]
        values[filled : filled + len(part)] = part
        filled += len(part)
        if filled == len(values):
            return TimeSeries(values, delta_t=delta_t, epoch=start, copy=False)
        lalframe.FrStreamNext(stream)
        if not len(part) or stream.file is None or lalframe.FrStreamEnd(stream):
            raise ValueError("The frames end early.")
        frame = read(stream.file, channel, stream.pos)
