"""A record of what a workflow was generated from, so that only the same search is resumed."""

import json
import os
from pathlib import Path

from pycbc.workflow import WorkflowConfigParser

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import VERSION_KEY, atomic_output


def describe_search(cp: WorkflowConfigParser) -> dict[str, str]:
    """Every option, with the size and age of the input files that it names."""
    description = {}
    for section in cp.sections():
        if section == "environment":  # PyCBC copies the shell's variables there.
            continue
        for option, value in cp.items(section):
            # A program may be repaired between attempts, but an input must not change.
            words = [] if section == "executables" else value.split()
            paths = [word.removeprefix("file://") for word in words]
            stats = [
                os.stat(path) for path in paths if os.path.isabs(path) and os.path.isfile(path)
            ]
            marks = [f"({stat.st_size} bytes, written at {stat.st_mtime_ns})" for stat in stats]
            description[f"[{section}] {option}"] = " ".join([value, *marks])
    return description


def _record_path(folder: Path, name: str) -> Path:
    return folder / f"{name}-record.json"


def save_record(folder: Path, name: str, description: dict[str, str]) -> None:
    """Note that the workflow ``name`` is complete, and what it was made from."""
    with atomic_output(_record_path(folder, name)) as draft:
        draft.write_text(json.dumps(description | {VERSION_KEY: __version__}, indent=1))


def is_generated(folder: Path, name: str, description: dict[str, str]) -> bool:
    """Whether ``folder`` holds this very workflow. Fails if it holds another of that name."""
    cure = "Give another --output-dir, or remove that one."
    try:
        recorded = json.loads(_record_path(folder, name).read_text())
    except (OSError, ValueError):
        if (folder / f"{name}.ini").exists():
            raise InputError(f"{folder} already holds a workflow named {name}. {cure}") from None
        return False
    for option in sorted((recorded.keys() | description.keys()) - {VERSION_KEY}):
        if recorded.get(option) != description.get(option):
            raise InputError(
                f"{folder} holds a workflow in which {option} was "
                f"{recorded.get(option, 'absent')!r}, and now it is "
                f"{description.get(option, 'absent')!r}. {cure}"
            )
    return True
