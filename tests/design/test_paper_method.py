"""The paper's rules, held against plain sums and its own formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pycbc_ratiofilter.design.paper.grouping import bisection_groups, reference_position
from pycbc_ratiofilter.design.paper.truncation import windowed_ratio
from pycbc_ratiofilter.design.paper.window import (
    Edge,
    bounded_span,
    cosine_window,
    lower_width,
)

RATE, DELTA_F, F_LOW, F_HIGH = 512, 1 / 128, 20.0, 256.0
FREQUENCIES = np.arange(RATE / DELTA_F) * DELTA_F


def chirp_ratio(newtonian, opposed=0.0, amplitude=1.0):
    """A ratio whose delay is ``newtonian * x**(-8/3) - opposed / x``, with ``x = f / F_LOW``."""
    x = np.maximum(FREQUENCIES, 1) / F_LOW
    cycles = F_LOW * (-0.6 * newtonian * x ** (-5 / 3) - opposed * np.log(x))
    return amplitude * np.exp(-2j * np.pi * cycles)


def window_of(ratio):
    return windowed_ratio(ratio, DELTA_F, (F_LOW, F_HIGH), RATE)


def response_by_sum(windowed, kept, frequencies):
    return np.exp(-2j * np.pi * np.outer(frequencies, kept) / RATE) @ windowed.cut(kept)


def test_window_follows_the_published_formula():
    lower, upper = Edge(20, 2, 0, 1), Edge(2048, 53, 0, 1)
    frequencies = np.array([0, 18, 18.5, 19, 20, 700, 2048, 2048 + 53 / 3, 2101, 4000])
    expected = [0, 0, (1 - 0.5**0.5) / 2, 0.5, 1, 1, 1, 0.75, 0, 0]
    assert cosine_window(frequencies, lower, upper) == pytest.approx(expected)


@pytest.mark.parametrize(("slope", "width"), [(4, 0.5), (-0.25, 2), (0.039, 5), (0, 5)])
def test_lower_width_is_capped_at_five_hertz(slope, width):
    assert lower_width(slope) == pytest.approx(width)


def test_span_of_a_monotonic_delay_is_the_published_one():
    lower, upper = Edge(20, 1.0, 8.0, 1), Edge(2048, 53, 0.0, 1)
    start, end = bounded_span(lower, upper, np.linspace(8, 0, 9), 1e-3)
    assert (start, end) == pytest.approx((-0.30485, 8 + 4.30127), abs=1e-5)
    assert lower.bound(np.array([end])) == pytest.approx(1e-3)


@pytest.mark.parametrize("delay", [6.0, -6.0])
def test_edges_and_envelope_follow_the_stationary_phase_formulas(delay):
    windowed = window_of(chirp_ratio(delay, amplitude=0.9))
    assert windowed.lower.delay == pytest.approx(delay, rel=1e-4)
    assert windowed.lower.width == pytest.approx((8 / 3 * 6 / F_LOW) ** -0.5, rel=2e-3)
    assert (windowed.lower.amplitude, windowed.upper.width) == pytest.approx((0.9, 53))

    x = 2.0
    tap = round(delay * x ** (-8 / 3) * RATE)
    slope = 8 / 3 * delay * x ** (-11 / 3) / F_LOW
    assert windowed.envelope[tap] == pytest.approx(2 * 0.9 / abs(slope) ** 0.5, rel=0.02)

    for edge, seconds in (
        (windowed.lower, np.r_[20:25:0.01]),
        (windowed.upper, -np.r_[0.3:0.5:0.002]),
    ):
        taps = np.round((edge.delay + np.sign(delay) * seconds) * RATE).astype(int)
        share = windowed.envelope[taps] / sum(
            end.bound(taps / RATE) for end in (windowed.lower, windowed.upper)
        )
        assert 0.8 < share.max() < 1.2


@given(st.floats(-10, 10), st.floats(-10, 10), st.sampled_from([1e-2, 1e-3, 1e-4]))
def test_nothing_above_the_threshold_is_dropped(newtonian, opposed, threshold):
    windowed = window_of(chirp_ratio(newtonian, opposed))
    kept = windowed.kept_taps(threshold)
    assert windowed.resolves(kept)
    dropped = np.delete(windowed.envelope, np.array(kept))
    assert threshold / 10 < dropped.max() <= threshold


@pytest.mark.parametrize(
    ("newtonian", "opposed"), [(0, 0), (0.01, 0), (5, 0), (-5, 0), (8, 8)], ids=str
)
def test_truncated_taps_reproduce_the_ratio_up_to_nyquist(newtonian, opposed):
    ratio = chirp_ratio(newtonian, opposed)
    windowed = window_of(ratio)
    kept = windowed.kept_taps(1e-3)
    bins = np.geomspace(F_LOW / DELTA_F, F_HIGH / DELTA_F, 60).round().astype(int)
    error = ratio[bins] - response_by_sum(windowed, kept, FREQUENCIES[bins])
    assert np.abs(error).max() < 1e-3
    assert np.median(np.abs(error)) < 2e-5
    np.testing.assert_allclose(windowed.error(kept)[bins], error, atol=1e-9)


def test_ratio_missing_under_the_roll_offs_is_continued():
    whole = chirp_ratio(3.0)
    clipped = np.where(FREQUENCIES < F_LOW, 0, whole)[: int(F_HIGH / DELTA_F)]
    expected, kept = window_of(whole).kept_taps(1e-3), window_of(clipped).kept_taps(1e-3)
    assert len(kept) == pytest.approx(len(expected), rel=0.03)
    assert np.abs(window_of(clipped).error(kept)).max() < 1e-3


def test_scatter_between_bins_does_not_lengthen_the_filter():
    smooth = chirp_ratio(3.0)
    scatter = np.exp(3e-3j * np.random.default_rng(0).standard_normal(len(smooth)))
    lengths = [len(window_of(ratio).kept_taps(1e-3)) for ratio in (smooth, smooth * scatter)]
    assert lengths[1] == pytest.approx(lengths[0], rel=0.15)


@pytest.mark.parametrize("delay", [50, 90, 128, -300])
def test_delay_too_long_for_the_grid_is_noticed(delay):
    windowed = window_of(chirp_ratio(delay))
    assert not windowed.resolves(windowed.kept_taps(1e-3))


def test_bisection_halves_in_chirp_mass_and_then_in_mass_ratio():
    chirp_masses = np.array([1.3, 1.0, 1.1, 1.2, 2.0, 2.1, 3.0, 3.1])
    mass_ratios = np.array([0.21, 0.20, 0.25, 0.24, 0.25, 0.25, 0.25, 0.25])
    durations = np.array([91.0, 100, 97, 94, 50, 45, 20, 19])
    groups = bisection_groups(chirp_masses, mass_ratios, durations, 10, 3)
    assert [list(group) for group in groups] == [[0, 1], [2, 3], [4, 5], [6, 7]]


@given(
    st.lists(st.tuples(st.floats(0.5, 3), st.floats(0.1, 0.25), st.floats(0, 300)), max_size=60),
    st.floats(0.1, 100),
    st.integers(1, 20),
)
def test_groups_hold_each_template_once_and_keep_both_limits(templates, spread, size):
    chirp_masses, mass_ratios, durations = np.reshape(templates, (-1, 3)).T
    groups = bisection_groups(chirp_masses, mass_ratios, durations, spread, size)
    assert sorted(row for group in groups for row in group) == list(range(len(templates)))
    assert all(0 < len(group) <= size and np.ptp(durations[group]) <= spread for group in groups)


@given(st.lists(st.floats(0, 300), min_size=1, max_size=30))
def test_reference_minimises_the_summed_duration_difference(durations):
    sums = np.abs(np.subtract.outer(durations, durations)).sum(axis=1)
    assert sums[reference_position(np.array(durations))] == pytest.approx(sums.min())
