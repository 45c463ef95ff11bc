"""The paper's design of a bank's groups, held against stock PyCBC's full templates."""

import numpy as np
import pytest
from pycbc.conversions import mass1_from_mchirp_eta, mass2_from_mchirp_eta
from ratio_banks import design_psd, open_templates, write_bank

from pycbc_ratiofilter.design.accuracy import expected_errors, measured_error
from pycbc_ratiofilter.design.paper.design import design_paper_group
from pycbc_ratiofilter.design.paper.grouping import paper_groups
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.waveforms.sources import GeneratorSource

PSD = design_psd()


NOISE = Noise(PSD)


def templates_of(folder, mchirp, eta=0.24, approximant="TaylorF2", **columns):
    mchirp = np.asarray(mchirp, dtype=float)
    masses = {
        "mass1": mass1_from_mchirp_eta(mchirp, eta),
        "mass2": mass2_from_mchirp_eta(mchirp, eta),
    }
    path = write_bank(folder / "bank.hdf", (), loners=mchirp, **masses, **columns)
    start = None if "f_lower" in columns else 30.0
    return open_templates(path, approximant=[approximant], low_frequency_cutoff=start)


def design_all(templates, threshold=1e-3):
    return design_paper_group(templates, np.arange(len(templates)), NOISE, threshold)


def measured_errors(group, templates):
    return np.array(
        [measured_error(group, member, templates, NOISE) for member in range(len(group))]
    )


@pytest.mark.parametrize(
    "bank",
    [
        {"mchirp": np.linspace(1.2, 1.3, 5)},
        {"mchirp": [1.2] * 5, "eta": np.linspace(0.1, 0.25, 5)},
        {"mchirp": np.linspace(1.2, 1.21, 5), "spin1z": np.linspace(-0.5, 0.5, 5)},
        {"mchirp": np.linspace(3, 9, 5)},
        {"mchirp": np.linspace(1.5, 1.55, 5), "f_lower": np.linspace(30, 32.1, 5)},
        {"mchirp": np.linspace(6, 60, 5), "approximant": "IMRPhenomD"},
    ],
    ids=["chirp masses", "mass ratios", "spins", "own ends", "own starts", "mergers"],
)
def test_filters_recover_the_templates_and_report_their_error(tmp_path, bank):
    templates = templates_of(tmp_path, **bank)
    group = design_all(templates)
    assert (len(group), group.stride) == (5, 1)
    errors = measured_errors(group, templates)
    assert errors.max() < 2e-4
    np.testing.assert_allclose(
        expected_errors(group, templates, NOISE), errors, rtol=0.3, atol=5e-6
    )


def test_filter_lasts_the_duration_difference_from_the_median_member_plus_its_tails(tmp_path):
    templates = templates_of(tmp_path, [1.15, 1.195, 1.2, 1.21, 1.3])
    durations = templates.durations(np.arange(5))
    seconds = design_all(templates).tap_counts / templates.sample_rate
    # A ratio of one keeps only the lower edge's tails, of (4 pi * 25 Hz**2 * 1e-3)**(-1/3) each.
    assert seconds[2] == pytest.approx(2 * 1.471, rel=0.01)
    tails = seconds - np.abs(durations - durations[2])
    assert ((tails > 2) & (tails < 4.5)).all()


def test_threshold_sets_the_accuracy(tmp_path):
    templates = templates_of(tmp_path, np.linspace(1.2, 1.25, 4))
    coarse, fine = design_all(templates, 1e-1), design_all(templates, 1e-4)
    assert (coarse.tap_counts < fine.tap_counts).all()
    assert (measured_errors(coarse, templates) > 20 * measured_errors(fine, templates)).all()


def test_member_too_far_from_the_reference_is_left_out(tmp_path):
    templates = templates_of(tmp_path, [0.5, 1.2, 1.21, 1.22, 1.23])
    assert list(design_all(templates).members) == [1, 2, 3, 4]


def test_group_that_cannot_be_served_gets_no_filters(tmp_path):
    assert design_all(templates_of(tmp_path, [1.2, 1.21, 1.22])) is None
    assert design_all(templates_of(tmp_path, [9, 9.1, 9.2, 9.3], approximant="TaylorT4")) is None
    assert design_all(templates_of(tmp_path, [1.2, 1.21, 1.22, 1.23]), 1e-12) is None


def test_model_that_depends_on_the_grid_gets_no_filters(tmp_path, monkeypatch):
    templates = templates_of(tmp_path, [1.2, 1.21, 1.22, 1.23])
    generate = GeneratorSource.coarse

    def shifted_by_its_grid(source, rows, delta_f, length):
        return generate(source, rows, delta_f, length) * np.exp(1j * delta_f)

    monkeypatch.setattr(GeneratorSource, "coarse", shifted_by_its_grid)
    assert design_all(templates) is None


def test_groups_keep_the_limits_and_ignore_the_order_of_rows(tmp_path):
    mchirp = np.linspace(1.1, 1.6, 60)
    templates = templates_of(tmp_path, mchirp, f_lower=np.tile([30.0, 40.0], 30))
    rows = np.arange(2, 60)
    groups = paper_groups(templates, rows, 10, 6)
    assert sorted(np.concatenate(groups)) == list(rows)
    for group in groups:
        assert len(group) <= 6
        assert np.ptp(templates.durations(group)) <= 10
        assert np.ptp(templates.f_lower[group]) == 0
    assert list(map(list, paper_groups(templates, rows[::-1], 10, 6))) == list(map(list, groups))
