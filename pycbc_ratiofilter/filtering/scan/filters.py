"""The members' filters, cut down to the scan's band, rate and length."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.scan.band import ScanBand
from pycbc_ratiofilter.kernels.records import TEAM, Filters, Indices
from pycbc_ratiofilter.kernels.transforms import inverse_rows
from pycbc_ratiofilter.planning.budget import FOLDING_FACTOR
from pycbc_ratiofilter.waveforms.chirp import phasors

#: Seconds, and at least so many scan samples, kept on each side of a member's range of delays.
#: What is cut beyond that is measured, and allowed for in the thresholds.
_MARGIN, _LEAST_MARGIN = 0.07, 12
#: Frequencies at which the members' delays are looked up.
_PROBES = 24
#: In Hz: over this width below the scanned band, a cut-down filter's response fades out.
_FADE = 20.0


class Windows(NamedTuple):
    """Which taps of the members' filters the scan keeps, in scan samples."""

    taps: int
    first_tap: Indices
    #: Each member's scan is so many data samples ahead of its own series.
    shifts: Indices


class Delays:
    """When the members pass each of a few frequencies, in data samples after the reference."""

    def __init__(self, members: Members) -> None:
        self._members, group, nodes = members, members.group, members.nodes(*members.band)
        self._probes = np.unique(np.geomspace(nodes.start, nodes.stop - 2, _PROBES).astype(int))
        seconds, self._significant = members.delays(self._probes)
        self._delays = seconds * group.sample_rate + group.stride * group.middle_tap[:, None]

    def windows(self, band: ScanBand, shifts: Indices | None = None) -> Windows | None:
        """The shortest that hold the delays in ``band``, or None if a member has no gain there.

        With ``shifts``, a team's members get the same first tap if they can, so that the bound on
        their remainders is that of one time.
        """
        # The probes just outside the band bound the delays just inside it.
        low, high = np.searchsorted(self._probes, [band.nodes.start + 1, band.nodes.stop])
        inside = np.s_[:, max(low - 1, 0) : high + 1]
        delays, significant = self._delays[inside], self._significant[inside]
        if not significant.any(axis=1).all():
            return None
        count, rate = len(delays), self._members.group.sample_rate / band.decimation
        moved = np.zeros(count, dtype=np.int64) if shifts is None else shifts
        delays = (delays - moved[:, None]) / band.decimation
        earliest = np.where(significant, delays, np.inf).min(axis=1)
        latest = np.where(significant, delays, -np.inf).max(axis=1)
        margins, middles = 2 * max(_MARGIN * rate, _LEAST_MARGIN), (earliest + latest) / 2
        # The nodes cannot tell a delay from one that is longer by their period.
        longest, period = np.max(latest - earliest), round(rate / self._members.power.spacing)
        teams = np.arange(0, count, TEAM)
        earliest, latest = np.minimum.reduceat(earliest, teams), np.maximum.reduceat(latest, teams)
        if shifts is not None and (shared := np.max(latest - earliest)) + margins <= period:
            middles = _shared_values(latest - shared / 2, earliest + shared / 2).repeat(TEAM)[
                :count
            ]
            longest = shared
        taps = min(int(longest + margins), period)
        return Windows(taps, np.rint(middles - taps / 2).astype(np.int64), moved)


def _shared_values(lows: NDArray, highs: NDArray) -> NDArray[np.float64]:
    """A value within each range, which changes from one to the next as seldom as it can."""
    values, first, low, high = np.empty(len(lows)), 0, -np.inf, np.inf
    for number, (own_low, own_high) in enumerate(zip(lows, highs, strict=True)):
        if own_low > high or own_high < low:
            first, low, high = number, -np.inf, np.inf
        low, high = max(low, own_low), min(high, own_high)
        values[first : number + 1] = (low + high) / 2
    return values


def cut_down(
    members: Members, band: ScanBand, windows: Windows
) -> tuple[Filters, NDArray[np.float32]]:
    """The scan's filters, and a bound on each one's squared error at the band's nodes."""
    group, power = members.group, members.power
    whole = power.responses.shape[1] * group.stride
    size, nodes = whole // band.decimation, np.arange(band.nodes.start, band.nodes.stop)
    # The window of taps is moved to the start of the transform.
    advance = windows.first_tap * band.decimation + windows.shifts - group.stride * group.middle_tap
    wanted = phasors(np.arange(whole) / whole).take(np.outer(advance, nodes) & (whole - 1))
    wanted *= power.responses[:, band.nodes]
    wanted *= band.taper.astype(np.float32)
    # A step at the bottom of the band would ring beyond the window. Where the circle of
    # frequencies has room, the response carries on downwards and fades.
    fading = min(size - len(nodes), int(_FADE / power.spacing))
    below = np.arange(fading, 0, -1)
    phases = np.angle(wanted[:, :1] * wanted[:, 1:2].conj()) * below / (2 * np.pi)
    fade = wanted[:, :1] * phasors(phases) * np.cos(np.pi / 2 * below / (fading + 1)) ** 2
    unused = np.zeros((len(group), size - len(nodes) - fading), dtype=np.complex64)
    start = nodes[0] % size
    circle = np.roll(np.hstack([wanted, unused, fade], dtype=np.complex64), start, axis=1)
    taps = inverse_rows(circle)[:, : windows.taps].ravel() / np.float32(size)
    circle[:, : windows.taps] = 0
    # A second inverse transform gives the spectrum backwards.
    dropped = np.abs(inverse_rows(circle).take(-nodes % size, axis=1))
    errors = np.square(dropped / np.float32(size)) * np.float32(FOLDING_FACTOR)
    return Filters(taps, np.arange(len(group) + 1) * windows.taps, windows.first_tap), errors
