"""Least-squares filters against stock's full-length templates."""

from dataclasses import replace

import numpy as np
import pycbc.waveform
import pytest
from groups import make_templates, model_noise
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz
from searches import dense_masses

from pycbc_ratiofilter.design.accuracy import errors_off_grid, expected_errors, measured_error
from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.design.toeplitz import ToeplitzSolver
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import LARGEST_GROUP, LARGEST_SPREAD, group_templates

SIX = np.linspace(0, 1, 6)
CASES = {
    "spins": ("TaylorF2", {**dense_masses(6), "spin1z": 0.8 * SIX - 0.4}, {}),
    "tides": ("TaylorF2", {**dense_masses(6), "lambda1": 3000 * SIX, "lambda2": 500.0}, {}),
    "eccentric": ("TaylorF2Ecc", {**dense_masses(6), "eccentricity": 0.15 * SIX}, {}),
    "2PN": ("TaylorF2", dense_masses(6), {"phase_order": 4}),
    "ends early": ("TaylorF2", dense_masses(6, 9, 0.3), {}),
    "ends soon": (
        "TaylorF2",
        {
            "mass1": 30 + 40 * SIX,
            "mass2": 25 + 20 * SIX[::-1] ** 2,
            "spin1z": 0.9 * np.cos(9 * SIX),
        },
        {"f_lower": 20, "seconds": 128, "sample_rate": 1024},
    ),
    "own ends": ("IMRPhenomD", {**dense_masses(6), "f_final": 300.3 + 700 * SIX}, {}),
    "own starts": (
        "IMRPhenomXAS",
        {**dense_masses(6), "f_lower": 30.1 + 2 * SIX},
        {"f_lower": None},
    ),
    "capped length": ("IMRPhenomD", dense_masses(6, 1.4, 0.04), {"max_template_length": 35}),
    "heavy": ("IMRPhenomD", {"mass1": 10 + 70 * SIX, "mass2": 9 + 30 * SIX, "spin1z": 0.9}, {}),
    "tidal merger": ("IMRPhenomD_NRTidal", {**dense_masses(6), "lambda1": 900 * SIX}, {}),
    "early warning": (
        "PreTaylorF2",
        {**dense_masses(6), "spin1z": 0.1 * SIX - 0.05, "f_final": 32.0},
        {"f_lower": 20, "seconds": 256, "sample_rate": 256},
    ),
    "narrowest": (
        "TaylorF2",
        {**dense_masses(6, spread=0.02), "f_final": 28.3},
        {"f_lower": 20, "seconds": 256, "sample_rate": 256},
    ),
    "odd segment": ("TaylorF2", dense_masses(6, 3), {"seconds": 50, "sample_rate": 4096}),
}


@pytest.mark.parametrize("case", CASES)
def test_error_is_within_tolerance_and_known(tmp_path, case):
    approximant, columns, options = CASES[case]
    templates = make_templates(tmp_path, columns, approximant, **options)
    noise = model_noise(templates)
    group = design_group(templates, np.arange(6), noise, 1e-4)
    assert len(group) == 6
    measured = np.array([measured_error(group, member, templates, noise) for member in range(6)])
    assert measured.max() < 0.8e-4
    np.testing.assert_allclose(
        expected_errors(group, templates, noise), measured, rtol=0.3, atol=1e-5
    )
    stock = [templates.full_waveform(row).sigmasq(noise.psd) for row in group.members]
    np.testing.assert_allclose(
        Members(group, templates, noise.grid).norms(noise).sigmasq, stock, rtol=1e-4
    )


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 2e-6])
def test_other_tolerances(tmp_path, tolerance):
    templates = make_templates(tmp_path, dense_masses(6))
    noise = model_noise(templates)
    group = design_group(templates, np.arange(6), noise, tolerance)
    measured = [measured_error(group, member, templates, noise) for member in range(6)]
    assert tolerance / 100 < max(measured) < tolerance


def test_stored_residuals_predict_the_error_under_another_psd(tmp_path):
    templates = make_templates(tmp_path, dense_masses(6), f_lower=20)
    group = design_group(templates, np.arange(6), model_noise(templates), 1e-4)
    for model in ("aLIGOEarlyHighSensitivityP1200087", "EinsteinTelescopeP1600143"):
        noise = model_noise(templates, model)
        measured = [measured_error(group, member, templates, noise) for member in range(6)]
        np.testing.assert_allclose(expected_errors(group, templates, noise), measured, rtol=0.3)


def with_echo(delay):
    def generator(**parameters):
        plus, cross = pycbc.waveform.get_fd_waveform(**{**parameters, "approximant": "IMRPhenomD"})
        plus.data *= 1 + 0.01 * np.exp(-2j * np.pi * plus.sample_frequencies.numpy() * delay)
        return plus, cross

    return generator


@pytest.mark.parametrize(("delay", "filterable"), [(0.01, True), (16.0, False)])
def test_plugin_waveforms(tmp_path, monkeypatch, delay, filterable):
    """An echo that the coarse grid folds onto the template itself must not pass for a good fit."""
    monkeypatch.setitem(pycbc.waveform.waveform.cpu_fd, "Echo", with_echo(delay))
    templates = make_templates(tmp_path, dense_masses(6), "Echo")
    group = design_group(templates, np.arange(6), model_noise(templates), 1e-4)
    assert (group is not None) == filterable


def test_a_filter_late_by_the_period_of_its_grid_is_caught(tmp_path):
    templates = make_templates(tmp_path, dense_masses(6))
    noise = model_noise(templates)
    group = design_group(templates, np.arange(6), noise, 1e-4)
    late = np.array([0, 2, 0, 4, -8, 0]) * int(group.tap_rate)
    errors = errors_off_grid(replace(group, first_tap=group.first_tap + late), templates)
    assert errors[late == 0].max() < 1e-4
    assert errors[late != 0].min() > 0.5


def test_time_domain_templates_are_left_to_direct_filtering(tmp_path):
    templates = make_templates(tmp_path, dense_masses(6, 10), "TaylorT4")
    assert design_group(templates, np.arange(6), model_noise(templates), 1e-4) is None


def test_groups_cover_the_bank_whatever_its_order(tmp_path):
    rng = np.random.default_rng(0)
    columns = {"mass1": rng.uniform(1, 30, 6000), "mass2": rng.uniform(1, 9, 6000)}
    templates = make_templates(tmp_path, columns, ["SPAtmplt:mtotal<8", "IMRPhenomD:else"], 20)
    groups = group_templates(templates)
    np.testing.assert_array_equal(np.sort(np.concatenate(groups)), np.arange(6000))
    for rows, shuffled in zip(
        groups, group_templates(templates, rng.permutation(6000)), strict=True
    ):
        np.testing.assert_array_equal(rows, shuffled)
        assert len(set(templates.approximant[rows])) == 1
        assert len(rows) <= LARGEST_GROUP
        assert np.ptp(templates.durations(rows)) < 1.2 * LARGEST_SPREAD


@pytest.mark.parametrize(
    ("approximant", "columns", "options"),
    [
        ("TaylorF2", {"lambda1": 1e5, "lambda2": 7e5, "spin1z": 0.3}, {}),
        ("TaylorF2", {"lambda1": 7e5, "dquad_mon1": 3.0, "spin1z": 0.3}, {}),
        ("TaylorF2Ecc", {"eccentricity": 0.28}, {}),
        ("TaylorF2Ecc", {"eccentricity": 0.2}, {"f_ref": 60}),
        ("SPAtmplt", {"eccentricity": 0.28, "lambda1": 7e5}, {}),
        ("PreTaylorF2", {"f_final": 400.0, "spin1z": 0.3}, {}),
    ],
)
def test_groups_go_by_the_waveforms_own_delays(tmp_path, approximant, columns, options):
    table = {"mass1": np.full(2, 0.6), "mass2": 0.4, "f_final": 400.0, "template_hash": [1, 2]}
    table |= {name: [table.get(name, 0), value] for name, value in columns.items()}
    templates = make_templates(tmp_path, table, approximant, 50, 128, sample_rate=1024, **options)
    frequencies, rows = np.array([51, 70, 120, 250, 390]), np.arange(2)
    waveforms = templates.source(rows).coarse(rows, 1 / 128, 400 * 128)
    steps = waveforms[:, 128 * frequencies + 1] / waveforms[:, 128 * frequencies]
    expected = -128 * np.angle(steps[1] / steps[0]) / (2 * np.pi)
    found = np.diff(templates.approximate_delays(rows, frequencies + 1 / 256), axis=0)[0]
    np.testing.assert_allclose(found, expected, atol=0.02, rtol=0.02)


@given(st.integers(0, 2**32), st.integers(2, 60))
def test_toeplitz_solver(seed, length):
    rng = np.random.default_rng(seed)
    column = np.fft.ifft(rng.uniform(1e-3, 1, 256))[:64]
    right = rng.normal(size=(3, length)) + 1j * rng.normal(size=(3, length))
    solver = ToeplitzSolver(column, np.array([length, 63]))
    solver.solve(np.ones((1, 63), complex))
    np.testing.assert_allclose(solver.solve(right) @ toeplitz(column[:length]).T, right, atol=1e-9)


@given(st.integers(0, 2**32), st.sampled_from([0.5, 0.3, 4.0]))
def test_weights_at_nodes_sum_a_piecewise_linear_function(seed, spacing):
    rng = np.random.default_rng(seed)
    psd = pycbc.types.FrequencySeries(rng.uniform(1, 2, 1601).astype("f4"), delta_f=1 / 16)
    first, stop = np.sort(rng.integers(100, 1600, 2))
    nodes = np.arange(int(100 / spacing) + 2) * spacing
    values, frequencies = rng.random(len(nodes)), np.arange(first, stop) / 16
    terms = frequencies ** (-7 / 3) / psd.numpy()[first:stop] / 4
    found = Noise(psd).at_nodes(len(nodes), spacing, first, stop) @ values
    assert found == pytest.approx(
        terms @ np.interp(frequencies, nodes, values), rel=1e-6, abs=1e-15
    )
