"""--ratio-checkpoint-dir, for a job that loses its own folder between attempts."""

import itertools
import logging
from types import SimpleNamespace

import pytest
from searches import arguments, assert_identical, dense_masses, write_bank

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.search import run


@pytest.fixture
def attempt(tmp_path):
    """Runs the job of three groups in a new folder, and gives its exit code."""
    clumps = [dense_masses(5, mchirp, 1e-4) for mchirp in (1.3, 2, 4)]
    masses = {name: [m for clump in clumps for m in clump[name]] for name in clumps[0]}
    write_bank(tmp_path / "bank.hdf", **masses)

    def attempt(folder, **options):
        (tmp_path / folder).mkdir()
        files = {"bank_file": tmp_path / "bank.hdf", "output": tmp_path / folder / "out.hdf"}
        return inspiral.main(arguments(checkpoint_interval=100, verbose=True, **files, **options))

    return attempt


def test_a_job_resumes_elsewhere_and_clears_up(attempt, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    shared = tmp_path / "shared"
    other = {"ratio_checkpoint_dir": shared, "fake_strain_seed": 2}  # with the same output name
    with monkeypatch.context() as hurried:
        hurried.setattr(run, "time", SimpleNamespace(monotonic=itertools.count().__next__))
        assert attempt("first", ratio_checkpoint_dir=shared, checkpoint_exit_maxtime=1) == 77
        assert attempt("rival", **other, checkpoint_exit_maxtime=1) == 77
    assert attempt("rival again", **other) == 0
    assert caplog.text.count("Resuming from the checkpoint") == 1
    assert attempt("second", ratio_checkpoint_dir=shared, require_valid_checkpoint=True) == 0
    assert caplog.text.count("Resuming from the checkpoint") == 2
    assert not list(shared.iterdir())
    assert [path.name for path in (tmp_path / "second").iterdir()] == ["out.hdf"]

    assert attempt("whole", ratio_checkpoint_dir=tmp_path / "bank.hdf" / "folder") == 0
    assert "stays beside the output" in caplog.text
    assert_identical(tmp_path / "whole" / "out.hdf", tmp_path / "second" / "out.hdf")
