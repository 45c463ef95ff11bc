"""Searches of ratio banks against pycbc_inspiral, and the manual's example."""

import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from ratio_banks import build, write_bank
from searches import assert_agreement, run_ours, run_stock, search_attributes

SIZE = 24


def ways(path):
    attributes = search_attributes(path)
    return tuple(attributes[f"{way}_filters"] for way in ("stored", "designed", "direct"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return write_bank(tmp_path_factory.mktemp("searches") / "plain.hdf", clusters=(1.4, 1.9))


@pytest.fixture(scope="module")
def ratio(plain):
    return build(plain, plain.with_name("ratio.hdf"), "--low-frequency-cutoff", 45)


@pytest.fixture(scope="module")
def stock(ratio):
    """Stock's triggers, from the ratio bank itself."""
    return run_stock(ratio.with_name("stock.hdf"), bank_file=ratio)


def test_a_stored_bank_agrees_with_stock_as_closely_as_a_plain_one(plain, ratio, stock, tmp_path):
    from_plain = run_ours(tmp_path / "plain.hdf", bank_file=plain)
    from_stored = run_ours(tmp_path / "stored.hdf", bank_file=ratio)
    assert (ways(from_plain), ways(from_stored)) == ((0, SIZE, 0), (SIZE, 0, 0))
    errors = [assert_agreement(stock, path).snr_rms for path in (from_plain, from_stored)]
    assert errors[1] < min(1.5 * errors[0], 1e-4)


def test_durations_from_another_version_of_pycbc_are_not_used(ratio, stock, tmp_path):
    other = shutil.copy(ratio, tmp_path / "other.hdf")
    with h5py.File(other, "r+") as file:
        root = file["ratio_bank"]
        assert root["durations"][()].min() > 1
        root["durations"][...] *= 1.1
        root.attrs["durations_checksum"] = np.uint32(zlib.crc32(root["durations"][()].tobytes()))
    assert_agreement(stock, run_ours(tmp_path / "ours.hdf", bank_file=other))


def test_filters_for_the_design_psd_serve_in_o3_noise(shared, ratio, tmp_path):
    noise = {
        "fake_strain": None,
        "fake_strain_from_file": shared / "data/psds/aligo_O3actual_H1.txt",
    }
    ours = run_ours(tmp_path / "ours.hdf", bank_file=ratio, **noise)
    assert ways(ours) == (SIZE, 0, 0)
    assert_agreement(run_stock(tmp_path / "stock.hdf", bank_file=ratio, **noise), ours)


def test_filters_built_for_another_job_are_replaced(plain, stock, tmp_path, caplog):
    other = build(plain, tmp_path / "other.hdf", "--low-frequency-cutoff", 45, "--order", 6)
    ours = run_ours(tmp_path / "ours.hdf", bank_file=other)
    assert ways(ours) == (0, SIZE, 0)
    assert "phase_order differs" in caplog.text
    assert_agreement(stock, ours)


def test_the_papers_design_is_searched_only_on_request(plain, stock, tmp_path):
    bank = build(plain, tmp_path / "p.hdf", "--low-frequency-cutoff", 45, "--ratio-design", "paper")
    for design, expected in ((None, (0, SIZE, 0)), ("paper", (SIZE, 0, 0))):
        ours = run_ours(tmp_path / "ours.hdf", bank_file=bank, ratio_design=design)
        assert ways(ours) == expected
        assert_agreement(stock, ours)


def test_a_ratio_bank_split_by_pycbc_gives_the_same_triggers(ratio, stock, tmp_path, caplog):
    parts = [tmp_path / "part0.hdf", tmp_path / "part1.hdf"]
    split = ["pycbc_hdf5_splitbank", "--bank-file", ratio, "--output-filenames", *parts]
    subprocess.run([*split, "--random-sort", "--random-seed", "1"], check=True)
    ours = run_ours(tmp_path / "ours.hdf", bank_file=parts[0])
    assert "drops groups and stored filters" in caplog.text
    assert ways(ours) == (0, SIZE // 2, 0)
    assert_agreement(stock, ours, bank_file=parts[0])


def test_the_manuals_examples_run_with_the_installed_commands(tmp_path):
    page = (Path(__file__).parents[2] / "docs/ratio-banks.md").read_text()
    write_bank(tmp_path / "bank.hdf")
    interpreters = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}
    printed = "".join(
        subprocess.check_output([*interpreters[language], code], cwd=tmp_path, text=True)
        for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    )
    assert "10 templates against full waveforms: all passed" in printed
    assert re.search(r"^0\.\d+ seconds$", printed, re.MULTILINE)
