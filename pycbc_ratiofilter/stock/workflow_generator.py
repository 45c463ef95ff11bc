"""Running the installed pycbc_make_offline_search_workflow with some of its stages replaced.

The generator is a script that looks each stage up in `pycbc.workflow` when it calls it. Rebinding
those names in this process changes the stage, and leaves the installed files alone.
"""

import ast
import contextlib
import inspect
import logging
import os
import runpy
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pycbc
import pycbc.workflow
from pycbc.workflow import pegasus_sites

from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.stock.patching import replaced
from pycbc_ratiofilter.stock.versions import TESTED_SERIES

GENERATOR = "pycbc_make_offline_search_workflow"


def hook_has_moved(detail: str) -> RatioFilterError:
    """The failure to raise when PyCBC's workflow is not built as we expect."""
    return RatioFilterError(
        f"The workflow of PyCBC {pycbc.__version__} is not the one that pycbc_ratiofilter joins: "
        f"{detail}. Install a supported PyCBC ({' or '.join(TESTED_SERIES)})."
    )


def find_command(name: str) -> str | None:
    """The command installed beside this Python, or else the one on PATH."""
    return shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name)


def require_parameters(function: Any, name: str, parameters: Sequence[str]) -> None:
    """Stop unless PyCBC's ``function`` exists and starts with these parameters."""
    if not callable(function):
        raise hook_has_moved(f"{name} is gone")
    found = list(inspect.signature(function).parameters)
    if found[: len(parameters)] != list(parameters):
        raise hook_has_moved(f"{name} takes ({', '.join(found)}), not ({', '.join(parameters)})")


def check_stages(generator: Path, stages: Mapping[str, Callable[..., Any]]) -> None:
    """Stop unless replacing ``stages`` would take effect. This comes before any submission."""
    nodes = list(ast.walk(ast.parse(generator.read_text())))
    module_names = {
        alias.asname or alias.name
        for node in nodes
        if isinstance(node, ast.Import)
        for alias in node.names
        if alias.name == "pycbc.workflow"
    }
    called = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    for name, replacement in stages.items():
        if not any(f"{module}.{name}" in called for module in module_names):
            raise hook_has_moved(f"{generator} does not call pycbc.workflow.{name}")
        require_parameters(
            getattr(pycbc.workflow, name, None),
            f"pycbc.workflow.{name}",
            list(inspect.signature(replacement).parameters),
        )


def _which_or_usual_place(name: str) -> str:
    # The site catalogue insists on finding pegasus-plan, though it only notes its folder.
    return shutil.which(name) or f"/usr/bin/{name}"


def _keeping_terminal(init_logging: Callable[..., None]) -> Callable[..., None]:
    """The generator adds a log file, at which PyCBC after 2.11 drops the terminal's handler."""

    def add_handler(*args: Any, **kwargs: Any) -> None:
        log = logging.getLogger()
        earlier = list(log.handlers)
        init_logging(*args, **kwargs)
        for handler in earlier:
            log.addHandler(handler)  # which skips one that is still there

    return add_handler


def run_generator(arguments: Sequence[str], stages: Mapping[str, Callable[..., Any]]) -> None:
    """Run the generator in this process, with ``stages`` in place of PyCBC's of those names."""
    generator = find_command(GENERATOR)
    if generator is None:
        raise RatioFilterError(f"{GENERATOR} is not on PATH. Activate PyCBC's environment.")
    check_stages(Path(generator), stages)
    if not hasattr(pegasus_sites, "which"):
        raise hook_has_moved("its site catalogue finds Pegasus in another way")

    log = logging.getLogger()
    with contextlib.ExitStack() as stack:
        # The script changes folder and adds log handlers, and PyCBC remembers inputs by name.
        stack.callback(os.chdir, os.getcwd())
        stack.callback(log.setLevel, log.level)
        stack.enter_context(replaced(log, handlers=list(log.handlers)))
        stack.enter_context(replaced(pycbc.workflow.core, file_input_from_config_dict={}))
        stack.enter_context(replaced(pycbc, init_logging=_keeping_terminal(pycbc.init_logging)))
        stack.enter_context(replaced(sys, argv=[generator, *arguments]))
        stack.enter_context(replaced(pegasus_sites, which=_which_or_usual_place))
        stack.enter_context(replaced(pycbc.workflow, **stages))
        try:
            runpy.run_path(generator, run_name="__main__")
        except SystemExit as stop:  # It leaves this way on success, too.
            if stop.code:
                raise RatioFilterError(f"{GENERATOR} stopped with status {stop.code}.") from stop
