"""The search against stock on real strain, real banks and slices of the workloads."""

import subprocess

import h5py
import numpy as np
import pytest
from igwn_ligolw import lsctables
from igwn_ligolw import utils as ligolw_utils
from pycbc.io.ligolw import LIGOLWContentHandler
from searches import (
    DEFAULTS,
    arguments,
    assert_agreement,
    dense_masses,
    read_datasets,
    run_both,
    run_stock,
    search_attributes,
    write_bank,
)


def workload(shared, name):
    """A workload's options, in place of all the defaults of the small searches."""
    lines = (shared / "workloads" / f"{name}.args").read_text().splitlines()
    options = {flag[2:].replace("-", "_"): value for flag, value in map(str.split, lines)}
    return dict.fromkeys(DEFAULTS) | options


def neighbours(source, path, chirp_masses, count):
    """A bank of the ``count`` templates nearest to each chirp mass."""
    with h5py.File(source) as file:
        columns = {name: file[name][:] for name in ("mass1", "mass2", "spin1z", "spin2z")}
    mchirp = (columns["mass1"] * columns["mass2"]) ** 0.6 / (
        columns["mass1"] + columns["mass2"]
    ) ** 0.2
    rows = np.concatenate([np.argsort(np.abs(mchirp - each))[:count] for each in chirp_masses])
    return write_bank(path, **{name: values[rows] for name, values in columns.items()})


def every_nth(source, path, step):
    with h5py.File(source) as file:
        names = ("mass1", "mass2", "spin1z", "spin2z")
        return write_bank(path, **{name: file[name][::step] for name in names})


@pytest.mark.parametrize(("detector", "loudest"), [("H1", 18.07), ("L1", 21.21)])
def test_gw170817(shared, tmp_path, detector, loudest):
    options = workload(shared, "gw170817") | {
        "bank_file": shared / "workloads/gw170817.hdf",
        "channel_name": f"{detector}:STRAIN",
        "frame_files": next((shared / "data/strain").glob(f"*{detector}_GWOSC_4KHZ*.gwf")),
    }
    sample = every_nth(options["bank_file"], tmp_path / "sample.hdf", 4)
    stock = run_stock(tmp_path / "stock.hdf", **options | {"bank_file": sample})
    ours = tmp_path / "ours.hdf"
    options["ratio_accept_wrapping"] = True  # The open data are too short for a longer pad.
    subprocess.run(["pycbc_ratio_inspiral", *arguments(output=ours, **options)], check=True)
    triggers = read_datasets(ours)
    assert triggers["snr"].max() == pytest.approx(loudest, abs=0.02)
    assert triggers["end_time"][triggers["snr"].argmax()] == pytest.approx(1187008882.44, abs=0.02)
    assert search_attributes(ours)["designed_filters"] == 1625
    assert assert_agreement(stock, ours, bank_file=sample).identical > 100


@pytest.mark.parametrize(("approximant", "snr_rms"), [("TaylorF2", 2e-4), ("SPAtmplt", 3e-3)])
def test_bns_slices_at_threshold_four(shared, tmp_path, approximant, snr_rms):
    bank = neighbours(shared / "workloads/bns.hdf", tmp_path / "bank.hdf", [1.36, 1.82, 2.3], 8)
    options = workload(shared, "bns-deep") | {
        "bank_file": bank,
        "approximant": approximant,
        "gps_end_time": 1_000_000_864,
        "chisq_snr_threshold": 4.5,
        "newsnr_threshold": None,
    }
    stock, ours = run_both(tmp_path, **options)
    comparison = assert_agreement(stock, ours)
    assert search_attributes(ours)["direct_filters"] == 0
    assert comparison.identical > 3000
    assert comparison.snr_rms < snr_rms
    assert comparison.columns["chisq"].median < 5e-3
    for name in ("sigmasq", "template_duration"):
        assert comparison.columns[name].largest < 2e-4
    assert comparison.columns["chisq_dof"].largest == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("BANK_SPLIT0.hdf", {"approximant": "TaylorF2"}),
        ("H1L1-BIG_TEST_BANK-1129383017-1371600.hdf", {}),
        ("H1L1-SMALL_TEST_BANK-1129383017-1371600.xml.gz", {"approximant": "IMRPhenomD"}),
        ("SMALLER_BANK_FOR_GW150914.hdf", {}),
        ("bank_veto_bank.xml", {}),
        ("gw170817_single_template.hdf", {"approximant": None}),
    ],
)
def test_every_bank_on_gw151226(shared, tmp_path, name, options):
    """The three largest banks are thinned, since stock would take minutes."""
    bank = shared / "data/banks" / name
    if "BIG" in name or "SPLIT" in name:
        with h5py.File(bank) as file:
            step = len(file["mass1"]) // 250
        bank = every_nth(bank, tmp_path / "bank.hdf", step)
    elif name.endswith(".xml.gz"):
        document = ligolw_utils.load_filename(str(bank), contenthandler=LIGOLWContentHandler)
        table = lsctables.SnglInspiralTable.get_table(document)
        table[:] = table[:: len(table) // 250]
        ligolw_utils.write_filename(document, str(bank := tmp_path / name))
    stock, ours = run_both(tmp_path, **gw151226(shared) | {"bank_file": bank} | options)
    assert_agreement(stock, ours)
    counts = search_attributes(ours)
    assert (
        counts["designed_filters"] > counts["direct_filters"]
        or len(read_datasets(ours)["snr"]) < 500
    )


def gw151226(shared):
    return dict.fromkeys(name for name in DEFAULTS if name.startswith("fake")) | {
        "frame_files": shared / "data/strain/H-H1_GW151226_1KHZ-1135136287-127.gwf",
        "channel_name": "H1:STRAIN",
        "gps_start_time": 1135136291,
        "gps_end_time": 1135136410,
        "segment_start_pad": 28,
        "ratio_accept_wrapping": True,
        "approximant": ["SPAtmplt:mtotal<4", "IMRPhenomD:else"],
        "low_frequency_cutoff": 42,
        "chisq_snr_threshold": 4.5,
    }


@pytest.mark.parametrize("sample_rate", [512, 4096])
def test_sample_rates_with_a_changing_psd(tmp_path, sample_rate):
    bank = write_bank(tmp_path / "bank.hdf", **dense_masses(16, 2.2))
    stock, ours = run_both(
        tmp_path,
        bank_file=bank,
        sample_rate=sample_rate,
        fake_strain_sample_rate=4096,
        psd_num_segments=31,
    )
    comparison = assert_agreement(stock, ours)
    assert comparison.snr_rms < 1e-4
    assert search_attributes(ours)["direct_filters"] == 0
    assert len(np.unique(read_datasets(ours)["sigmasq"])) > 2 * 16
