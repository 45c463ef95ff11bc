"""Which filters a job takes from its bank, and that whatever it gets is right."""

import shutil

import h5py
import numpy as np
import pytest
from ratio_banks import WAVEFORM, build, design_psd, open_templates, rewrite, write_bank

from pycbc_ratiofilter.bank import layout
from pycbc_ratiofilter.bank.loading import BankFilters
from pycbc_ratiofilter.cli import group_bank
from pycbc_ratiofilter.design.accuracy import measured_error
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.workers import map_in_order

PSD = design_psd()
DEFAULTS = DesignOptions()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return write_bank(tmp_path_factory.mktemp("plan") / "plain.hdf", loners=[5.0])


@pytest.fixture(scope="module")
def ratio(plain):
    return build(plain, plain.with_name("ratio.hdf"))


@pytest.fixture(scope="module")
def by_paper(plain):
    source = write_bank(plain.with_name("close.hdf"), clusters=[1.2], size=6)
    return build(source, plain.with_name("paper.hdf"), "--ratio-design", "paper")


@pytest.fixture
def copy(ratio, tmp_path):
    return shutil.copy(ratio, tmp_path / "copy.hdf")


def counts(path, options=DEFAULTS, psds=(PSD,), bound=None, **job):
    """How many templates are stored, designed and direct, having checked the filters."""
    templates = open_templates(path, **job)
    plan = BankFilters(templates, path, options)
    noises = list(map(Noise, psds))
    assert sorted(np.concatenate(plan.batches)) == list(range(len(templates)))
    totals = np.zeros(3, int)
    for number, rows in enumerate(plan.batches):
        batch = plan.load(number, noises)
        served = np.concatenate([batch.direct, *(group.members for group in batch.groups)])
        assert sorted(served) == sorted(rows)
        totals += batch.stored, batch.designed, len(batch.direct)
        errors = [
            measured_error(group, member, templates, noise)
            for group in batch.groups
            for member in range(len(group))
            for noise in noises
        ]
        assert max(errors, default=0) <= (bound or options.tolerance)
        assert batch.largest_error == pytest.approx(max(errors, default=0), rel=0.5)
    return tuple(totals)


def test_a_plain_bank_is_designed_and_a_ratio_bank_is_read(plain, ratio, caplog):
    assert counts(plain) == (0, 24, 1)
    assert counts(ratio) == (24, 0, 1)
    assert not caplog.messages


@pytest.mark.parametrize("keep", [[20, 3, 24, 7, 13, 0], [5], [24]])
def test_a_thinned_or_reordered_bank_keeps_its_filters(ratio, keep, caplog):
    assert counts(ratio, keep=keep) == (sum(row < 24 for row in keep), 0, 24 in keep)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("job", "named"),
    [
        ({"approximant": ["IMRPhenomD"]}, "approximant differs (built for TaylorF2, but this job"),
        ({"low_frequency_cutoff": 32.0}, "start frequency differs (built for 30.0, but this job"),
        ({"phase_order": 6}, "phase_order differs (built for -1, but this job has 6)"),
        ({"spin_order": 4}, "spin_order differs"),
        ({"sample_rate": 2048, "psds": [design_psd(2048)]}, "sample rate differs (built for 1024"),
    ],
)
def test_other_waveforms_are_designed_afresh(ratio, job, named, caplog):
    assert counts(ratio, **job) == (0, 24, 1)
    assert sum(named in message for message in caplog.messages) == 1


def add_column(file, name, values):
    file[name] = values
    file.attrs["parameters"] = [*file.attrs["parameters"].astype(str).tolist(), name]


@pytest.mark.parametrize(
    ("column", "named"),
    [
        ("mass1", "template parameter mass1 differs"),
        ("spin2z", "template parameter spin2z differs"),
        ("lambda1", "template parameter lambda1 differs"),
        ("f_final", "end frequency differs"),
        ("template_hash", "no filter was built for their template_hash"),
    ],
)
def test_only_edited_templates_are_designed_afresh(copy, column, named, caplog):
    with h5py.File(copy, "r+") as file:
        if column == "lambda1":
            add_column(file, column, np.where(np.arange(25) < 5, 300.0, 0))
        elif column == "f_final":
            ends = np.where(np.arange(25) < 24, 512.0, 300.0)
            add_column(file, column, np.where(np.arange(25) < 5, 400.0, ends))
        else:
            file[column][:5] += 1 if column == "template_hash" else 1e-4
    assert counts(copy) == (19, 5, 1)
    (message,) = caplog.messages
    assert named in message


def test_members_that_miss_the_tolerance_are_redesigned_together(copy, caplog):
    rewrite(
        copy,
        "residuals",
        lambda values: values * np.where(np.arange(24) % 2, 1, 1e4)[:, None].astype("f4"),
    )
    assert counts(copy) == (24, 0, 1)  # a high bound alone only has the error measured
    with h5py.File(copy) as file:
        tap_counts = file[layout.ROOT]["templates"]["tap_count"][:24]
    gains = np.where(np.arange(24) % 2, 1, 1.01).astype("f4").repeat(tap_counts)
    rewrite(copy, "taps", lambda taps: taps * gains)
    assert counts(copy) == (12, 12, 1)
    (message,) = caplog.messages
    assert "miss --ratio-tolerance 0.0001 under this job's PSD" in message


def test_a_tighter_tolerance_is_met_and_a_looser_one_keeps_the_filters(ratio):
    assert counts(ratio, DesignOptions(1e-3)) == (24, 0, 1)
    stored, designed, direct = counts(ratio, DesignOptions(5e-6))
    assert designed > stored
    assert direct == 1


def test_filters_must_hold_under_each_of_the_psds(ratio):
    low_band_only = PSD * np.where(PSD.sample_frequencies.numpy() > 31, 1e8, 1)
    stored, _, _ = counts(ratio, psds=[PSD, low_band_only, PSD])
    assert 0 < stored < 24


def test_the_papers_filters_serve_only_a_job_that_asks_for_them(by_paper, ratio, caplog):
    for path, options, uses_stored, named in (
        (by_paper, DEFAULTS, False, "--ratio-design differs"),
        (by_paper, DesignOptions(design="paper"), True, None),
        (by_paper, DesignOptions(2e-4), False, "--ratio-design differs"),
        (by_paper, DesignOptions(design="least-squares"), False, "--ratio-design differs"),
        (by_paper, DesignOptions(design="paper", paper_group_size=9), False, "group-size differs"),
        (ratio, DesignOptions(design="paper"), False, "--ratio-design differs"),
    ):
        caplog.clear()
        stored, designed, _ = counts(path, options, bound=2e-3, keep=np.arange(6))
        assert (stored, designed) == ((6, 0) if uses_stored else (0, 6))
        assert [named in message for message in caplog.messages] == ([True] if named else [])


def test_forked_processes_read_the_same_filters(ratio):
    plan = BankFilters(open_templates(ratio), ratio, DEFAULTS)

    noise = Noise(PSD)

    def taps(number):
        batch = plan.load(number % len(plan.batches), [noise])
        return [group.taps.tobytes() for group in batch.groups]

    numbers = range(60)
    assert list(map_in_order(taps, numbers, 2)) == list(map(taps, numbers))


def test_damage_is_found_before_any_batch_is_prepared(copy):
    with h5py.File(copy, "r+") as file:
        file["ratio_bank/taps"][-1] += 1
    with pytest.raises(InputError, match="checksum of group 1"):
        BankFilters(open_templates(copy), copy, DEFAULTS)


def test_a_grouped_bank_keeps_its_groups_until_a_stock_tool_rewrites_it(plain, tmp_path, caplog):
    part, rewritten = str(tmp_path / "part.hdf"), str(tmp_path / "rewritten.hdf")
    grouping = ["--ratio-design", "paper", "--ratio-paper-group-size", "6"]
    arguments = ["--bank-file", str(plain), "--output-filenames", part, *WAVEFORM, *grouping]
    assert group_bank.main(arguments) == 0
    templates = open_templates(part)
    plan = BankFilters(templates, part, DesignOptions(design="paper", paper_group_size=6))
    labels = [set(templates.table["ratio_group"][rows]) for rows in plan.batches]
    assert labels == [{number} for number in range(len(labels))]
    assert not caplog.messages
    templates.bank.write_to_hdf(rewritten).close()
    assert counts(rewritten) == (0, 24, 1)
    (message,) = caplog.messages
    assert "drops groups and stored filters" in message
