"""The ranges, and the coarse matches against PyCBC's."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from placing import F_LOWER, RATE, match, psd, waveform
from pycbc.conversions import mchirp_from_mass1_mass2
from scipy.spatial import KDTree
from scipy.stats import ks_2samp

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.placement.band import Band
from pycbc_ratiofilter.placement.coordinates import Chart
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import take
from pycbc_ratiofilter.placement.region import Region
from pycbc_ratiofilter.placement.strips import strips_of_part

STARS = {"min_mass1": 1, "max_mass1": 2, "min_mass2": 1, "max_mass2": 2}
BROAD = Region(1, 100, 1, 100, max_ns_spin_mag=0.4, max_bh_spin_mag=0.9)
TIDAL = Region(**STARS, max_ns_spin_mag=0.3, max_lambda=3000)


def ordered(least, most):
    return st.tuples(st.floats(least, most), st.floats(least, most)).map(sorted)


@given(ordered(0.1, 100), ordered(0.1, 30), ordered(0.2, 150), ordered(1, 20))
def test_binaries_stay_in_the_ranges_and_reach_their_chirp_masses(mass1, mass2, total, ratio):
    rng = np.random.default_rng(0)
    heavy, light = rng.uniform(*mass1, 2000), rng.uniform(*mass2, 2000)

    def inside(heavy, light, slack=0):
        pairs = (heavy, mass1), (light, mass2), (heavy + light, total), (heavy / light, ratio)
        return np.all([(x >= a * (1 - slack)) & (x <= b * (1 + slack)) for x, (a, b) in pairs], 0)

    kept = mchirp_from_mass1_mass2(heavy, light)[inside(heavy, light)]
    try:
        region = Region(*mass1, *mass2, *total, min_mass_ratio=ratio[0], max_mass_ratio=ratio[1])
    except InputError:
        assert not len(kept)
        assume(False)
    lightest, heaviest = region.chirp_mass_range
    assert np.all((kept >= lightest * (1 - 1e-9)) & (kept <= heaviest * (1 + 1e-9)))
    for points in (region.signals(200, rng), region.proposals(200, (lightest, heaviest), rng)):
        assert inside(points["mass1"], points["mass2"], slack=1e-3).all()


def test_signals_are_uniform_in_the_logarithms_of_the_masses():
    rng = np.random.default_rng(0)
    signals = BROAD.signals(5000, rng)
    light, heavy = np.sort(100 ** rng.random((2, 5000)), axis=0)
    assert ks_2samp(signals["mass1"], heavy).pvalue > 0.01
    assert ks_2samp(signals["mass2"], light).pvalue > 0.01
    stars = signals["mass2"] < 3
    spins = np.abs(signals["spin2z"])
    assert [spins[stars].max(), spins[~stars].max()] == pytest.approx([0.4, 0.9], abs=0.01)


@pytest.mark.parametrize(
    ("name", "region", "strip", "settings"),
    [
        ("TaylorF2", Region(0.2, 1, 0.2, 1, max_ns_spin_mag=0.1), (0.4, 0.40002), {}),
        ("TaylorF2", TIDAL, (1.2, 1.2005), {}),
        ("TaylorF2", BROAD, (4, 4.02), {}),
        ("TaylorF2", Region(**STARS), (1.2, 1.21), {"order": 4}),
        ("SPAtmplt", Region(**STARS), (1.2, 1.21), {"order": 4}),
        ("TaylorF2Ecc", Region(**STARS, max_eccentricity=0.2), (1.3, 1.301), {"longest": 10}),
        ("IMRPhenomD", BROAD, (5, 5.05), {"longest": 1}),
        ("IMRPhenomXAS", BROAD, (50, 80), {}),
        ("IMRPhenomD_NRTidalv2", TIDAL, (1.2, 1.2005), {}),
    ],
)
def test_coarse_matches_are_pycbcs(name, region, strip, settings):
    model = Model(Band(psd(), F_LOWER, RATE), [name], **settings)
    points = model.as_templates(region.proposals(400, strip, np.random.default_rng(0)))
    shapes = model.describe(points)
    chart = Chart(model.band, shapes)
    located = chart.locate(shapes)
    rows = np.arange(len(located))
    nearest = KDTree(located.positions).query(located.positions, [2])[1][:, 0]
    coarse = chart.matches(located, rows, located, nearest)
    telling = np.argsort(np.abs(coarse - 0.97))[:8]
    points["phase_order"] = np.full(len(rows), model.order)
    real = [match(waveform(points, row), waveform(points, nearest[row])) for row in telling]
    # Where it is cut off in the bucket, a fast-spinning inspiral's phase still turns within a cell.
    fast_to_its_end = name == "TaylorF2" and region is BROAD
    assert coarse[telling] == pytest.approx(real, abs=5e-3 if fast_to_its_end else 2e-3)
    assert min(real) < 0.995


@pytest.mark.parametrize("name", ["TaylorF2", "TaylorF2Ecc", "IMRPhenomD", "IMRPhenomXAS"])
def test_proposals_start_about_where_their_templates_would(name):
    model = Model(Band(psd(), F_LOWER, RATE), [name], longest=2)
    points = BROAD.proposals(40, (1, 4), np.random.default_rng(2))
    assert model.describe(points).spans == pytest.approx(
        model.describe(model.as_templates(points)).spans, abs=0.3
    )


def test_a_longest_duration_sets_each_start_frequency():
    model = Model(Band(psd(), F_LOWER, RATE), ["TaylorF2:mtotal<4", "IMRPhenomD:else"], longest=2)
    templates = model.as_templates(BROAD.signals(60, np.random.default_rng(1)))
    durations, late = templates["template_duration"], templates["f_lower"] > F_LOWER
    assert 10 < late.sum() < 50
    assert durations.max() <= 2
    assert durations[late].min() > 1.99
    some = take(templates, np.flatnonzero(late)[:10])
    real = [waveform(some, row).chirp_length for row in range(10)]
    assert some["template_duration"] == pytest.approx(np.ravel(real))


@given(st.integers(1, 40), st.integers(1, 12))
def test_parts_share_no_strip_and_leave_only_joins(strips, parts):
    each = [strips_of_part(strips, part, parts) for part in range(parts)]
    placed = [strip for own in each for strip in own]
    left = set(range(strips)) - set(placed)
    assert len(placed) == len(set(placed))
    assert len(left) < parts
    assert all(strip % 2 for strip in left)
    for own in each:
        needed = {strip + side for strip in own if strip % 2 for side in (-1, 1)}
        assert needed - {strips} <= set(own)
