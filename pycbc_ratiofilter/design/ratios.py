"""The smooth functions of frequency that a group's filters are fitted to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.amplitudes import TAPER_REACH, end_taper
from pycbc_ratiofilter.waveforms.chirp import chirp_waveform
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: In Hz. A wider taper shortens the filter, and widens the correction that is summed at triggers.
TAPER_WIDTH = 3.0
#: The grid's period over the longest filter fitted on it: less lets a fit stray between nodes.
OVERSAMPLING = 2.5
_CONTINUATION_NODES = 5


def taper_widths(templates: Templates, rows: Rows, f_upper: float) -> NDArray[np.float64]:
    """Zero for members that end so near the reference's end that a correction removes the rest."""
    ends_early = f_upper - templates.f_end[rows] > TAPER_REACH * TAPER_WIDTH
    return np.where(ends_early, TAPER_WIDTH, 0.0)


@dataclass(frozen=True)
class CoarseGrid:
    """The frequencies ``bins * delta_f``: a group's band, and a little more on each side."""

    delta_f: float
    bins: NDArray[np.int64]

    @classmethod
    def covering(cls, f_lower: float, f_upper: float, delta_f: float) -> "CoarseGrid":
        # A fit is worst at its ends, so they lie outside the band that a job will use.
        first = max(int(f_lower / delta_f) - 1, 1)
        return cls(delta_f, np.arange(first, int(np.ceil(f_upper / delta_f)) + 2))

    @property
    def frequencies(self) -> NDArray[np.float64]:
        return self.bins * np.float64(self.delta_f)


def member_ratios(
    templates: Templates,
    rows: Rows,
    chirp: NDArray[np.float64],
    grid: CoarseGrid,
    taper_width: NDArray[np.float64],
) -> NDArray[np.complex128]:
    """``conj(template / reference)`` on the grid: the response that each filter should have.

    Each ratio is continued smoothly past its template's edges, then given its `end_taper`.
    """
    frequencies = grid.frequencies
    waveforms = templates.source(rows).coarse(rows, grid.delta_f, grid.bins[-1] + 1)
    ratios = waveforms[:, grid.bins[0] :] * (1 / chirp_waveform(chirp, frequencies))
    np.conjugate(ratios, out=ratios)
    for ratio, row, width in zip(ratios, rows, taper_width, strict=True):
        f_end = templates.f_end[row]
        # Some models stop a bin short of their end.
        first, stop = np.searchsorted(frequencies, [templates.f_lower[row], f_end - grid.delta_f])
        reach = (TAPER_REACH + 1) * width
        last = np.searchsorted(frequencies, f_end + reach) if width else len(frequencies)
        _continue(ratio[first:last], frequencies[first:last], stop - first)
        _continue(ratio[:stop][::-1], frequencies[:stop][::-1], stop - first)
        if width:
            tapered = slice(np.searchsorted(frequencies, f_end - reach), last)
            ratio[tapered] *= end_taper(frequencies[tapered], f_end, width)
    return ratios


def error_gains(grid: CoarseGrid, f_end: NDArray, taper_width: NDArray) -> NDArray[np.float32]:
    """What dividing each member's taper out again does to its squared error, on the grid."""
    frequencies, gains = grid.frequencies, np.ones((len(f_end), len(grid.bins)), dtype=np.float32)
    for member in np.flatnonzero(taper_width):
        end, width = f_end[member], taper_width[member]
        near = slice(*np.searchsorted(frequencies, [end - TAPER_REACH * width, end + grid.delta_f]))
        gains[member, near] = end_taper(np.minimum(frequencies[near], end), end, width) ** -2
    return gains


def _continue(ratio: NDArray[np.complex128], frequencies: NDArray[np.float64], known: int) -> None:
    """Fill ``ratio[known:]`` by extrapolating its logarithm, if the template is still non-zero."""
    missing = len(ratio) - known
    spacing = min((missing + 1) // 2, (known - 1) // (_CONTINUATION_NODES - 1))
    start = known - 1 - spacing * (_CONTINUATION_NODES - 1)
    edge = ratio[start:known]
    if spacing < 1 or not edge.all():
        return
    # The last node but one gives the slope. A kink there would lie inside the template's band.
    nodes = sorted({*range(0, len(edge), spacing), len(edge) - 2})
    logarithm = np.concatenate([[0], np.cumsum(np.log(edge[1:] / edge[:-1]))])[nodes]
    # The phase is nearly linear in this variable.
    x = frequencies[start:] ** (-5 / 3)
    x = (x - x[0]) / (x[len(edge) - 1] - x[0])
    polynomial = np.linalg.solve(np.vander(x[nodes]), logarithm)
    continued = np.vander(x[len(edge) :], len(nodes)) @ polynomial
    # A steep ringdown must not grow without bound.
    continued.real = np.minimum(continued.real, logarithm[-1].real + 1)
    ratio[known:] = edge[0] * np.exp(continued)


def ratio_delays(
    ratios: NDArray[np.complex128], delta_f: float, at_top: NDArray | float = 0
) -> NDArray[np.float64]:
    """The lag at which each filter acts, between neighbouring frequencies of its grid.

    Lags beyond the grid's period are recovered by following them from the highest frequency at
    which the ratio is strong, where each lag is about ``at_top`` seconds.
    """
    steps = (ratios[:, 1:] * ratios[:, :-1].conj()).astype(np.complex64)[:, ::-1]
    cycles = np.angle(steps) / np.float32(2 * np.pi)
    cycles[:, 1:] -= np.cumsum(np.rint(np.diff(cycles)), axis=1)
    power = np.abs(steps)
    anchor = np.argmax(power > 0.1 * power.max(axis=1, keepdims=True), axis=1)
    cycles -= np.rint(cycles[np.arange(len(cycles)), anchor] + at_top * delta_f)[:, None]
    return cycles[:, ::-1] / np.float64(-delta_f)
