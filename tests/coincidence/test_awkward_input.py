"""Files that are damaged, missing, repeated or empty, and the cases in which PyCBC is wrong."""

import resource
import subprocess

import h5py
import numpy as np
import pytest

from benchmarks.coincidence.comparison import contents, differences
from benchmarks.coincidence.made_up import START, write_bank
from benchmarks.coincidence.stages import FIND, FIT, MERGE, SMOOTH, run_script
from pycbc_ratiofilter.cli import find_coincs
from pycbc_ratiofilter.stock import statistic

OPTIONS = {MERGE: "merging", FIT: "fitting", SMOOTH: "smoothing", FIND: "finding"}


@pytest.fixture
def refused(made_up, tmp_path, capsys):
    """Check that a command fails with one message, and leaves an older output as it was."""

    def check(stage, *phrases, **options):
        (output := tmp_path / "out" / "old.hdf").parent.mkdir(exist_ok=True)
        output.write_text("old")
        capsys.readouterr()
        assert stage.run_ours(output, getattr(made_up, OPTIONS[stage])(**options)) == 2
        (message,) = [line for line in capsys.readouterr().err.splitlines() if "error:" in line]
        assert all(str(phrase) in message for phrase in phrases), message
        assert [path.read_text() for path in output.parent.iterdir()] == ["old"]

    return check


def cut_short(made_up, path):
    (copy := made_up.new_path()).write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    return copy


def scratched(made_up, path, dataset):
    with h5py.File(path) as file:
        chunk = file[dataset].id.get_chunk_info(0)
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + min(40, chunk.size // 2)] ^= 0x10
    (copy := made_up.new_path()).write_bytes(content)
    return copy


def test_every_input_missing_empty_or_cut_short(made_up, refused):
    (empty := made_up.new_path()).touch()
    vetoes = {
        FIT: {"veto_file": made_up.vetoes, "veto_segment_name": "vetoes"},
        FIND: {"veto_files": made_up.vetoes, "segment_name": "vetoes"},
    }
    for stage, method in OPTIONS.items():
        options = getattr(made_up, method)(**vetoes.get(stage, {}))
        for name, value in options.items():
            *others, path = value if isinstance(value, list) else [value]
            if hasattr(path, "exists"):
                for bad in (made_up.new_path(), empty, cut_short(made_up, path), made_up.folder):
                    refused(stage, bad, **options | {name: [*others, bad]})


def test_one_changed_bit(made_up, refused):
    first, *others = made_up.jobs["H1"]
    bad = scratched(made_up, first, "H1/chisq")
    refused(MERGE, bad, "damaged", trigger_files=[*others, bad])
    bad = scratched(made_up, made_up.merged["H1"], "H1/snr")
    refused(FIT, bad, "damaged", trigger_file=bad)
    for processes in (1, 2):
        files = [bad, made_up.merged["L1"]]
        refused(FIND, bad, "damaged", trigger_files=files, nprocesses=processes)
    bad = scratched(made_up, made_up.fits["H1"], "fit_coeff")
    refused(SMOOTH, bad, "damaged", template_fit_file=bad)
    bad = scratched(made_up, made_up.smoothed["H1"], "fit_coeff")
    refused(FIND, bad, "damaged", statistic_files=[bad, made_up.smoothed["L1"]])


def test_attributes_on_which_hdf5_would_hang(made_up, refused):
    content = bytearray(made_up.smoothed["H1"].read_bytes())
    first_entry = content.index(b"GCOL") + 16
    content[first_entry : first_entry + 16] = bytes(16)
    (bad := made_up.new_path()).write_bytes(content)
    refused(SMOOTH, bad, "damaged", template_fit_file=bad)
    refused(FIND, bad, "damaged", statistic_files=bad)


def test_repeated_files_and_their_copies(made_up, refused):
    job, merged, fit = made_up.jobs["H1"][1], made_up.merged["H1"], made_up.fits["H1"]
    for stage, name, path in (
        (MERGE, "trigger_files", job),
        (SMOOTH, "template_fit_file", fit),
        (FIND, "trigger_files", merged),
        (FIND, "statistic_files", made_up.smoothed["H1"]),
    ):
        refused(stage, path, "twice", **{name: [path, path]})
        refused(stage, path, copy := made_up.edited(path, {}), **{name: [path, copy]})


def test_files_that_do_not_belong_together(made_up, refused):
    first, second, _ = made_up.jobs["H1"]
    for changes, phrase in (
        ({"H1/sg_chisq": None}, "lacks the column sg_chisq"),
        ({"H1/template_hash": None}, "no column template_hash"),
        ({"H1/snr": lambda old: old[1:]}, "column snr"),
        ({"H1/template_hash": lambda old: old + 1}, "lacks. Give the whole bank"),
        ({"H1/search/end_time": None}, "end_time"),
    ):
        bad = made_up.edited(second, changes)
        refused(MERGE, bad, phrase, trigger_files=[first, bad])
        refused(MERGE, bad, phrase, trigger_files=[bad, first])
    refused(MERGE, "L1", "separately", trigger_files=[first, made_up.jobs["L1"][0]])
    refused(MERGE, "merged already", trigger_files=made_up.merged["H1"])
    refused(MERGE, "no detector", trigger_files=made_up.bank)
    refused(FIT, "not merged", trigger_file=first)
    refused(FIT, "--ifo is H1", trigger_file=made_up.merged["L1"])
    refused(
        FIT,
        "no column sigmasq",
        trigger_file=made_up.edited(made_up.merged["H1"], {"H1/sigmasq": None}),
    )
    write_bank(smaller := made_up.new_path(), 13)
    shuffled = made_up.edited(made_up.bank, {"template_hash": lambda old: old[::-1]})
    for bank in (smaller, shuffled):
        refused(FIT, bank, "merged with", bank_file=bank)
        refused(FIND, bank, "merged with", template_bank=bank)
    write_bank(larger := made_up.new_path(), 15)
    for bank in (smaller, larger):
        refused(SMOOTH, bank, "bank that was fitted", bank_file=bank)
    other = made_up.ours(FIT, **made_up.fitting(stat_threshold=99))
    refused(SMOOTH, "stat_threshold", template_fit_file=[made_up.fits["H1"], other])
    refused(SMOOTH, "lower --stat-threshold", template_fit_file=other)
    refused(FIND, "smooth them", statistic_files=made_up.fits["H1"])
    refused(FIND, "no smoothed fits of L1", statistic_files=made_up.smoothed["H1"])
    part = made_up.ours(FIT, **made_up.fitting("L1", template_fraction_range="0/2"))
    part = made_up.ours(SMOOTH, **made_up.smoothing(template_fit_file=part))
    refused(FIND, part, "7 templates", statistic_files=[made_up.smoothed["H1"], part])


@pytest.mark.parametrize(
    ("stage", "options", "phrase"),
    [
        (FIT, {"template_fraction_range": "2/2"}, "PART/PARTS"),
        (FIT, {"prune_bins": 2}, "give all of"),
        (FIT, {"veto_segment_name": "vetoes"}, "one name for each"),
        (FIT, {"gating_veto_windows": "H1:1,2"}, "--gating-veto-windows"),
        (FIT, {"trigger_cuts": "loudness:3:lower"}, "loudness"),
        (FIT, {"stat_threshold": "nan"}, "--stat-threshold"),
        (SMOOTH, {"fit_param": ["mchirp", "colour"]}, "colour"),
        (SMOOTH, {"fit_param": ["chi_eff", "eta"]}, "logarithm of --fit-param chi_eff"),
        (SMOOTH, {"fit_param": ["tau0", "eta"]}, "--f-lower"),
        (SMOOTH, {"smoothing_width": [1, 0]}, "--smoothing-width"),
        (SMOOTH, {"smoothing_keywords": "total_trigs:5"}, "n_closest"),
        (FIND, {"timeslide_interval": 0.085}, "0.085"),
        (FIND, {"coinc_threshold": 0.05}, "overlap"),
        (FIND, {"loudest_keep_values": "[3:2.5]"}, "whole factors"),
        (FIND, {"fixed_ifo": "V1"}, "--fixed-ifo V1"),
        (FIND, {"ifos": ("H1", "L1", "V1", "K1")}, "at most three"),
        (FIND, {"ifos": ("L1", "V1"), "statistic_features": "phasetd"}, "--statistic-files"),
        (FIND, {"stage_input": True, "stage_input_dir": "/no/such"}, "--stage-input-dir"),
    ],
)
def test_bad_options(refused, stage, options, phrase):
    refused(stage, phrase, **options)


def test_an_input_is_never_overwritten(made_up, capsys):
    assert FIT.run_ours(made_up.merged["H1"], made_up.fitting()) == 2
    assert "would overwrite" in capsys.readouterr().err


def test_a_full_disk_leaves_nothing(made_up, refused):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    whole = made_up.merged["H1"].stat().st_size
    try:
        for stage, size in ((MERGE, 9000), (MERGE, whole - 100), (FIT, 9000), (FIND, 50_000)):
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
            refused(stage, "old.hdf", "too large")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_the_installed_command_merges_jobs_without_triggers(made_up):
    with h5py.File(made_up.jobs["H1"][0]) as file:
        columns = [f"H1/{name}" for name in file["H1"] if name != "search"]
    bare = [made_up.edited(path, dict.fromkeys(columns)) for path in made_up.jobs["H1"]]
    made_up.agreed(MERGE, **made_up.merging(trigger_files=[bare[0], *made_up.jobs["H1"][1:]]))

    words = MERGE.words(merged := made_up.new_path(), made_up.merging(trigger_files=bare))
    subprocess.run([MERGE.ours, *words], check=True)
    fit = made_up.ours(FIT, **made_up.fitting(trigger_file=merged, gating_veto_windows="H1:-1,1"))
    assert set(contents(fit)[0]["fit_coeff"]) == {-100}
    found = made_up.agreed(FIND, **made_up.finding(trigger_files=[merged, made_up.merged["L1"]]))
    assert set(contents(found)[0]) == {"segments/H1L1/start", "segments/H1L1/end"}


def test_detectors_that_share_no_time(made_up):
    later = {f"L1/search/{edge}_time": lambda old: old + 1000 for edge in ("start", "end")}
    files = [made_up.merged["H1"], made_up.edited(made_up.merged["L1"], later)]
    found = made_up.agreed(FIND, **made_up.finding(trigger_files=files))
    assert contents(found)[1]["coinc_time"] == 0


def test_a_template_that_the_bank_has_twice_keeps_its_triggers(made_up):
    with h5py.File(made_up.bank) as file:
        twice = dict.fromkeys(file, lambda old: np.r_[old, old[:5]])
    bank = made_up.edited(made_up.bank, twice)
    merged = made_up.ours(MERGE, **made_up.merging(bank_file=bank))
    fit = made_up.agreed(FIT, **made_up.fitting(trigger_file=merged, bank_file=bank))
    counts = contents(fit)[0]["count_above_thresh"]
    assert np.array_equal(
        np.bincount(np.arange(19) % 14, counts),
        contents(made_up.fits["H1"])[0]["count_above_thresh"],
    )


def test_cuts_on_columns_take_each_triggers_own_value(made_up):
    options = made_up.finding(statistic_features="sensitive_volume")
    whole = contents(made_up.ours(FIND, **options))[0]
    cuts = ["snr:5.1:lower", f"end_time:{START + 90}:upper", "sigma_multiple:1:upper_inc"]
    cut = contents(made_up.ours(FIND, **options, trigger_cuts=cuts))[0]
    kept = True
    for ifo in ("H1", "L1"):
        with h5py.File(made_up.merged[ifo]) as file, h5py.File(made_up.smoothed[ifo]) as fits:
            snr, sigmasq = (
                file[ifo][name][:][whole[f"{ifo}/trigger_id"]] for name in ("snr", "sigmasq")
            )
            kept &= np.sqrt(sigmasq) <= fits["median_sigma"][:][whole["template_id"]]
        kept &= (snr > 5.1) & (whole[f"{ifo}/time"] < START + 90)
    assert 0 < kept.mean() < 0.5
    assert np.array_equal(cut["stat"], whole["stat"][kept])


def test_one_parameter_and_several_files_follow_pycbcs_general_path(made_up):
    fits = [contents(made_up.fits[ifo])[0] for ifo in ("H1", "L1")]
    above = sum(fit["count_above_thresh"] for fit in fits) / 2
    excess = sum(fit["count_above_thresh"] / fit["fit_coeff"] for fit in fits) / 2
    mean = {
        "count_above_thresh": above,
        "fit_coeff": np.divide(above, excess, out=np.full(14, -100.0), where=above > 0),
        "count_in_template": sum(fit["count_in_template"] for fit in fits) / 2,
        "median_sigma": np.ma.masked_invalid([f["median_sigma"] for f in fits])
        .mean(0)
        .filled(np.nan),
    }
    options = made_up.smoothing(smoothing_width=[0.3, 1e9], output_fits_by_template=True)
    mean = made_up.edited(made_up.fits["H1"], mean)
    stock = made_up.stock(SMOOTH, **options | {"template_fit_file": mean})
    options |= {"fit_param": "mchirp", "log_param": "True", "smoothing_width": 0.3}
    ours = made_up.ours(SMOOTH, **options | {"template_fit_file": [*made_up.fits.values()][:2]})
    assert differences(ours, stock) == ["only one has eta"]


def test_a_statistic_without_a_fast_path_is_left_to_pycbc(made_up, monkeypatch, capsys):
    options = made_up.finding(ranking_statistic="quadsum", template_fraction_range="0/5")
    fast = made_up.ours(FIND, **options)
    monkeypatch.setattr(statistic, "BATCHED_STATISTICS", set())
    monkeypatch.setattr(find_coincs, "find_coincidences", None)
    monkeypatch.setattr(subprocess, "call", lambda words: run_script(words[0], words[1:]))
    assert differences(made_up.ours(FIND, **options), fast) == []
    assert "quadsum has no fast path" in capsys.readouterr().err
