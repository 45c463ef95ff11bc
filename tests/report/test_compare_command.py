import json
import subprocess

import h5py
import numpy as np
import pytest
from trigger_files import noise_triggers, rows, with_snr_error, write_triggers

from pycbc_ratiofilter.cli.compare import SETTINGS, main
from pycbc_ratiofilter.report.settings import Settings


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock = noise_triggers(400)
    write_triggers("stock.hdf", stock)
    write_triggers("ours.hdf", with_snr_error(stock, 1e-4))
    write_triggers("lossy.hdf", rows(stock, np.argsort(stock["snr"])[:-1]))
    write_triggers("empty.hdf", rows(stock, []))
    return stock


def test_the_installed_command_fails_on_a_lost_trigger(files):
    done = subprocess.run(
        ["pycbc_ratio_compare", "stock.hdf", "lossy.hdf"], capture_output=True, text=True
    )
    assert done.returncode == 1, done.stderr
    assert "DISAGREE" in done.stdout
    assert f"{files['snr'].max():.3f}" in done.stdout


def test_agreement_is_printed_and_written(capsys, tmp_path):
    assert main(["stock.hdf", "--output-file", "new/summary.txt", "ours.hdf"]) == 0
    printed = capsys.readouterr().out
    assert printed.endswith("The files agree.\n")
    assert printed == (tmp_path / "new/summary.txt").read_text()


def test_exit_zero_keeps_the_verdict(tmp_path):
    files = ["--stock-file", "stock.hdf", "--ratio-file", "lossy.hdf"]
    assert main([*files, "--exit-zero", "--output-file", "a.json", "--snr-threshold", "5"]) == 0
    record = json.loads((tmp_path / "a.json").read_text())
    assert (record["agrees"], record["identical"], record["unexplained"]) == (False, 399, 1)
    assert record["loudest_unexplained"][0]["in_stock"]
    assert record["settings"]["snr_threshold"] == {"value": 5, "origin": "given"}


def test_file_names_stay_text_in_the_page(tmp_path):
    (tmp_path / "ours.hdf").rename("<b>{{x}}.hdf")
    assert main(["stock.hdf", "<b>{{x}}.hdf", "--output-file", "a.html"]) == 0
    page = (tmp_path / "a.html").read_text()
    assert "The files agree." in page
    assert "<b>" not in page
    assert "{{" not in page


@pytest.mark.parametrize(
    ("pair", "status"),
    [("stock.hdf lossy.hdf", 1), ("stock.hdf empty.hdf", 1), ("empty.hdf empty.hdf", 0)],
)
def test_a_plot_is_drawn(tmp_path, pair, status):
    assert main([*pair.split(), "--plot", "a.png"]) == status
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_every_setting_has_an_option():
    assert SETTINGS.keys() == vars(Settings()).keys()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give two trigger files"),
        ("absent.hdf", "absent.hdf does not exist"),
        ("cut.hdf", "cut.hdf is not a readable HDF5 file"),
        ("bank.hdf", "bank.hdf is not a trigger file"),
        ("timeless.hdf", "timeless.hdf has no column end_time"),
        ("ragged.hdf", "chisq and snr of ragged.hdf differ in length"),
        ("nan.hdf", "snr of nan.hdf holds NaN"),
        ("ours.hdf --bank-file cut.hdf", "--bank-file cut.hdf cannot be read"),
        ("ours.hdf --snr-error -1", "--snr-error is -1"),
        ("ours.hdf --snr-threshold nan", "--snr-threshold is nan"),
        ("ours.hdf --output-file stock.hdf", "must end in one of .txt"),
        ("ours.hdf --plot a.doc", "must end in one of .png"),
        ("ours.hdf --plot stock.hdf/a.png", "cannot be written"),
    ],
)
def test_bad_input_gets_one_message(files, tmp_path, capsys, arguments, message):
    (tmp_path / "cut.hdf").write_bytes((tmp_path / "ours.hdf").read_bytes()[:3000])
    with h5py.File("bank.hdf", "w") as bank:
        bank["mass1"] = [1.4]
    write_triggers("timeless.hdf", files | {"end_time": []})
    write_triggers("ragged.hdf", files | {"chisq": files["chisq"][1:]})
    write_triggers("nan.hdf", files | {"snr": files["snr"] * np.nan})
    assert main(["stock.hdf", *arguments.split(), "--exit-zero"]) == 2
    assert message in capsys.readouterr().err
