"""Each command's file equals that of the program that it stands in for."""

import h5py
import numpy as np
import pytest

from benchmarks.coincidence.comparison import contents, differences
from benchmarks.coincidence.made_up import Workload
from benchmarks.coincidence.stages import FIND, FIT, MERGE, SMOOTH, run_script
from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.coincidence import clustering, finding, fitting, merging, pairing, pruning
from pycbc_ratiofilter.coincidence import survey as surveying

PRODUCTION = ["phasetd", "sensitive_volume", "normalize_fit_rate"]
GATES = ["H1:-1,2.5", "L1:0,0", "V1:-3,0"]


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a small search cross every boundary that a large one does."""
    for module in (merging, surveying):
        monkeypatch.setattr(module, "ROWS_AT_ONCE", 100)
    for module in (fitting, finding):
        monkeypatch.setattr(module, "TRIGGERS_AT_ONCE", 500)
    monkeypatch.setattr(pairing, "PAIRS_AT_ONCE", 1000)
    monkeypatch.setattr(pruning, "TRIGGERS_HELD", 5)
    monkeypatch.setattr(clustering, "ROWS_AT_ONCE", 512)
    monkeypatch.setattr(clustering, "ROWS_PER_MARK", 8)


def rows(path):
    return contents(path)[0]


@pytest.mark.parametrize("level", [None, 0, 6])
def test_merging(made_up, small_pieces, level):
    path = made_up.agreed(MERGE, **made_up.merging("L1", compression_level=level))
    with h5py.File(path) as file:
        assert file.attrs["pycbc_ratiofilter_version"] == __version__
        group, templates = file["L1"], file["L1/template_id"][:]
        assert len(set(templates)) < len(group["template_boundaries"])
        for name in ("snr", "end_time", "chisq_dof"):
            for template, reference in enumerate(group[f"{name}_template"][:]):
                assert file[reference].name == group[name].name
                assert np.array_equal(group[name][reference], group[name][templates == template])


def test_the_comparison_sees_one_changed_trigger(made_up):
    merged = made_up.merged["H1"]
    changed = made_up.edited(merged, {"H1/chisq": lambda old: np.r_[old[:-1], old[:1]]})
    assert differences(changed, merged) == ["H1/chisq"]


@pytest.mark.parametrize(
    "options",
    [
        {"save_trig_param": "template_duration", "template_fraction_range": "1/3"},
        {"fit_function": "rayleigh", "trigger_cuts": ["snr:6:upper", "traditional_chisq:1:upper"]},
        {"fit_function": "power", "sngl_ranking": "newsnr_sgveto_psdvar", "stat_threshold": 5.9},
        {"prune_param": "mtotal", "prune_bins": 2, "prune_number": 3, "log_prune_param": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_fitting(made_up, small_pieces, options):
    vetoes = {"veto_file": made_up.vetoes, "veto_segment_name": "vetoes"}
    for ifo in ("H1", "L1"):
        made_up.agreed(FIT, **made_up.fitting(ifo, **options, **vetoes, gating_veto_windows=GATES))


@pytest.mark.parametrize("method", ["smooth_tophat", "distance_weighted", "n_closest"])
def test_smoothing(made_up, method):
    more = {"count_above_thresh": lambda old: 5 * old}
    options = made_up.smoothing(
        template_fit_file=made_up.edited(made_up.fits["L1"], more),
        smoothing_method=method,
        output_fits_by_template=True,
        fit_param=["template_duration", "chi_eff", "eta"],
        log_param=["true", "false", "FALSE"],
        smoothing_width=[0.7, 0.1, 0.05],
        f_lower=45,
        approximant="TaylorF2",
        min_duration=0.5,
    )
    assert len(set(rows(made_up.agreed(SMOOTH, **options))["fit_coeff"])) > 3


@pytest.fixture(scope="module")
def further_files(made_up):
    """Those of the features kde and dq."""
    random, paths = np.random.default_rng(0), [made_up.new_path() for _ in range(4)]
    for path, name in zip(paths, ("signal", "template"), strict=False):
        with h5py.File(path, "w") as file:
            file["data_kde"], file.attrs["stat"] = random.uniform(0.1, 3, 14), f"{name}-kde_file"
    for path, ifo in zip(paths[2:], ("H1", "L1"), strict=True):
        with h5py.File(path, "w") as file:
            file.attrs["stat"] = f"{ifo}-dq_stat_info"
            for half in range(2):
                file[f"{ifo}/bins/bin{half}/tids"] = np.arange(half, 14, 2)
                file[f"{ifo}/bins/bin{half}/dq_rates"] = [0.9, 3 + 4 * half]
                times = 1e9 + 50 * np.array([half, half + 1])
                file[f"{ifo}/dq_segments/dq_state_{half}/segment_starts"] = times[:1]
                file[f"{ifo}/dq_segments/dq_state_{half}/segment_ends"] = times[1:]
    return paths


def thinning(made_up, options):
    """Thresholds that leave background in each of three bands."""
    stat = rows(made_up.ours(FIND, **options))["stat"]
    return "[{1:.3f}:3,{0:.3f}:2]".format(*np.quantile(stat, [0.9, 0.5]))


@pytest.mark.parametrize(
    "options",
    [
        {"ranking_statistic": "quadsum", "sngl_ranking": "snr"},
        {"ranking_statistic": "phasetd"},
        {"ranking_statistic": "exp_fit_csnr", "ifos": ("L1", "H1")},
        {"statistic_features": PRODUCTION, "sngl_ranking": "newsnr_sgveto_psdvar_threshold"},
        {
            "statistic_features": [*PRODUCTION, "kde", "dq", "chirp_mass"],
            "statistic_keywords": ["alpha_below_thresh:6", "max_chirp_mass:0.3"],
        },
    ],
    ids=["quadsum", "phasetd", "csnr", "production", "every-feature"],
)
def test_each_statistic_whole_and_thinned(made_up, further_files, small_pieces, options):
    options = made_up.finding(**options)
    options["statistic_files"] += further_files
    whole = rows(made_up.agreed(FIND, **options))
    assert np.count_nonzero(whole["timeslide_id"] == 0) > 5
    bands = thinning(made_up, options)
    thinned = made_up.ours(FIND, **options, loudest_keep_values=bands)
    assert_thinned(rows(thinned), whole, bands)
    assert differences(thinned, made_up.stock(FIND, **options, loudest_keep_values=bands)) == []


def test_thinning_keeps_the_background_that_pycbc_loses_between_distant_detectors(made_up):
    options = made_up.finding(("V1", "H1"), statistic_features=PRODUCTION, timeslide_interval=0.7)
    whole = rows(made_up.agreed(FIND, **options))
    options["loudest_keep_values"] = bands = thinning(made_up, options)
    ours, stock = rows(made_up.ours(FIND, **options)), rows(made_up.stock(FIND, **options))
    assert_thinned(ours, whole, bands)
    pairs = [set(zip(f["H1/trigger_id"], f["V1/trigger_id"], strict=True)) for f in (stock, ours)]
    assert pairs[0] < pairs[1]


def test_thinned_triples_are_pycbcs_but_for_those_that_share_a_trigger(made_up):
    ifos = ("H1", "L1", "V1")
    options = made_up.finding(ifos, statistic_features=PRODUCTION)
    options["loudest_keep_values"] = thinning(made_up, options)
    ours, stock = (
        set(
            zip(
                *(found[f"{ifo}/trigger_id"] for ifo in ifos),
                found["decimation_factor"],
                strict=True,
            )
        )
        for found in (rows(made_up.ours(FIND, **options)), rows(made_up.stock(FIND, **options)))
    )
    assert stock <= ours
    assert len(stock) > 0.9 * len(ours)
    with h5py.File(made_up.merged["L1"]) as file:
        times, templates = file["L1/end_time"][:], file["L1/template_id"][:]
    for _, fixed, *_ in ours - stock:
        # Another fixed trigger is close enough to have the same one of Virgo in its window.
        assert (
            np.count_nonzero((abs(times - times[fixed]) < 0.06) & (templates == templates[fixed]))
            > 1
        )


def assert_thinned(thinned, whole, bands):
    lower, upper = (float(item.split(":")[0]) for item in bands.strip("[]").split(","))
    factors = np.select([whole["stat"] < lower, whole["stat"] < upper], [6, 2], 1)
    factors[whole["timeslide_id"] == 0] = 1
    kept = whole["timeslide_id"] % factors == 0
    assert set(factors[kept]) == {1, 2, 6}
    assert np.array_equal(thinned["decimation_factor"], factors[kept])
    assert np.array_equal(thinned["stat"], whole["stat"][kept])


@pytest.mark.parametrize(
    "options",
    [
        {"ifos": ("H1", "L1", "V1"), "statistic_features": PRODUCTION},
        {"ifos": ("V1", "L1", "H1"), "pivot_ifo": "H1", "ranking_statistic": "phasetd"},
        {"ifos": ("H1", "L1", "V1", "K1"), "ranking_statistic": "quadsum"},
        {"ifos": ("K1", "V1", "H1", "L1"), "ranking_statistic": "exp_fit_csnr"},
    ],
    ids=["three", "three-reordered", "four", "four-reordered"],
)
def test_more_detectors(made_up, options):
    # A wide window, so that noise gives some coincidences and some have a choice of triggers.
    options = made_up.finding(**options, coinc_threshold=0.2, timeslide_interval=0.9)
    whole = rows(made_up.agreed(FIND, **options))
    bands = thinning(made_up, options)
    assert_thinned(rows(made_up.ours(FIND, **options, loudest_keep_values=bands)), whole, bands)


@pytest.mark.parametrize(
    "options",
    [
        {"template_fraction_range": "1/2", "randomize_template_order": True, "batch_singles": 40},
        {"trigger_cuts": ["newsnr:5.1:lower"], "template_cuts": ["mchirp:0.3:upper"]},
        {"cluster_window": 2.0, "timeslide_interval": 1.3},
        {"template_cuts": ["mchirp:9:lower"]},
    ],
    ids=["part", "cuts", "clustered", "nothing-found"],
)
def test_vetoes_with(made_up, small_pieces, options):
    vetoes = {"veto_files": made_up.vetoes, "segment_name": "vetoes", "gating_veto_windows": GATES}
    made_up.agreed(FIND, **made_up.finding(**options, **vetoes))


def test_processes_and_staging_change_nothing(made_up, tmp_path):
    shared = made_up.finding(nprocesses=2, stage_input=True, stage_input_dir=tmp_path)
    assert differences(made_up.ours(FIND, **shared), made_up.ours(FIND, **made_up.finding())) == []
    assert not list(tmp_path.iterdir())
    assert not list(made_up.folder.glob(".*"))


def test_injections_in_templates_that_have_no_noise_triggers(made_up, tmp_path):
    """Those have no benchmark volume, which must not affect the others."""
    _, jobs = Workload(14, 0.5, seconds=120, files=2, signals=9, seed=2).write(tmp_path)
    merged = [made_up.stock(MERGE, **made_up.merging(trigger_files=jobs[ifo])) for ifo in jobs]
    unknown = {"median_sigma": lambda old: np.where(np.arange(14) % 3, old, np.nan)}
    fits = [made_up.edited(made_up.smoothed[ifo], unknown) for ifo in jobs]
    options = made_up.finding(trigger_files=merged, statistic_features=[*PRODUCTION, "chirp_mass"])
    options |= {"statistic_files": fits + made_up.histograms, "timeslide_interval": None}
    found = rows(made_up.agreed(FIND, **options))
    assert set(found["template_id"] % 3) == {0, 1, 2}
    assert 1 < len(rows(made_up.agreed(FIND, **options, cluster_window=3))["stat"]) <= 9


def test_pycbcs_chain_and_ours_give_the_same_candidates(made_up):
    def candidates(run):
        merged = {ifo: run(MERGE, **made_up.merging(ifo)) for ifo in ("H1", "L1")}
        fits = {ifo: run(FIT, **made_up.fitting(ifo, trigger_file=merged[ifo])) for ifo in merged}
        fits = [run(SMOOTH, **made_up.smoothing(template_fit_file=fit)) for fit in fits.values()]
        options = made_up.finding(statistic_features=PRODUCTION, loudest_keep_values="[-8:5]")
        options |= {
            "trigger_files": [*merged.values()],
            "statistic_files": fits + made_up.histograms,
        }
        parts = [run(FIND, **options, template_fraction_range=f"{part}/2") for part in range(2)]
        words = ["--coinc-files", *parts, "--output-file", output := made_up.new_path()]
        words += ["--ifos", "H1", "L1", "--cluster-window", 2, "--veto-window", 0.1]
        run_script("pycbc_coinc_statmap", list(map(str, words)))
        with h5py.File(output) as file:
            names = ("H1/time", "L1/time", "template_id", "ifar", "ifar_exc", "stat")
            return np.array([file[f"foreground/{name}"][:] for name in names])

    ours, stock = candidates(made_up.ours), candidates(made_up.stock)
    assert ours.shape[1] > 3
    assert np.array_equal(ours[:3], stock[:3])
    np.testing.assert_allclose(ours[3:], stock[3:], rtol=1e-5, atol=1e-4)
