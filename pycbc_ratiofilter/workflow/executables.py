"""The programs that a ratio search adds to [executables], and the base of their jobs."""

import logging
import os
import re
from typing import Any, ClassVar

from pycbc.workflow import Executable, WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_generator import find_command
from pycbc_ratiofilter.stock.workflow_sites import IMAGE_PROFILE, default_image
from pycbc_ratiofilter.workflow.keep_loudest import split_of_run
from pycbc_ratiofilter.workflow.settings import FULL_DATA, INJECTIONS, Settings, check_sections
from pycbc_ratiofilter.workflow.sites import place_of

logger = logging.getLogger(__name__)

RATIO_INSPIRAL = "pycbc_ratio_inspiral"
STOCK_INSPIRAL = "pycbc_inspiral"

_BANK_COMMANDS = {
    "ratio_group_bank": "pycbc_ratio_group_bank",
    "ratio_build_bank": "pycbc_ratio_build_bank",
    "ratio_inspect_bank": "pycbc_ratio_inspect_bank",
}
_AUDIT_COMMANDS = {
    "audit_sample": "pycbc_ratio_split_bank",
    "audit_inspiral": STOCK_INSPIRAL,
    "ratio_compare": "pycbc_ratio_compare",
}


def executables_to_set(cp: WorkflowConfigParser) -> dict[str, str]:
    """The entries of [executables] that must be added or changed for a ratio search."""
    given = dict(cp.items("executables")) if cp.has_section("executables") else {}
    inspiral = given.get("inspiral", STOCK_INSPIRAL)
    wanted = dict(_BANK_COMMANDS)
    if Settings.from_config(cp).audit_jobs:
        wanted |= _AUDIT_COMMANDS
    if any(split_of_run(cp, run)[0] for run in (FULL_DATA, INJECTIONS)):
        wanted["ratio_split_bank"] = "pycbc_ratio_split_bank"
    wanted = {name: command for name, command in wanted.items() if name not in given}
    if os.path.basename(inspiral) == STOCK_INSPIRAL:
        wanted["inspiral"] = RATIO_INSPIRAL
    elif os.path.basename(inspiral) != RATIO_INSPIRAL:
        raise InputError(
            f"[executables] inspiral = {inspiral} cannot be replaced by ratio filtering. "
            f"Name {STOCK_INSPIRAL} or {RATIO_INSPIRAL}."
        )
    return {name: _locate(cp, name, command, inspiral) for name, command in wanted.items()}


def _locate(cp: WorkflowConfigParser, name: str, command: str, inspiral: str) -> str:
    # The search's own installation comes first: it may be a container, or not the one on PATH.
    sibling = os.path.join(os.path.dirname(inspiral), command)
    # An audit's pycbc_inspiral runs where the filtering jobs do.
    place = place_of(cp, "inspiral" if name == "audit_inspiral" else name)
    beside_inspiral = place == place_of(cp, "inspiral")
    if inspiral.startswith("singularity:"):
        if beside_inspiral:
            return sibling
    elif os.path.isabs(sibling) and os.path.isfile(sibling):
        return sibling
    if place.image and not beside_inspiral:
        raise InputError(
            f"{command} would run in the image {place.image}, where its path is not known. "
            f"Give it as [executables] {name} = singularity:///PATH."
        )
    if path := find_command(command):
        return path
    raise InputError(f"{command} is not on PATH. Give its path as [executables] {name}.")


def complete_executables(cp: WorkflowConfigParser) -> None:
    """Make [executables] that of a ratio search."""
    for name, path in executables_to_set(cp).items():
        cp.read_dict({"executables": {name: path}})


class RatioExecutable(Executable):
    """A program whose configured files are all staged, and which asks for what it needs."""

    current_retention_level = Executable.FINAL_RESULT
    file_input_options: ClassVar[list[str]] = [
        *Executable.file_input_options,
        "--bank-veto-bank-file",
        "--do-not-inject-from-file",
        "--frame-cache",
        "--hdf-store",
        "--injection-frame-files",
        "--witness-tf-file",
    ]

    def __init__(self, cp: WorkflowConfigParser, name: str, *args: Any, **kwargs: Any) -> None:
        if not cp.has_section(name):
            cp.add_section(name)
        check_sections(cp, name, self.file_input_options)
        super().__init__(cp, name, *args, **kwargs)
        self.place = place = place_of(cp, name, self.sections)
        default = default_image(place.site)
        if default and place.image != default and not place.pegasus_container:
            # Only this spelling, in a job's own profile, outranks the image of PyCBC's catalogue.
            self.add_profile("condor", IMAGE_PROFILE, f'"{place.image}"')

    def request(self, megabytes: int, cpus: int = 1) -> None:
        """Ask HTCondor for these, except where [pegasus_profile-NAME] has spoken."""
        for key, need, unit in (("request_memory", megabytes, "M"), ("request_cpus", cpus, "")):
            given = self.profiles.get(("condor", key))
            if given is None:
                self.add_profile("condor", key, f"{need}{unit}")
            elif (amount := _amount(given)) is not None and amount < need:
                logger.warning(
                    "[pegasus_profile-%s] condor|%s = %s is less than the %s%s that %s may need.",
                    *(self.name, key, given, need, unit, self.tagged_name),
                )


def _amount(request: str) -> float | None:
    """A plain HTCondor request, with memory in megabytes. None for an expression."""
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]*)?) *([MG]?)B?", request.upper())
    return None if match is None else float(match[1]) * (1024 if match[2] == "G" else 1)
