"""The jobs that turn a bank into ratio banks: one to group it, and one to build each part."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from pycbc.results import layout
from pycbc.workflow import Executable, File, FileList, Node, Workflow, WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.stock.workflow_jobs import show_text
from pycbc_ratiofilter.stock.workflow_split import Split
from pycbc_ratiofilter.workflow import design_options
from pycbc_ratiofilter.workflow.executables import RatioExecutable, complete_executables
from pycbc_ratiofilter.workflow.keep_loudest import SPLIT, split_of_run
from pycbc_ratiofilter.workflow.prebuilt import find_prebuilt_banks, recorded_split
from pycbc_ratiofilter.workflow.settings import (
    DEFAULT_TEMPLATES_PER_PART,
    FULL_DATA,
    INJECTIONS,
    Settings,
    check_sections,
    whole_number,
)
from pycbc_ratiofilter.workflow.source_bank import count_templates

logger = logging.getLogger(__name__)

#: Relative to the workflow's folder. The results page shows every folder under results/.
BANK_PAGE = "results/ratio_filtering"
#: The key under which a bank's `File.metadata` holds its size, if that is known roughly.
TEMPLATES = "templates"


class GroupBankExecutable(RatioExecutable):
    """What cuts the bank into parts. These are kept no longer than those of PyCBC's splitter."""

    current_retention_level = Executable.ALL_TRIGGERS


def setup_ratio_bank_workflow(
    workflow: Workflow,
    bank: File,
    output_dir: str = "bank",
    results_dir: str = BANK_PAGE,
    run: str = FULL_DATA,
) -> FileList:
    """Add the jobs that make ratio banks, in place of `setup_splittable_workflow`.

    Parameters
    ----------
    workflow
        The workflow to add to. [workflow-ratiofilter] sets the parts, or names prebuilt ones.
    bank
        The HDF bank that the later stages will use, as `setup_tmpltbank_workflow` returns it.
    output_dir
        The folder for the ratio banks.
    results_dir
        The folder of the results page for their summary and plots.
    run
        "injections" makes the parts of the injection runs, in a subfolder of ``output_dir``.
        That is needed only if `injections_need_own_parts`.

    Returns
    -------
    FileList
        The ratio banks, for every call of `setup_ratio_matchedfltr_workflow`.

    Raises
    ------
    InputError
        If the configuration has a mistake. The message names the section and the option.
    """
    settings = Settings.from_config(workflow.cp, run)
    complete_executables(workflow.cp)
    check_sections(workflow.cp, "inspiral", RatioExecutable.file_input_options)
    tags = [] if run == FULL_DATA else [run.upper()]
    if settings.prebuilt_banks:
        parts = _use_prebuilt(workflow, find_prebuilt_banks(settings.prebuilt_banks, bank))
    else:
        folder = f"{output_dir}/{run}" if tags else output_dir
        parts = _divide_and_build(workflow, bank, settings, run, folder, tags)
    logger.info("Filtering %s with %d ratio banks.", run, len(parts))
    if run == FULL_DATA:
        _summarise(workflow, parts, results_dir)
    return parts


def injections_need_own_parts(cp: WorkflowConfigParser) -> bool:
    """Whether the injection runs set their own parts, or keep the loudest by another split.

    Parameters
    ----------
    cp
        The workflow's configuration.

    Returns
    -------
    bool
        If true, call `setup_ratio_bank_workflow` again with ``run="injections"``.
    """
    ours, theirs = (Settings.from_config(cp, run) for run in (FULL_DATA, INJECTIONS))
    if theirs.section != ours.section:
        return True
    split = split_of_run(cp, INJECTIONS)[0]
    return not ours.prebuilt_banks and split not in (None, split_of_run(cp, FULL_DATA)[0])


def part_size(part: File) -> int:
    """Roughly the number of templates in a part, for sizing the jobs that read it."""
    return part.metadata.get(TEMPLATES) or DEFAULT_TEMPLATES_PER_PART


def _part_tags(count: int) -> list[str]:
    # PyCBC tells a job's parts apart by the tag that holds "bank".
    return [f"BANK{index:0{len(str(count - 1))}d}" for index in range(count)]


def _use_prebuilt(workflow: Workflow, sizes: Mapping[Path, int]) -> FileList:
    parts = FileList()
    for tag, (path, size) in zip(_part_tags(len(sizes)), sizes.items(), strict=True):
        attrs = {"ifos": workflow.ifos, "segs": workflow.analysis_time, "tags": [tag]}
        part = File.from_path(str(path), attrs=attrs)  # In place: these may be gigabytes.
        part.add_pfn(path.as_uri(), site="all" if path.is_relative_to("/cvmfs") else "local")
        part.add_metadata(TEMPLATES, size)
        part.add_metadata(SPLIT, recorded_split(path))
        parts.append(part)
    return parts


def _bank_job(
    kind: type[RatioExecutable],
    workflow: Workflow,
    name: str,
    inherited: Mapping[str, str],
    output_dir: str,
    tags: Sequence[str],
) -> RatioExecutable:
    # On a copy, so that the saved configuration can be given to the generator again.
    cp = copy.deepcopy(workflow.cp)
    cp.read_dict({name: {option: text.replace("%", "%%") for option, text in inherited.items()}})
    return kind(cp, name, ifos=workflow.ifos, out_dir=output_dir, tags=list(tags))


def _best_part_size(workflow: Workflow) -> int:
    """The cost model's choice, for the longest job that the search is likely to have."""
    cp = workflow.cp
    options = design_options.inspiral_options(cp, workflow.ifos[0])
    try:
        # PyCBC aims at three jobs in a science segment.
        seconds = max(abs(workflow.analysis_time) / 3, float(options["segment-length"]))
        longest = cp.getint("workflow-matchedfilter", "max-analysis-length", fallback=seconds)
        seconds = min(seconds, longest)
        return max(
            1, costs.templates_per_part(costs.JobSize.from_options(options, seconds, seconds))
        )
    except (ArithmeticError, KeyError, ValueError):  # The filtering jobs will name the mistake.
        return DEFAULT_TEMPLATES_PER_PART


def _part_sizes(
    workflow: Workflow, templates: int | None, settings: Settings, split: Split | None
) -> list[int | None]:
    """Roughly the templates in each part, which are unknown for a bank yet to be placed."""
    count = settings.parts_for(templates, _best_part_size(workflow))
    if split is None:
        return [templates and math.ceil(templates / count)] * count
    if templates and split.count > templates:
        raise InputError(
            f"[workflow-splittable] splittable-num-banks = {split.count} exceeds the bank's "
            f"{templates} templates. Give fewer."
        )
    if count > split.count:
        logger.warning(
            "Making %d ratio banks and not %d: keep-loudest acts across a sub-bank of "
            "[workflow-splittable], so one job must filter all of it.",
            *(split.count, count),
        )
        count = split.count
    held = [len(range(number, split.count, count)) for number in range(count)]
    return [templates and math.ceil(templates * banks / split.count) for banks in held]


def _dividing_node(
    workflow: Workflow, split: Split | None, templates: int, output_dir: str, tags: Sequence[str]
) -> Node:
    """The job that cuts the bank into parts: along its groups, or along the user's own split."""
    name, options = "ratio_group_bank", {}
    if split is None:
        wanted = design_options.GROUP_OPTIONS
        options = design_options.inherited_options(workflow.cp, workflow.ifos[0], name, wanted)
    else:
        name, options["number-of-banks"] = "ratio_split_bank", str(split.count)
        if split.mchirp_sort:
            options["mchirp-sort"] = ""
        if split.random_seed is not None:
            options["random-seed"] = str(split.random_seed)
    divider = _bank_job(GroupBankExecutable, workflow, name, options, output_dir, tags)
    divider.request(costs.bank_megabytes(templates))
    return divider.create_node()


def _divide_and_build(
    workflow: Workflow, bank: File, settings: Settings, run: str, output_dir: str, tags: list[str]
) -> FileList:
    cp, ifo = workflow.cp, workflow.ifos[0]
    split = split_of_run(cp, run)[0]
    templates = count_templates(bank) or bank.metadata.get(TEMPLATES)
    sizes = _part_sizes(workflow, templates, settings, split)
    budget = sizes[0] or DEFAULT_TEMPLATES_PER_PART

    node = _dividing_node(workflow, split, budget * len(sizes), output_dir, tags)
    pieces = [
        File(
            workflow.ifos,
            node.executable.name,
            workflow.analysis_time,
            extension=".hdf",
            directory=node.executable.out_dir,
            tags=[*tags, tag],
            store_file=node.executable.retain_files,
        )
        for tag in _part_tags(len(sizes))
    ]
    node.add_input_opt("--bank-file", bank)
    node.add_output_list_opt("--output-filenames", pieces)
    workflow.add_node(node)

    name = "ratio_build_bank"
    options = design_options.inherited_options(cp, ifo, name, design_options.BUILD_OPTIONS)
    options |= design_options.design_psd_options(cp, ifo)
    builder = _bank_job(RatioExecutable, workflow, name, options, output_dir, tags)
    workers = whole_number(name, "nprocesses", builder.get_opt("nprocesses") or "1", least=1)
    builder.request(costs.bank_megabytes(budget, workers), workers)
    parts = FileList()
    for piece, tag, size in zip(pieces, _part_tags(len(sizes)), sizes, strict=True):
        node = builder.create_node()
        node.add_input_opt("--bank-file", piece)
        part = node.new_output_file_opt(workflow.analysis_time, ".hdf", "--output", [tag])
        part.add_metadata(TEMPLATES, size)
        part.add_metadata(SPLIT, split and split.encode())
        workflow.add_node(node)
        parts.append(part)
    return parts


def _summarise(workflow: Workflow, parts: Sequence[File], results_dir: str) -> None:
    inspector = RatioExecutable(workflow.cp, "ratio_inspect_bank", workflow.ifos, results_dir)
    inspector.request(costs.bank_megabytes(sum(map(part_size, parts))))
    node = inspector.create_node()
    node.add_input_list_opt("--bank-file", parts)
    node.new_output_file_opt(workflow.analysis_time, ".txt", "--output-file", ["SUMMARY"])
    node.new_output_file_opt(workflow.analysis_time, ".png", "--plot-groups", ["GROUPS"])
    node.new_output_file_opt(workflow.analysis_time, ".png", "--plot-filter", ["FILTER"])
    workflow.add_node(node)
    summary, *plots = node.output_files
    show_text(summary)
    layout.group_layout(results_dir, plots)
