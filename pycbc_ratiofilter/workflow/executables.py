"""The programs that a ratio search adds to [executables], and the base of their jobs."""

import logging
import os
import re
from collections.abc import Mapping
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
    "ratio_check_audit": "pycbc_ratio_check_audit",
}
#: For each of these entries of [executables], PyCBC's program and the one that takes its place.
STAND_INS = {
    "hdf_trigger_merge": ("pycbc_coinc_mergetrigs", "pycbc_ratio_merge_triggers"),
    "fit_by_template": ("pycbc_fit_sngls_by_template", "pycbc_ratio_fit_by_template"),
    "fit_over_param": ("pycbc_fit_sngls_over_multiparam", "pycbc_ratio_smooth_fits"),
    "coinc": ("pycbc_coinc_findtrigs", "pycbc_ratio_find_coincs"),
}
#: The sections, and the entries of [executables], that place the bank and verify it.
PLACE, VERIFY = "ratio_place_bank", "ratio_verify_bank"
#: The section, and the entry of [executables], that makes the ranking's signal histograms.
HISTOGRAMS = "dtphase"
#: Jobs that read another entry's sections, and so run where that one's do.
_REPEATS = {"audit_inspiral": "inspiral", "audit_coinc": "coinc"}


def executables_to_set(cp: WorkflowConfigParser) -> dict[str, str]:
    """The entries of [executables] that must be added or changed for a ratio search."""
    given = dict(cp.items("executables")) if cp.has_section("executables") else {}
    settings, inspiral = Settings.from_config(cp), given.get("inspiral", STOCK_INSPIRAL)
    if os.path.basename(inspiral) not in (STOCK_INSPIRAL, RATIO_INSPIRAL):
        raise InputError(
            f"[executables] inspiral = {inspiral} cannot be replaced by ratio filtering. "
            f"Name {STOCK_INSPIRAL} or {RATIO_INSPIRAL}."
        )
    replaced = {"inspiral": (STOCK_INSPIRAL, RATIO_INSPIRAL)} | (
        STAND_INS if settings.stand_ins else {}
    )
    paths = {"inspiral": inspiral} | given
    wanted = {
        name: ours
        for name, (theirs, ours) in replaced.items()
        if os.path.basename(paths.get(name, "")) == theirs
    }
    added = dict(_BANK_COMMANDS)
    if settings.audit_jobs != 0:
        added |= _AUDIT_COMMANDS
        if "coinc" in wanted or runs_stand_in(cp, "coinc"):
            added["audit_coinc"] = STAND_INS["coinc"][0]
            added["ratio_compare_coincs"] = "pycbc_ratio_compare_coincs"
    if any(split_of_run(cp, run)[0] for run in (FULL_DATA, INJECTIONS)):
        added["ratio_split_bank"] = "pycbc_ratio_split_bank"
    if cp.has_section(PLACE):
        added |= {name: f"pycbc_{name}" for name in (PLACE, VERIFY)}
    if cp.has_section(HISTOGRAMS):
        added[HISTOGRAMS] = "pycbc_dtphase"
    wanted |= {name: command for name, command in added.items() if name not in given}
    return {name: _locate(cp, name, command, paths) for name, command in wanted.items()}


def runs_stand_in(cp: WorkflowConfigParser, name: str) -> bool:
    """Whether this entry of [executables] names our program."""
    return os.path.basename(cp.get("executables", name, fallback="")) == STAND_INS[name][1]


def _locate(cp: WorkflowConfigParser, name: str, command: str, paths: Mapping[str, str]) -> str:
    # The search's own installation comes first: it may be a container, or not the one on PATH.
    runs_as = _REPEATS.get(name, name)
    neighbour = runs_as if runs_as in STAND_INS else "inspiral"
    sibling = os.path.join(os.path.dirname(paths[neighbour]), command)
    place = place_of(cp, runs_as)
    beside = place == place_of(cp, neighbour)
    if paths[neighbour].startswith("singularity:"):
        if beside:
            return sibling
    elif os.path.isabs(sibling) and os.path.isfile(sibling):
        return sibling
    if place.image and not beside:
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
        # Otherwise PyCBC would give every job of this name the first one's requests.
        super().__init__(cp, name, *args, **kwargs | {"reuse_executable": False})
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
            elif (amount := megabytes_in(given)) is not None and amount < need:
                logger.warning(
                    "[pegasus_profile-%s] condor|%s = %s is less than the %s%s that %s may need.",
                    *(self.name, key, given, need, unit, self.tagged_name),
                )


def megabytes_in(request: str) -> float | None:
    """A plain HTCondor request, with memory in megabytes. None for an expression."""
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]*)?) *([MG]?)B?", request.upper())
    return None if match is None else float(match[1]) * (1024 if match[2] == "G" else 1)


def memory_request(cp: WorkflowConfigParser, name: str) -> float | None:
    """The most that an entry's own profiles request, in megabytes, if they give a plain number."""
    requests = [
        megabytes_in(cp.get(section, "condor|request_memory", fallback=""))
        for section in cp.sections()
        if section.split("-")[:2] == ["pegasus_profile", name]
    ]
    return max(filter(None, requests), default=None)
