"""Trying the jobs' command lines at generation, so that no mistake waits for the cluster."""

import contextlib
import io
import os
import re
from collections.abc import Callable, Iterable, Mapping

from pycbc.workflow import Executable, Node, WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_jobs import node_arguments
from pycbc_ratiofilter.workflow.settings import sections_of

#: Reads a command line, and refuses a bad one with an InputError or in argparse's way.
Reader = Callable[[list[str]], object]


def check_command_lines(
    cp: WorkflowConfigParser, nodes: Iterable[Node], readers: Mapping[str, Reader]
) -> None:
    """Pass one job of each kind to the reader for its program, if ``readers`` has one."""
    kinds = {node.executable: node for node in nodes}
    for executable, node in kinds.items():
        reader = readers.get(os.path.basename(executable.executable_url))
        if reader is None:
            continue
        complaint = io.StringIO()
        try:
            with contextlib.redirect_stderr(complaint):
                reader(node_arguments(node))
        except (InputError, SystemExit) as error:
            if isinstance(error, SystemExit):
                reason = complaint.getvalue().rpartition("error: ")[2].strip()
            else:
                reason = str(error)
            raise InputError(f"{_blame(executable, cp, reason)}: {reason}") from error


def _blame(executable: Executable, cp: WorkflowConfigParser, reason: str) -> str:
    """The section that sets the option named in ``reason``, or else all that the job reads."""
    own = [section for section in executable.sections if cp.has_section(section)]
    for option in re.findall(r"--([a-z][\w-]*)", reason):
        # The bank jobs take some of their options from [inspiral].
        for section in own + sections_of(cp, "inspiral"):
            if cp.has_option(section, option):
                return f"[{section}] {option}"
    return " or ".join(f"[{section}]" for section in executable.sections)
