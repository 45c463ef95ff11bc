"""Placing and verifying banks as a user does."""

import re
import subprocess

import h5py
import numpy as np
import pytest
from placing import DELTA_F, F_LOWER, LENGTH, MASSES, NOISE, SMALL, match, read, waveform
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray
from pycbc.waveform import FilterBank
from pycbc.waveform.bank import TemplateBank

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.cli import place_bank, verify_bank
from pycbc_ratiofilter.files import VERSION_KEY
from pycbc_ratiofilter.placement import strips

ALIGNED = ("mass1", "mass2", "spin1z", "spin2z")
HEAVY = ["--min-mass1", "30", "--max-mass1", "100", "--min-mass2", "20", "--max-mass2", "100"]


def place(path, *options):
    assert place_bank.main([*map(str, options), "--output", str(path)]) == 0
    return path


def verify(bank, *options):
    output = bank.with_name("verified.hdf")
    words = ["--bank-file", bank, "--output", output, *NOISE, *options]
    assert verify_bank.main(list(map(str, words))) == 0
    return read(output), read(output, "signals")


def write(path, columns):
    with h5py.File(path, "w") as file:
        file.update(columns)
    return path


def chirp_masses(table):
    return mchirp_from_mass1_mass2(table["mass1"], table["mass2"])


@pytest.fixture(scope="module")
def bank(tmp_path_factory):
    path = tmp_path_factory.mktemp("placed") / "bank.hdf"
    subprocess.run([place_bank.NAME, *SMALL, "--output", path], check=True)
    return path


@pytest.fixture
def thin_strips(monkeypatch):
    monkeypatch.setattr(strips, "STRIP_TEMPLATES", 100)


def test_pycbc_reads_the_bank_with_its_own_hashes_and_durations(bank, tmp_path):
    table, theirs = read(bank), FilterBank(str(bank), LENGTH, DELTA_F, np.complex64)
    assert np.all(np.diff(chirp_masses(table)) >= 0)
    assert (theirs[7].approximant, theirs[7].f_lower) == ("TaylorF2", F_LOWER)
    assert theirs[7].chirp_length == pytest.approx(table["template_duration"][7])
    bare = write(tmp_path / "bare.hdf", {name: table[name] for name in ALIGNED})
    assert np.array_equal(TemplateBank(str(bare)).table["template_hash"], table["template_hash"])
    with h5py.File(bank) as file:
        assert file.attrs[VERSION_KEY].decode() == __version__


def test_the_bank_covers_its_ranges_and_the_verifier_finds_the_best_template(
    bank, tmp_path, capsys
):
    plot, summary = tmp_path / "weakest.png", tmp_path / "summary.txt"
    found, signals = verify(bank, "--signals", 200, "--plot", plot, "--summary-file", summary)
    factors, text = found["fitting_factor"], capsys.readouterr().out
    assert np.mean(factors < 0.97) <= 0.01
    assert 0.95 < factors.min() < 0.98
    assert f"{np.sum(factors < 0.97)} of 200 signals" in text
    assert f"Volume kept: {np.mean(factors**3):.1%}" in text
    assert summary.read_text() == text
    assert plot.stat().st_size > 10_000

    table, weakest = read(bank), int(np.argmin(factors))
    signal = waveform(signals, weakest)
    rows = np.argsort(np.abs(chirp_masses(table) - chirp_masses(signals)[weakest]))[:100]
    real = [match(waveform(table, row), signal) for row in rows]
    assert factors[weakest] == pytest.approx(max(real), abs=1e-4)
    assert found["template_hash"][weakest] == table["template_hash"][rows[np.argmax(real)]]


def test_the_verifier_shows_a_hole_in_a_bank_that_it_did_not_place(bank, tmp_path):
    table = read(bank)
    kept = np.flatnonzero(np.abs(chirp_masses(table) - 1.2) > 0.006)[::-1]
    holed = write(tmp_path / "holed.hdf", {name: table[name][kept] for name in ALIGNED})
    found, signals = verify(holed, *MASSES, "--approximant", "SPAtmplt", "--signals", 60)
    distance = np.abs(chirp_masses(signals) - 1.2)
    assert found["fitting_factor"][distance < 0.002].max() < 0.94
    assert found["fitting_factor"][distance > 0.008].min() > 0.96


@pytest.mark.parametrize(
    "options",
    [
        [*HEAVY, "--max-bh-spin-mag", 0.9, "--approximant", "IMRPhenomXAS"],
        [*SMALL, "--max-lambda", 3000, "--max-chirp-mass", 1.18],
        [
            *MASSES,
            "--approximant",
            "TaylorF2Ecc",
            "--max-eccentricity",
            0.05,
            "--max-template-length",
            8,
            "--max-chirp-mass",
            1.2,
        ],
    ],
    ids=["mergers", "tides", "eccentric"],
)
def test_other_kinds_of_bank_cover_their_ranges(tmp_path, options):
    found, signals = verify(place(tmp_path / "bank.hdf", *options, *NOISE), "--signals", 60)
    assert np.sum(found["fitting_factor"] < 0.97) <= 1
    assert found["fitting_factor"].min() > 0.95
    assert signals.keys() == read(tmp_path / "bank.hdf").keys() - {
        "template_hash",
        "template_duration",
    }


def test_processes_and_parts_give_one_bank_with_no_hole_at_the_joins(bank, tmp_path, thin_strips):
    whole = place(tmp_path / "whole.hdf", *SMALL)
    parts = [place(tmp_path / f"{n}.hdf", *SMALL, "--part", f"{n}/2") for n in range(2)]
    with h5py.File(parts[0]) as file:
        assert len(file["strip_edges"]) > 4
    for options in (["--nprocesses", 2], ["--join-parts", *parts]):
        np.testing.assert_equal(read(place(tmp_path / "again.hdf", *SMALL, *options)), read(whole))
    assert len(read(whole)["mass1"]) < 1.15 * len(read(bank)["mass1"])
    assert np.mean(verify(whole, "--signals", 100)[0]["fitting_factor"] < 0.97) <= 0.01
    other = read(place(tmp_path / "other.hdf", *SMALL, "--seed", 1))
    assert not np.isin(other["mass1"], read(whole)["mass1"]).any()
    joining = [*SMALL, "--seed", "1", "--join-parts", str(parts[0]), "--output", str(whole)]
    assert place_bank.main(joining) == 2


def test_adding_to_a_bank_keeps_it_and_fills_only_what_it_leaves(bank, tmp_path):
    table = read(bank)
    half = {name: table[name][: len(table[name]) // 2].astype(np.float32) for name in ALIGNED}
    given = write(tmp_path / "half.hdf", half | {"f_final": np.full(len(half["mass1"]), 500.0)})
    grown = read(place(tmp_path / "grown.hdf", *SMALL, "--bank-file", given))
    old = np.isin(grown["template_hash"], TemplateBank(str(given)).table["template_hash"])
    assert np.array_equal(np.sort(grown["mass1"][old]), np.sort(half["mass1"]))
    assert len(old) < 1.15 * len(table["mass1"])
    assert (set(grown["f_final"][old]), set(grown["f_final"][~old])) == ({500}, {512})
    assert verify(tmp_path / "grown.hdf", "--signals", 60)[0]["fitting_factor"].min() > 0.96


def test_a_real_xml_bank_is_verified_and_matches_its_own_templates(shared, tmp_path):
    path = tmp_path / "bank.xml.gz"
    path.symlink_to(shared / "data/banks/H1L1-SMALL_TEST_BANK-1129383017-1371600.xml.gz")
    table = TemplateBank(str(path)).table[:3]
    own = FieldArray.from_kwargs(**{name: table[name] for name in ALIGNED})
    fixed = {"approximant": "IMRPhenomD", "tc": 1.0, "f_lower": 30.0}
    InjectionSet.write(str(tmp_path / "own.hdf"), own, ALIGNED, fixed)
    found, _ = verify(path, "--injection-file", tmp_path / "own.hdf", "--approximant", "IMRPhenomD")
    assert found["fitting_factor"] == pytest.approx(1, abs=1e-3)
    assert found["template_id"].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("suffix", "model", "least"),
    [(".hdf", "TaylorF2", 0.96), (".xml", "SpinTaylorT4threePointFivePN", 0.9)],
)
def test_injections_are_read(bank, tmp_path, suffix, model, least):
    masses = {"mass1": np.array([1.45, 1.42, 5.0]), "mass2": np.array([1.31, 1.34, 4.0])}
    fixed = {"approximant": model, "f_lower": 38.0, "distance": 100.0, "taper": "start"}
    fixed |= dict.fromkeys(("tc", "ra", "dec"), 1.0)
    path = tmp_path / f"injections{suffix}"
    InjectionSet.write(str(path), FieldArray.from_kwargs(**masses), list(masses), fixed)
    found, signals = verify(bank, "--injection-file", path)
    assert set(signals["approximant"].astype(str)) == {model.removesuffix("threePointFivePN")}
    assert found["fitting_factor"][:2].min() > least
    assert found["fitting_factor"][2] < 0.5


def test_the_dry_run_is_near_the_placed_size_and_writes_nothing(bank, tmp_path, capsys):
    assert place_bank.main([*SMALL, "--dry-run", "--output", str(tmp_path / "bank.hdf")]) == 0
    rows = re.findall(r"^ +(0\.\d+) +([\d,]+) +([\d.]+) +([\d.]+)$", capsys.readouterr().out, re.M)
    sizes = {float(row[0]): int(row[1].replace(",", "")) for row in rows}
    assert sizes[0.97] == pytest.approx(len(read(bank)["mass1"]), rel=0.4)
    assert sizes[0.95] < sizes[0.97] < sizes[0.98] < sizes[0.99]
    assert not list(tmp_path.iterdir())


def test_a_single_binary_needs_a_single_template(tmp_path):
    masses = ["--min-mass1", 2, "--max-mass1", 2, "--min-mass2", 1, "--max-mass2", 1]
    table = read(place(tmp_path / "bank.hdf", *masses, "--approximant", "TaylorF2", *NOISE))
    assert [*table["mass1"], *table["mass2"]] == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("--min-mass1 1.6", "--min-mass1 1.6 is above --max-mass1 1.5"),
        ("--min-mass2 2 --max-mass2 2.5", "mass1 is the heavier body"),
        ("--min-chirp-mass 2", "chirp masses from 1.17"),
        ("--max-mass1 nan", "--max-mass1 nan must lie"),
        ("--max-mass1 5", "Give --max-bh-spin-mag too"),
        ("--max-ns-spin-mag 1.2", "must lie from 0 to 1"),
        ("--min-match 97", "--min-match 97 must lie"),
        ("--max-templates 50", "--max-templates is 50"),
        ("--approximant TaylorF9", "Unknown --approximant 'TaylorF9'"),
        ("--approximant SpinTaylorT4", "not one of LAL's frequency-domain models"),
        ("--approximant IMRPhenomXHM", "changes with the inclination"),
        ("--approximant IMRPhenomC", "cannot make it at chosen frequencies"),
        ("--approximant TaylorF2:mtotal<2.8", "leaves some binaries without a model"),
        ("--approximant IMRPhenomD --max-lambda 100", "IMRPhenomD has no tides"),
        ("--approximant SPAtmplt --max-lambda 100", "SPAtmplt has no tides"),
        ("--max-eccentricity 0.1", "TaylorF2 has no eccentricity"),
        ("--max-mass1 200 --max-bh-spin-mag 0", "ends before it starts"),
        ("--asd-file asd.txt", "Give one of --psd-model"),
        ("--part 2/2", "must be like 0/4"),
        ("--join-parts missing.hdf", "missing.hdf is missing"),
        ("--bank-file missing.hdf", "missing.hdf does not exist"),
    ],
)
def test_placing_refuses(tmp_path, capsys, changes, message):
    assert place_bank.main([*SMALL, *changes.split(), "--output", str(tmp_path / "b.hdf")]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("--min-mass1 1", "Give --max-mass1, --min-mass2, --max-mass2"),
        ("--injection-file missing.xml", "missing.xml does not exist"),
        ("--injection-file {bank}", "cannot be read"),
        ("--injection-file a.xml --signals 5", "--signals is for drawn signals"),
        ("--signal-approximant TaylorF9 --signals 2", "TaylorF9 signal"),
        ("--output {bank}", "is named twice"),
        ("--signals 0", "--signals must be at least 1"),
    ],
)
def test_verifying_refuses(bank, capsys, changes, message):
    words = [word.format(bank=bank) for word in changes.split()]
    assert verify_bank.main(["--bank-file", str(bank), *NOISE, *words]) == 2
    assert message in capsys.readouterr().err
