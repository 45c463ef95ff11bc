"""A group that is wrong or silent ends the job, whichever way it takes."""

from dataclasses import replace

import numpy as np
import pytest
from pycbc.filter import MatchedFilterControl
from pycbc.waveform import FilterBank
from searches import arguments, dense_masses, run_ours, search_attributes, write_bank

from benchmarks.common.banks import compress_bank
from pycbc_ratiofilter.cli import build_bank, inspiral
from pycbc_ratiofilter.filtering import BankFilters, GroupFilter, Nominations, Nominator


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """For each way, the options of a job that takes no other."""
    folder = tmp_path_factory.mktemp("ways")
    compressed = write_bank(folder / "compressed.hdf", **dense_masses(32, 2.4, 0.03))
    compress_bank(compressed, "IMRPhenomD", 1024, 64, 45)
    words = "--approximant IMRPhenomD --low-frequency-cutoff 45 --sample-rate 1024"
    files = ["--bank-file", str(compressed), "--output", str(folder / "ratio.hdf")]
    assert build_bank.main([*files, *words.split(), "--use-compressed-waveforms"]) == 0
    rough = {"approximant": "IMRPhenomD", "use_compressed_waveforms": True, "snr_threshold": 4.5}
    # The self-check of 1% of the templates is not what is tested.
    common = {"ratio_no_self_check": True, "output": folder / "out.hdf"}
    few = write_bank(folder / "few.hdf", **dense_masses(3, 2.4, 0.03))
    return {
        "ratio": {"bank_file": write_bank(folder / "plain.hdf", **dense_masses(8, 2.4)), **common},
        "finish": {"bank_file": folder / "ratio.hdf", **rough, **common},
        "direct": {"bank_file": few, "snr_threshold": 3.8, **common},
    }


def spoil(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **more: change(original(*args, **more)))


def spoil_filters(monkeypatch, **changes):
    def spoiled(groups):
        return [replace(g, **{n: f(getattr(g, n)) for n, f in changes.items()}) for g in groups]

    def change(batch):
        return replace(batch, groups=spoiled(batch.groups), nominating=spoiled(batch.nominating))

    spoil(monkeypatch, BankFilters, "load", change)


def assert_fails(options, capsys, message):
    assert inspiral.main(arguments(**options)) == 2
    assert message in capsys.readouterr().err
    assert not options["output"].exists()


@pytest.mark.parametrize(
    ("way", "owner", "name", "silence"),
    [
        ("ratio", GroupFilter, "triggers", lambda found: found.take(np.zeros(0, int))),
        ("finish", Nominator, "nominate", lambda _: Nominations({}, np.zeros(0, int))),
        (
            "direct",
            MatchedFilterControl,
            "full_matched_filter_and_cluster_symm",
            lambda _: [[]] * 5,
        ),
    ],
)
def test_a_silent_group_ends_the_job(jobs, way, owner, name, silence, monkeypatch, capsys):
    spoil(monkeypatch, owner, name, silence)
    assert_fails(jobs[way], capsys, "its group gave no trigger, but has at least")


@pytest.mark.parametrize("way", ["ratio", "finish"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first_tap": lambda first: first + 1}, "its SNR is off by"),
        ({"taps": lambda taps: 2 * taps}, "its sigmasq is"),
    ],
)
def test_filters_of_another_template_end_the_job(jobs, way, changes, message, monkeypatch, capsys):
    spoil_filters(monkeypatch, **changes)
    assert_fails(jobs[way], capsys, message)


@pytest.mark.parametrize("value", [0, np.nan, np.inf])
def test_a_full_template_without_a_norm_ends_the_job(jobs, value, monkeypatch, capsys):
    def filled(template):
        template.numpy()[:] = value
        return template

    spoil(monkeypatch, FilterBank, "__getitem__", filled)
    assert_fails(jobs["direct"], capsys, "so it could give no trigger")


def test_a_group_may_be_silent_in_data_without_noise(jobs, tmp_path):
    quiet = {"fake_strain": "zeroNoise", "psd_estimation": None, "output": tmp_path / "out.hdf"}
    path = run_ours(**jobs["ratio"] | quiet, psd_model="aLIGOZeroDetHighPower")
    assert search_attributes(path)["designed_filters"] == 8
