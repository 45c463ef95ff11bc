"""Each member's loudest sample in a few seconds of a segment, in a time that no glitch prolongs.

A burst at a band edge makes every sample a candidate for its correction, and one by one those cost
more than PyCBC's whole matched filter. Here the correction is made first, on the spectrum of a
window around the analysed samples, and then one short transform gives them all.
"""

import math
from dataclasses import replace

import ducc0
import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.filtering import GroupFilter, SegmentTriggers
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.reference.correlation import ReferenceSeries
from pycbc_ratiofilter.kernels.records import Candidates, ComplexArray
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Segment
from pycbc_ratiofilter.planning.table import TIMES

#: The window's ramps: their standard deviation in seconds, and how many of those they reach.
_RAMP, _REACH = 0.08, 5.0
#: In Hz, to each side: how far the ramps spread a narrow band.
_SPREAD = _REACH / (2 * np.pi * _RAMP)
#: The window starts and ends on multiples of so many samples, which bounds a band's decimation.
_LATTICE = 256
#: Members that are transformed together.
_CHUNK = 8


class LoudestSamples:
    """`GroupFilter.triggers` for an ``engine`` whose one cluster window spans all ``analyze``."""

    def __init__(self, engine: GroupFilter) -> None:
        self.engine = engine

    def triggers(self, segment: Segment, workspace: Workspace) -> SegmentTriggers:
        """At most one for each member: its loudest analysed sample, if above the threshold."""
        engine, everyone = self.engine, np.arange(len(self.engine.members))
        measured, wanted_snr = (
            engine.measure(segment, workspace),
            engine.wanted_snr(segment.analyze),
        )
        bounds = engine.cuts(measured, everyone, wanted_snr).edge_bound
        if not (
            engine.members.edge_bands.widths.any() and self._is_swamped(bounds, segment.analyze)
        ):
            return engine.search(measured, everyone, wanted_snr)
        found = engine.search(measured, everyone[:0], wanted_snr)
        window = Window(engine.members, segment.analyze)
        peaks = window.peaks(found.series.reference, measured.last_terms)
        loud = np.abs(peaks.values) * found.norms.norm > engine.settings.snr_threshold
        return replace(found, samples=peaks.take(loud))

    def _is_swamped(self, bounds: NDArray[np.float32], analyze: slice) -> bool:
        """Whether corrections that may add ``bounds`` in each cell cost more than a `Window`."""
        engine, samples = self.engine, np.arange(analyze.start, analyze.stop, _LATTICE)
        cuts = (
            engine.settings.snr_threshold - bounds[samples * len(bounds) // engine.members.length]
        )
        candidates = _LATTICE * np.exp(-(np.maximum(cuts, 0) ** 2) / 2).sum()
        window = _window_extent(engine.members, analyze)[1]
        return bool(candidates * TIMES.edge_transform_sample > TIMES.live_window_sample * window)


def _window_extent(members: Members, analyze: slice) -> tuple[int, int]:
    """The first sample and the length of a window that is level wherever any filter reads."""
    group, ramp = members.group, math.ceil(2 * _REACH * _RAMP * members.grid.sample_rate)
    start = analyze.start - group.stride * int((group.first_tap + group.tap_counts).max()) - ramp
    start -= start % _LATTICE
    stop = analyze.stop - group.stride * int(group.first_tap.min()) + ramp
    size = _LATTICE * ducc0.fft.good_size(-((start - stop) // _LATTICE))
    return (start, size) if size < members.length else (0, members.length)


class Window:
    """A stretch of the reference's series, from which every member's ``analyze`` follows."""

    def __init__(self, members: Members, analyze: slice) -> None:
        self._members, self._analyze = members, analyze
        self._start, self._size = _window_extent(members, analyze)
        self._shape = np.ones(self._size, dtype=np.float32)
        if self._size < members.length:
            rising = ndtr(np.arange(self._size) / (_RAMP * members.grid.sample_rate) - _REACH)
            self._shape[:] = rising * rising[::-1]

    def peaks(self, reference: ReferenceSeries, last_terms: ComplexArray) -> Candidates:
        """Every member's loudest analysed sample, with its unnormalised value."""
        group, analyze, size = self._members.group, self._analyze, self._size
        times = (self._start + np.arange(size)) % self._members.length
        stretch = reference.phases[times % group.stride, times // group.stride]
        spectrum = ducc0.fft.c2c(stretch * self._shape)
        members = np.arange(len(group))
        signs = (1 - 2 * (np.arange(analyze.start, analyze.stop) % 2)).astype(np.float32)
        indices, values = np.empty(len(group), np.int64), np.empty(len(group), np.complex64)
        firsts = analyze.start - self._start - group.stride * group.middle_tap
        for chunk in np.array_split(members, -(-len(group) // _CHUNK)):
            spectra = np.tile(spectrum, (len(chunk), 1))
            for member, row in zip(chunk, spectra, strict=True):
                self._keep_own_band(member, reference.spectrum, row)
            # A filter's response repeats at the rate of its taps.
            periods = spectra.reshape(len(chunk), group.stride, -1)
            periods *= group.responses(size // group.stride, chunk)[:, None]
            ducc0.fft.c2c(spectra, axes=(1,), forward=False, inorm=2, out=spectra)
            for member, row in zip(chunk, spectra, strict=True):
                series = _circular(row, firsts[member], analyze.stop - analyze.start)
                if last_terms[member]:
                    series = series + last_terms[member] * signs
                loudest = np.abs(series).argmax()
                indices[member], values[member] = analyze.start + loudest, series[loudest]
        return Candidates(members, indices, values)

    def _keep_own_band(self, member: int, whole: ComplexArray, windowed: ComplexArray) -> None:
        """Cut the window's spectrum to a member's band, and raise what its taper will lower."""
        bands = self._members.edge_bands
        for part in bands.parts(member):
            change = (bands.factors(member, part) - 1).astype(np.float32)
            self._add(windowed, part.first, whole[part.first : part.stop] * change)

    def _add(self, windowed: ComplexArray, first: int, band: ComplexArray) -> None:
        """Add a narrow band of the segment's bins, by way of its series at a low rate."""
        length, size = self._members.length, self._size
        needed = len(band) + 2 * _SPREAD / self._members.delta_f
        step = math.gcd(power_of_two(length / needed) // 2 or 1, _LATTICE, length)
        series = np.zeros(length // step, dtype=np.complex64)
        series[(first + np.arange(len(band))) % len(series)] = band
        ducc0.fft.c2c(series, forward=False, out=series)
        part = _circular(series, self._start // step, size // step) * self._shape[::step]
        bins = (first + len(band) // 2) * size // length - len(part) // 2 + np.arange(len(part))
        windowed[bins % size] += step * ducc0.fft.c2c(part, out=part)[bins % len(part)]


def _circular(series: NDArray, start: int, count: int) -> NDArray:
    start %= len(series)
    if start + count <= len(series):
        return series[start : start + count]
    return np.concatenate([series[start:], series[: start + count - len(series)]])
