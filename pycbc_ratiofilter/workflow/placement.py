"""The jobs that place a search's bank from the ranges in [ratio_place_bank], and verify it."""

import contextlib
import copy
import io
import logging
import math
import shlex
from collections.abc import Callable, Mapping

from pycbc.results import layout
from pycbc.workflow import Executable, File, Workflow, WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.stock.workflow_jobs import show_text
from pycbc_ratiofilter.workflow import design_options
from pycbc_ratiofilter.workflow.banks import TEMPLATES
from pycbc_ratiofilter.workflow.executables import (
    PLACE,
    VERIFY,
    RatioExecutable,
    complete_executables,
)
from pycbc_ratiofilter.workflow.settings import check_sections, whole_number
from pycbc_ratiofilter.workflow.source_bank import PREGENERATED_BANK

logger = logging.getLogger(__name__)

#: Relative to the workflow's folder.
VERIFICATION_PAGE = "results/bank_verification"
#: About ten strips, so that few are left for the job that joins them.
TEMPLATES_PER_JOB = 100_000
#: Whatever the bank's size, a process that places needs no more than one that holds so many rows.
_ROWS_OF_A_STRIP = 900_000

_WAVEFORM_OPTIONS = ("approximant", "order", "low-frequency-cutoff", "sample-rate")
_LENGTH, _OWN_STARTS = "max-template-length", "enable-bank-start-frequency"
_PSD_SOURCES = {"psd-model", "psd-file", "asd-file"}
_SET_BY_THE_WORKFLOW = {
    PLACE: ("output", "part", "join-parts", "dry-run"),
    VERIFY: ("bank-file", "output", "summary-file", "plot"),
}


class _PartExecutable(RatioExecutable):
    current_retention_level = Executable.INTERMEDIATE_PRODUCT


def places_its_bank(cp: WorkflowConfigParser) -> bool:
    """Whether the workflow is to place its bank. A bank that is named outranks the ranges."""
    named = cp.has_option("workflow-tmpltbank", "tmpltbank-pregenerated-bank")
    if named and cp.has_section(PLACE):
        logger.warning("Searching the bank of %s, so [%s] is not read.", PREGENERATED_BANK, PLACE)
    return cp.has_section(PLACE) and not named


def setup_placement(
    workflow: Workflow, expected_templates: Callable[[list[str]], int], output_dir: str
) -> File:
    """Add the jobs, and return the bank, whose `File.metadata` holds an estimate of its size.

    ``expected_templates`` gives that for the arguments of ``pycbc_ratio_place_bank``.
    """
    cp = workflow.cp
    complete_executables(cp)
    for name, reserved in _SET_BY_THE_WORKFLOW.items():
        check_sections(cp, name, RatioExecutable.file_input_options)
        for option in (option for option in reserved if cp.has_option(name, option)):
            raise InputError(f"[{name}] {option} is set by the workflow. Remove it.")
    own = dict(cp.items(PLACE))
    options = _waveform_options(workflow, own) | _psd_options(workflow, own) | own
    templates = _try(expected_templates, options)
    jobs = math.ceil(templates / TEMPLATES_PER_JOB)
    logger.info("Placing about %d templates in %d jobs.", templates, jobs)

    parts = []
    if jobs > 1:
        placer = _executable(_PartExecutable, workflow, PLACE, options, output_dir, ["PART"])
        for number in range(jobs):
            node = placer.create_node()
            node.add_opt("--part", f"{number}/{jobs}")
            tags = [f"{number:0{len(str(jobs))}d}"]
            parts.append(node.new_output_file_opt(workflow.analysis_time, ".hdf", "--output", tags))
            workflow.add_node(node)
    node = _executable(RatioExecutable, workflow, PLACE, options, output_dir, []).create_node()
    if parts:
        node.add_input_list_opt("--join-parts", parts)
    bank = node.new_output_file_opt(workflow.analysis_time, ".hdf", "--output")
    bank.add_metadata(TEMPLATES, templates)
    workflow.add_node(node)
    _verify(workflow, bank, options)
    return bank


def _waveform_options(workflow: Workflow, own: Mapping[str, str]) -> dict[str, str]:
    """What [inspiral] says of the templates, so that the bank is placed as it will be searched."""
    inspiral = design_options.inspiral_options(workflow.cp, workflow.ifos[0])
    names = _WAVEFORM_OPTIONS if _OWN_STARTS in inspiral else (*_WAVEFORM_OPTIONS, _LENGTH)
    if _LENGTH in own and _OWN_STARTS not in inspiral:
        raise InputError(
            f"[{PLACE}] {_LENGTH} gives each template its own start frequency, which the search "
            f"would not use. Add {_OWN_STARTS} to [inspiral]."
        )
    for option in (name for name in names if name in inspiral and name in own):
        raise InputError(
            f"[{PLACE}] {option} is taken from [inspiral], so that the bank fits the search. "
            "Give it there only."
        )
    return {name: inspiral[name] for name in names if name in inspiral}


def _of_psd(options: Mapping[str, str]) -> dict[str, str]:
    return {name: text for name, text in options.items() if name.startswith(("psd-", "asd-"))}


def _psd_options(workflow: Workflow, own: Mapping[str, str]) -> dict[str, str]:
    """The PSD that the filters are designed for, unless the section gives one."""
    if own.keys() & _PSD_SOURCES:
        return {}
    design = design_options.design_psd_options(workflow.cp, workflow.ifos[0])
    return design or _of_psd(dict(workflow.cp.items("ratio_build_bank")))


def _try(expected_templates: Callable[[list[str]], int], options: Mapping[str, str]) -> int:
    words = shlex.split(" ".join(f"--{name} {text}" for name, text in options.items()))
    complaint = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaint):
            return expected_templates([word.removeprefix("file://") for word in words])
    except InputError as error:
        raise InputError(f"[{PLACE}]: {error}") from error
    except SystemExit as error:
        reason = complaint.getvalue().rpartition("error: ")[2].strip()
        raise InputError(f"[{PLACE}]: {reason}") from error


def _executable(
    kind: type[RatioExecutable],
    workflow: Workflow,
    name: str,
    options: Mapping[str, str],
    output_dir: str,
    tags: list[str],
    rows: int = 0,
) -> RatioExecutable:
    # On a copy, so that the saved configuration can be given to the generator again.
    cp = copy.deepcopy(workflow.cp)
    cp.read_dict({name: {option: text.replace("%", "%%") for option, text in options.items()}})
    executable = kind(cp, name, ifos=workflow.ifos, out_dir=output_dir, tags=tags)
    workers = whole_number(name, "nprocesses", options.get("nprocesses", "1"), least=1)
    executable.request(costs.bank_megabytes(rows + workers * _ROWS_OF_A_STRIP, workers), workers)
    return executable


def _verify(workflow: Workflow, bank: File, placed_with: Mapping[str, str]) -> None:
    """The bank itself tells the job its ranges, models, minimal match and longest duration."""
    own = dict(workflow.cp.items(VERIFY)) if workflow.cp.has_section(VERIFY) else {}
    options = {name: placed_with[name] for name in _WAVEFORM_OPTIONS if name in placed_with}
    options |= ({} if own.keys() & _PSD_SOURCES else _of_psd(placed_with)) | own
    rows, span = bank.metadata[TEMPLATES], workflow.analysis_time
    verifier = _executable(RatioExecutable, workflow, VERIFY, options, VERIFICATION_PAGE, [], rows)
    node = verifier.create_node()
    node.add_input_opt("--bank-file", bank)
    summary = node.new_output_file_opt(span, ".txt", "--summary-file", ["SUMMARY"])
    plot = node.new_output_file_opt(span, ".png", "--plot", ["FITTING_FACTORS"])
    node.new_output_file_opt(span, ".hdf", "--output", ["SIGNALS"])
    workflow.add_node(node)
    show_text(summary)
    layout.group_layout(VERIFICATION_PAGE, [plot])
