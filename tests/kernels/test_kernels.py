"""Every kernel, for every instruction set, against its twin, on awkward sizes."""

import kernel_twins as twins
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import assert_close, generators, random_filters, random_span
from kernel_twins import noise
from pycbc_ratiofilter.kernels._native import Kernels

from pycbc_ratiofilter import kernels as dispatch
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.kernels.records import (
    Bins,
    Blocks,
    Candidates,
    Cuts,
    Filters,
    Nodes,
    Span,
    Suspects,
    Tiles,
)
from pycbc_ratiofilter.kernels.transforms import (
    Workspace,
    band_envelope,
    band_samples,
    band_series,
    inverse_rows,
    peak_correlations,
)


def plain_floors(count, span, floor):
    zeros = np.zeros(count, np.float32)
    cells = np.zeros(len(span.dense), np.float32)
    return Cuts(zeros + np.float32(floor / 2), zeros, cells, cells + 2)


@given(generators, st.sampled_from([1, 2, 8, 16, 64]), st.integers(0, 700))
def test_dechirp(kernels, rng, spacing, count):
    first = int(rng.integers(200, 300)) * spacing + int(rng.integers(spacing))
    stop, data = first + count, noise(rng, first + count)

    def cycles(bins):
        return 3e4 * (bins / first) ** (-5 / 3)

    def amplitude(bins):
        return (bins / first) ** (-7 / 6)

    nodes = np.arange(first // spacing - 2, (stop - 1) // spacing + 4) * spacing
    out = np.zeros(stop, np.complex64)
    kernels.dechirp(data, cycles(nodes), amplitude(nodes).astype("f4"), spacing, first, stop, out)
    assert_close(out[first:], twins.dechirp(data, cycles, amplitude, first, stop))
    assert not out[:first].any()


@given(generators, st.sampled_from([48, 1024, 3840, 4096, 8192, 16384, 65536]), st.booleans())
def test_band_series(kernels, rng, size, shifted):
    first = 16 * int(rng.integers(size // 16 if shifted else size // 4))
    stop = first + 16 * int(rng.integers(1, (size - shifted * first) // 16 + 1))
    spectrum, shift = noise(rng, stop), shifted / 2
    found = band_series(spectrum, first, stop, shift, Workspace(), np.empty(size, np.complex64))
    assert_close(found, twins.band_series(spectrum, first, stop, size, shift))


@given(generators, st.sampled_from([32, 64, 96, 512, 2048, 4096, 16384]), st.integers(0, 35))
def test_inverse_rows(kernels, rng, size, count):
    values = noise(rng, count * size).reshape(count, size)
    expected = np.fft.ifft(values.astype(np.complex128), norm="forward")
    assert inverse_rows(values) is values
    assert_close(values.ravel(), expected.ravel())


@given(generators, st.sampled_from([32, 64, 600, 512, 8192]), st.integers(1, 35), st.integers(1, 4))
def test_peak_correlations(kernels, rng, size, count, number):
    bins = int(rng.integers(1, size + 1))
    filters, spectra = (noise(rng, rows * bins).reshape(rows, bins) for rows in (count, number))
    series = np.fft.ifft(filters[:, None].astype(np.complex128) * spectra, size, norm="forward")
    found = peak_correlations(filters, spectra, size)
    np.testing.assert_allclose(found, np.abs(series).max(axis=2), rtol=2e-6)


@pytest.mark.parametrize("power", [17, 18, 19, 20])
def test_long_series_keep_single_precision(kernels, power):
    size = 2**power
    spectrum = noise(np.random.default_rng(power), size)
    found = band_series(spectrum, 160, size, 0.5, Workspace(), np.empty(size, np.complex64))
    expected = twins.band_series(spectrum, 160, size, size, 0.5)
    assert np.linalg.norm(found - expected) < 4e-7 * np.linalg.norm(expected)


@given(generators, st.sampled_from([256, 4096, 8192]))
def test_band_envelope(kernels, rng, size):
    first = int(rng.integers(3 * size))
    stop = first + int(rng.integers(1, size + 1))
    spectrum = noise(rng, stop)
    found = band_envelope(spectrum, first, stop, size, Workspace())
    assert_close(np.abs(found), np.abs(twins.band_series(spectrum, first, stop, size, 0)))


@given(generators, st.sampled_from([1, 2, 25, 3150, 6144, 12603]), st.sampled_from([40_000, 2**20]))
def test_band_samples(kernels, rng, bins, length):
    first, times = int(rng.integers(5000)), rng.integers(-length, 2 * length, 20)
    spectrum = noise(rng, first + bins)
    expected = twins.sum_band(spectrum, length, np.ones_like, first, first + bins, times)
    assert_close(band_samples(spectrum[first:], first, length, times), expected, 3e-5)


@given(generators, st.integers(1, 9), st.data())
def test_excess_energy(kernels, rng, power, data):
    count, cells = data.draw(st.integers(1, power)), 2 ** data.draw(st.integers(0, power))
    brief, series = data.draw(st.integers(1, count)), noise(rng, 2**power)
    series[rng.integers(len(series))] *= 30
    ceilings = (2.0 ** np.arange(1, count + 1) * rng.uniform(0.5, 4, count)).astype(np.float32)
    found = kernels.excess_energy(series, ceilings, brief, 0.75, cells)
    expected = twins.excess_energy(series, ceilings, brief, 0.75, cells)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-3)


def unflanked(members, indices, excess):
    flanks = np.zeros(len(members), np.uint8)
    return Suspects(np.array(members), np.array(indices), np.float32(excess), flanks)


@given(generators, st.sampled_from([1, 2]), st.integers(1, 600), st.integers(1, 150))
def test_evaluate(kernels, rng, stride, length, longest):
    phases, filters = noise(rng, stride, length), random_filters(rng, 3, longest)
    members, indices = rng.integers(0, 3, 30), rng.integers(-2000, 2000, 30)
    series = np.array([twins.evaluate(phases, filters, member) for member in range(3)])
    found = kernels.evaluate(phases, filters, members, indices)
    np.testing.assert_allclose(found, series[members, indices % phases.size], atol=1e-5)


@given(generators, st.sampled_from([1, 2]), st.sampled_from([7, 300, 9000]))
def test_refine(kernels, rng, stride, length):
    count = int(rng.integers(1, 40 if length < 1000 else 3))
    phases, filters = noise(rng, stride, length), random_filters(rng, count, 20)
    span, analysed, dense = random_span(rng, phases.size, 0.2)
    members, indices = np.nonzero((rng.random((count, phases.size)) < 0.3) & analysed & ~dense)
    suspects = unflanked(members, indices, np.ones(len(members)))
    found = kernels.refine(phases, filters, suspects, span, plain_floors(count, span, 1), 0)
    for member in range(count):
        series = twins.evaluate(phases, filters, member)
        own = found.take(found.members == member)
        np.testing.assert_allclose(own.values, series[own.indices], atol=1e-5)
        if np.all(np.abs(np.abs(series) - 1) > 2e-6):
            expected = twins.refine(series, indices[members == member], 1, analysed & ~dense)
            np.testing.assert_array_equal(np.sort(own.indices), expected)


@given(generators, st.sampled_from([1, 2]), st.sampled_from([1, 7, 400]), st.sampled_from([0, 0.2]))
def test_refine_keeps_whatever_may_lead_a_cluster_window(kernels, rng, stride, window, bound):
    count = int(rng.integers(1, 20))
    phases, filters = noise(rng, stride, 900), random_filters(rng, count, 20)
    span, analysed, dense = random_span(rng, phases.size, 0.2)
    series = np.array([twins.evaluate(phases, filters, member) for member in range(count)])
    corrected = np.abs(series + bound * np.exp(2j * np.pi * rng.random(series.shape)))
    most = corrected + rng.uniform(1e-4, 0.3, series.shape)
    members, indices = np.nonzero((most > 2) & analysed & ~dense)
    suspects = unflanked(members, indices, most[members, indices] / 2)
    cuts = plain_floors(count, span, 2)
    cuts = cuts._replace(edge_scale=cuts.edge_scale + 1, edge_bound=cuts.edge_bound + bound + 1e-4)
    found = kernels.refine(phases, filters, suspects, span, cuts, window)
    np.testing.assert_allclose(found.values, series[found.members, found.indices], atol=1e-5)
    assert (analysed & ~dense)[found.indices].all()
    level, tile = corrected * (analysed & ~dense), (np.arange(span.length) - span.begin) // window
    for member in range(count):
        loudest = np.zeros(tile.max() - tile.min() + 1)
        np.maximum.at(loudest, tile - tile.min(), level[member])
        needed = (level[member] > 2) & (level[member] == loudest[tile - tile.min()])
        assert set(np.flatnonzero(needed)) <= set(found.indices[found.members == member])
    if window == 400 and len(members) > 500:
        assert len(found.members) < len(members) / 2


@pytest.mark.parametrize("suspect", [46, 50, 53])
def test_refine_climbs_to_a_peak_that_the_scan_missed(kernels, suspect):
    series = (9 * np.exp(-(((np.arange(100) - 50) / 5) ** 2))).astype(np.complex64)
    itself = Filters(np.ones(1, np.complex64), np.arange(2), np.zeros(1, np.int64))
    span = Span(100, 0, 100, np.zeros(1, np.uint8))
    suspects = unflanked([0], [suspect], [3])
    found = kernels.refine(series[None], itself, suspects, span, plain_floors(1, span, 4), 100)
    assert 50 in found.indices
    # A neighbour that failed the third threshold needs no second look.
    suspects.flanks[:] = 1 + 2
    found = kernels.refine(series[None], itself, suspects, span, plain_floors(1, span, 4), 100)
    assert found.indices.tolist() == [suspect]


@given(
    generators, st.sampled_from([1, 2]), st.sampled_from([64, 1024]), st.sampled_from([0, 1, 50])
)
def test_filter_blocks(kernels, rng, stride, size, window):
    length, count = int(rng.integers(20, 700)), int(rng.integers(1, 20))
    phases, filters = noise(rng, stride, length), random_filters(rng, count, 30)
    span, analysed, _ = random_span(rng, phases.size, 1)
    starts = np.arange(-100, length + 100, size - 29)
    spectra = [kernels.transform_blocks(phase, starts, size).spectra for phase in phases]
    found = kernels.filter_blocks(
        Blocks(np.concatenate(spectra), np.tile(starts, stride)),
        np.repeat(np.arange(stride), len(starts)),
        np.tile([0, span.length], (stride * len(starts), 1)),
        *(stride, filters, 30, span, plain_floors(count, span, 1.5), window),
    )
    for member in range(count):
        series = twins.evaluate(phases, filters, member)
        own = found.take(found.members == member)
        np.testing.assert_allclose(own.values, series[own.indices], atol=1e-5)
        assert len(set(own.indices)) == len(own.indices)
        assert np.all(analysed[own.indices] & (np.abs(own.values) > 1.4999))
        level = np.abs(series) * analysed
        needed = level > 1.5001
        if window:
            tile = np.maximum(np.arange(span.length) - span.begin, 0) // window
            loudest = np.zeros(span.length)
            np.maximum.at(loudest, tile, level)
            needed &= level == loudest[tile]
        assert set(np.flatnonzero(needed)) <= set(own.indices)


def short_filter(rng, length, stride, reach):
    """A response that is smooth in the bin, and repeats every ``length / stride`` bins."""
    lags, taps = np.arange(-reach, reach + 1), noise(rng, 2 * reach + 1)
    return lambda bins: np.exp(-2j * np.pi * stride / length * np.outer(bins, lags)) @ taps


@given(generators, st.sampled_from([0.5, 2, 7.5, 32, 100]), st.integers(0, 9000))
def test_band_sums(kernels, rng, spacing, count):
    length, first = 40_000, int(rng.integers(0, 5000))
    stop, times = first + count, rng.integers(-length, 2 * length, 5)
    spectrum, response = noise(rng, stop), short_filter(rng, 200 * spacing, 1, 5)
    origin = int(first / spacing) - 3
    nodes = Nodes(response(np.arange(origin, stop / spacing + 5) * spacing).astype("c8"), spacing)
    weighed = kernels.weigh_band(spectrum, nodes, origin, first, stop)
    assert_close(weighed, twins.weigh_band(spectrum, response, first, stop), 1e-5)
    found = kernels.sum_band(spectrum, length, nodes, origin, first, stop, times)
    expected = twins.sum_band(spectrum, length, response, first, stop, times)
    np.testing.assert_allclose(found, expected, atol=3e-5 * np.linalg.norm(weighed))


@given(
    generators,
    st.sampled_from([1, 2]),
    st.sampled_from([6000, 2**13, 3 * 2**14, 2**16, 2**18]),
    st.integers(1, 30),
)
def test_bin_powers(kernels, rng, stride, length, bins):
    spectrum, counts = noise(rng, length // 2), rng.choice([1, 40, 901], 2)
    filters = Filters(
        noise(rng, counts.sum()), np.cumsum([0, *counts]), rng.integers(-9999, 9999, 2)
    )
    # Crowded at the bottom, so that some bins are empty and some lie within one cell.
    edges = np.sort(rng.random((2, bins + 3)) ** 4 * (length // 2)).astype(int)
    edges[0, -2:] = length // 2
    # The later triggers share the first one's sums, or just miss them.
    members = np.array([0, 0, 0, 1, 1])
    indices = (rng.integers(length) + rng.integers(0, [1, length, 600, 3, 600])) % length
    sums = np.array(
        [
            twins.bin_sums(spectrum, length, stride, filters, member, edges[member], index)
            for member, index in zip(members, indices, strict=True)
        ]
    )
    expected = np.sum(abs(sums[:, 1:-1]) ** 2, axis=1)
    arguments = (
        *(spectrum, length, stride, filters),
        Bins(edges.ravel(), np.arange(3) * (bins + 3), np.zeros(2), np.zeros(2)),
        Candidates(members, indices, sums.sum(axis=1).astype("c8")),
    )
    found = kernels.bin_powers(*arguments, np.full(5, np.inf))
    # Each bin's sum is right to 1e-4 of the noise in the whole band.
    allowed = 1e-4 * np.sqrt(length * counts[members])
    assert (abs(np.sqrt(found) - np.sqrt(expected)) < allowed).all()
    limits = found * rng.uniform(0, 2, 5)
    cut_short = kernels.bin_powers(*arguments, limits)
    assert np.where(
        found > limits, (limits < cut_short) & (cut_short <= found), cut_short == found
    ).all()


@given(generators, st.integers(1, 4), st.sampled_from([700, 20_000]))
def test_tile_powers(kernels, rng, each, bins):
    data, psd = noise(rng, bins), rng.uniform(0.5, 2, bins).astype("f4")
    centre, quality = rng.uniform(0.1, 1, (3, each)) * bins, rng.uniform(1, 60, (3, each))
    first, stop = (np.clip(centre + side * bins / 5, 0, bins).astype(int) for side in (-1, 1))
    steps = rng.uniform(-7, 7, 3).astype("f4")
    found = kernels.tile_powers(data, psd, Tiles(first, stop, centre, quality), steps)
    for (row, column), power in np.ndenumerate(found):
        tile = (part[row, column] for part in (first, stop, centre, quality))
        expected = twins.tile_powers(data, psd, *tile, steps[row])
        assert np.sqrt(power) == pytest.approx(np.sqrt(expected), abs=3e-5)


@given(generators, st.sampled_from([1.0, 7.5, 256.0]), st.integers(1, 150), st.booleans())
def test_equal_power_edges(kernels, rng, spacing, count, exact):
    nodes = int(rng.integers(30, 60))
    length = int((nodes - 1) * spacing)
    weights = rng.uniform(0.5, 1, length).astype("f4")
    power = rng.uniform(0.5, 1, (count, nodes)).astype("f4")
    first, stop = rng.integers(0, length // 3, count), rng.integers(length // 2, length + 1, count)
    bounds = np.cumsum([0, *rng.integers(1, 12, count)])
    found = kernels.equal_power_edges(weights, power, spacing, first, stop, bounds, exact)
    expected = [
        twins.equal_power_edges(weights, *row, "f8" if exact else "f4")
        for row in zip(power, [spacing] * count, first, stop, np.diff(bounds), strict=True)
    ]
    off = found - np.concatenate(expected)
    assert np.abs(off).max() <= 1
    assert np.count_nonzero(off) <= 1 + len(off) // 20


@pytest.mark.parametrize("count", [1, 40])
def test_single_precision_sums_stall_as_stocks_do(kernels, count):
    weights = (np.arange(1, 2**19 + 1) / 1e4 + 1).astype("f4") ** np.float32(-4)
    band = np.full(count, 0), np.full(count, 2**19), 16 * np.arange(count + 1)
    found = [
        kernels.equal_power_edges(weights, np.ones((count, 2049), "f4"), 256.0, *band, exact)
        for exact in (False, True)
    ]
    for edges, dtype in zip(found, ("f4", "f8"), strict=True):
        expected = twins.equal_power_edges(weights, np.ones(2049), 256, 0, 2**19, 16, dtype)
        np.testing.assert_array_equal(edges, np.tile(expected, count))
    assert abs(found[0][-1] - found[1][-1]) > 10


@pytest.mark.parametrize(
    "spoil",
    [
        {"bounds": np.array([0, 5, 99])},
        {"bounds": np.array([-1, 3, 8])},
        {"bounds": np.array([0, 6, 3])},
        {"bounds": np.array([0, 8])},
        {"first_tap": np.array([0, 2**62])},
    ],
)
def test_filters_that_would_read_out_of_bounds_are_refused(kernels, spoil):
    rng = np.random.default_rng(0)
    filters = Filters(noise(rng, 8), np.array([0, 3, 8]), np.array([0, 0]))._replace(**spoil)
    with pytest.raises(ValueError, match="out of range"):
        kernels.evaluate(noise(rng, 2, 64), filters, np.array([1]), np.array([3]))


def test_unknown_instruction_set_is_named(monkeypatch):
    monkeypatch.setenv(dispatch.KERNELS_VARIABLE, "neon")
    with pytest.raises(InputError, match=r"PYCBC_RATIOFILTER_KERNELS=neon.*portable"):
        dispatch.active_kernels()
    with pytest.raises(ValueError, match="instruction set"):
        Kernels("neon")
