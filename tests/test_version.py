"""The version names the commit, and each file names the version."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from packaging.version import Version
from ratio_banks import WAVEFORM, build, write_bank
from trigger_files import noise_triggers, write_triggers

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.cli import compare, group_bank, inspect_bank

ROOT = Path(__file__).resolve().parents[1]
KEY = "pycbc_ratiofilter_version"


def output_of(*words, cwd=ROOT):
    return subprocess.check_output(words, cwd=cwd, text=True).strip()


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
def test_a_clone_and_its_archive_name_the_commit(tmp_path):
    commit = output_of("git", "rev-parse", "HEAD")
    output_of("git", "archive", "--output", tmp_path / "source.tar", "HEAD")
    output_of("tar", "-xf", "source.tar", cwd=tmp_path)
    archived = output_of(sys.executable, "-m", "setuptools_scm", cwd=tmp_path)
    for version in map(Version, (__version__, archived)):
        assert version > Version("0.2")
        assert not version.is_devrelease or version.local.startswith(f"g{commit[:7]}")


def test_banks_name_the_version_that_wrote_them_and_not_their_source_s(tmp_path):
    source = write_bank(tmp_path / "plain.hdf", clusters=(1.9,), size=4)
    with h5py.File(source, "r+") as file:
        file.attrs[KEY] = "0.0.1"
    grouped, ratio = tmp_path / "grouped.hdf", build(source, tmp_path / "ratio.hdf")
    assert (
        group_bank.main(["--bank-file", str(source), "--output-filenames", str(grouped), *WAVEFORM])
        == 0
    )
    for path in (grouped, ratio):
        with h5py.File(path) as file:
            assert file.attrs[KEY].decode() == __version__
    summary, plot = tmp_path / "summary.txt", tmp_path / "groups.svg"
    words = ["--bank-file", ratio, "--output-file", summary, "--plot-groups", plot]
    assert inspect_bank.main(list(map(str, words))) == 0
    assert summary.read_text().endswith(f"{__version__}\n")
    assert __version__ in plot.read_text()


def test_comparisons_name_the_version(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_triggers("triggers.hdf", noise_triggers(20))
    files = ["triggers.hdf", "triggers.hdf", "--output-file"]
    for words in (["a.txt", "--plot", "a.svg"], ["a.html"], ["a.json"]):
        assert compare.main([*files, *words]) == 0
    assert all(__version__ in Path(name).read_text() for name in ("a.txt", "a.svg", "a.html"))
    assert json.loads(Path("a.json").read_text())[KEY] == __version__
