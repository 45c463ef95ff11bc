"""The scan's kernels, for every instruction set, against their twins."""

import kernel_twins as twins
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import generators, random_filters, random_span
from kernel_twins import noise
from scipy.ndimage import minimum_filter1d

from pycbc_ratiofilter.kernels.records import (
    REMAINDER_STEP,
    ROUNDING_VARIANCE,
    SCAN_REACH,
    TURNS,
    Bound,
    Filters,
    Remainders,
    Span,
    Thresholds,
)

FIRST, SECOND, THIRD = 1.5, 1.2, 2.5


def scan(kernels, series, size, filters, thresholds, bound, span, remainders):
    starts = np.arange(-200, len(series) + 200, size - 29 - 2 * SCAN_REACH)
    blocks = kernels.transform_blocks(series, starts, size)
    # They outlive the PSD that they were scaled for.
    scale = thresholds.scale * np.resize(np.float32([3, 3.3]), len(thresholds.scale))
    responses = kernels.scan_responses(filters, scale, size)
    return kernels.scan(blocks, filters, responses, 30, thresholds, bound, remainders, span)


def random_interpolator(rng, decimation, turns):
    """Like the real one, it estimates a data sample alike from the scan sample on either side."""
    weights = noise(rng, 2 * SCAN_REACH, decimation) / 4
    earlier = weights[:, 1:] * np.complex64(np.exp(-2j * np.pi * turns / TURNS))
    return np.hstack([np.pad(earlier, ((0, 1), (0, 0))), np.pad(weights, ((1, 0), (0, 0)))])


@pytest.mark.parametrize("crowded", [-np.inf, 9])
@given(
    generators,
    st.sampled_from([64, 128, 256, 512, 1024, 2048]),
    st.sampled_from([1, 2, 8, 32]),
    st.sampled_from([0, 0, 30, 100, 5000]),
    st.booleans(),
)
def test_scan(kernels, crowded, rng, size, decimation, spike, bounded):
    """The spike would saturate 16-bit arithmetic. A crowded first threshold is left out."""
    length, count = int(rng.integers(20, 600)), int(rng.integers(1, 40))
    turns = int(rng.integers(TURNS)) * (length % 2)
    length -= length % TURNS * (turns > 0)
    series, filters = noise(rng, length), random_filters(rng, count, 30)
    series[rng.integers(length)] += spike * rng.choice([1, -1, 1j, -1 - 1j])
    span, analysed, dense = random_span(rng, length * decimation, 0.2)
    interpolator, shifts = random_interpolator(rng, decimation, turns), rng.integers(-50, 50, count)
    scale, slope, offset = rng.uniform(0.8, 1.2, (3, count)).astype(np.float32)
    midway = rng.uniform(0.5, 0.7), rng.uniform(-0.2, 0)
    levels = np.outer([FIRST, SECOND, THIRD], np.ones(len(span.dense))).astype(np.float32)
    thresholds = Thresholds(
        shifts, turns, midway, interpolator, scale, *levels, slope, offset, crowded
    )
    stride = min(decimation, int(rng.integers(1, 3)))
    remainders = Remainders(
        noise(rng, stride, span.length // stride),
        noise(rng, count, REMAINDER_STEP * int(rng.integers(1, 3))) / 16,
        rng.integers(-99, 99, count),
    )
    # It takes the thresholds under zero in places.
    samples = np.float32(rng.uniform(0, 1.3, span.length // stride) ** 4 * bounded)
    rows, pivot, gentle = twins.pool_maxima(samples, decimation // stride), 0.3 * bounded, 0.5
    bound = Bound(samples, rows, pivot, gentle) if bounded else None
    first = FIRST - np.maximum(rows - pivot, gentle * (rows - pivot))
    if bounded:
        filters = filters._replace(first_tap=np.full(count, filters.first_tap[0]))
    suspects = scan(kernels, series, size, filters, thresholds, bound, span, remainders)
    members, indices, excess, flanks = suspects
    assert np.all(np.diff(members * span.length + indices) > 0)
    rounding = 2e-6 * spike + 9 * np.sqrt(ROUNDING_VARIANCE * size)
    for member, own in enumerate(members == np.arange(count)[:, None]):
        unit, shift = scale[member], shifts[member]
        levels = np.where(crowded > 0, -np.inf, first), SECOND - samples.repeat(stride)
        margins, estimates = twins.scan(
            series, filters, member, thresholds, *(unit * x for x in levels)
        )
        margins, estimates = np.roll(margins, shift), np.roll(estimates, shift)
        # In 16 bits the first threshold is that of the member with the fewest steps to its SNR.
        leeway = rounding + 0.12 * (FIRST + pivot) * unit
        for bit, step in ((1, -1), (2, 1)):
            assert np.all(margins[indices[own & (flanks & bit > 0)] + step] > -leeway)
        estimates += twins.remainder(remainders[0], *(each[member] for each in remainders[1:]))
        third = (THIRD * slope[member] - offset[member]) * unit
        above_third = np.abs(estimates) - third
        found = np.isin(np.arange(span.length), indices[own])
        assert found[(np.minimum(margins, above_third) > rounding) & analysed & ~dense].all()
        assert not found[(margins < -leeway) | (above_third < -rounding) | ~analysed | dense].any()
        np.testing.assert_allclose(
            excess[own] * third, np.abs(estimates[indices[own]]), atol=rounding
        )


def scan_samples(kernels, series, size, filters, levels, bound=None):
    """Which rows pass a first threshold of one of ``levels`` in each cell, and their SNRs."""
    count, levels = len(filters.first_tap), np.float32(levels)
    itself, ones = np.eye(2 * SCAN_REACH + 1, 1, -SCAN_REACH, np.complex64), np.ones(count, "f4")
    later, zeros = np.zeros((2, len(levels)), np.float32), np.zeros(count, np.int64)
    thresholds = Thresholds(zeros, 0, (0.5, 0), itself, ones, levels, *later, ones, ones, -np.inf)
    span = Span(len(series), 0, len(series), np.zeros(len(levels), np.uint8))
    remainders = Remainders(series[None], np.zeros((count, REMAINDER_STEP), np.complex64), zeros)
    found = np.zeros((count, len(series)), bool)
    found[scan(kernels, series, size, filters, thresholds, bound, span, remainders)[:2]] = True
    filtered = np.array([twins.convolve(series, filters, member) for member in range(count)])
    return found, np.maximum(np.abs(filtered), np.abs(filtered + np.roll(filtered, 1, 1)) / 2)


@given(generators, st.sampled_from([64, 256, 1024]), st.sampled_from([0, 300]))
def test_scan_holds_each_sample_to_its_own_level_or_a_lower_one_nearby(kernels, rng, size, spike):
    series, filters = noise(rng, 4096), random_filters(rng, 20, 30)
    series[rng.integers(len(series))] += spike
    levels, drops = rng.choice([1, 2, 2.5, np.inf], 32), np.float32(rng.random(4096) < 0.003)
    found, snr = scan_samples(kernels, series, size, filters, levels, Bound(drops, drops, 0, 1))
    own, reach = np.repeat(levels, 128), 2 * (32 + 82) + 1
    assert found[snr > own - drops + 0.1].all()
    lowest = minimum_filter1d(own, reach) + minimum_filter1d(-drops, reach, mode="wrap")
    # Under SNR 8, a row passes however high its threshold.
    assert not found[snr < 0.9 * np.minimum(lowest, 7.8) - 0.1].any()


@pytest.mark.parametrize("size", [256, 2048, 8192])
def test_scan_rounds_no_worse_than_the_thresholds_allow(kernels, size):
    """Noise of width w moves samples across a threshold from 0.63 w away, on average."""
    rng = np.random.default_rng(size)
    series, filters = noise(rng, 2**15), random_filters(rng, 32, 30)
    found, snr = scan_samples(kernels, series, size, filters, [1.5])
    margins = snr - 1.5
    # The other members have more steps to their SNR, and so a lower threshold.
    crossed = np.abs(margins[1::2][found[1::2] != (margins[1::2] > 0)])
    assert crossed.sum() <= len(crossed) * 0.63 * np.sqrt(ROUNDING_VARIANCE * size)
    assert found[margins > 0.1].all()


@given(generators, st.sampled_from([64, 512]), st.integers(1, 40), st.sampled_from([0, 50, 5000]))
def test_loudest_output(kernels, rng, size, count, spike):
    series, lag = noise(rng, int(rng.integers(20, 900))), int(rng.integers(-40, 40))
    series[rng.integers(len(series))] += spike
    filters = Filters(noise(rng, count * 30) / 8, np.arange(count + 1) * 30, np.full(count, lag))
    scale = rng.uniform(0.5, 2, count).astype(np.float32)
    blocks = kernels.transform_blocks(series, np.arange(0, len(series), size - 30), size)
    found = np.full(len(series), np.nan, np.float32)
    twice = np.arange(count).repeat(2)
    responses = kernels.scan_responses(filters.take(twice), scale[twice] * 3, size)
    kernels.loudest_output(blocks, filters, responses, scale, 30, found)
    expected = twins.loudest_output(series, filters, scale)
    rounding = 1e-5 * spike + 6 * np.sqrt(ROUNDING_VARIANCE * size)
    assert np.all(found > expected - rounding)
    assert np.all(found < np.hypot(expected, 0.13) + rounding)


@given(generators, st.sampled_from([1, 2, 3, 8, 16]), st.integers(1, 50))
def test_pool_maxima(kernels, rng, step, rows):
    values = rng.random(step * rows, dtype=np.float32)
    np.testing.assert_array_equal(
        kernels.pool_maxima(values, step), twins.pool_maxima(values, step)
    )
