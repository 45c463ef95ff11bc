"""The keep-loudest cut, by the split of the user's own workflow."""

import runpy
import shutil
import sys

import h5py
import numpy as np
import pytest
from workflows import SHORT, demo, generate, jobs_of, offline, run_small, values

from pycbc_ratiofilter.cli import build_bank, inspiral, split_bank
from pycbc_ratiofilter.stock.workflow_generator import find_command, run_generator
from pycbc_ratiofilter.workflow.graph import read_graph, with_ancestors

CUT = ("inspiral:keep-loudest-interval:8", "inspiral:keep-loudest-num:3")
SHUFFLED = ("splitbank:random-sort:", "splitbank:random-seed:5")
OURS = {command.NAME: command.main for command in (split_bank, build_bank, inspiral)}


def run_here(command, monkeypatch):
    """Run a job's program in this process, which spares it seconds of imports."""
    program, *arguments = map(str, command)
    if main := OURS.get(program.rpartition("/")[2]):
        assert main(arguments) == 0
    else:
        monkeypatch.setattr(sys, "argv", [program, *arguments])
        runpy.run_path(program, run_name="__main__")


def hanford_triggers(graph, folder, monkeypatch):
    """Each trigger's SNR, by its template and time."""
    searches = jobs_of(graph, "inspiral", "H1-INSPIRAL_BANK")
    folder.mkdir()
    monkeypatch.chdir(folder)
    shutil.copy(folder.parent / "bank.hdf", folder)
    for job in filter(with_ancestors(searches).__contains__, graph.jobs):
        for output in job.outputs:
            (folder / output).parent.mkdir(exist_ok=True)
        run_here(job.command, monkeypatch)
    triggers = {}
    for job in searches:
        with h5py.File(job.outputs[0]) as file:
            keys = zip(file["H1/template_hash"][:], file["H1/end_time"][:], strict=True)
            triggers.update(zip(keys, file["H1/snr"][:], strict=True))
    return len(searches), triggers


def test_the_triggers_are_those_of_pycbcs_own_workflow(tmp_path, monkeypatch):
    changes = (SHORT, *CUT, *SHUFFLED, "workflow-splittable:splittable-num-banks:3")
    changes += ("inspiral:fft-backends:numpy", "inspiral:chisq-snr-threshold:5")
    ours = generate(tmp_path, *changes)
    with offline(tmp_path):
        run_generator([*demo.search_options(demo.SMALL, "stock"), *changes], stages={})
    theirs = read_graph(tmp_path / "stock", "stock")
    parts, found = hanford_triggers(ours, tmp_path / "ours", monkeypatch)
    sub_banks, expected = hanford_triggers(theirs, tmp_path / "theirs", monkeypatch)
    assert (parts, sub_banks) == (2, 3)
    assert len(expected) == 3 * 3 * 31  # Every interval of every sub-bank is full.
    assert found.keys() == expected.keys()
    np.testing.assert_allclose([found[key] for key in expected], [*expected.values()], atol=1e-3)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [([], []), (["--mchirp-sort"],) * 2, (["--random-sort"], [])],
    ids=["unsorted", "chirp mass", "random"],
)
def test_the_sub_banks_are_those_of_pycbcs_splitter(tmp_path, monkeypatch, theirs, ours):
    monkeypatch.chdir(tmp_path)
    with h5py.File("bank.hdf", "w") as file:
        masses = np.random.default_rng(0).uniform(1, 2, (2, 25)).astype(np.float32)
        # Each pair of masses comes twice, so that the sort meets ties.
        file.update(mass1=masses.ravel(), mass2=masses[::-1].ravel())
        file.attrs["parameters"] = list(file)
    shared = ["--bank-file", "bank.hdf", "--number-of-banks", "7"]
    shared += ["--random-seed", "3"] * ("--random-sort" in theirs)
    splitter = find_command("pycbc_hdf5_splitbank")
    run_here([splitter, *shared, *theirs, "--output-prefix", "sub"], monkeypatch)
    assert split_bank.main([*shared, *ours, "--output-filenames", "a.hdf", "b.hdf"]) == 0
    for name, numbers in (("a.hdf", range(4)), ("b.hdf", range(4, 7))):
        with h5py.File(name) as part:
            hashes, labels = part["template_hash"][:], part["ratio_sub_bank"][:]
        assert set(labels) == set(numbers)
        for number in numbers:
            with h5py.File(f"sub{number}.hdf") as sub_bank:
                assert list(hashes[labels == number]) == list(sub_bank["template_hash"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--number-of-banks", "1"], "cannot fill 2 parts"),
        (["--number-of-banks", "82"], "81 templates, too few"),
        (["--sample-size", "5"], "needs --first-only"),
        (["--random-seed", "-1"], "--random-seed -1 must lie"),
        (["--bank-file", "injections.hdf.gone"], "is not a template bank"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(tmp_path, monkeypatch, capsys, options, message):
    demo.write_inputs(tmp_path, demo.SMALL)
    monkeypatch.chdir(tmp_path)
    sound = ["--bank-file", "bank.hdf", "--number-of-banks", "2"]
    assert split_bank.main([*sound, "--output-filenames", "a.hdf", "b.hdf", *options]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "a.hdf").exists()


def test_injections_follow_a_split_of_their_own(tmp_path, caplog):
    graph = generate(
        tmp_path,
        *CUT,
        "splitbank:random-sort:",
        "workflow-splittable-full_data:splittable-num-banks:9",
        "workflow-splittable-injections:splittable-num-banks:4",
        "workflow-ratiofilter-full_data:num-parts:2",
        "workflow-ratiofilter-injections:num-parts:3",
        options=[
            "--config-delete",
            *("workflow-splittable:splittable-num-banks", "workflow-ratiofilter:num-parts"),
        ],
    )
    assert "random-sort has no random-seed, so its split cannot be reproduced" in caplog.text
    for run, sub_banks, parts in (("_FULL_DATA-", "9", 2), ("_BNS_INJECTIONS-", "4", 3)):
        jobs = jobs_of(graph, "inspiral", run)
        (split,) = (job for job in with_ancestors(jobs) if job.executable == "ratio_split_bank")
        assert (values(split, "--number-of-banks"), len(jobs)) == ([sub_banks], 2 * parts)
        assert all(values(job, "--ratio-keep-loudest-column") == ["ratio_sub_bank"] for job in jobs)


def test_prebuilt_banks_must_have_the_search_s_split(tmp_path, capsys):
    demo.write_inputs(tmp_path, demo.SMALL)
    part, built = str(tmp_path / "part.hdf"), str(tmp_path / "built.hdf")
    split = ["--bank-file", str(tmp_path / "bank.hdf"), "--number-of-banks", "3"]
    assert split_bank.main([*split, "--output-filenames", part]) == 0
    waveform = "--approximant TaylorF2 --low-frequency-cutoff 40 --sample-rate 1024"
    options = [*waveform.split(), "--psd-model", "aLIGOZeroDetHighPower"]
    assert build_bank.main([*options, "--bank-file", part, "--output", built]) == 0
    changes = (SHORT, *CUT, f"workflow-ratiofilter:prebuilt-banks:{built}")
    delete = ["--config-delete", "workflow-ratiofilter:num-parts"]
    sub_banks = "workflow-splittable:splittable-num-banks"
    assert run_small(tmp_path, *changes, f"{sub_banks}:5", options=delete) == 2
    assert "keep-loudest would drop triggers that this split keeps" in capsys.readouterr().err
    assert run_small(tmp_path, *changes, options=[*delete, sub_banks]) == 2
    assert "gives no splittable-num-banks" in capsys.readouterr().err
    graph = generate(tmp_path, *changes, f"{sub_banks}:3", options=delete)
    job, _ = jobs_of(graph, "inspiral", "INSPIRAL_FULL_DATA-")
    assert values(job, "--ratio-keep-loudest-column") == ["ratio_sub_bank"]
