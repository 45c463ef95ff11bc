"""Every shipped configuration generates, with local stand-ins for frames and segments."""

import configparser
import re
import shlex
from pathlib import Path

import pytest
from workflows import CONFIGS, demo, jobs_of, offline, values

from pycbc_ratiofilter.cli import copy_configs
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


def run_with_copies(folder, arguments):
    """Run the generator as a shell would, in a folder that has the configs and a bank."""
    demo.write_inputs(folder, demo.SMALL)
    assert copy_configs.main([str(folder / "workflow_configs")]) == 0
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
    overrides = stand_ins(tmp_path, config)
    graph = run_with_copies(tmp_path, [*arguments, "--config-overrides", *overrides])
    for executable in ("ratio_build_bank", "ratio_compare", "injections", "hdfinjfind"):
        assert jobs_of(graph, executable)
    plots = jobs_of(graph, "plot_sensitivity")
    assert {values(plot, "--dist-type")[0] for plot in plots} == {"distance", "vt"}
    (injections,) = jobs_of(graph, "injections")
    assert values(injections, "--max-distance") == [values(plots[0], "--max-param")[0] + "000"]
    for job in jobs_of(graph, "coinc"):
        ifos = job.outputs[0].rpartition("/")[2].partition("-")[0]
        made = any(name.startswith(f"{ifos}-DTPHASE") for name in values(job, "--statistic-files"))
        assert made == ("2DET" in job.outputs[0])
        features = ["sensitive_volume", "normalize_fit_rate", *["phasetd"] * made]
        assert values(job, "--statistic-features") == features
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


def test_copies_never_replace_an_edited_file(tmp_path, capsys):
    assert copy_configs.main([str(tmp_path)]) == copy_configs.main([str(tmp_path)]) == 0
    (tmp_path / "subsolar.ini").write_text("mine")
    assert copy_configs.main([str(tmp_path)]) == 2
    assert "subsolar.ini differs from the shipped file" in capsys.readouterr().err
    assert (tmp_path / "subsolar.ini").read_text() == "mine"


def test_the_overlay_turns_a_stock_search_into_a_ratio_search(tmp_path):
    write_existing_search(tmp_path)
    graph = run_with_copies(tmp_path, command_in(DOCS.read_text()))
    header = command_in((CONFIGS / "ratio_overlay.ini").read_text())
    assert set(header) <= set(command_in(DOCS.read_text()))
    assert not jobs_of(graph, "splitbank")
    assert len(jobs_of(graph, "ratio_build_bank")) == 1
    assert len(jobs_of(graph, "ratio_compare")) == 1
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
    (check,) = jobs_of(graph, "ratio_check_audit")
    assert check.parents == jobs_of(graph, "ratio_compare")
