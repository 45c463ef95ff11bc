"""Every shipped configuration generates, with local stand-ins for frames and segments."""

import configparser
import re
import shlex
from pathlib import Path

import pytest
from workflows import CONFIGS, demo, jobs_of, offline, values

from pycbc_ratiofilter.cli.make_workflow import main
from pycbc_ratiofilter.workflow.graph import read_graph

SEARCHES = sorted(set(CONFIGS.glob("*.ini")) - {CONFIGS / "ratio_overlay.ini"})
DOCS = CONFIGS.parent / "docs" / "workflows.md"
SECONDS = 9000


def stand_ins(folder, config):
    """Overrides for a few hours of the search, which ask no server for anything."""
    cp = configparser.ConfigParser(interpolation=None)
    cp.read(config)
    start = cp.getint("workflow", "start-time")
    overrides = [f"workflow:end-time:{start + SECONDS}"]
    if cp["workflow-datafind"]["datafind-method"] == "AT_RUNTIME_FAKE_DATA":
        return overrides
    for ifo in cp["workflow-ifos"]:
        frame = folder / f"{ifo[0].upper()}-{ifo.upper()}_STANDIN-{start}-{SECONDS}.gwf"
        frame.touch()
        cache = folder / f"{ifo}.lcf"
        cache.write_text(f"{ifo[0].upper()} STANDIN {start} {SECONDS} file://localhost{frame}\n")
        overrides.append(f"workflow-datafind:datafind-pregenerated-cache-file-{ifo}:{cache}")
    return [
        *overrides,
        "workflow-datafind:datafind-method:FROM_PREGENERATED_LCF_FILES",
        "workflow-segments:segments-science:ON",
        "workflow-segments:segments-vetoes:OFF",
    ]


def command_in(text):
    """The arguments of the first call of the generator in a comment or a page."""
    lines = re.sub(r"^;", "", text, flags=re.M).replace("\\\n", " ")
    return shlex.split(re.search(r"pycbc_make_ratio_search_workflow (--.*)", lines)[1])


def run_in_clone(folder, arguments):
    """Run the generator as a shell would, in a folder that has the configs and a bank."""
    demo.write_inputs(folder, demo.SMALL)
    (folder / "workflow_configs").symlink_to(CONFIGS)
    expanded = []
    for word in arguments:
        expanded += map(str, sorted(folder.glob(word))) if word.endswith("*.ini") else [word]
    with offline(folder):
        assert main(expanded) == 0
    name = arguments[arguments.index("--workflow-name") + 1]
    return read_graph(next(folder.glob(f"*/{name}.dax")).parent, name)


@pytest.mark.parametrize("config", SEARCHES, ids=lambda path: path.stem)
def test_a_search_generates_as_its_header_says(tmp_path, config):
    arguments = command_in(config.read_text())
    overrides = [*stand_ins(tmp_path, config), "workflow-coincidence:parallelization-factor:2"]
    graph = run_in_clone(tmp_path, [*arguments, "--config-overrides", *overrides])
    for executable in ("ratio_build_bank", "ratio_compare", "injections", "hdfinjfind"):
        assert jobs_of(graph, executable)
    for job in jobs_of(graph, "inspiral"):
        if "--fake-strain" not in job.command:
            (frame,) = values(job, "--frame-files")
            assert frame in job.inputs
            assert graph.places[frame].parent == tmp_path


def write_existing_search(folder):
    """The demo's search as one stock configuration, with a splitter and mini-followups."""
    cp = configparser.ConfigParser(interpolation=None)
    cp.optionxform = str
    cp.read(demo.CONFIG_FILES)
    cp.remove_section("workflow-ratiofilter")
    cp["workflow-splittable"]["splittable-num-banks"] = "20"
    cp["executables"]["foreground_minifollowup"] = "${which:pycbc_foreground_minifollowup}"
    cp["workflow-minifollowups"] = {"num-events": "1"}
    with (folder / "my_search.ini").open("w") as file:
        cp.write(file)


@pytest.mark.parametrize("source", [CONFIGS / "ratio_overlay.ini", DOCS], ids=["header", "docs"])
def test_the_overlay_turns_a_stock_search_into_a_ratio_search(tmp_path, source):
    write_existing_search(tmp_path)
    graph = run_in_clone(tmp_path, command_in(source.read_text()))
    assert not jobs_of(graph, "splitbank")
    assert len(jobs_of(graph, "ratio_build_bank")) == 1
    assert len(jobs_of(graph, "ratio_compare")) == 2
    for job in jobs_of(graph, "inspiral", "FULL_DATA-"):
        assert Path(job.command[0]).name == "pycbc_ratio_inspiral"
        assert "--ratio-checkpoint-dir" in job.command
    assert len(graph.left_out) == 2
    assert not jobs_of(graph, "foreground_minifollowup")


def test_the_docs_own_generator(tmp_path, monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", DOCS.read_text(), flags=re.S)
    demo.write_inputs(tmp_path, demo.SMALL)
    monkeypatch.setattr("sys.argv", ["generator", *demo.search_options(demo.SMALL)])
    # As on a machine with Pegasus, where PyCBC only looks for the planner.
    monkeypatch.setattr("pycbc.workflow.pegasus_sites.which", lambda name: f"/usr/bin/{name}")
    monkeypatch.setattr("pycbc.workflow.core.file_input_from_config_dict", {})
    with offline(tmp_path):
        exec(example, {})
    graph = read_graph(tmp_path / "demo", "demo")
    assert len(jobs_of(graph, "inspiral", "_BANK")) == 4
    assert len(jobs_of(graph, "hdf_trigger_merge")) == 2
