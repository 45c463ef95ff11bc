"""Skipping the triggers that a cut would drop leaves the output as it is."""

import itertools
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.events import ThresholdCluster, findchirp_cluster_over_window, ranking
from pycbc.types import Array, TimeSeries
from searches import (
    PSD_VARIATION,
    arguments,
    assert_identical,
    dense_masses,
    read_datasets,
    run_ours,
    run_stock,
    write_bank,
    write_injections,
)

from pycbc_ratiofilter.batch.floors import for_clustering
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.filtering import FilterSettings, Floors
from pycbc_ratiofilter.search import run
from pycbc_ratiofilter.search.floors import JobFloors
from pycbc_ratiofilter.search.output.cuts import TriggerStore
from pycbc_ratiofilter.stock import ranking as bounds

LOUDEST = {"keep_loudest_interval": 3.072, "keep_loudest_num": 3, "keep_loudest_stat": "newsnr"}
PSDVAR_RANKING = PSD_VARIATION | {
    "psdvar_high_freq": 480,
    "sgchisq_snr_threshold": 5,
    "sgchisq_locations": "mtotal>0:20-15",
    "keep_loudest_stat": "newsnr_sgveto_psdvar",
}
CASES = {
    "witness": LOUDEST | {"chisq_snr_threshold": 4.7, "newsnr_threshold": 3.8},
    "psd variation": LOUDEST | PSDVAR_RANKING | {"autochi_stride": 3, "autochi_number_points": 5},
    "findchirp": LOUDEST | {"cluster_function": "findchirp", "newsnr_threshold": 4.2},
    "pools": LOUDEST | {"keep_loudest_log_chirp_window": 0.6, "keep_loudest_stat": "snr"},
    "injections": {"injection_window": 3, "chisq_snr_threshold": 4.7},
    "both": LOUDEST | {"injection_window": 7, "finalize_events_template_rate": 20},
}
#: Ten times the default tolerance, and what an edge that moves by one bin does to 8 bins.
ALLOWED = {"snr": 1e-3, "chisq": 2e-2, "sg_chisq": 2e-2, "cont_chisq": 2e-2, "psd_var_val": 1e-6}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("floors")
    groups = [dense_masses(12, mchirp) for mchirp in (0.7, 0.8, 0.9, 1.1, 1.4, 2.6)]
    masses = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
    # The second lies where two segments join. The last fits no template, and so is a glitch.
    injections = write_injections(
        folder / "injections.hdf",
        [41.3, 100.2, 75.0],
        distance=[250, 250, 60],
        mass1=[1.7, 1.7, 6.0],
        mass2=[1.52, 1.52, 5.0],
    )
    return {
        "bank_file": write_bank(folder / "bank.hdf", **masses),
        "injection_file": injections,
        # PyCBC reads HDF injections only with a rejector. This one lets every template through.
        "injection_filter_rejector_chirp_time_window": 1000,
        "snr_threshold": 3.6,
        "ratio_accept_wrapping": True,
    }


@pytest.fixture(scope="module")
def stock(files, tmp_path_factory):
    """What pycbc_inspiral writes in each case."""
    folder = tmp_path_factory.mktemp("stock")
    own = files | {"ratio_accept_wrapping": None}
    return cache(lambda case: read_datasets(run_stock(folder / "a.hdf", **own, **CASES[case])))


def offered_to_the_cuts(output, **options):
    """Run a job, and return all the events that it made."""
    with patch.object(TriggerStore, "add", autospec=True, side_effect=TriggerStore.add) as add:
        run_ours(output, **options)
    return np.concatenate([call.args[1] for call in add.call_args_list])


def assert_same_triggers(expected, path):
    found = read_datasets(path)
    assert len(expected["snr"]) > 10
    orders = [np.lexsort([each["end_time"], each["template_hash"]]) for each in (found, expected)]
    for name in ("template_hash", "end_time", "chisq_dof", *ALLOWED.keys() & expected.keys()):
        pair = found[name][orders[0]], expected[name][orders[1]]
        if name in ALLOWED:
            np.testing.assert_allclose(*pair, rtol=ALLOWED[name], err_msg=name)
        else:
            np.testing.assert_array_equal(*pair, err_msg=name)


@pytest.fixture(scope="module")
def uncut(files, tmp_path_factory):
    """The events of a job that cuts nothing."""
    return offered_to_the_cuts(tmp_path_factory.mktemp("uncut") / "ours.hdf", **files)


@pytest.mark.parametrize("case", CASES)
def test_fewer_triggers_are_made_and_pycbcs_are_written(tmp_path, files, stock, uncut, case):
    events = offered_to_the_cuts(tmp_path / "ours.hdf", **files, **CASES[case])
    assert len(events) < (0.3 if case == "both" else 0.8) * len(uncut)
    assert np.isinf(events["chisq"]).any() == (case not in ("pools", "injections"))
    assert_same_triggers(stock(case), tmp_path / "ours.hdf")


def test_floors_that_are_too_high_do_not_pass(tmp_path, files, stock, monkeypatch):
    true_floors = JobFloors.of

    def raised(self, rows):
        steps, levels = true_floors(self, rows)
        return Floors(steps, levels + 0.1)

    monkeypatch.setattr(JobFloors, "of", raised)
    run_ours(tmp_path / "ours.hdf", **files, **CASES["witness"])
    with pytest.raises(AssertionError, match="template_hash"):
        assert_same_triggers(stock("witness"), tmp_path / "ours.hdf")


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


def clustered_by_pycbc(segments, function, window):
    """Each trigger's ``time_index``, from each segment's SNR, as in pycbc_inspiral."""
    times, start = [], 0
    for snr in segments:
        if function == "symmetric":
            found = ThresholdCluster(Array(snr)).threshold_and_cluster(1.0, window)[1]
        elif len(found := np.flatnonzero(abs(snr) > 1)):
            found = found[findchirp_cluster_over_window(found, snr[found], window)]
        times += (start + found).tolist()
        start += len(snr)
    times, snr = np.array(times, int), np.concatenate(segments)
    return times[findchirp_cluster_over_window(times, snr[times], window)] if len(times) else times


@given(st.sampled_from(["symmetric", "findchirp"]), st.integers(2, 12), st.integers(0, 2**16))
def test_hiding_samples_under_their_floors_changes_no_trigger_above_its_own(function, window, seed):
    rng, lengths, pad = np.random.default_rng(seed), [61, 61, 61, 30], 17
    starts = np.cumsum([0, *lengths])
    segments = [
        SimpleNamespace(series=SimpleNamespace(cumulative_index=t), analyze=slice(pad, pad + n))
        for t, n in zip(starts, lengths, strict=False)
    ]
    settings = FilterSettings(1, clustering=function, cluster_window=window)
    task = SimpleNamespace(segments=segments, settings=settings)
    for _ in range(10):
        steps = np.unique(rng.integers(0, starts[-1], rng.integers(1, 20)))
        floors = Floors(steps, rng.choice([0, 2, 3, 5, np.inf], len(steps) + 1))
        whole = [(rng.uniform(1, 4, n) * (rng.random(n) < 0.3)).astype("c8") for n in lengths]
        seen = [
            snr
            * (abs(snr) >= for_clustering(floors, task, n).samples.at(pad + np.arange(len(snr))))
            for n, snr in enumerate(whole)
        ]
        wanted = np.flatnonzero(abs(np.concatenate(whole)) >= floors.at(np.arange(starts[-1])))
        expected, found = (clustered_by_pycbc(each, function, window) for each in (whole, seen))
        np.testing.assert_array_equal(
            np.intersect1d(found, wanted), np.intersect1d(expected, wanted)
        )


@pytest.mark.parametrize("name", ranking.sngls_ranking_function_dict)
def test_no_ranking_of_pycbc_passes_its_bounds(name):
    rng, count = np.random.default_rng(0), 20_000
    variation = TimeSeries(np.exp(rng.normal(0, 0.8, 200)), 1, epoch=0)
    times, snr = rng.uniform(0, 199, count), 3 + rng.exponential(4, count)
    reduced = np.exp(rng.normal(0.5, 1.5, count))
    triggers = {
        "snr": snr,
        "chisq": 30 * reduced,
        "chisq_dof": np.full(count, 16),
        "sg_chisq": rng.exponential(3, count),
        "psd_var_val": np.interp(times, np.arange(200), variation.numpy()),
    }
    rank = ranking.get_sngls_ranking_from_trigs(triggers, name)
    factor = bounds.largest_rank_over_snr(name, variation, np.arange(0, 201, 2.5))
    least = rank / factor[(times / 2.5).astype(int)] * (1 - 1e-6)
    assert (snr >= least).all()
    within = (reduced <= bounds.reduced_chisq_at(snr, least)) | (rank == bounds.FAILED_RANK)
    assert within.all() == (name in bounds.BOUNDED_BY_NEWSNR)


def test_no_rank_is_a_floor_where_the_psd_variation_is_not_a_number():
    variation = TimeSeries(np.where(np.arange(30) == 15, np.nan, 1), 1, epoch=0)
    factor = bounds.largest_rank_over_snr("newsnr_sgveto_psdvar", variation, np.arange(0, 31, 10.0))
    assert factor.tolist() == [1, np.inf, 1]
