"""The checkpoint's reader on damaged files, and jobs that are stopped and resumed."""

import json
import os
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searches import (
    DirectSearch,
    arguments,
    assert_agreement,
    assert_identical,
    dense_masses,
    in_child,
    run_ours,
    search_attributes,
    write_bank,
)

from pycbc_ratiofilter.batch.results import EVENT_DTYPE, TIE_DTYPE, BatchResult
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.search import data, run
from pycbc_ratiofilter.search.checkpoints import identity
from pycbc_ratiofilter.search.checkpoints.file import Checkpoint
from pycbc_ratiofilter.search.checkpoints.identity import INCIDENTAL_OPTIONS, JobIdentity
from pycbc_ratiofilter.search.checkpoints.records import MARKER, Record, frame, read_frames
from pycbc_ratiofilter.search.selfcheck import CheckSummary

IDENTITY = JobIdentity(bytes(range(32)), np.linspace(-1, 1, 8))
BATCHES = [np.arange(3), np.arange(3, 5), np.arange(5, 6)]
#: Every option that is not incidental. Put a new one here or in `INCIDENTAL_OPTIONS`.
SHAPING_OPTIONS = """
    allow_zero_padding approximant asd_file autochi_max_valued autochi_max_valued_dof
    autochi_number_points autochi_onesided autochi_reverse_template autochi_stride autochi_two_phase
    autogating_cluster autogating_max_iterations autogating_pad autogating_taper
    autogating_threshold autogating_width bank_file bank_veto_bank_file channel_name chisq_bins
    chisq_delta chisq_snr_threshold chisq_threshold cluster_function cluster_window
    downsample_factor enable_bank_start_frequency enable_q_transform fake_strain
    fake_strain_extra_args fake_strain_filter_duration fake_strain_flow fake_strain_from_file
    fake_strain_sample_rate fake_strain_seed filter_inj_only finalize_events_template_rate
    gating_file gating_method generate_injections gps_end_time gps_start_time injection_channel_name
    injection_f_final injection_f_ref injection_file injection_filter_rejector_chirp_time_window
    injection_filter_rejector_coarsematch_deltaf injection_filter_rejector_coarsematch_fmax
    injection_filter_rejector_f_lower injection_filter_rejector_match_threshold
    injection_filter_rejector_seg_buffer injection_filter_rejector_trigger_window
    injection_sample_rate injection_scale_factor injection_window invpsd_trunc_low_freq_fill_value
    invpsd_trunc_method invpsd_trunc_which_spectrum keep_loudest_interval
    keep_loudest_log_chirp_window keep_loudest_num keep_loudest_stat low_frequency_cutoff
    max_template_length newsnr_threshold normalize_strain order pad_data psd_estimation
    psd_extra_args psd_file psd_file_xml_ifo_string psd_file_xml_root_name psd_inverse_length
    psd_low_frequency_cutoff psd_model psd_num_segments psd_segment_length psd_segment_stride
    psdvar_high_freq psdvar_long_segment psdvar_low_freq psdvar_psd_duration psdvar_psd_stride
    psdvar_segment psdvar_short_segment ratio_design ratio_exact_sums ratio_miss_probability
    ratio_keep_loudest_column
    ratio_paper_amplitude_threshold ratio_paper_duration_spread ratio_paper_group_size
    ratio_tolerance sample_rate segment_end_pad segment_length segment_start_pad
    sgburst_injection_file sgchisq_locations sgchisq_snr_threshold snr_threshold strain_high_pass
    strain_low_pass taper_data taper_template trig_end_time trig_start_time use_compressed_waveforms
    waveform_decompression_method witness_filter_length witness_frame_type witness_tf_file zpk_k
    zpk_p zpk_z
""".split()  # noqa: SIM905


def opened(path, identity=IDENTITY, bank_size=6):
    return Checkpoint(path, identity, bank_size, read_version1=None)


def record_of(rows, snr=5j):
    events, ties = np.zeros(len(rows), EVENT_DTYPE), np.zeros(len(rows), TIE_DTYPE)
    events["template_id"], ties["template_id"], events["snr"] = rows, rows, snr + rows
    result = BatchResult(events, 1, len(rows) - 1, 0, 7e-5, {}, 60, {2: 6}, ties)
    return Record(rows, result, CheckSummary(1, 2, 3, -0.5, 1e-4))


def write_sound(path):
    """A checkpoint of every batch, and its size after each."""
    path.unlink(missing_ok=True)
    checkpoint, sizes = opened(path), []
    assert not list(checkpoint.resume(require_valid=True))
    for rows in BATCHES:
        checkpoint.append(record_of(rows))
        sizes.append(path.stat().st_size)
    return np.array(sizes)


def finished_rows(path, require_valid=True):
    """The rows that a resumed job would skip, each of which must come with its own event, once."""
    finished = []
    for record in opened(path).resume(require_valid):
        result = record.result
        np.testing.assert_array_equal(result.events, record_of(record.rows).result.events)
        np.testing.assert_array_equal(result.ties["template_id"], record.rows)
        assert result.stored_filters + result.designed_filters == len(record.rows)
        finished += record.rows.tolist()
    assert len(set(finished)) == len(finished)
    return sorted(finished)


def test_a_record_comes_back_whole(tmp_path):
    write_sound(tmp_path / "log")
    record, *_ = opened(tmp_path / "log").resume(require_valid=True)
    assert record.checked == CheckSummary(1, 2, 3, -0.5, 1e-4)
    assert (record.result.scanned_samples, record.result.slow_samples) == (60, {2: 6})
    assert record.result.largest_error == 7e-5


@given(share=st.floats(0, 1))
def test_a_torn_tail_is_dropped_and_the_log_goes_on(share, tmp_path):
    sizes = write_sound(path := tmp_path / "log")
    os.truncate(path, cut := int(share * sizes[-1]))
    whole = int(np.sum(sizes <= cut))
    assert finished_rows(path) == [row for rows in BATCHES[:whole] for row in rows]
    for rows in BATCHES[whole:]:
        opened(path).append(record_of(rows))
    assert finished_rows(path) == list(range(6))


def test_every_flipped_byte_is_noticed(tmp_path):
    write_sound(path := tmp_path / "log")
    sound = path.read_bytes()
    first_record = sound.index(MARKER, 1)
    for position in range(len(sound)):
        spoiled = bytearray(sound)
        spoiled[position] ^= 1 << position % 8
        path.write_bytes(spoiled)
        with pytest.raises(InputError, match="drop --require-valid-checkpoint"):
            finished_rows(path)
        assert path.read_bytes() == spoiled
        if position % 20 == 0:
            left = len(finished_rows(path, require_valid=False))
            assert left in ((0,) if position < first_record else (3, 4, 5))


ROW_SETS = st.sets(st.integers(0, 5), min_size=1).map(lambda rows: np.array(sorted(rows)))


@given(steps=st.lists(st.tuples(st.integers(0, 6), ROW_SETS, st.floats(0, 1)), max_size=12))
def test_jobs_that_share_a_file_never_double_or_invent_work(steps, tmp_path):
    (path := tmp_path / "log").write_bytes(b"")
    jobs = [opened(path), opened(path), opened(path, replace(IDENTITY, probes=-IDENTITY.probes))]
    written, certain = set(), set()
    for action, rows, share in steps:
        content = path.read_bytes() if path.exists() else b""
        cut = int(share * len(content))
        if action < 2:
            jobs[action].append(record_of(rows))
            written, certain = written | set(rows), certain | set(rows)
        elif action == 2:
            jobs[2].append(record_of(rows, snr=99))
        elif action == 3:
            path.unlink(missing_ok=True)
        else:  # cut short, written into the middle of a record, or written over one
            tail = [b"", content[:99] + content[cut:], content[:99] + content[cut + 99 :]]
            path.write_bytes(content[:cut] + tail[action - 4])
        certain = certain if action < 3 else set()
    assert certain <= set(finished_rows(path, require_valid=False)) <= written


@pytest.mark.parametrize(
    "change", [{"lengths": [2**70, 0, 0]}, {"lengths": 3}, {"slow_samples": 1}, {"run": []}]
)
def test_a_record_with_a_right_checksum_cannot_claim_what_is_not_there(change, tmp_path):
    write_sound(path := tmp_path / "log")
    with path.open("r+b") as stream:
        *_, (text, content) = read_frames(stream, [])
        stream.write(frame(json.loads(text) | change, content))
    with pytest.raises(InputError, match="impossible record"):
        finished_rows(path)


def test_records_of_other_templates_are_refused(tmp_path):
    write_sound(tmp_path / "log")
    with pytest.raises(InputError, match="impossible record"):
        list(opened(tmp_path / "log", bank_size=4).resume(require_valid=True))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"RATIOCKP\x03\0\0\0", "format version 3"),
        (b"\x89HDF\r\n\x1a\n" + bytes(200), "is not a checkpoint"),
    ],
)
def test_foreign_files_are_named(content, message, tmp_path):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(InputError, match=message):
        finished_rows(tmp_path / "log")
    assert finished_rows(tmp_path / "log", require_valid=False) == []
    assert [path.read_bytes() for path in tmp_path.glob("log.*")] == [content]


def test_every_option_is_classed_as_shaping_the_triggers_or_not():
    names = set(vars(inspiral.parser().parse_args([])))
    assert names - INCIDENTAL_OPTIONS == set(SHAPING_OPTIONS)
    assert names >= INCIDENTAL_OPTIONS


def test_an_added_option_counts_only_once_it_is_used(monkeypatch):
    def add_later_options(parser, add=identity.add_search_options):
        add(parser)
        parser.add_argument("--later", default=3)

    opt = inspiral.parser().parse_args(["--snr-threshold", "5", "--user-tag", "A", "-v"])
    monkeypatch.setattr(identity, "add_search_options", add_later_options)
    opt.later = 3
    assert identity.changed_options(opt) == {"snr_threshold": 5}
    opt.later = 4
    assert identity.changed_options(opt) == {"snr_threshold": 5, "later": 4}


@pytest.fixture(scope="module")
def whole_job(tmp_path_factory):
    """Options whose bank makes several batches, and the file of an uninterrupted run."""
    folder = tmp_path_factory.mktemp("whole")
    clusters = [dense_masses(32, mchirp) for mchirp in (1.3, 1.9, 5)]
    masses = {name: np.concatenate([each[name] for each in clusters]) for name in clusters[0]}
    options = {
        "bank_file": write_bank(folder / "bank.hdf", **masses),
        "approximant": ["SPAtmplt:mchirp<1.5", "TaylorF2:mchirp<3", "IMRPhenomD"],
        "keep_loudest_interval": 5,
        "keep_loudest_num": 30,
        "checkpoint_interval": 1,
    }
    return options, run_ours(folder / "whole.hdf", **options)


def run_until_signalled(words, number, batches):
    """Be sent a signal on starting a batch, once ``batches`` are finished."""
    make_search = run.make_search

    def make_doomed_search(job):
        search, started = make_search(job), []
        real = search.search

        def doomed(batch, floors):
            if len(started) == batches:
                os.kill(os.getpid(), number)
            started.append(batch)
            return real(batch, floors)

        search.search = doomed
        return search

    run.make_search = make_doomed_search
    sys.exit(inspiral.main(words))


def stopped_run(output, options, number=signal.SIGKILL, batches=1):
    child = in_child(run_until_signalled, arguments(output=output, **options), number, batches)
    child.join()
    assert not output.exists()
    return child.exitcode


def test_killed_and_terminated_job_resumes_to_the_same_file(whole_job, tmp_path, capsys):
    options, expected = whole_job
    output, strict = tmp_path / "out.hdf", {**options, "require_valid_checkpoint": True}
    assert stopped_run(output, strict) == -signal.SIGKILL
    assert stopped_run(output, {**strict, "checkpoint_exit_code": 9}, signal.SIGTERM) == 9
    run_ours(output, **strict, verbose=True, processing_scheme="cpu:2")
    assert "Resuming from the checkpoint after template" in capsys.readouterr().err
    assert_identical(expected, output)
    assert list(tmp_path.iterdir()) == [output]
    found = search_attributes(output)
    for name, value in search_attributes(expected).items():
        assert name.startswith("seconds_") or found[name] == value


def test_sigterm_without_checkpointing_fails(whole_job, tmp_path):
    options = {**whole_job[0], "checkpoint_interval": None}
    assert stopped_run(tmp_path / "out.hdf", options, signal.SIGTERM) == 2
    assert not list(tmp_path.iterdir())


def test_exit_maxtime_alone_makes_progress_until_done(whole_job, tmp_path, monkeypatch):
    options, expected = whole_job
    clock, ticks = time.monotonic, iter(range(10**6))
    monkeypatch.setattr(run, "time", type("Fast", (), {"monotonic": lambda: clock() + next(ticks)}))
    limited = {**options, "checkpoint_interval": None, "checkpoint_exit_maxtime": 1}
    words = arguments(output=tmp_path / "out.hdf", **limited)
    exits = []
    while not exits or (exits[-1] == 77 and len(exits) < 20):
        exits.append(inspiral.main(words))
    assert (exits[0], exits[-1]) == (77, 0)
    assert_identical(expected, tmp_path / "out.hdf")


def test_another_jobs_checkpoint_is_never_resumed(whole_job, tmp_path, capsys, monkeypatch):
    options, expected = whole_job
    output = tmp_path / "out.hdf"
    other = {**options, "snr_threshold": 4.5}
    stopped_run(output, other)
    saved = Path(f"{output}.checkpoint").read_bytes()

    def refusal(**changes):
        words = arguments(output=output, require_valid_checkpoint=True, **{**other, **changes})
        assert inspiral.main(words) == 2
        assert Path(f"{output}.checkpoint").read_bytes() == saved
        return capsys.readouterr().err

    assert "another bank, options" in refusal(snr_threshold=4)
    assert "another bank, options" in refusal(bank_file=write_bank(tmp_path / "bank.hdf"))
    with monkeypatch.context() as patched:

        def read_other_strain(*given, read=data.read_strain):
            strain = read(*given)
            strain.numpy()[70_000] += 3 * strain.numpy().std()
            return strain

        patched.setattr(data, "read_strain", read_other_strain)
        assert "other data" in refusal()
    assert_identical(expected, run_ours(output, **options))
    assert "repeating that work" in capsys.readouterr().err
    (aside,) = tmp_path.glob("out.hdf.checkpoint*")
    assert aside.read_bytes() == saved
    run_ours(output, **other, verbose=True)
    assert "Resuming from the checkpoint" in capsys.readouterr().err
    assert not aside.exists()


def test_a_job_resumes_however_its_bank_is_regrouped(whole_job, tmp_path, monkeypatch):
    options, expected = whole_job
    output, asked = tmp_path / "out.hdf", []
    stopped_run(output, options)

    class Regrouped(DirectSearch):
        def __init__(self, job):
            super().__init__(job)
            self.batches = np.array_split(np.arange(len(job.bank)), 19)

        def search(self, batch, floors=None):
            asked.extend(self.batches[batch])
            return super().search(batch, floors)

    monkeypatch.setattr(run, "make_search", Regrouped)
    run_ours(output, **options, require_valid_checkpoint=True)
    assert_agreement(expected, output)
    found = search_attributes(output)
    assert found["designed_filters"] + found["direct_filters"] == 96
    assert found["direct_filters"] < len(asked) < 96


@pytest.mark.parametrize(("slow", "warns"), [(100, False), (512, True)])
def test_the_guards_share_outlives_an_eviction(slow, warns, inputs, monkeypatch, capsys):
    class Guarded(DirectSearch):
        def search(self, batch, floors=None):
            events = np.zeros(0, EVENT_DTYPE)
            return BatchResult(events, scanned_samples=1024, slow_samples={1: slow})

    monkeypatch.setattr(run, "make_search", Guarded)
    options = {"bank_file": "bank.hdf", "checkpoint_interval": 1}
    stopped_run(inputs / "out.hdf", options)
    found = search_attributes(run_ours("out.hdf", **options))
    assert found["guard_slow_share"] == slow / 1024
    assert found["guard_scanned_template_seconds"] == 3
    assert found["guard_slow_template_seconds"] == 3 * slow / 1024
    assert capsys.readouterr().err.count("about 4.0 times slower. Gate loud glitches") == warns
