"""The rms error, in noise, of each component of a ratio-filtered template's complex SNR."""

from typing import Any

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.amplitudes import MemberPower
from pycbc_ratiofilter.design.filters import (
    TAPER_REACH,
    RatioGroup,
    end_taper,
    residual_band_edges,
)
from pycbc_ratiofilter.design.ratios import CoarseGrid
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.waveforms.chirp import chirp_waveform, phasors
from pycbc_ratiofilter.waveforms.coarse import coarse_waveforms
from pycbc_ratiofilter.waveforms.templates import Templates

#: In Hz, and irrational, so that no period of a fit is a multiple of its own.
_UNRELATED_DELTA_F = 1.2 * (1 + 5**0.5)
#: Taps, and members, that are summed at a time.
_PIECE = 64


def grid_weights(grid: CoarseGrid, f_lower: float, f_upper: float, psds: list[Any]) -> NDArray:
    """The share of the SNR squared at each frequency of the grid, under the most demanding PSD.

    Frequencies just outside the band count as much as those at its edge.
    """
    half = grid.delta_f / 2
    centres = np.clip(grid.frequencies, f_lower + 3 * half, f_upper - half)
    edges = np.column_stack([centres - half, centres + half]).ravel()
    shares = [NoiseWeights.of(psd).in_bands(edges)[::2] for psd in psds]
    return np.max([share / share.sum() for share in shares], axis=0)


def band_averages(
    grid: CoarseGrid, weights: NDArray, f_lower: float, f_upper: float
) -> NDArray[np.float32]:
    """The matrix that turns ``|response - ratio|**2`` on the grid into `RatioGroup.residuals`."""
    edges = residual_band_edges(f_lower, f_upper)
    half = grid.delta_f / 2
    frequencies = grid.frequencies[:, None]
    overlap = np.minimum(frequencies + half, edges[1:]) - np.maximum(frequencies - half, edges[:-1])
    # The floor keeps a band that the design PSD ignores from passing for exact.
    shares = np.maximum(overlap, 0) * (weights[:, None] + 1e-9 * weights.max())
    return (shares / shares.sum(axis=0)).astype(np.float32)


def expected_errors(group: RatioGroup, templates: Templates, psd: Any) -> NDArray[np.float64]:
    """Each member's error under ``psd``, from the stored residuals alone."""
    weights = NoiseWeights.of(psd)
    in_bands = weights.in_bands(residual_band_edges(group.f_lower, group.f_upper))
    band = templates.band_bins(group.members, weights.delta_f)
    return np.sqrt(
        group.residuals @ in_bands / MemberPower.of(group, templates).sums(weights, *band)
    )


def recovered_waveform(
    group: RatioGroup, member: int, templates: Templates, delta_f: float
) -> NDArray[np.complex128]:
    """The template that the search applies in effect: reference, filter and strips together."""
    size = round(group.tap_rate / delta_f)
    lags = group.first_tap[member] + np.arange(group.tap_counts[member])
    folded = np.zeros(size, dtype=np.complex128)
    np.add.at(folded, lags % size, group.member_taps(member))
    row = group.members[member : member + 1]
    (first,), (stop,) = templates.band_bins(row, delta_f)
    f_end, width = templates.f_end[row[0]], group.taper_width[member]
    nyquist_bin = round(templates.nyquist / delta_f)
    # Beyond its strip, what a tapered filter lets through stays in the result.
    last = min(int(group.f_upper / delta_f), nyquist_bin) if width else stop
    frequencies = np.arange(first, last) * delta_f
    response = ducc0.fft.c2c(folded)[first:last]
    if width:
        inside = stop - first
        response[:inside] /= end_taper(frequencies[:inside], f_end, width)
        response[inside : np.searchsorted(frequencies, f_end + TAPER_REACH * width)] = 0
    waveform = np.zeros(nyquist_bin + 1, dtype=np.complex128)
    waveform[first:last] = response.conj() * chirp_waveform(group.chirp, frequencies)
    return waveform


def _relative_error(recovered: NDArray, exact: NDArray, psd: NDArray) -> float:
    used = np.flatnonzero(psd[:-1] > 0)
    error = np.sum(np.abs(recovered[used] - exact[used]) ** 2 / psd[used])
    return float(np.sqrt(error / np.sum(np.abs(exact[used]) ** 2 / psd[used])))


def measured_error(group: RatioGroup, member: int, templates: Templates, psd: Any) -> float:
    """A member's error against stock's full template, which must have the PSD's resolution."""
    exact = templates.full_waveform(group.members[member]).numpy().astype(np.complex128)
    recovered = recovered_waveform(group, member, templates, templates.delta_f)
    if templates.is_spa(group.members):
        recovered *= spa_amplitude_shift(np.arange(len(recovered)))
    return _relative_error(recovered, exact, psd.numpy().astype(np.float64))


def spa_amplitude_shift(bins: NDArray[np.int64]) -> NDArray[np.float64]:
    """SPAtmplt takes its amplitude one bin too high: the factor that this amounts to."""
    return (bins / (bins + 1.0)) ** (7 / 6)


def error_on_grid(
    group: RatioGroup, member: int, templates: Templates, psd: Any, delta_f: float
) -> float:
    """A member's error against its smooth template, on a grid that its fit has not seen."""
    recovered = recovered_waveform(group, member, templates, delta_f)
    row = group.members[member : member + 1]
    exact = coarse_waveforms(templates, row, delta_f, len(recovered))[0]
    frequencies = np.arange(len(exact)) * delta_f
    # Whether the bin at either edge belongs to the template is not what is checked here.
    for edge in (templates.f_lower[row[0]], templates.f_end[row[0]]):
        at_edge = np.abs(frequencies - edge) < delta_f
        recovered[at_edge] = exact[at_edge]
    weights = NoiseWeights.of(psd).in_bands(np.append(frequencies, np.inf))
    with np.errstate(divide="ignore"):
        level = np.maximum(frequencies, delta_f) ** (-7 / 3) / weights
    return _relative_error(recovered, exact, level)


def errors_off_grid(group: RatioGroup, templates: Templates, psds: list[Any]) -> NDArray:
    """A rough estimate of each member's error, at frequencies that no fit has seen.

    On the grid of its fit, a filter that is late by the grid's period looks perfect. So does one
    of a model that has structure finer than the grid, or that changes with the grid.
    """
    grid = CoarseGrid.covering(group.f_lower, group.f_upper, _UNRELATED_DELTA_F)
    frequencies = grid.frequencies
    weights = grid_weights(grid, group.f_lower, group.f_upper, psds)
    turns = frequencies / group.tap_rate
    within_piece = phasors(-np.outer(np.arange(_PIECE), turns))
    errors = np.empty(len(group))
    for start in range(0, len(group), _PIECE):
        chunk = np.arange(start, min(start + _PIECE, len(group)))
        rows, pieces = group.members[chunk], -(-group.tap_counts[chunk].max() // _PIECE)
        padded = np.zeros((len(chunk), pieces * _PIECE), dtype=np.complex64)
        for row, member in zip(padded, chunk.tolist(), strict=True):
            row[: group.tap_counts[member]] = group.member_taps(member)
        partial = (padded.reshape(-1, _PIECE) @ within_piece).reshape(len(chunk), pieces, -1)
        responses = np.sum(partial * phasors(-np.outer(_PIECE * np.arange(pieces), turns)), axis=1)
        responses *= phasors(-np.outer(group.first_tap[chunk], turns))

        waveforms = coarse_waveforms(templates, rows, grid.delta_f, grid.bins[-1] + 1)
        ratios = np.conj(waveforms[:, grid.bins[0] :] / chirp_waveform(group.chirp, frequencies))
        width = np.maximum(group.taper_width[chunk, None], 1e-9)
        ratios *= end_taper(frequencies, templates.f_end[rows, None], width)
        inside = weights * (ratios != 0)
        squared = np.sum(inside * np.abs(responses - ratios) ** 2, axis=1)
        errors[chunk] = np.sqrt(squared / np.sum(inside * np.abs(ratios) ** 2, axis=1))
    return errors
