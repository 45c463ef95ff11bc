"""Making the keep-loudest cut as the user's own workflow does: within each of its sub-banks.

The cut acts across the templates of a job, so the split of the bank shapes the background.
"""

import copy
import json
import logging
import math
import os
from collections.abc import Sequence

from pycbc.workflow import File, WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_split import SPLITTER, SUB_BANK_COLUMN, Split
from pycbc_ratiofilter.workflow.settings import INJECTIONS, options_of, sections_of, whole_number

logger = logging.getLogger(__name__)

#: The key under which a part's `File.metadata` holds the encoded split that it was cut along.
SPLIT = "split"
_SECTION = "workflow-splittable"
_COLUMN_OPTION = "ratio-keep-loudest-column"


def _sections_of_run(cp: WorkflowConfigParser, run: str) -> list[str]:
    """The sections of [inspiral] that the full-data run, or any injection run, may read."""
    sections = sections_of(cp, "inspiral")
    if run == INJECTIONS:
        return [section for section in sections if _tags(section).isdisjoint({"full_data"})]
    shared = {run, "defaultvalues", *cp.options("workflow-ifos")}
    return [section for section in sections if _tags(section) <= shared]


def _tags(section: str) -> set[str]:
    return set(section.split("-")[1:])


def _has_cut(cp: WorkflowConfigParser, run: str) -> bool:
    """Whether a run keeps the loudest, and leaves it to us to say among which templates."""
    options = {option for section in _sections_of_run(cp, run) for option in cp.options(section)}
    return "keep-loudest-interval" in options and _COLUMN_OPTION not in options


def split_of_run(cp: WorkflowConfigParser, run: str) -> tuple[Split | None, str | None]:
    """The split that shapes the triggers of a run, if any, and why it is not the user's own."""

    def setting(option: str) -> str | None:
        given = cp.has_option_tags(_SECTION, option, [run])
        return cp.get_opt_tags(_SECTION, option, [run]) if given else None

    if not _has_cut(cp, run):
        return None, None
    if setting("splittable-method") == "NOOP":
        return Split(1), None
    if (banks := setting("splittable-num-banks")) is None:
        return None, (
            f"[inspiral] keep-loudest-num counts within a sub-bank, but [{_SECTION}] gives no "
            f"splittable-num-banks for {run}. Give the number for which the cut was chosen."
        )
    count = whole_number(_SECTION, "splittable-num-banks", banks, least=1)
    name = setting("splittable-exe-tag") or "splitbank"
    program = os.path.basename(cp.get("executables", name, fallback=SPLITTER))
    options = options_of(cp, name, ["".join(cp.options("workflow-ifos"))])
    alike = "It gets as many sub-banks, drawn at random, which keep the same number a template"
    if program != SPLITTER:
        return Split(count, random_seed=0), f"The split of {program} cannot be reproduced. {alike}"
    if "random-sort" not in options:
        return Split(count, mchirp_sort="mchirp-sort" in options), None
    if "random-seed" not in options:
        fault = f"[{name}] random-sort has no random-seed, so its split cannot be reproduced"
        return Split(count, random_seed=0), f"{fault}. {alike}"
    seed = whole_number(name, "random-seed", options["random-seed"], least=0)
    return Split(count, random_seed=seed), None


def with_own_cut(cp: WorkflowConfigParser, run: str, parts: Sequence[File]) -> WorkflowConfigParser:
    """The configuration under which jobs on ``parts`` keep what the user's own would."""
    split, fault = split_of_run(cp, run)
    if fault and split is None:
        raise InputError(fault)
    if fault:
        logger.warning("Keep-loudest in the run on %s: %s.", run, fault)
    if split is None:
        return cp
    if any(part.metadata.get(SPLIT) != split.encode() for part in parts):
        raise InputError(
            f"The ratio banks of the run on {run} were not cut along the split of [{_SECTION}], so "
            "keep-loudest would drop triggers that this split keeps. Remove "
            "[workflow-ratiofilter] prebuilt-banks, or give those of a workflow with this split."
        )
    cp = copy.deepcopy(cp)
    for section in _sections_of_run(cp, run):
        if cp.has_option(section, "keep-loudest-interval"):
            cp.set(section, _COLUMN_OPTION, SUB_BANK_COLUMN)
    return cp


def sub_banks_in_a_part(parts: Sequence[File]) -> int:
    """At most how many sub-banks one of ``parts`` holds."""
    split = parts[0].metadata.get(SPLIT)
    return math.ceil(json.loads(split)["count"] / len(parts)) if split else 1
