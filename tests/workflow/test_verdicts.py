"""The comparison of coincidences, and the job that fails a workflow by its verdicts."""

import h5py
import numpy as np
import pytest

from pycbc_ratiofilter.cli import check_audit, compare_coincs

ROWS = {
    "template_id": [0, 1, 1, 1, 3],
    "timeslide_id": [0, 0, 10, 7, 2],
    "H1/trigger_id": [0, 5, 5, 6, 9],
    "L1/trigger_id": [0, 4, 5, 5, 9],
    "H1/time": [1.0, 2, 2, 3, 4],
    "L1/time": [1.0, 2, 1, 2.3, 3.8],
    "stat": [1.0, 9, 2, 6, 8],
    "decimation_factor": [1.0, 1, 10, 1, 1],
}
SAMPLE = [1, 2, 3]


def write(path, rows, end=10.0, **changes):
    with h5py.File(path, "w") as file:
        if rows:
            file.update({name: np.take(column, rows) for name, column in ROWS.items()})
        for name, (row, value) in changes.items():
            file[name.replace("_time", "/time")][row] = value
        file["segments/H1L1/start"], file["segments/H1L1/end"] = [0.0], [end]
        file.attrs.update(ifos="H1 L1", pivot="H1", fixed="L1", num_of_ifos=2, num_slides=100)
        file.attrs.update(timeslide_interval=0.1, coinc_time=10.0)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("bank.hdf", "w") as file:
        file["template_hash"] = range(4)
    write("stock.hdf", SAMPLE)
    write("empty.hdf", [])


def compare(*options):
    given = "--stock-file stock.hdf --ratio-files ours.hdf empty.hdf --template-bank bank.hdf "
    given += "--template-fraction-range 1/4 --loudest-keep-values [6:10] --output-file verdict.html"
    return compare_coincs.main([*given.split(), *options])


@pytest.mark.parametrize(
    ("rows", "changes", "fault"),
    [
        ([4, 3, 2, 1, 0], {"stat": (1, 6.0005)}, None),
        ([1, 2], {}, None),  # the missing one lies at the threshold of the thinning
        ([2, 3], {}, "1 are missing from ours"),
        ([], {}, "2 are missing from ours"),
        ([1, 1, 2, 3], {}, "1 are in ours alone, or in ours twice"),
        (SAMPLE, {"timeslide_id": (1, 20)}, "1 are in ours alone"),
        (SAMPLE, {"stat": (0, 9.01)}, "1 have another statistic"),
        (SAMPLE, {"stat": (0, np.nan)}, "1 have another statistic"),
        (SAMPLE, {"decimation_factor": (1, 1)}, "1 have another decimation_factor"),
        (SAMPLE, {"L1_time": (0, 2.001)}, "1 have other times"),
        (SAMPLE, {"end": 9.0}, "They differ in segments/H1L1"),
    ],
)
def test_a_difference_reaches_the_workflow_s_last_job(capsys, rows, changes, fault):
    write("ours.hdf", rows, **changes)
    assert compare() == bool(fault)
    assert (fault or "The files agree.") in capsys.readouterr().out
    assert compare("--exit-zero") == 0
    assert check_audit.main(["--verdict-files", "verdict.html"]) == bool(fault)


@pytest.mark.parametrize(("extra", "status"), [([2], 0), ([1], 1), ([2, 2], 1)])
def test_pycbc_may_lose_some_background_with_virgo(extra, status):
    for name, rows in (("stock.hdf", [3]), ("ours.hdf", [3, *extra]), ("empty.hdf", [])):
        write(name, rows)
        with h5py.File(name, "r+") as file:
            file.attrs["ifos"] = "H1 V1"
            if rows:
                file.move("L1", "V1")
    assert compare() == status


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--stock-file", "bank.hdf"], "bank.hdf cannot be read as coincidences"),
        (["--template-bank", "gone.hdf"], "--template-bank gone.hdf"),
        (["--template-fraction-range", "4/4"], "as in 0/10"),
        (["--loudest-keep-values", "[a:1]"], "--loudest-keep-values must be"),
    ],
)
def test_bad_input(capsys, options, message):
    write("ours.hdf", SAMPLE)
    assert compare(*options) == 2
    assert message in capsys.readouterr().err
    assert check_audit.main(["--verdict-files", "verdict.html"]) == 2
