"""The shipped ranking, and the size of the background: at full scale, and against PyCBC's ranks."""

import argparse
import math
import os
import re
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from igwn_segments import segment, segmentlist
from pycbc.events import stat
from pycbc.workflow import WorkflowConfigParser
from workflows import CONFIGS, demo, run_forked

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.planning import after_filtering, costs
from pycbc_ratiofilter.stock.workflow_generator import find_command
from pycbc_ratiofilter.workflow.background import check_background, expected_coincidences, tags_of
from pycbc_ratiofilter.workflow.executables import memory_request
from pycbc_ratiofilter.workflow.ranking import use_histograms
from pycbc_ratiofilter.workflow.settings import options_of

#: At least the templates that each search's ranges need.
TEMPLATES = {"open_data_bns": 2e5, "subsolar": 5e6, "einstein_telescope": 1e6, "demo/search": 900}
RUN = ["full_data"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    demo.write_inputs(tmp_path, demo.SMALL)
    monkeypatch.chdir(tmp_path)


def shipped(name):
    files = [*sorted(CONFIGS.glob("common/*.ini")), CONFIGS / f"{name}.ini"]
    cp = WorkflowConfigParser(list(map(str, files)))
    use_histograms(cp)
    return cp


def at_full_scale(cp, templates):
    """The coincidences, if every detector has data all the time."""
    span = segment(cp.getint("workflow", "start-time"), cp.getint("workflow", "end-time"))
    threshold = cp.getfloat("inspiral", "snr-threshold")
    shared = {"times": segmentlist([span]), "trigger_rate": costs.trigger_rate(threshold)}
    detectors = [
        SimpleNamespace(ifo=ifo.upper(), templates=templates, number=lambda _: threshold, **shared)
        for ifo in cp.options("workflow-ifos")
    ]
    return expected_coincidences(cp, detectors, RUN)


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_shipped_search_fits_its_jobs_at_full_scale(name, caplog):
    cp = shipped(name)
    expected = at_full_scale(cp, TEMPLATES[name])
    check_background(cp, expected)
    assert "as few as" not in caplog.text
    # Half the room is left for glitches.
    room = after_filtering.coincidences_held(memory_request(cp, "statmap"))
    assert 1e6 < sum(each.written for each in expected.values()) < room / 2


@pytest.mark.parametrize("name", list(TEMPLATES)[:3])
def test_an_unthinned_background_is_refused_with_a_cure_that_works(name):
    cp = shipped(name)
    for section in cp.sections():
        cp.remove_option(section, "loudest-keep-values")
    with pytest.raises(InputError, match=r"e\+(09|1.) coincidences, for which statmap") as refusal:
        check_background(cp, at_full_scale(cp, TEMPLATES[name]))
    cure = re.search(r"\[(\S+)\] (loudest-keep-values) = (\[\S+\])", str(refusal.value))
    cp.read_dict({cure[1]: {cure[2]: cure[3]}})
    check_background(cp, at_full_scale(cp, TEMPLATES[name]))


@settings(max_examples=40, derandomize=True)
@given(st.floats(4, 6), st.floats(3, 7), st.floats(4, 6.5), st.integers(2, 3))
def test_a_suggested_thinning_fits_and_keeps_the_loudest(snr, log_templates, log_seconds, ifos):
    rates, window = (costs.trigger_rate(snr),) * ifos, 0.024 ** (ifos - 1)
    full = after_filtering.Coincidences(
        10**log_templates, rates, 10**log_seconds, window, 0.1, (), 0
    )
    if thinned := full.thinned_to(1e7):
        assert thinned.written <= 1e7
        for statistic, _ in thinned.thinning[:1]:
            assert full.share_above(statistic) * full.written > (1e7 - full.zero_lag) / 11
    else:
        assert full.zero_lag > 1e6


def ranker(cp, ifos, seconds):
    """PyCBC's rank of coincidences under the shipped options, in Gaussian noise."""
    options = options_of(cp, "coinc", tags_of(ifos, RUN))
    threshold = cp.getfloat("inspiral", "snr-threshold")
    every = [ifo.upper() for ifo in cp.options("workflow-ifos")]
    fit = cp.getfloat("fit_by_template", "stat-threshold")
    for ifo in every:
        with h5py.File(f"{ifo}.hdf", "w") as file:
            count = [costs.trigger_rate(fit) * seconds]
            file.update(template_id=[0], fit_coeff=[fit + 1 / fit], median_sigma=[1e4])
            file.update(count_above_thresh=count, count_in_template=count)
            file.attrs.update(stat=f"{ifo}-fit_coeffs", stat_threshold=fit, analysis_time=seconds)
    histogram = f"{''.join(ifos)}.hdf"
    command = [find_command("pycbc_dtphase"), "--ifos", *ifos, "--output-file", histogram]
    command += ["--relative-sensitivities", *"1" * len(ifos), "--snr-ratio", "4"]
    command += ["--sample-size", "1", "--batch-size", "5000"]
    command += ["--smoothing-sigma", "0" if len(ifos) > 2 else "1"]
    assert os.path.exists(histogram) or run_forked(SimpleNamespace(command=command), ".") == 0
    parser = argparse.ArgumentParser()
    stat.insert_statistic_option_group(parser)
    words = ["--statistic-files", histogram, *(f"{ifo}.hdf" for ifo in every)]
    for option in filter(re.compile("statistic-|ranking-|sngl-").match, options):
        words += [f"--{option}", *options[option].split()]
    method = stat.get_statistic_from_opts(parser.parse_args(words), list(ifos))

    def rank(snr, phase, delay):
        """Each has the shape (detectors, coincidences)."""
        ones = np.ones(np.shape(snr)[1])
        shared = {"chisq": 30 * ones, "chisq_dof": 16 * ones, "sigmasq": 1e8 * ones}
        shared |= {"sg_chisq": ones, "psd_var_val": ones, "template_id": 0 * ones.astype(int)}
        singles = [
            (ifo, method.single({"ifo": ifo, "snr": s, "coa_phase": p, "end_time": t, **shared}))
            for ifo, s, p, t in zip(ifos, *map(np.array, (snr, phase, delay)), strict=True)
        ]
        shifts = [-1] + [0] * (len(ifos) - 1)
        return method.rank_stat_coinc(singles, 0 * ones, 0.1, shifts, time_addition=0.002)

    return rank, threshold


@pytest.mark.parametrize("name", ["open_data_bns", "einstein_telescope"])
def test_the_model_follows_pycbc_s_high_ranks_and_signals_gain(name):
    cp = shipped(name)
    ifos, model = next(iter(at_full_scale(cp, 1).items()))
    assert "loudest-keep-values" in options_of(cp, "coinc", tags_of(ifos, RUN))
    rank, threshold = ranker(cp, ifos, model.seconds)
    random, count = np.random.default_rng(0), 100_000
    # Loud triggers are drawn more often than they occur, and count for less.
    excess = random.exponential(3, (2, count))
    weight = 9 * np.exp(-2 / 3 * excess.sum(axis=0)) / count
    delay = [[0], [model.window]] * random.uniform(-0.5, 0.5, count)
    phase = random.uniform(0, 2 * np.pi, (2, count))
    ranks = rank(np.sqrt(threshold**2 + 2 * excess), phase, delay)
    for statistic, _ in model.thinning:
        assert 0.03 < weight[ranks > statistic].sum() / model.share_above(statistic) < 2
    if name == "open_data_bns":
        signal, noise = rank([[7.0, 7], [7, 7]], [[0.0, 0], [math.pi, 0.5]], [[0.0, 0], [0.003, 0]])
        assert signal > noise + 2


def test_a_triple_s_rank_does_not_depend_on_the_length_of_the_search():
    cp, ifos = shipped("einstein_telescope"), ("E1", "E2", "E3")
    triple = np.full((3, 1), 6.0), np.zeros((3, 1)), np.zeros((3, 1))
    short, long = (ranker(cp, ifos, seconds)[0](*triple) for seconds in (10, 1e5))
    assert short == pytest.approx(long, abs=1e-3)


def test_triples_go_without_phasetd_since_pycbc_ignores_their_second_detector():
    cp, ifos = shipped("einstein_telescope"), ("E1", "E2", "E3")
    features = cp.get("coinc-3det", "statistic-features")
    assert "phasetd" not in features
    cp.set("coinc-3det", "statistic-features", f"{features} phasetd")
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (3, 2000))
    snrs, times = np.full_like(phases, 7), np.zeros_like(phases)
    rank, _ = ranker(cp, ifos, 1e5)
    # Equal amplitudes a third of a turn apart are the triangle's response to a face-on signal.
    phases[:, 0] = np.arange(3) * 2 * np.pi / 3
    ranks, turned = rank(snrs, phases, times), rank(snrs, phases + np.c_[[0, 1, 0]], times)
    assert list(ranks) == list(turned)
    assert ranks[0] == ranks.min()
