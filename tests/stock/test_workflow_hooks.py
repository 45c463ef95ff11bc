"""The undocumented parts of pycbc.workflow that we lean on, and the stop when they have moved."""

import logging
import os
import sys

import pycbc.workflow
import pytest
from pycbc.workflow import jobsetup
from workflows import demo, offline, run_small

from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.stock import workflow_generator, workflow_jobs
from pycbc_ratiofilter.workflow.graph import read_graph


def test_the_generator_calls_our_stage_and_leaves_this_process_as_it_was(tmp_path):
    original, calls = pycbc.workflow.setup_splittable_workflow, []

    def split(workflow, input_tables, out_dir=None, tags=None):
        calls.append((workflow, tags))
        return original(workflow, input_tables, out_dir, tags)

    def state():
        return os.getcwd(), sys.argv, logging.root.handlers[:], logging.root.level

    demo.write_inputs(tmp_path, demo.SMALL)
    with offline(tmp_path):
        before = state()
        workflow_generator.run_generator(
            demo.search_options(demo.SMALL), {"setup_splittable_workflow": split}
        )
        assert state() == before
    assert pycbc.workflow.setup_splittable_workflow is original
    assert [tags for _, tags in calls] == [["full_data"], ["injections"]]

    # What we read from PyCBC's objects is what it wrote for Pegasus.
    written = [job for job in read_graph(tmp_path / "demo", "demo").jobs if job.outputs]
    nodes = workflow_jobs.workflow_nodes(calls[0][0])
    assert list(map(workflow_jobs.node_arguments, nodes)) == [job.command[1:] for job in written]
    inputs = [sorted(file.name for file in workflow_jobs.node_inputs(node)) for node in nodes]
    assert inputs == [job.inputs for job in written]


def test_a_generator_that_binds_its_stages_early_is_refused(tmp_path):
    script = tmp_path / "generator"
    script.write_text(
        "from pycbc.workflow import setup_splittable_workflow\nsetup_splittable_workflow()\n"
    )
    stages = {"setup_splittable_workflow": pycbc.workflow.setup_splittable_workflow}
    with pytest.raises(RatioFilterError, match=r"does not call pycbc\.workflow\.setup_splittable"):
        workflow_generator.check_stages(script, stages)


@pytest.mark.parametrize(
    ("owner", "name", "replacement", "message"),
    [
        (pycbc.workflow, "setup_splittable_workflow", None, "setup_splittable_workflow is gone"),
        (pycbc.workflow, "setup_matchedfltr_workflow", lambda data: None, "takes (data), not"),
        (jobsetup, "sngl_ifo_job_setup", None, "sngl_ifo_job_setup is gone"),
    ],
)
def test_a_hook_that_has_moved_stops_the_generation(
    tmp_path, monkeypatch, capsys, owner, name, replacement, message
):
    monkeypatch.setattr(owner, name, replacement)
    assert run_small(tmp_path) == 2
    error = capsys.readouterr().err.splitlines()[-1]
    assert message in error
    assert "Install a supported PyCBC" in error
