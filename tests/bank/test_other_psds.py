"""The error that a job states holds whatever PSD its filters were designed under."""

from pathlib import Path

import numpy as np
import pytest
from groups import make_templates, model_psd
from hypothesis import example, given, settings
from hypothesis import strategies as st
from searches import dense_masses

from pycbc_ratiofilter.design.accuracy import measured_error
from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.filtering import BankFilters, FilterSettings, GroupFilter, Noise
from pycbc_ratiofilter.waveforms.loading import load_bank
from pycbc_ratiofilter.waveforms.templates import Templates

#: A band's centre in Hz, its half-width over that, and the power of ten that its PSD is raised by.
FEATURES = st.lists(
    st.tuples(st.floats(45, 500), st.floats(0.002, 0.3), st.floats(-3, 8)), max_size=3
)


def altered(psd, features):
    psd = psd.astype(np.float64)
    for centre, width, power in features:
        psd.data[np.abs(psd.sample_frequencies.numpy() / centre - 1) <= width] *= 10**power
    return Noise(psd)


@pytest.fixture(scope="module")
def templates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("psds")
    return make_templates(folder, dense_masses(5, 2.0), f_lower=45, sample_rate=1024)


@settings(max_examples=25)
@given(designed=FEATURES, searched=FEATURES)
@example(designed=[(300, 0.07, 8)], searched=[])
@example(designed=[(300, 0.03, 8)], searched=[])
@example(designed=[(50, 0.2, 8)], searched=[(50, 0.05, -3)])
def test_the_expected_error_bounds_the_true_one(templates, designed, searched):
    psd = model_psd(templates)
    group = design_group(templates, np.arange(5), altered(psd, designed), 1e-4)
    if group is not None:
        noise = altered(psd, searched)
        stated = GroupFilter(group, templates, noise.grid, FilterSettings(5)).expected_errors(noise)
        for member in (0, len(group) - 1):
            assert measured_error(group, member, templates, noise) < 1.2 * stated[member] + 2e-6


@pytest.mark.parametrize(("half_width", "kept"), [(1, False), (12, True)])
def test_a_released_bank_designed_under_a_notch_is_safe(half_width, kept):
    path = Path(__file__).parents[1] / "fixtures/release-0.1.0/notched.hdf"
    keywords = {"approximant": ["TaylorF2"], "low_frequency_cutoff": 45, "phase_order": -1}
    templates = Templates(load_bank(path, 64 * 512 + 1, 1 / 64, **keywords))
    # The bank's own notch runs from 290 to 310 Hz.
    noise = altered(model_psd(templates), [(300, half_width / 300, 8)])
    prepared = BankFilters(templates, path).load(0, [noise])
    assert (prepared.stored == 5) == kept
    errors = [
        measured_error(group, member, templates, noise)
        for group in prepared.groups
        for member in range(len(group))
    ]
    assert max(errors) < 1.2 * prepared.largest_error < 1.2e-4
