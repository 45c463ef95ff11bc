"""The demo's small search, run once through each generator, from the bank to found injections."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from pycbc.results.render import setup_template_render
from workflows import (
    CONFIGS,
    demo,
    generate,
    jobs_of,
    offline,
    run_in_one_folder,
    run_small,
    values,
)

from pycbc_ratiofilter.cli import check_audit
from pycbc_ratiofilter.stock.workflow_generator import run_generator
from pycbc_ratiofilter.workflow.graph import read_graph


def run_demo(folder):
    command = [sys.executable, CONFIGS / "demo" / "run.py", "--small", "--folder", folder]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("search")


@pytest.fixture(scope="module")
def printed(folder):
    done = run_demo(folder)
    if done.returncode:
        pytest.fail(done.stdout[-800:] + done.stderr.rpartition("Written dax.")[2], pytrace=False)
    return done.stdout


@pytest.fixture(scope="module")
def ours(folder, printed):
    return folder / "demo"


@pytest.fixture(scope="module")
def stock(folder, printed):
    """PyCBC's programs throughout, with our run's histograms."""
    (histograms,) = folder.glob("demo/full_data/*DTPHASE*")
    ranking = ["coinc:statistic-features:sensitive_volume normalize_fit_rate phasetd"]
    ranking += [f"coinc:statistic-files:{histograms}"]
    with offline(folder):
        run_generator([*demo.search_options(demo.SMALL, "stock"), *ranking], stages={})
        graph = read_graph(folder / "stock", "stock")
        assert not any("pycbc_ratio" in os.path.basename(job.command[0]) for job in graph.jobs)
        run_in_one_folder(graph, jobs_of(graph, "hdfinjfind", "_BNS_"), folder / "stock" / "files")
    return folder / "stock" / "files"


def read(workflow, pattern, group):
    (path,) = (*workflow.glob(pattern), *workflow.glob(os.path.basename(pattern)))
    with h5py.File(path) as file:
        names = []
        file[group].visit(names.append)
        items = {name: file[group][name] for name in names}
        return {name: item[:] for name, item in items.items() if isinstance(item, h5py.Dataset)}


def test_the_demo_finds_its_injections_and_passes_its_audit(printed):
    assert "Found 4 of 4 injections." in printed
    assert "Audit by pycbc_inspiral: The files agree." in printed
    assert "Audit by pycbc_coinc_findtrigs: The files agree." in printed


def test_stock_finds_the_same_injections(ours, stock):
    found, expected = (
        read(workflow, "BNS_coinc/*HDFINJFIND*", "found") for workflow in (ours, stock)
    )
    assert list(found["injection_index"]) == list(expected["injection_index"]) == [0, 1, 2, 3]
    assert list(found["template_id"]) == list(expected["template_id"])
    np.testing.assert_allclose(found["stat"], expected["stat"], rtol=0.01)
    np.testing.assert_allclose(found["ifar_exc"], expected["ifar_exc"], rtol=0.01)


@pytest.mark.parametrize(("group", "count"), [("foreground", 3), ("background", 20)])
def test_stock_finds_the_same_loudest_coincidences(ours, stock, group, count):
    found, expected = (
        read(workflow, "full_data/*-STATMAP_FULL*", group) for workflow in (ours, stock)
    )
    loudest = np.argsort(-expected["stat"])[:count]
    assert len(loudest) == count
    for row in loudest:
        (same,) = np.flatnonzero(
            (found["H1/time"] == expected["H1/time"][row])
            & (found["L1/time"] == expected["L1/time"][row])
        )
        assert found["template_id"][same] == expected["template_id"][row]
        assert found["stat"][same] == pytest.approx(expected["stat"][row], abs=0.01)
    np.testing.assert_allclose(
        np.sort(found["stat"])[::-1][:count], expected["stat"][loudest], atol=0.01
    )


def test_the_jobs_use_the_stored_filters(ours):
    outputs = list(ours.glob("demo-local/files/*/*INSPIRAL_BANK?_FULL_DATA*"))
    assert len(outputs) == 4
    stored = 0
    for path in outputs:
        with h5py.File(path) as file:
            stored += file[path.name[:2]]["search"].attrs["stored_filters"]
    assert stored == 2 * len(demo.SMALL.chirp_masses)


def test_the_audit_compares_a_sample_that_has_triggers(ours):
    (sample,) = ours.glob("full_data_audit/*AUDIT_SAMPLE*")
    (triggers,) = ours.glob("demo-local/files/*/*AUDIT0_STOCK*")
    with h5py.File(sample) as bank, h5py.File(triggers) as file:
        assert len(bank["template_hash"]) == 20
        assert set(file["H1/template_hash"]) == set(bank["template_hash"])


def test_the_results_page_shows_the_bank_and_the_verdict(ours):
    page = ours / "results" / "ratio_filtering"
    assert "With stored filters" in setup_template_render(str(page / "well-text.html"), "")
    assert setup_template_render(str(page / "well.html"), "").count("<img") == 2
    audit = setup_template_render(str(page / "audit" / "well.html"), "")
    assert "The files agree." in audit
    assert "<img" in audit
    assert check_audit.main(["--verdict-files", *map(str, page.glob("*/*COMPARE*.html"))]) == 0


def test_the_same_command_resumes(folder, ours, capfd):
    next(ours.glob("allinj/*HDFINJFIND*")).unlink()
    generate(folder, options=["--run-locally", "1", "--run-until", *demo.SEARCH_JOBS])
    (started,) = (line for line in capfd.readouterr().out.splitlines() if "Running" in line)
    assert "HDFINJFIND_ALL_INJECTIONS" in started
    assert len(list(ours.glob("allinj/*HDFINJFIND*"))) == 1


REUSE = ("--config-delete", "workflow-ratiofilter:num-parts")


def test_a_later_chunk_reuses_the_ratio_banks(ours, tmp_path):
    graph = generate(
        tmp_path,
        f"workflow-ratiofilter:prebuilt-banks:{ours}/bank/*RATIO_BUILD_BANK*.hdf",
        "workflow:start-time:1000009000",
        "workflow:end-time:1000009300",
        options=REUSE,
    )
    assert not jobs_of(graph, "ratio_group_bank") + jobs_of(graph, "ratio_build_bank")
    used = {
        graph.places[values(job, "--bank-file")[0]] for job in jobs_of(graph, "inspiral", "_BANK")
    }
    assert used == set(ours.glob("bank/*RATIO_BUILD_BANK*.hdf"))


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        ("bank/*RATIO_BUILD_BANK_BANK0*", [], "of the search's bank: 4"),
        ("bank/*.hdf", [], "81 are repeated"),
        ("bank/*BANK2HDF*", [], "holds no ratio filters"),
        ("*.dax", [], "is not a ratio bank"),
        ("bank/nothing*", [], "no file matches"),
        ("bank/*BUILD*", ["inspiral:sample-rate:2048"], "[inspiral] sample-rate is 2048"),
        ("bank/*BUILD*", ["inspiral:approximant:SPAtmplt"], "[inspiral] approximant is"),
        ("bank/*BUILD*", ["bank2hdf:parameters:mass1 mass2"], "81 are not in it"),
    ],
)
def test_prebuilt_banks_must_be_those_of_the_search(
    ours, tmp_path, capsys, pattern, change, message
):
    prebuilt = f"workflow-ratiofilter:prebuilt-banks:{ours}/{pattern}"
    assert run_small(tmp_path, prebuilt, *change, options=REUSE) == 2
    error = capsys.readouterr().err.splitlines()[-1]
    assert "[workflow-ratiofilter] prebuilt-banks" in error
    assert message in error
