"""The caller's segments, which it may change at any time without telling."""

import logging

import numpy as np
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.errors import InputError

logger = logging.getLogger(__name__)

_PROBES = 64
_NOISE_BANDS = 8
#: The median power of whitened noise is 1.4. Errors and misses are bounded only near that.
_LOUDEST_NOISE = 14.0


class HeldSegment:
    """One segment, held by reference as PyCBC holds it."""

    def __init__(self, segment: FrequencySeries, number: int, band: slice) -> None:
        if segment.dtype != np.complex64:
            raise InputError(f"Segment {number} is {segment.dtype}. Convert it to complex64.")
        self.segment, self._number, self._band = segment, number, band
        self.memory, self._analyze = segment.data, getattr(segment, "analyze", None)
        self._values = segment.numpy()[band]
        self._judged: tuple[bytes, FrequencySeries | None] = b"", None
        self._fit = False

    def check_is(self, segment: FrequencySeries) -> None:
        """Refuse what PyCBC would ignore, wholly or in part."""
        same = segment is self.segment and segment.data.ctypes.data == self.memory.ctypes.data
        if not same or segment.analyze != self._analyze:
            raise InputError(
                f"Segment {self._number}, its memory or its analyze slice was replaced after the "
                "RatioFilterControl was made. Change samples in place, or make a new control."
            )

    def fingerprint(self) -> bytes:
        """Changes with the samples. The sum sees any bin, and the probes any reordering."""
        bits = self._values.view(np.uint64)
        return bits.sum().tobytes() + bits[:: len(bits) // _PROBES + 1].tobytes()

    def suits_ratio_filters(self, fingerprint: bytes) -> bool:
        """Whether it has a ``psd``, and its noise is no louder than overwhitening would leave."""
        psd = getattr(self.segment, "psd", None)
        if fingerprint != self._judged[0] or psd is not self._judged[1]:
            self._judged = fingerprint, psd
            self._fit = psd is not None and self._noise_level(psd) < _LOUDEST_NOISE
            if not self._fit:
                logger.warning(
                    "Segment %d has no psd attribute, or is much louder than noise overwhitened "
                    "by it. It is filtered directly, at the speed of MatchedFilterControl.",
                    self._number,
                )
        return self._fit

    def _noise_level(self, psd: FrequencySeries) -> float:
        if len(psd) != len(self.segment):
            return np.inf
        level = psd.numpy()[self._band].astype(np.float64)
        power = np.abs(self._values).astype(np.float64) ** 2
        power *= 4 * psd.delta_f * np.where(np.isfinite(level), level, 0)
        edges = np.geomspace(self._band.start + 1, self._band.stop, _NOISE_BANDS + 1)[1:-1]
        bands = np.split(power, edges.astype(np.int64) - self._band.start)
        levels = [np.median(band) for band in bands if len(band)]
        return float(np.max(levels))
