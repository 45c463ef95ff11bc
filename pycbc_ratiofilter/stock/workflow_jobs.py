"""What pycbc.workflow's jobs and results pages can do, but offer no public call for."""

import json
import shlex
from pathlib import Path

from pycbc.results.metadata import save_html_with_metadata
from pycbc.workflow import Executable, File, Node, Workflow, jobsetup

from pycbc_ratiofilter.stock.workflow_generator import require_parameters


def check_job_setup() -> None:
    """Stop unless PyCBC lays out its filtering jobs through the calls that we extend."""
    inspiral = getattr(jobsetup, "PyCBCInspiralExecutable", None)
    require_parameters(
        inspiral,
        "PyCBCInspiralExecutable",
        ["cp", "exe_name", "ifo", "out_dir", "injection_file", "tags"],
    )
    require_parameters(
        getattr(inspiral, "create_node", None),
        "PyCBCInspiralExecutable.create_node",
        ["self", "data_seg", "valid_seg", "parent", "df_parents", "tags"],
    )
    require_parameters(
        getattr(jobsetup, "sngl_ifo_job_setup", None),
        "sngl_ifo_job_setup",
        ["workflow", "ifo", "out_files", "curr_exe_job", "science_segs", "datafind_outs"],
    )


def workflow_nodes(workflow: Workflow) -> list[Node]:
    """The jobs added so far that write a file, in order."""
    return list(dict.fromkeys(output.node for output in workflow._outputs))


def node_inputs(node: Node) -> list[File]:
    """The files that a job declares as read."""
    return list(node._inputs)


def node_arguments(node: Node) -> list[str]:
    """What the program of a job in a workflow receives: Pegasus joins the words for a shell."""
    return shlex.split(" ".join(map(str, node._dax_node.args)))


def list_apart(executable: Executable, prefix: str) -> None:
    """Prefix the name under which Pegasus lists and counts an executable's jobs."""
    executable.logical_name = f"{prefix}_{executable.logical_name}"


def add_last(workflow: Workflow, node: Node) -> None:
    """Add a job that waits for all so far. PyCBC does not hand out its results page's job."""
    earlier = list(workflow._adag.jobs.values())
    workflow.add_node(node)
    workflow._adag.add_dependency(node._dax_node, parents=earlier)


def show_text(file: File) -> None:
    """Show a job's text file on its results page, which by itself would only link to it."""
    path = Path(file.storage_path)
    renderer = path.with_suffix(".file.ini")
    renderer.write_text(f"[{file.name}]\nrender-function = render_text\n")
    text, settings = json.dumps(str(path)), json.dumps(str(renderer))
    template = (
        f"{{% if path_exists({text}) %}}"
        f"{{{{ setup_template_render({text}, {settings}) }}}}"
        "{% endif %}"
    )
    metadata = {"render-function": "render_tmplt", "filenames": file.name}
    save_html_with_metadata(template, str(path.with_name("well-text.html")), None, metadata)
