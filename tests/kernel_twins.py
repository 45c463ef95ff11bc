"""What each native kernel computes, as plain double-precision sums."""

from itertools import pairwise

import numpy as np

from pycbc_ratiofilter.kernels.records import SCAN_REACH, TURNS


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


def dechirp(data, cycles, amplitude, first, stop):
    """``cycles`` and ``amplitude`` are functions of the bin."""
    bins = np.arange(first, stop)
    return data[first:stop] * amplitude(bins) * np.exp(2j * np.pi * cycles(bins))


def band_series(spectrum, first, stop, size, shift):
    bins = np.arange(first, stop)
    folded = np.zeros(size, complex)
    folded[bins % size] = spectrum[first:stop] * np.exp(2j * np.pi * bins * shift / size)
    return np.fft.ifft(folded) * size


def excess_energy(series, ceilings, brief, scale, cells):
    """Window by window: the largest short excess in each cell, and the sum of the long ones."""
    size = len(series)
    sums, bursts, surplus = scale * np.abs(series.astype(complex)) ** 2, *np.zeros((2, cells))
    for number, ceiling in enumerate(ceilings):
        half, largest = 2**number, np.zeros(cells)
        if number < brief:
            for at, energy in enumerate(sums + np.roll(sums, -1)):
                covered = (at * half + np.arange(2 * half)) % size * cells // size
                bursts[covered] = np.maximum(bursts[covered], energy - ceiling)
        sums = sums.reshape(-1, 2).sum(axis=1)
        if number >= brief:
            each = np.repeat(np.maximum(sums - ceiling, 0) / (2 * half), 2 * half)
            largest = each.reshape(cells, -1).max(axis=1)
        surplus += largest
        sums = np.minimum(sums, ceiling) if number + 1 >= brief else sums
    return bursts, surplus


def convolve(series, filters, member):
    taps = filters.taps[filters.bounds[member] : filters.bounds[member + 1]]
    lags = filters.first_tap[member] + np.arange(len(taps))
    series = series.astype(complex)
    return sum(tap * np.roll(series, lag) for tap, lag in zip(taps, lags, strict=True))


def evaluate(phases, filters, member):
    """A member's whole series at the data's rate."""
    return np.transpose([convolve(phase, filters, member) for phase in phases]).ravel()


def scan(series, filters, member, thresholds, first, second):
    """For each data sample, by how much it clears two thresholds, and its estimate.

    ``first`` has a value for each scan sample, and ``second`` for each data sample.
    """
    interpolator, (inner, outer) = thresholds.interpolator, thresholds.midway
    decimation = (interpolator.shape[1] + 1) // 2
    filtered = convolve(series, filters, member)
    near = np.transpose([np.roll(filtered, -lag) for lag in range(-SCAN_REACH, SCAN_REACH + 1)])
    estimates = near @ interpolator
    midway = near[:, SCAN_REACH - 2 : SCAN_REACH + 2] @ [outer, inner, inner, outer]
    margins = np.maximum(np.abs(filtered), np.abs(midway)) - first
    indices = np.arange(len(series))[:, None] * decimation + np.arange(1 - decimation, decimation)
    best = np.full(len(series) * decimation, -np.inf)
    np.maximum.at(best, indices % len(best), margins[:, None])
    turns = np.exp(2j * np.pi * thresholds.turns / TURNS * np.arange(len(series)))
    estimates = (estimates[:, decimation - 1 :] * turns[:, None]).ravel()
    return np.minimum(best, np.abs(estimates) - second), estimates


def loudest_output(series, filters, scale):
    sizes = np.max([np.abs(convolve(series, filters, m)) / s for m, s in enumerate(scale)], axis=0)
    return np.maximum(sizes, np.roll(sizes, -1))


def pool_maxima(values, step):
    around = np.arange(0, len(values), step)[:, None] + np.arange(-step, step)
    return values[around % len(values)].max(axis=1)


def remainder(phases, taps, lag):
    """What a member's short filter adds to each data sample's estimate."""
    series, indices = phases.T.ravel().astype(complex), np.arange(phases.size)[:, None]
    return series[(indices - len(phases) * (lag - np.arange(len(taps)))) % len(series)] @ taps


def refine(values, candidates, floor, allowed):
    """The candidates above the floor, with the unbroken runs above it that hold them."""
    loud = (np.abs(values) > floor) & allowed
    run = np.cumsum(~loud)
    return np.flatnonzero(loud & np.isin(run, run[candidates[loud[candidates]]]))


def weigh_band(spectrum, response, first, stop):
    """``response`` is a function of the bin."""
    return spectrum[first:stop] * response(np.arange(first, stop))


def sum_band(spectrum, length, response, first, stop, times):
    turns = np.outer(times, np.arange(first, stop)) % length / length
    return np.exp(2j * np.pi * turns) @ weigh_band(spectrum, response, first, stop)


def bin_sums(spectrum, length, stride, filters, member, edges, index):
    taps = filters.taps[filters.bounds[member] : filters.bounds[member + 1]]
    impulse = np.zeros(length, complex)
    impulse[(stride * (filters.first_tap[member] + np.arange(len(taps))) - index) % length] = taps
    terms = np.fft.fft(impulse)[: len(spectrum)] * spectrum
    return [terms[first:stop].sum() for first, stop in pairwise(edges)]


def tile_powers(data, psd, first, stop, centre, quality, phase_step):
    bins = np.arange(first, stop)
    amplitudes = sum(np.exp(-((quality / 2 * (bins / centre + side)) ** 2)) for side in (-1, 1))
    phases = phase_step * (bins - bins % 100).astype("f4") + float(phase_step) * (bins % 100)
    total = amplitudes @ (data[bins] * np.exp(1j * phases))
    return abs(total) ** 2 / np.sum(amplitudes**2 / psd[bins])


def equal_power_edges(weights, power, spacing, first, stop, count, dtype):
    bins = np.arange(first, stop)
    terms = np.interp(bins / spacing, np.arange(len(power)), power) * weights[first:stop]
    running = np.cumsum(terms.astype(dtype))
    return first + np.searchsorted(running, np.arange(count) * float(running[-1]) / count, "right")
