"""The checkpoint's reader on damaged files, and jobs that are stopped and resumed."""

import os
import signal
import struct
import sys
import time
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searches import (
    arguments,
    assert_identical,
    dense_masses,
    in_child,
    run_ours,
    search_attributes,
    write_bank,
)

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.search import data, run
from pycbc_ratiofilter.search.checkpoints.file import Checkpoint, Record
from pycbc_ratiofilter.search.checkpoints.identity import JobIdentity
from pycbc_ratiofilter.search.results import EVENT_DTYPE, BatchResult
from pycbc_ratiofilter.search.selfcheck import CheckSummary

IDENTITY = JobIdentity(bytes(range(32)), np.linspace(-1, 1, 8))
BATCHES = [np.arange(3), np.arange(3, 5), np.arange(5, 6)]
HEADER_BYTES = 12 + 32 + 4 + 8 * 8 + 4


def record_of(rows):
    events = np.zeros(2 * (len(rows) - 1), EVENT_DTYPE)
    events["template_id"], events["snr"] = rows[-1], np.arange(len(events)) + 5j
    return Record(BatchResult(events, 1, len(rows) - 1, 0, 7e-5), CheckSummary(1, 2, 3, -0.5, 1e-4))


def write_sound(path):
    """A checkpoint of every batch, and its size after each."""
    path.unlink(missing_ok=True)
    checkpoint, sizes = Checkpoint(path, IDENTITY, BATCHES), []
    assert not list(checkpoint.resume(require_valid=True))
    for rows in BATCHES:
        checkpoint.append(record_of(rows))
        sizes.append(path.stat().st_size)
    return checkpoint, np.array(sizes)


def assert_first_records(records, count):
    assert len(records) == count
    for record, rows in zip(records, BATCHES, strict=False):
        expected = record_of(rows)
        np.testing.assert_array_equal(record.result.events, expected.result.events)
        assert record.result.largest_error == 7e-5
        assert record.checked == expected.checked
        assert record.result.designed_filters == len(rows) - 1


@given(share=st.floats(0, 1))
def test_a_torn_tail_is_dropped_and_the_log_goes_on(share, tmp_path):
    checkpoint, sizes = write_sound(tmp_path / "log")
    cut = HEADER_BYTES + int(share * (sizes[-1] - HEADER_BYTES))
    os.truncate(checkpoint.path, cut)
    whole = int(np.sum(sizes <= cut))
    assert_first_records(list(checkpoint.resume(require_valid=True)), whole)
    for rows in BATCHES[whole:]:
        checkpoint.append(record_of(rows))
    assert_first_records(list(checkpoint.resume(require_valid=True)), 3)


def test_every_flipped_byte_is_noticed(tmp_path):
    checkpoint, sizes = write_sound(tmp_path / "log")
    sound = checkpoint.path.read_bytes()
    for position in range(len(sound)):
        spoiled = bytearray(sound)
        spoiled[position] ^= 1 << position % 8
        checkpoint.path.write_bytes(spoiled)
        with pytest.raises(InputError, match="drop --require-valid-checkpoint"):
            list(checkpoint.resume(require_valid=True))
        assert checkpoint.path.read_bytes() == spoiled
        if position % 20 == 0:
            records = list(checkpoint.resume(require_valid=False))
            assert_first_records(records, np.sum(sizes <= position))


@given(numbers=st.tuples(*[st.integers(0, 2**64 - 1)] * 7, *[st.floats()] * 3), rest=st.binary())
def test_a_record_with_a_right_checksum_cannot_claim_what_is_not_there(numbers, rest, tmp_path):
    checkpoint, _ = write_sound(tmp_path / "log")
    os.truncate(checkpoint.path, HEADER_BYTES)
    head = struct.pack("<7Q3d", *numbers)
    with checkpoint.path.open("ab") as stream:
        stream.write(head + struct.pack("<I", zlib.crc32(head)) + rest)
    for record in checkpoint.resume(require_valid=False):
        assert record.result.events.nbytes <= len(rest)
        assert record.result.stored_filters <= len(BATCHES[0])


def test_records_of_other_templates_are_refused(tmp_path):
    checkpoint, _ = write_sound(tmp_path / "log")
    with pytest.raises(InputError, match="other templates"):
        list(Checkpoint(checkpoint.path, IDENTITY, [BATCHES[0] + 10]).resume(require_valid=True))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"RATIOCKP\x02\0\0\0", "format version 2"),
        (b"\x89HDF\r\n\x1a\n" + bytes(200), "is not a checkpoint"),
        (b"RATIO", "is truncated"),
    ],
)
def test_foreign_files_are_named(content, message, tmp_path):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(InputError, match=message):
        list(Checkpoint(tmp_path / "log", IDENTITY, BATCHES).resume(require_valid=True))


def test_an_empty_file_is_no_checkpoint(tmp_path):
    (tmp_path / "log").touch()
    assert not list(Checkpoint(tmp_path / "log", IDENTITY, BATCHES).resume(require_valid=True))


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

        def doomed(batch):
            if len(started) == batches:
                os.kill(os.getpid(), number)
            started.append(batch)
            return real(batch)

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
    assert "Resuming from the checkpoint after batch 2/" in capsys.readouterr().err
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
