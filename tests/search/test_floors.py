"""Skipping the triggers that a cut would drop leaves the output as it is."""

import itertools
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searches import (
    PSD_VARIATION,
    arguments,
    assert_agreement,
    assert_identical,
    dense_masses,
    read_datasets,
    run_ours,
    run_stock,
    write_bank,
    write_injections,
)

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.filtering import Floors
from pycbc_ratiofilter.search import run
from pycbc_ratiofilter.search.floors import JobFloors
from pycbc_ratiofilter.search.output.cuts import TriggerStore

LOUDEST = {"keep_loudest_interval": 3.072, "keep_loudest_num": 3, "keep_loudest_stat": "newsnr"}
PSDVAR_RANKING = PSD_VARIATION | {
    "psdvar_high_freq": 480,
    "sgchisq_snr_threshold": 5,
    "sgchisq_locations": "mtotal>0:20-15",
    "keep_loudest_stat": "newsnr_sgveto_psdvar",
}
CASES = {
    "loudest": LOUDEST,
    "witness": LOUDEST | {"chisq_snr_threshold": 4.7, "newsnr_threshold": 3.8},
    "psd variation": LOUDEST | PSDVAR_RANKING,
    "findchirp": LOUDEST | {"cluster_function": "findchirp"},
    "pools": LOUDEST | {"keep_loudest_log_chirp_window": 0.6},
    "every sample": LOUDEST | {"ratio_miss_probability": 0},
    "injections": {"injection_window": 3, "chisq_snr_threshold": 4.7},
    "injections alone": {"injection_window": 3},
    "both": LOUDEST | {"injection_window": 3, "finalize_events_template_rate": 20},
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("floors")
    groups = [dense_masses(16, mchirp) for mchirp in (0.7, 0.8, 0.9, 1.1, 1.4, 2.6)]
    masses = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
    return {
        "bank_file": write_bank(folder / "bank.hdf", **masses),
        # The second lies where two segments join.
        "injection_file": write_injections(folder / "injections.hdf", [41.3, 100.2], distance=250),
        "snr_threshold": 3.6,
        "ratio_accept_wrapping": True,
    }


def counted(output, **options):
    """Run a job, and return how many triggers reached its cuts."""
    with patch.object(TriggerStore, "add", autospec=True, side_effect=TriggerStore.add) as add:
        run_ours(output, **options)
    return sum(len(call.args[1]) for call in add.call_args_list)


@pytest.mark.parametrize("case", CASES)
def test_fewer_triggers_are_made_and_the_same_are_written(tmp_path, files, case):
    options = files | CASES[case]
    skipping = counted(tmp_path / "skipping.hdf", **options)
    with patch.object(JobFloors, "of", return_value=None):
        complete = counted(tmp_path / "complete.hdf", **options)
    assert skipping < (1.0001 if case == "findchirp" else 0.8) * complete
    expected, found = (read_datasets(tmp_path / f"{n}.hdf") for n in ("complete", "skipping"))
    assert len(expected["snr"]) > 10
    for name in ("template_hash", "end_time", "chisq_dof"):
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)
    for name in ("snr", "chisq"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-4, err_msg=name)


@pytest.mark.parametrize("case", ["witness", "injections"])
def test_they_are_the_triggers_of_pycbc_inspiral(tmp_path, files, case):
    # PyCBC reads HDF injections only with a rejector. This one lets every template through.
    options = files | CASES[case] | {"injection_filter_rejector_chirp_time_window": 1000}
    expected = run_stock(tmp_path / "pycbc.hdf", **options)
    assert_agreement(expected, run_ours(tmp_path / "ours.hdf", **options))


def test_workers_and_resumptions_change_nothing(tmp_path, files, monkeypatch):
    options = files | CASES["witness"]
    expected = run_ours(tmp_path / "alone.hdf", **options)
    assert_identical(expected, run_ours(tmp_path / "two.hdf", **options, processing_scheme="cpu:2"))
    stopping = arguments(output=tmp_path / "resumed.hdf", **options, checkpoint_exit_maxtime=1)
    monkeypatch.setattr(run, "time", SimpleNamespace(monotonic=itertools.count(step=2).__next__))
    codes = list(itertools.takewhile(bool, (inspiral.main(stopping) for _ in range(9))))
    assert 2 < len(codes) == codes.count(77) < 9
    assert_identical(expected, tmp_path / "resumed.hdf")


@given(
    st.lists(st.integers(0, 60), unique=True, max_size=8), st.integers(0, 9), st.integers(0, 2**16)
)
def test_widened_floors_are_the_lowest_within_reach(steps, reach, seed):
    levels = np.random.default_rng(seed).choice([0, 4, 5, np.inf], len(steps) + 1)
    floors, samples = Floors(np.sort(np.array(steps, int)), levels), np.arange(-20, 80)
    near = floors.at(samples[:, None] + np.arange(-reach, reach + 1))
    np.testing.assert_array_equal(floors.widened(reach).at(samples), near.min(axis=1))
    np.testing.assert_array_equal(floors.narrowed(reach).at(samples), near.max(axis=1))
    np.testing.assert_array_equal(
        floors.part(7, 20, 40).at(np.arange(13, 33)), floors.at(np.arange(20, 40))
    )
