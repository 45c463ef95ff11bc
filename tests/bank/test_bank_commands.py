"""pycbc_ratio_group_bank, pycbc_ratio_build_bank and pycbc_ratio_inspect_bank."""

import os
import resource
import shutil
import signal
import subprocess
from contextlib import closing

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from pycbc.waveform.bank import TemplateBank
from pycbc.waveform.compress import CompressedWaveform
from ratio_banks import WAVEFORM, build, open_templates, rewrite, write_bank

from pycbc_ratiofilter.bank import building
from pycbc_ratiofilter.bank.inspection import summarise
from pycbc_ratiofilter.bank.reader import RatioBank
from pycbc_ratiofilter.cli import build_bank, group_bank, inspect_bank


def run(command, *arguments):
    return command.main(list(map(str, arguments)))


def group(source, folder, count, *options):
    parts = [folder / f"part{number}.hdf" for number in range(count)]
    assert run(group_bank, "--bank-file", source, "--output-filenames", *parts, *options) == 0
    return parts


def assert_same_templates(source, parts):
    original = TemplateBank(str(source)).table
    tables = [TemplateBank(str(part)).table for part in parts]
    order = np.argsort(np.concatenate([table["template_hash"] for table in tables]))
    original = original[np.argsort(original["template_hash"])]
    for name in original.fieldnames:
        found, wanted = np.concatenate([table[name] for table in tables])[order], original[name]
        if wanted.dtype.kind == "O":
            assert found.tolist() == wanted.astype("S").tolist()
        else:
            np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return write_bank(tmp_path_factory.mktemp("commands") / "plain.hdf", loners=[5.0])


@pytest.fixture(scope="module")
def ratio(plain):
    return build(plain, plain.with_name("ratio.hdf"))


def test_parts_keep_every_column_and_their_groups_reach_the_ratio_bank(tmp_path, caplog):
    source = write_bank(
        tmp_path / "bank.hdf",
        clusters=[1.2],
        size=30,
        f_lower=np.linspace(21, 22, 30, dtype="f4"),
        approximant=np.array(["SPAtmplt"] * 30, object),
        region=np.arange(30, dtype="i2"),
    )
    with h5py.File(source, "r+") as file:
        file.attrs["minimal_match"] = 0.97
    parts = group(source, tmp_path, 3, *WAVEFORM)
    built = [build(part, part.with_suffix(".h5")) for part in parts]
    assert_same_templates(source, parts)
    assert_same_templates(source, built)
    for number, path in enumerate(built):
        with h5py.File(path) as file:
            assert file["ratio_group"][()].tolist() == [0] * 10
            assert file["ratio_bank/groups"]["size"].tolist() == [10]
            assert file.attrs["minimal_match"] == 0.97
        assert set(TemplateBank(str(parts[number])).table["ratio_group"]) == {number}
    assert (
        TemplateBank(str(parts[0]), approximant=["IMRPhenomXAS"]).approximant(0) == "IMRPhenomXAS"
    )
    assert not caplog.messages


def test_groups_are_kept_only_under_the_options_that_made_them(
    plain, tmp_path, caplog, monkeypatch
):
    (part,) = group(plain, tmp_path, 1, *WAVEFORM)
    build(part, tmp_path / "other.hdf", "--low-frequency-cutoff", 35)
    (message,) = caplog.messages
    assert "Grouping it afresh" in message
    monkeypatch.delattr(building, "form_groups")
    build(part, tmp_path / "same.hdf")


def test_compressed_waveforms_follow_their_templates(tmp_path):
    source = write_bank(tmp_path / "bank.hdf", size=6, template_hash=np.arange(12))
    with h5py.File(source, "r+") as file:
        for number in (0, 1, 11):
            points = np.linspace(20, 600, 50)
            waveform = CompressedWaveform(
                points,
                points * 0 + number,
                points,
                "inline_linear",
                1e-3,
                0.0,
                compression_factor=1.0,
            )
            waveform.write_to_hdf(file, number)
    options = [*WAVEFORM, "--use-compressed-waveforms"]
    found = {}
    for part in group(source, tmp_path, 2, *options):
        built = build(part, part.with_suffix(".h5"), *options)
        with h5py.File(built) as file:
            assert {int(name) for name in file["compressed_waveforms"]} <= set(
                file["template_hash"]
            )
            found |= {n: w["amplitude"][0] for n, w in file["compressed_waveforms"].items()}
            entries = file["ratio_bank/templates"][()]
            assert not {0, 1, 11} & set(entries["template_hash"][entries["tap_count"] > 0])
        assert run(inspect_bank, "--bank-file", built, "--verify", 2) == 0
    assert found == {"0": 0, "1": 1, "11": 11}


def test_an_xml_bank_keeps_its_columns_and_hashes(shared, tmp_path):
    source = shared / "data/banks/H1L1-SMALL_TEST_BANK-1129383017-1371600.xml.gz"
    options = [
        "--approximant",
        "SPAtmplt:mtotal<4",
        "IMRPhenomD:else",
        "--low-frequency-cutoff",
        30,
    ]
    assert_same_templates(source, group(source, tmp_path, 3, *options))


def test_the_spinning_bank_splits_evenly_and_passes_verification(shared, tmp_path):
    source = shared / "data/banks/BANK_SPLIT0.hdf"
    options = ["--approximant", "TaylorF2", "--enable-bank-start-frequency", "--sample-rate", 2048]
    parts = group(source, tmp_path, 7, *options)
    assert_same_templates(source, parts)
    built = [build(part, part.with_suffix(".h5"), *options) for part in parts]
    summaries = [summarise(path, verify=2) for path in built]
    sizes = [len(summary.table) for summary in summaries]
    assert max(sizes) <= 2 * min(sizes)
    assert sum(len(summary.members) for summary in summaries) >= 0.95 * 2048
    assert all(check.measured < 1e-4 for summary in summaries for check in summary.checks)


def test_several_processes_store_the_same_filters(plain, ratio, tmp_path, capsys):
    parallel = build(plain, tmp_path / "parallel.hdf", "--nprocesses", 2, "--progress")
    assert "25/25" in capsys.readouterr().err
    with closing(RatioBank(ratio)) as one, closing(RatioBank(parallel)) as two:
        np.testing.assert_array_equal(one.groups, two.groups)


def test_a_ratio_bank_can_be_rebuilt_for_another_psd(ratio, tmp_path):
    frequencies = np.geomspace(10, 600, 50)
    np.savetxt(tmp_path / "asd.txt", np.c_[frequencies, 1e-23 * np.ones(50)])
    rebuilt = build(ratio, tmp_path / "rebuilt.hdf", "--asd-file", tmp_path / "asd.txt")
    with closing(RatioBank(rebuilt)) as stored:
        np.testing.assert_allclose(stored.psd[30 * 16 : -1], (1e-23 * 2.0**69) ** 2, rtol=1e-5)
        assert stored.header.provenance["design PSD"].endswith("asd.txt")


def test_a_dead_worker_fails_the_build_and_spares_the_old_file(
    plain, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(
        building, "design_filters", lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
    )
    output = tmp_path / "ratio.hdf"
    output.write_text("earlier")
    assert (
        run(build_bank, "--bank-file", plain, "--output", output, *WAVEFORM, "--nprocesses", 2) == 2
    )
    assert "A worker process died" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("share", [0.01, 0.8, 0.999])
def test_a_full_disk_leaves_nothing(plain, ratio, tmp_path, capsys, share):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * ratio.stat().st_size), limits[1]))
    try:
        code = run(build_bank, "--bank-file", plain, "--output", tmp_path / "ratio.hdf", *WAVEFORM)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 2
    assert "Could not write" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_inside_hdf5_gives_one_message(tmp_path):
    source, room = tmp_path / "large.hdf", 100_000
    with h5py.File(source, "w") as file:
        file["mass1"], file["mass2"] = np.random.default_rng(0).uniform(1, 3, (2, 20_000))
    words = ["--bank-file", source, "--output-filenames", tmp_path / "part.hdf", *WAVEFORM]
    done = subprocess.run(
        ["pycbc_ratio_group_bank", *map(str, words)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "Could not write" in done.stderr
    assert "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == [source]


def test_inspection_summarises_plots_and_verifies(ratio, tmp_path, capsys):
    text, plots = tmp_path / "summary.txt", [tmp_path / "groups.png", tmp_path / "filter.png"]
    outputs = ["--output-file", text, "--plot-groups", plots[0], "--plot-filter", plots[1]]
    assert run(inspect_bank, "--bank-file", ratio, ratio, "--verify", 3, *outputs) == 0
    assert text.read_text() == capsys.readouterr().out
    summary = {line[:21].strip(" :"): line[21:] for line in text.read_text().splitlines()}
    assert summary["Templates"] == "50"
    assert summary["With stored filters"] == "48 (96.0%)"
    assert summary["Groups"] == "4, sizes median 12, from 12 to 12"
    assert summary["Full templates"].startswith(f"{48 * 482 * 512 * 8 / 1e6:.0f} MB at 512 s")
    assert summary["Verification"] == "6 templates against full waveforms: all passed"
    assert all(imread(plot).std() > 0.02 for plot in plots)


@pytest.mark.parametrize(
    "options",
    [
        ["--approximant", "SPAtmplt:mchirp<1.5", "IMRPhenomD:else"],
        ["--approximant", "SPAtmplt", "--max-template-length", 30, "--order", 6],
        ["--ratio-design", "paper"],
    ],
)
def test_verification_needs_no_option_typed_again(plain, tmp_path, options):
    summary = summarise(build(plain, tmp_path / "ratio.hdf", *options), verify=4)
    assert [check.passed for check in summary.checks] == [True] * 4


@pytest.mark.parametrize("approximant", ["TaylorF2", "SPAtmplt"])
def test_verification_fails_a_slightly_wrong_filter(plain, tmp_path, capsys, approximant):
    copy = build(plain, tmp_path / "ratio.hdf", "--approximant", approximant)
    rewrite(copy, "taps", lambda taps: taps * np.float32(1.0002))
    assert run(inspect_bank, "--bank-file", copy, "--verify", 2) == 1
    assert "2 FAILED" in capsys.readouterr().out


@pytest.mark.parametrize("approximant", ["TaylorF2", "TaylorT4"])
def test_a_bank_without_any_filter_still_builds_and_inspects(tmp_path, capsys, approximant):
    source = write_bank(tmp_path / "bank.hdf", clusters=[5.0], size=1, spin1z=np.zeros(1))
    built = build(source, tmp_path / "ratio.hdf", "--approximant", approximant)
    plots = ["--plot-groups", tmp_path / "groups.png", "--plot-filter", tmp_path / "filter.png"]
    assert run(inspect_bank, "--bank-file", built, "--verify", 1, *plots) == 0
    assert "every template is filtered directly" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 2
    assert len(open_templates(built)) == 1


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        (group_bank, "--output-filenames a.hdf a.hdf", "already named"),
        (group_bank, "--output-filenames a.xml", "must end in .hdf"),
        (group_bank, "--output-filenames " + " ".join(f"{n}.hdf" for n in range(26)), "too few"),
        (group_bank, "--output-filenames a.hdf --bank-file no.hdf", "no.hdf does not exist"),
        (group_bank, "--output-filenames a.hdf --approximant Taylor", "Unknown approximant"),
        (build_bank, "--output {plain}", "already named in --bank-file"),
        (build_bank, "--output {plain}/a.hdf", "cannot be written"),
        (build_bank, "--output a.hdf --sample-rate 1000", "not a power of two"),
        (build_bank, "--output a.hdf --nprocesses 0", "at least 1"),
        (build_bank, "--output a.hdf --ratio-tolerance 1e-9", "unreachable"),
        (build_bank, "--output a.hdf --asd-file no.txt", "no.txt cannot be read"),
        (build_bank, "--output a.hdf --asd-file a --psd-file b", "only one of"),
        (build_bank, "--output a.hdf --psdvar-segment 8", "--psdvar-segment needs strain"),
        (inspect_bank, "--bank-file no.hdf", "does not exist"),
        (inspect_bank, "--bank-file {plain}", "not a ratio bank"),
        (inspect_bank, "--bank-file {ratio} --verify 0", "at least 1"),
        (inspect_bank, "--bank-file {ratio} --output-file {ratio}", "would overwrite"),
        (inspect_bank, "--bank-file {ratio} --plot-groups a.hdf", "no kind of image"),
        (inspect_bank, "--bank-file {ratio} --template-hash 5", "Add --plot-filter"),
        (inspect_bank, "--bank-file {ratio} --template-hash 5 --plot-filter a.png", "no stored"),
    ],
)
def test_bad_input_gets_one_message(
    plain, ratio, tmp_path, monkeypatch, capsys, command, arguments, message
):
    monkeypatch.chdir(tmp_path)
    common = [] if command is inspect_bank else ["--bank-file", plain, *WAVEFORM]
    words = [word.format(plain=plain, ratio=ratio) for word in arguments.split()]
    assert run(command, *common, *words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_inspection_names_an_edited_column(ratio, tmp_path, capsys):
    copy = shutil.copy(ratio, tmp_path / "copy.hdf")
    with h5py.File(copy, "r+") as file:
        file["mass2"][3] += 0.01
    assert run(inspect_bank, "--bank-file", copy) == 2
    assert "template parameter mass2 differs" in capsys.readouterr().err
