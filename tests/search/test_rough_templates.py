"""Templates that no short filter follows, against pycbc_inspiral."""

from collections import Counter

import h5py
import numpy as np
import pytest
from searches import (
    assert_agreement,
    dense_masses,
    prepared_job,
    read_datasets,
    run_ours,
    run_stock,
    search_attributes,
    write_bank,
    write_injections,
)

from benchmarks.common.banks import compress_bank
from pycbc_ratiofilter.batch import direct
from pycbc_ratiofilter.cli import build_bank, group_bank, inspect_bank
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.waveforms import pitfalls
from pycbc_ratiofilter.waveforms.loading import load_bank
from pycbc_ratiofilter.waveforms.templates import Templates

COUNT = 12
#: Each kind's approximant and further columns.
KINDS = {
    "compressed": ("IMRPhenomD", {}),
    "time-domain": ("TaylorT4", {}),
    "eccentric": ("EccentricFD", {"eccentricity": 0.02}),
    "higher modes": ("IMRPhenomXHM", {"inclination": 1.0}),
}


def waveform_options(kind, *more):
    words = ["--approximant", KINDS[kind][0], "--low-frequency-cutoff", 45, "--sample-rate", 1024]
    return [*map(str, [*words, *more]), *["--use-compressed-waveforms"] * (kind == "compressed")]


def build(folder, kind, *more, **columns):
    """The options of a search with a ratio bank of this kind."""
    masses = dense_masses(COUNT, 2.4)
    if kind == "higher modes":
        masses = {"mass1": np.linspace(6, 6.1, COUNT), "mass2": np.full(COUNT, 2.5)}
    plain = write_bank(folder / "plain.hdf", **masses, **KINDS[kind][1], **columns)
    if kind == "compressed":
        compress_bank(plain, KINDS[kind][0], 1024, 64, 45)
    files = ["--bank-file", str(plain), "--output", str(folder / "ratio.hdf")]
    assert build_bank.main([*files, *waveform_options(kind, *more)]) == 0
    middle = {name: values[COUNT // 2] for name, values in masses.items()}
    return {
        "bank_file": folder / "ratio.hdf",
        "approximant": KINDS[kind][0],
        "use_compressed_waveforms": kind == "compressed" or None,
        "snr_threshold": 4.9,
        "injection_file": write_injections(folder / "signals.hdf", [50.2], 400, **middle),
        "injection_filter_rejector_chirp_time_window": 1000,
    }


@pytest.fixture
def made(monkeypatch):
    """How often the search makes each full template."""
    counts, generate = Counter(), direct.generate_template
    monkeypatch.setattr(
        direct, "generate_template", lambda bank, row: counts.update([row]) or generate(bank, row)
    )
    return counts


@pytest.fixture(scope="module")
def compressed(tmp_path_factory):
    return build(tmp_path_factory.mktemp("compressed"), "compressed")


@pytest.mark.parametrize("kind", KINDS)
def test_finished_candidates_are_pycbcs_triggers(tmp_path, made, capsys, kind):
    options = build(tmp_path, kind) | {
        "sgchisq_snr_threshold": 5,
        "sgchisq_locations": "mtotal>0:20-15",
    }
    assert f"{COUNT} filters miss the tolerance" in capsys.readouterr().out
    options["snr_threshold"] = 5.5 if kind == "higher modes" else 4.9
    ours = run_ours(tmp_path / "ours.hdf", **options)
    assert search_attributes(ours)["finished_filters"] == COUNT
    assert max(made.values()) == 1
    expected = run_stock(tmp_path / "pycbc.hdf", **options)
    assert_agreement(expected, ours)
    expected, found = read_datasets(expected), read_datasets(ours)
    for name in ("end_time", "sigmasq", "template_duration", "chisq_dof"):
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)
    np.testing.assert_allclose(found["snr"], expected["snr"], rtol=2e-5)
    np.testing.assert_allclose(found["chisq"], expected["chisq"], rtol=1e-2)
    assert inspect_bank.main(["--bank-file", str(options["bank_file"]), "--verify", "2"]) == 0
    assert f"Filter and finish:   {COUNT} that miss" in capsys.readouterr().out


@pytest.mark.parametrize(("kind", "tolerance"), [("compressed", 1e-4), ("time-domain", 0.1)])
def test_templates_with_their_own_starts_keep_their_triggers(tmp_path, kind, tolerance):
    starts = np.random.default_rng(0).uniform(45, 45.5, COUNT).astype(np.float32)
    more = "--enable-bank-start-frequency", "--ratio-tolerance", tolerance
    options = build(tmp_path, kind, *more, f_lower=starts) | {"enable_bank_start_frequency": True}
    with np.errstate(over="raise"):
        ours = run_ours(tmp_path / "ours.hdf", **options, ratio_tolerance=tolerance)
    assert search_attributes(ours)["stored_filters"] == COUNT
    assert_agreement(run_stock(tmp_path / "pycbc.hdf", **options), ours)


def test_a_template_without_candidates_is_never_made(tmp_path, compressed, made):
    ours = run_ours(tmp_path / "ours.hdf", **compressed | {"snr_threshold": 30})
    assert search_attributes(ours)["finished_filters"] == COUNT
    assert not made


def test_auto_chi_squared_takes_the_whole_series(tmp_path, compressed):
    options = compressed | {"autochi_number_points": 20, "autochi_stride": 2}
    expected = run_stock(tmp_path / "pycbc.hdf", **options)
    assert_agreement(expected, run_ours(tmp_path / "ours.hdf", **options))
    assert read_datasets(tmp_path / "ours.hdf")["cont_chisq"].all()


@pytest.mark.parametrize("kind", ["compressed", "time-domain"])
def test_within_the_tolerance_the_filter_serves_alone(tmp_path, made, kind):
    options = build(tmp_path, kind, "--ratio-tolerance", 0.06) | {"snr_threshold": 4}
    ours = run_ours(tmp_path / "ours.hdf", **options, ratio_tolerance=0.06)
    recorded = search_attributes(ours)
    assert (recorded["stored_filters"], recorded["finished_filters"], made) == (COUNT, 0, {})
    assert_agreement(run_stock(tmp_path / "pycbc.hdf", **options), ours)


def test_a_job_that_gains_little_says_why(tmp_path, compressed, caplog):
    recorded = search_attributes(run_ours(tmp_path / "o.hdf", **compressed | {"snr_threshold": 4}))
    assert recorded["direct_filters"] == recorded["direct_because_finish_cost"] == COUNT
    (warning,) = (text for text in caplog.messages if "gains little" in text)
    assert "Raise --snr-threshold, or raise --ratio-tolerance" in warning


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"use_compressed_waveforms": None}, "built with --use-compressed-waveforms"),
        ({"waveform_decompression_method": "inline_cubic"}, "decompression-method differ"),
    ],
)
def test_filters_for_another_waveform_are_not_used(tmp_path, compressed, caplog, change, message):
    options = compressed | change
    ours = run_ours(tmp_path / "ours.hdf", **options)
    assert search_attributes(ours)["stored_filters"] == 0
    assert message in caplog.text
    assert_agreement(run_stock(tmp_path / "pycbc.hdf", **options), ours)


def test_templates_with_holes_are_refused_or_left_to_pycbc(tmp_path, compressed, caplog):
    options = compressed | {"segment_length": 48}
    with prepared_job(tmp_path, **options, ratio_accept_holes=True) as job:
        power = job.engine_segments[0].noise.weights(np.arange(job.bank.filter_length))[job.band]
        filled = (np.trim_zeros(job.bank[row].numpy()[job.band], "b") for row in range(COUNT))
        shares = [power[np.flatnonzero(template == 0)].sum() for template in filled]
        found = pitfalls.power_in_holes(job.templates, job.engine_segments[0].noise)
    assert found == pytest.approx(max(shares) / power.sum(), rel=0.05)
    with pytest.raises(InputError, match="--ratio-accept-holes"):
        prepared_job(tmp_path, **options).__enter__()
    options["ratio_accept_holes"] = True
    ours = run_ours(tmp_path / "ours.hdf", **options)
    assert search_attributes(ours)["direct_because_off_grid"] == COUNT
    assert "Compress the bank with the search's --segment-length" in caplog.text
    assert_agreement(run_stock(tmp_path / "pycbc.hdf", **options), ours)


@pytest.mark.parametrize(("seconds", "whole"), [(32, False), (64, True), (192, False), (256, True)])
def test_pycbc_leaves_holes_only_off_the_grid_of_the_compression(compressed, seconds, whole):
    keywords = {"approximant": ["IMRPhenomD"], "low_frequency_cutoff": 45}
    templates = Templates(load_bank(compressed["bank_file"], 64 * 512 + 1, 1 / 64, **keywords))
    band = templates.with_period(0, seconds).numpy()[46 * seconds : 400 * seconds]
    assert band.all() == templates.whole_on(np.array([0]), 1 / seconds)[0] == whole


def test_parts_keep_their_compressed_waveforms(tmp_path, compressed):
    files = ["--bank-file", compressed["bank_file"], "--output-filenames", tmp_path / "part.hdf"]
    assert group_bank.main([*map(str, files), *waveform_options("compressed")]) == 0
    with h5py.File(tmp_path / "part.hdf") as part:
        assert len(part["compressed_waveforms"]) == COUNT
