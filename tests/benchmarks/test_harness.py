"""The demo's and benchmarks' machinery. Clocks are replaced: nothing here measures a speed."""

import dataclasses
import json
import sys

import h5py
import numpy as np
import pytest
from pycbc.filter import sigma
from pycbc.frame import read_frame
from pycbc.psd import from_string

from benchmarks.agreement import __main__ as agreement
from benchmarks.common import banks, bench, catalogue, runs, transients
from benchmarks.common.workloads import BNS_OPTIONS, START, WORKLOADS
from benchmarks.speed import __main__ as speed
from examples import demo
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.errors import RatioFilterError

SHORT = {"segment_length": 128, "segment_start_pad": 48, "psd_num_segments": 15}


def near_the_demo_signal(count):
    masses = {name: np.full(count, mass) for name, mass in demo.SIGNAL.items()}
    masses["mass1"] += 2e-4 * np.arange(count)
    return masses | {"spin1z": np.zeros(count), "spin2z": np.zeros(count)}


def test_the_demo_finds_its_signal_and_reports_the_defined_speed_up(tmp_path, monkeypatch, capsys):
    def run_with_known_clock(words, output, **how):
        templates = banks.size(banks.read_bank(words[words.index("--bank-file") + 1]))
        cost = 0.5 if words[0].endswith(bench.STOCK) else 0.02
        # The one-template runs give nothing but their time.
        done = runs.run(words, output, **how) if templates > 1 else runs.Run(output, 0, 0)
        return dataclasses.replace(done, seconds=7 + cost * templates)

    span = {"gps_start_time": demo.SIGNAL_TIME - 90, "gps_end_time": demo.SIGNAL_TIME + 38}
    short = demo.OPTIONS | SHORT | span | {"low_frequency_cutoff": 35, "snr_threshold": 4}
    monkeypatch.setattr(demo, "OPTIONS", short)
    monkeypatch.setattr(bench, "run", run_with_known_clock)
    monkeypatch.setattr(bench, "stock_fft", lambda folder: "numpy")
    banks.write_bank(tmp_path / "bank.hdf", near_the_demo_signal(30))

    assert demo.main(["--output-folder", str(tmp_path), "--stock-templates", "6"]) == 0
    printed = capsys.readouterr().out
    assert "The signal was found." in printed
    assert "The triggers agree" in printed
    assert "The speed-up is 25 " in printed
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("names", "options"),
    [
        *(([name], workload.options) for name, workload in WORKLOADS.items()),
        (["catalogue", "catalogue-loudest"], catalogue.OPTIONS | catalogue.FULL_DATA),
        (["catalogue", "catalogue-injections"], catalogue.OPTIONS | catalogue.REJECTOR),
    ],
)
def test_the_workloads_are_the_reference_ones(shared, names, options):
    def parsed(words):
        files = ["--bank-file", "b", "--output", "o", "--frame-files", "f", "--injection-file", "i"]
        return vars(inspiral.parser().parse_args([*words, *files]))

    reference = " ".join((shared / "workloads" / f"{name}.args").read_text() for name in names)
    ours, theirs = parsed(runs.arguments(options)), parsed(reference.split())
    assert {key for key in ours if not callable(ours[key]) and ours[key] != theirs[key]} == set()


def test_only_outranked_triggers_are_excused(tmp_path):
    def write(name, rows):
        hashes, seconds, snr = np.transpose(rows)
        with h5py.File(tmp_path / name, "w") as file:
            columns = {"template_hash": hashes, "end_time": START + seconds, "snr": snr}
            file.create_group("H1").update(columns | {"chisq": 0 * snr})
        return tmp_path / name

    options = catalogue.OPTIONS | {"keep_loudest_interval": 1, "keep_loudest_num": 2}
    whole = write("whole.hdf", [(1, 0.5, 5), (9, 0.5, 7), (9, 1.5, 7)])
    sample = write("sample.hdf", [(1, 0.5, 5), (2, 0.5, 4.5), (3, 0.5, 6), (4, 1.5, 4.5)])
    copy = catalogue.without_outranked(options | {"keep_loudest_stat": "snr"}, sample, whole)
    with h5py.File(copy) as file:
        assert list(file["H1/template_hash"]) == [1, 3, 4]


def test_a_glitch_has_its_time_and_snr(tmp_path):
    options = BNS_OPTIONS | {"gps_end_time": START + 112}
    added = transients.with_glitches(options, tmp_path / "glitches.gwf", 100)
    strain = read_frame(str(added["injection_frame_files"]), added["injection_channel_name"])
    psd = from_string(options["fake_strain"], len(strain) // 2 + 1, strain.delta_f, 20)
    assert sigma(strain, psd, 20, 1000) == pytest.approx(100, rel=1e-3)
    assert strain.sample_times[int(np.argmax(strain.numpy()))] == START + 50


def test_memory_is_the_command_s_own(tmp_path):
    script = "import time; held = b'x' * 50_000_000; time.sleep(0.5)"
    done = runs.run([sys.executable, "-c", script], tmp_path / "unused.txt")
    assert 50 < done.peak_megabytes < 100


def test_a_failed_command_shows_its_log(tmp_path):
    with pytest.raises(RatioFilterError, match=r"failed with status 1(.|\n)*no such bank"):
        runs.run([sys.executable, "-c", "raise SystemExit('no such bank')"], tmp_path / "a.hdf")


def test_a_time_lost_in_the_noise_is_refused(tmp_path):
    timing = bench.Timing(runs.Run(tmp_path, 5.0, 0), runs.Run(tmp_path, 5.1, 0), 10)
    with pytest.raises(RatioFilterError, match="no longer than one"):
        _ = timing.seconds_per_template


def test_a_sample_spans_the_bank_and_a_slice_keeps_its_density(tmp_path):
    table = near_the_demo_signal(100)
    shuffled = banks.rows(table, np.random.default_rng(0).permutation(100))
    read = banks.read_bank(banks.write_bank(tmp_path / "bank.hdf", shuffled))
    assert banks.spread_rows(read, 4).tolist() == [12, 37, 62, 87]
    assert np.array_equal(banks.middle(read, 10)["mass1"], table["mass1"][45:55])


def test_a_disagreement_or_a_failure_fails_the_benchmark_and_is_saved(tmp_path, monkeypatch):
    side = dict.fromkeys(("templates", "seconds", "one_template_seconds", "peak_megabytes"), 9)
    side |= {"seconds_per_template": 0.1, "real_time_templates": 1e4}
    record = dict.fromkeys(("stock_triggers", "identical", "ties", "at_threshold"), 5)
    record |= {"unexplained": 1, "columns": {}, "agrees": False, "problems": ["One is lost."]}
    result = {"speed_up": 1, "stock": side, "ratio": side, "agreement": record, "ways": {}}
    result |= {"build_seconds": None, "stage_seconds": {"scan": 1.25}}

    def failing(suite):
        raise RatioFilterError("no room")

    monkeypatch.setattr(bench, "stock_fft", lambda folder: "fftw")
    monkeypatch.setitem(speed.CASES, "bns", lambda suite: [("bns", result)])
    monkeypatch.setitem(speed.CASES, "et", failing)
    for cases in (["bns"], ["et"], ["et", "bns"]):
        assert speed.main([*cases, "--output-folder", str(tmp_path)]) == 1
    saved = json.loads((tmp_path / "speed.json").read_text())
    assert (saved["results"], saved["failures"]) == ({"bns": result}, {"et": "no room"})
    report = (tmp_path / "speed.md").read_text()
    assert all(text in report for text in ("FFT: fftw", "DISAGREE: One is lost.", "1.25"))
    assert (tmp_path / "speed.png").exists()


@pytest.mark.parametrize(
    ("main", "arguments", "message"),
    [
        (speed.main, "bbh", "There is no case bbh"),
        (speed.main, "--repeats 0", "--repeats must be at least 1"),
        (agreement.main, "bbh", "There is no search bbh"),
        (agreement.main, "--scale 0", "--scale must be above 0"),
        (demo.main, "--stock-templates 1", "must be at least 2"),
    ],
)
def test_bad_options_are_refused(capsys, main, arguments, message):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
