"""How far ``pycbc_inspiral`` would be from the right result, for a bank under some PSDs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.stock.spa import running_sigmasq
from pycbc_ratiofilter.waveforms.table import TemplateTable
from pycbc_ratiofilter.waveforms.templates import Templates

#: Float32 sums are repeated, so that the triggers are PyCBC's, up to this bias of sigmasq.
LARGEST_BIAS = 0.005
#: The share of a template's power that may wrap around a segment, or lie in holes.
LARGEST_LOSS = 0.02
_BANDS, _BISECTIONS, _MADE_TEMPLATES = 2048, 20, 16


def pycbc_sigmasq_ratios(
    templates: TemplateTable, noises: Sequence[Noise], exact: bool, unfilled: bool = False
) -> tuple[float, float]:
    """The least and the greatest of PyCBC's sigmasq over ours, which is ``exact`` or not.

    Only SPAtmplt's differs. With ``unfilled``, PyCBC is taken to read any zeros in ``f_final``.
    """
    rows = np.flatnonzero(templates.approximant == SPA)
    low = high = 1.0
    for noise in noises if len(rows) else ():
        first, stop = (templates.bands(rows).T / noise.delta_f).astype(int)
        pycbc_stop = np.where(unfilled & templates.unfilled[rows], 0, stop)
        lowest = templates.bank.min_f_lower
        # Not kept by the noise, as a job goes on to use only one of the two.
        with np.errstate(divide="ignore"):  # PSD models are zero at Nyquist
            theirs = running_sigmasq(noise.psd, lowest, False)
            ours = running_sigmasq(noise.psd, lowest, True) if exact else theirs
        ratios = (theirs[pycbc_stop - 1] - theirs[first]) / (ours[stop - 1] - ours[first])
        low, high = min(low, ratios.min()), max(high, ratios.max())
    return float(low), float(high)


def power_in_holes(templates: Templates, noise: Noise) -> float:
    """The largest share of its power that PyCBC's decompression leaves out of a template.

    Where the holes fall depends on its rounding, so a few templates across the bank are made.
    """
    rows = np.flatnonzero(templates.compressed)
    rows = rows[~templates.whole_on(rows, noise.delta_f)]
    rows, largest = rows[np.argsort(templates.chirp_masses(rows))], 0.0
    for row in rows[:: len(rows) // _MADE_TEMPLATES + 1]:
        samples = templates.with_period(row, round(1 / noise.delta_f)).numpy()
        if len(filled := np.flatnonzero(samples)):
            lost = 1 - noise.weights(filled).sum() / noise.between(filled[0], filled[-1] + 1)
            largest = max(largest, float(lost))
    return largest


class Wrapping(NamedTuple):
    """What wraps around a segment at its first analysed sample."""

    #: The largest share of any template's power.
    share: float
    #: How many templates wrap more than `LARGEST_LOSS`.
    too_long: int
    #: In seconds: the shortest pad with which none would, and the longest template.
    needed_pad: float
    longest: float


def wrapping(
    templates: TemplateTable, noises: Sequence[Noise], pad: float, f_lower: float
) -> Wrapping:
    """The power, filtered from ``f_lower`` Hz, that lies over ``pad`` seconds before the end."""
    rows = np.arange(len(templates))
    start, end = np.maximum(templates.f_lower, f_lower), templates.f_end

    def lead(frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        return -templates.approximate_delays(rows, frequencies[:, None])[:, 0]

    durations = lead(start)
    rows = np.flatnonzero(durations > pad)
    if not len(rows):
        return Wrapping(0.0, 0, 0.0, durations.max(initial=0))
    start, end = start[rows], end[rows]
    low, high = start, end
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        early = lead(middle) > pad
        low, high = np.where(early, middle, low), np.where(early, high, middle)
    edges = np.geomspace(start.min(), end.max(), _BANDS)
    shares, needed = np.zeros(len(rows)), 0.0
    for noise in noises:
        below = np.append(0, np.cumsum(noise.in_bands(edges)))
        first, at_pad, last = (np.interp(each, edges, below) for each in (start, high, end))
        shares = np.maximum(shares, (at_pad - first) / (last - first))
        allowed = np.interp(first + LARGEST_LOSS * (last - first), below, edges)
        needed = max(needed, lead(allowed).max())
    return Wrapping(shares.max(), int(np.sum(shares > LARGEST_LOSS)), needed, durations.max())
