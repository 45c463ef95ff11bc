"""The rms error, in noise, of each component of a ratio-filtered template's complex SNR."""

from collections.abc import Sequence
from functools import lru_cache

import ducc0
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.amplitudes import TAPER_REACH, end_taper
from pycbc_ratiofilter.design.edges import EdgeBands
from pycbc_ratiofilter.design.filters import (
    RatioGroup,
    below_band_edges,
    power_of_two,
    residual_band_edges,
)
from pycbc_ratiofilter.design.ratios import OVERSAMPLING, CoarseGrid, error_gains, member_ratios
from pycbc_ratiofilter.design.weighting import WEIGHT_FLOOR, grid_weights
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.waveforms.chirp import chirp_waveform, phasors
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: In Hz, and irrational, so that no period of a fit is a multiple of its own.
_UNRELATED_DELTA_F = 1.2 * (1 + 5**0.5)
#: Taps, and members, that are summed at a time.
_PIECE = 64


def member_bins(group: RatioGroup, templates: Templates, delta_f: float) -> tuple[Rows, Rows]:
    """The first bin that each member is filtered in, and the bin after its last."""
    first, stop = templates.source(group.members).band(group.members, delta_f)
    if group.rough is not None:
        stop = np.full(len(group), round(templates.nyquist / delta_f))
    return first, stop


def expected_errors(group: RatioGroup, templates: Templates, noise: Noise) -> NDArray[np.float64]:
    """A bound on each member's error in ``noise``, from the stored residuals alone."""
    return _in_snr(error_powers(group, templates, noise)[1].sum(axis=1), group, templates, noise)


def error_powers(
    group: RatioGroup, templates: Templates, noise: Noise
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Rising band edges in Hz, and a bound on the sigmasq of each member's error in each band.

    A residual is a band's mean squared error, weighted by the design noise. All of that error may
    lie where ``noise`` gives the most weight compared with the design's, so that ratio is taken.
    """
    delta_f = _finest_spacing(group)
    bins, designed, edges, touched, in_bands = _design_weights(
        group.f_lower, group.f_upper, delta_f, group.design_noise
    )
    ratios = np.append(noise.around_nodes(delta_f, bins) / designed, 0)
    powers = group.residuals * (np.maximum.reduceat(ratios, touched)[::2] * in_bands)
    if group.rough is None:
        return edges, powers

    source, delta_f = templates.source(group.members), noise.delta_f
    first, stop = source.band(group.members, delta_f)
    # An edge that is known only to a bin may put that bin's whole power into the error.
    members, table = np.arange(len(group)), group.power.table
    for bins in (stop - 1, *(() if source.knows_start else (first,))):
        nodes = np.maximum(bins * delta_f / group.power.spacing - 1, 0).astype(np.int64)
        bands = np.searchsorted(edges[1:-1], bins * delta_f)
        powers[members, bands] += table[members, nodes] * noise.weights(bins)
    # Without a cutoff for the whole bank, only the PSD keeps the lowest frequencies out.
    below = below_band_edges(group.f_lower)
    bins = np.clip(np.ceil(below / delta_f), int((templates.bank.f_lower or 0) / delta_f), None)
    bins = np.minimum(bins, first.min())
    unfiltered = group.rough["below"] * noise.between(bins[:-1], bins[1:])
    return np.append(below[:-1], edges), np.hstack([unfiltered, powers])


def checked_errors(
    group: RatioGroup, templates: Templates, noises: Sequence[Noise], tolerance: float
) -> NDArray[np.float64]:
    """Each member's largest error under ``noises``: the bound, or measured if that is too high."""
    errors = np.max([expected_errors(group, templates, noise) for noise in noises], axis=0)
    # A rough member could be measured only against its full template.
    if group.rough is None and len(doubtful := np.flatnonzero(~(errors <= tolerance))):
        errors[doubtful] = _remeasured_errors(group.select(doubtful), templates, noises)
    return errors


def _finest_spacing(group: RatioGroup) -> float:
    """In Hz: what resolves the error of the group's longest filter."""
    return group.tap_rate / power_of_two(OVERSAMPLING * group.tap_counts.max())


@lru_cache(maxsize=4)
def _design_weights(
    f_lower: float, f_upper: float, delta_f: float, noise: Noise
) -> tuple[NDArray, ...]:
    """What every PSD of a job, and most neighbouring groups, share in `error_powers`.

    These are a grid's bins and their weights, and the residuals' bands: their edges, the first bin
    that each touches and the one after its last, and their weights.
    """
    grid, edges = (
        CoarseGrid.covering(f_lower, f_upper, delta_f),
        residual_band_edges(f_lower, f_upper),
    )
    weights = grid_weights(grid, f_lower, f_upper, noise)
    weights += WEIGHT_FLOOR * weights.max()
    intervals = np.append(grid.frequencies, grid.frequencies[-1] + delta_f) - delta_f / 2
    touched = (
        np.searchsorted(intervals, edges[:-1], "right") - 1,
        np.searchsorted(intervals, edges[1:]),
    )
    in_bands = np.diff(np.interp(edges, intervals, np.append(0, np.cumsum(weights))))
    return grid.bins, weights, edges, np.column_stack(touched).ravel(), in_bands


def _in_snr(
    error_power: NDArray, group: RatioGroup, templates: Templates, noise: Noise
) -> NDArray[np.float64]:
    """From the sigmasq of each member's error to its error in SNR, with that of its norm."""
    band = member_bins(group, templates, noise.delta_f)
    with np.errstate(divide="ignore", invalid="ignore"):  # a PSD may leave a member no power
        share = error_power / group.power.sums(noise, *band)
        return np.nan_to_num(np.sqrt(share + group.power.sum_errors(noise) ** 2), nan=np.inf)


def _remeasured_errors(
    group: RatioGroup, templates: Templates, noises: Sequence[Noise]
) -> NDArray[np.float64]:
    """The largest error under ``noises``, against freshly generated coarse waveforms."""
    # Twice as fine, for a PSD that puts all its weight between two nodes.
    grid = CoarseGrid.covering(group.f_lower, group.f_upper, _finest_spacing(group) / 2)
    size, half = round(group.tap_rate / grid.delta_f), grid.delta_f / 2
    intervals = np.append(grid.frequencies - half, grid.frequencies[-1] + half)
    weights = np.transpose(
        [noise.in_bands(np.clip(intervals, group.f_lower, group.f_upper)) for noise in noises]
    )
    powers = np.empty((len(group), len(noises)))
    for start in range(0, len(group), _PIECE):
        chunk = np.arange(start, min(start + _PIECE, len(group)))
        responses = group.responses(size, chunk).take(grid.bins, axis=1, mode="wrap")
        responses *= phasors(-np.outer(group.middle_tap[chunk], grid.bins / size))
        widths = group.taper_width[chunk]
        ratios = member_ratios(templates, group.members[chunk], group.chirp, grid, widths)
        gains = error_gains(grid, group.bands[chunk, 1], widths)
        # Around a member's band, its corrections take away whatever the filter passes.
        starts, ends = group.bands[chunk].T[:, :, None]
        leaks_from = np.where(widths[:, None], ends + TAPER_REACH * widths[:, None], np.inf)
        inside = (starts < intervals[1:]) & (intervals[:-1] < ends)
        gains *= inside | (intervals[1:] > leaks_from)
        powers[chunk] = (np.abs(responses - ratios) ** 2 * gains) @ weights
    pairs = zip(powers.T, noises, strict=True)
    return np.max([_in_snr(power, group, templates, noise) for power, noise in pairs], axis=0)


def recovered_waveform(
    group: RatioGroup, member: int, templates: Templates, delta_f: float
) -> NDArray[np.complex128]:
    """The template that the search applies in effect: reference, filter and corrections."""
    size = round(group.tap_rate / delta_f)
    lags = group.first_tap[member] + np.arange(group.tap_counts[member])
    folded = np.zeros(size, dtype=np.complex128)
    np.add.at(folded, lags % size, group.member_taps(member))
    first, stop = member_bins(group, templates, delta_f)
    bins = np.arange(first.min(), stop.max())
    waveform = np.zeros(round(templates.nyquist / delta_f) + 1, dtype=np.complex128)
    waveform[bins] = ducc0.fft.c2c(folded)[bins].conj() * chirp_waveform(
        group.chirp, bins * delta_f
    )
    EdgeBands(group, first, stop, stop, delta_f).apply(member, waveform)
    return waveform


def _relative_error(recovered: NDArray, exact: NDArray, psd: NDArray) -> float:
    used = np.flatnonzero(psd[:-1] > 0)
    error = np.sum(np.abs(recovered[used] - exact[used]) ** 2 / psd[used])
    return float(np.sqrt(error / np.sum(np.abs(exact[used]) ** 2 / psd[used])))


def measured_error(group: RatioGroup, member: int, templates: Templates, noise: Noise) -> float:
    """A member's error against PyCBC's full template on the noise's grid."""
    template = templates.with_period(group.members[member], round(1 / noise.delta_f))
    exact = template.numpy().astype(np.complex128)
    recovered = recovered_waveform(group, member, templates, noise.delta_f)
    recovered *= templates.source(group.members).amplitude_shift(np.arange(len(recovered)))
    exact[: int((templates.bank.f_lower or 0) / noise.delta_f)] = 0  # never filtered
    return _relative_error(recovered, exact, noise.psd.numpy().astype(np.float64))


def error_on_grid(
    group: RatioGroup, member: int, templates: Templates, noise: Noise, delta_f: float
) -> float:
    """A member's error against its smooth template, on a grid that its fit has not seen."""
    recovered = recovered_waveform(group, member, templates, delta_f)
    row = group.members[member : member + 1]
    exact = templates.source(row).coarse(row, delta_f, len(recovered))[0]
    frequencies = np.arange(len(exact)) * delta_f
    # Whether the bin at either edge belongs to the template is not what is checked here.
    for edge in (templates.f_lower[row[0]], templates.f_end[row[0]]):
        at_edge = np.abs(frequencies - edge) < delta_f
        recovered[at_edge] = exact[at_edge]
    weights = noise.in_bands(np.append(frequencies, np.inf))
    with np.errstate(divide="ignore"):
        level = np.maximum(frequencies, delta_f) ** (-7 / 3) / weights
    return _relative_error(recovered, exact, level)


def errors_off_grid(group: RatioGroup, templates: Templates) -> NDArray:
    """A rough estimate of each member's error, at frequencies that no fit has seen.

    On the grid of its fit, a filter that is late by the grid's period looks perfect. So does one
    of a model that has structure finer than the grid, or that changes with the grid.
    """
    grid = CoarseGrid.covering(group.f_lower, group.f_upper, _UNRELATED_DELTA_F)
    frequencies = grid.frequencies
    weights = grid_weights(grid, group.f_lower, group.f_upper, group.design_noise)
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

        waveforms = templates.source(rows).coarse(rows, grid.delta_f, grid.bins[-1] + 1)
        ratios = np.conj(waveforms[:, grid.bins[0] :] / chirp_waveform(group.chirp, frequencies))
        width = np.maximum(group.taper_width[chunk, None], 1e-9)
        ratios *= end_taper(frequencies, templates.f_end[rows, None], width)
        inside = weights * (ratios != 0)
        squared = np.sum(inside * np.abs(responses - ratios) ** 2, axis=1)
        errors[chunk] = np.sqrt(squared / np.sum(inside * np.abs(ratios) ** 2, axis=1))
    return errors
