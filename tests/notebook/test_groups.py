"""Whole SNR series of a group's members, held against PyCBC's matched filter."""

import h5py
import numpy as np
import pytest
from pycbc import DYN_RANGE_FAC
from pycbc.filter import matched_filter, sigmasq
from pycbc.noise import frequency_noise_from_psd
from pycbc.psd import aLIGOZeroDetHighPower
from pycbc.types import FrequencySeries
from ratio_banks import DELTA_F, build, design_psd, write_bank

from pycbc_ratiofilter.design.options import DESIGNS, PAPER, DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.notebook import template_groups

PSD = design_psd()
DATA = FrequencySeries(frequency_noise_from_psd(PSD, seed=3), DELTA_F, epoch=1_000_000_000)


@pytest.fixture
def bank_file(tmp_path):
    return write_bank(tmp_path / "bank.hdf", clusters=(1.2,), size=5)


def errors_from_pycbc(groups, group, data=DATA):
    """Each row's rms error in one component of the complex SNR."""
    errors = {}
    for row, snr in group.matched_filter(data).items():
        template = groups.bank[row]
        expected = matched_filter(template.astype(np.complex128), DATA, PSD, template.f_lower)
        assert (snr.start_time, snr.delta_t) == (expected.start_time, expected.delta_t)
        errors[row] = np.sqrt(np.mean(np.abs(snr.numpy() - expected.numpy()) ** 2) / 2)
    return errors


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("approximant", "chirp_mass", "columns", "scatter"),
    [
        ("TaylorF2", 1.2, {}, 0),
        ("TaylorF2", 4.0, {"f_final": [250, 300.3, 345, 349.99, 350]}, 0),
        ("TaylorF2", 1.9, {"f_lower": [30, 30.01, 30.5, 31, 32.2]}, 0),
        ("IMRPhenomD", 12.0, {"f_lower": [30.01, 30.01, 30.5, 31, 32.2]}, 0),
        ("SPAtmplt", 4.5, {}, 2e-3),
    ],
    ids=["one band", "own ends", "own starts", "mergers", "SPAtmplt"],
)
def test_series_are_pycbcs(tmp_path, design, approximant, chirp_mass, columns, scatter):
    path = write_bank(tmp_path / "bank.hdf", clusters=(chirp_mass,), size=5, **columns)
    start = None if "f_lower" in columns else 30
    groups = template_groups(path, PSD, start, approximant, DesignOptions(design=design))
    (group,) = groups
    assert not len(group.direct_rows)
    errors = errors_from_pycbc(groups, group)
    assert list(errors) == [0, 1, 2, 3, 4]
    for row, error in errors.items():
        assert group.expected_error(row) < 1e-4
        assert error < 1e-4 + scatter
        assert error < 1.5 * group.expected_error(row) + 1e-5 + scatter


def test_templates_without_a_filter_take_pycbcs_own(tmp_path):
    path = write_bank(
        tmp_path / "bank.hdf", clusters=(1.2,), size=5, loners=(20,), spin1z=np.zeros(6)
    )
    groups = template_groups(path, PSD, 30, ["TaylorF2:mchirp<5", "TaylorT4:else"])
    lone = groups.containing(5)
    assert (len(groups), list(lone.direct_rows)) == (2, [5])
    assert errors_from_pycbc(groups, lone) == {5: pytest.approx(0, abs=1e-12)}
    with pytest.raises(InputError, match="is filtered directly"):
        lone.taps(5)
    with pytest.raises(InputError, match="is in another group"):
        lone.expected_error(0)


def test_stored_filters_of_the_papers_design_are_used_only_on_request(bank_file, tmp_path):
    stored = build(bank_file, tmp_path / "ratio.hdf", "--ratio-design", PAPER)
    assert template_groups(stored, PSD, 30, "TaylorF2").containing(3).taps(3).sample_rate == 512
    groups = template_groups(stored, PSD, 30, "TaylorF2", DesignOptions(design=PAPER))
    group = groups.containing(3)
    assert (group.taps(3).sample_rate, group.taps(3).duration > 2.9) == (1024, True)
    assert max(errors_from_pycbc(groups, group).values()) < 1e-4


@pytest.mark.parametrize(
    ("scale", "convert", "precision"),
    [
        (1 / DYN_RANGE_FAC, lambda data: data.to_timeseries(), "double"),
        (1, lambda data: data.astype(np.complex64), "single"),
    ],
    ids=["strain in time", "scaled and single"],
)
def test_units_domain_and_precision_follow_the_data(bank_file, scale, convert, precision):
    groups = template_groups(bank_file, PSD * scale**2, 30, "TaylorF2")
    group, data = groups[0], convert(DATA * scale)
    assert group.matched_filter(data)[0].precision == precision
    assert max(errors_from_pycbc(groups, group, data).values()) < 1e-4


def test_reference_series_has_unit_variance_and_the_taps_give_the_members(bank_file):
    (group,) = template_groups(bank_file, PSD, 30, "TaylorF2")
    snrs, taps = group.matched_filter(DATA), group.taps(2)
    reference = snrs.reference(2).numpy()
    assert reference.real.std() == pytest.approx(1, rel=0.03)
    lags = np.rint(taps.sample_times.numpy() * 1024).astype(int)
    samples = np.arange(0, len(reference), 997)
    shares = (
        reference.take(samples[:, None] - lags, mode="wrap")
        @ taps.numpy()
        / snrs[2].numpy()[samples]
    )
    np.testing.assert_allclose(shares, abs(shares[0]), rtol=1e-5)


def test_unusable_input_is_refused(bank_file):
    for psd, message in (
        (PSD.numpy(), "psd is a ndarray"),
        (PSD[:-1], "psd ends at 511.98"),
        (aLIGOZeroDetHighPower(len(PSD), DELTA_F, 40), "psd is not positive everywhere from 30"),
    ):
        with pytest.raises(InputError, match=message):
            template_groups(bank_file, psd, 30, "TaylorF2")
    groups = template_groups(bank_file, PSD, 30, "TaylorF2")
    with pytest.raises(InputError, match="no row 5"):
        groups.containing(5)
    (group,) = groups[:]
    for data, message in (
        (DATA.to_timeseries().crop(16, 16), "data has 16385 bins"),
        (DATA * np.nan, "data holds NaN"),
        (PSD, "data is a real FrequencySeries"),
    ):
        with pytest.raises(InputError, match=message):
            group.matched_filter(data)
    with pytest.raises(KeyError, match="not in this group"):
        group.matched_filter(DATA)[5]


def test_a_table_in_memory_gives_the_groups_of_its_file(bank_file):
    with h5py.File(bank_file) as file:
        columns = {name: file[name][:] for name in file}
    records = np.rec.fromarrays(list(columns.values()), names=list(columns))
    for table in (columns, records):
        groups = template_groups(table, PSD, 30, "TaylorF2")
        np.testing.assert_array_equal(groups.bank.table["mass1"], columns["mass1"])
        assert max(errors_from_pycbc(groups, groups[0]).values()) < 1e-4
    with pytest.raises(InputError, match="columns differ in length"):
        template_groups({"mass1": [1.0, 2], "mass2": [1.0, 2, 3]}, PSD, 30, "TaylorF2")


@pytest.mark.parametrize("cutoff", [None, 60.0, 300.3])
def test_sigmasq_windows_and_the_upper_cutoff_are_pycbcs(tmp_path, cutoff):
    path = write_bank(tmp_path / "bank.hdf", clusters=(1.9,), size=5, loners=(9,))
    groups = template_groups(path, PSD, 30, "TaylorF2", high_frequency_cutoff=cutoff)
    start = float(DATA.epoch) + 40.25
    for row in (1, 5):
        group, template = groups.containing(row), groups.bank[row].astype(np.complex128)
        assert (row in group.direct_rows) == (row == 5)
        assert group.sigmasq(row) == pytest.approx(sigmasq(template, PSD, 30, cutoff), rel=1e-4)
        expected = matched_filter(template, DATA, PSD, 30, cutoff).time_slice(start, start + 0.1)
        window = group.matched_filter(DATA).window(row, start, start + 0.1)
        assert window.start_time == expected.start_time
        np.testing.assert_allclose(window.numpy(), expected.numpy(), atol=6e-4)
    with pytest.raises(InputError, match="holds no samples"):
        group.matched_filter(DATA).window(row, start, start + 100)


@pytest.mark.parametrize("keyword", ["f_final", "f_lower", "delta_f", "phase_ordr"])
def test_a_keyword_without_effect_is_refused(bank_file, keyword):
    with pytest.raises(InputError, match=f"takes no {keyword}"):
        template_groups(bank_file, PSD, 30, "TaylorF2", **{keyword: 60})
