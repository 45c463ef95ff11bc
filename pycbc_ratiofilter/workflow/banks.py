"""The jobs that turn a bank into ratio banks: one to group it, and one to build each part."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from pycbc.results import layout
from pycbc.workflow import Executable, File, FileList, Workflow

from pycbc_ratiofilter.stock.workflow_jobs import show_text
from pycbc_ratiofilter.workflow import design_options, resources
from pycbc_ratiofilter.workflow.executables import RatioExecutable, complete_executables
from pycbc_ratiofilter.workflow.prebuilt import find_prebuilt_banks
from pycbc_ratiofilter.workflow.settings import (
    DEFAULT_TEMPLATES_PER_PART,
    Settings,
    check_sections,
    whole_number,
)
from pycbc_ratiofilter.workflow.source_bank import count_templates

logger = logging.getLogger(__name__)

#: Relative to the workflow's folder. The results page shows every folder under results/.
BANK_PAGE = "results/ratio_filtering"
#: The key under which a ratio bank's `File.metadata` holds its size, if that is known roughly.
TEMPLATES = "templates"


class GroupBankExecutable(RatioExecutable):
    """pycbc_ratio_group_bank. Its parts are kept no longer than those of PyCBC's splitter."""

    current_retention_level = Executable.ALL_TRIGGERS


def setup_ratio_bank_workflow(
    workflow: Workflow,
    bank: File,
    output_dir: str = "bank",
    results_dir: str = BANK_PAGE,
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

    Returns
    -------
    The ratio banks, for every call of `setup_ratio_matchedfltr_workflow`.

    Raises
    ------
    InputError
        If the configuration has a mistake. The message names the section and the option.
    """
    settings = Settings.from_config(workflow.cp)
    complete_executables(workflow.cp)
    check_sections(workflow.cp, "inspiral", RatioExecutable.file_input_options)
    if settings.prebuilt_banks:
        parts = _use_prebuilt(workflow, find_prebuilt_banks(settings.prebuilt_banks, bank))
    else:
        parts = _group_and_build(workflow, bank, settings, output_dir)
    logger.info("Filtering with %d ratio banks.", len(parts))
    _summarise(workflow, parts, results_dir)
    return parts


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
        parts.append(part)
    return parts


def _bank_job(
    kind: type[RatioExecutable],
    workflow: Workflow,
    name: str,
    inherited: Mapping[str, str],
    output_dir: str,
) -> RatioExecutable:
    # On a copy, so that the saved configuration can be given to the generator again.
    cp = copy.deepcopy(workflow.cp)
    cp.read_dict({name: {option: text.replace("%", "%%") for option, text in inherited.items()}})
    return kind(cp, name, ifos=workflow.ifos, out_dir=output_dir)


def _group_and_build(
    workflow: Workflow, bank: File, settings: Settings, output_dir: str
) -> FileList:
    cp, ifo = workflow.cp, workflow.ifos[0]
    templates = count_templates(bank)
    count = settings.parts_for(templates)
    size = math.ceil(templates / count) if templates else None
    budget = size or DEFAULT_TEMPLATES_PER_PART

    name = "ratio_group_bank"
    options = design_options.inherited_options(cp, ifo, name, design_options.GROUP_OPTIONS)
    grouper = _bank_job(GroupBankExecutable, workflow, name, options, output_dir)
    grouper.request(resources.bank_megabytes(budget * count))
    groups = [
        File(
            workflow.ifos,
            name,
            workflow.analysis_time,
            extension=".hdf",
            directory=grouper.out_dir,
            tags=[tag],
            store_file=grouper.retain_files,
        )
        for tag in _part_tags(count)
    ]
    node = grouper.create_node()
    node.add_input_opt("--bank-file", bank)
    node.add_output_list_opt("--output-filenames", groups)
    workflow.add_node(node)

    name = "ratio_build_bank"
    options = design_options.inherited_options(cp, ifo, name, design_options.BUILD_OPTIONS)
    options |= design_options.design_psd_options(cp, ifo)
    builder = _bank_job(RatioExecutable, workflow, name, options, output_dir)
    workers = whole_number(name, "nprocesses", builder.get_opt("nprocesses") or "1", least=1)
    builder.request(resources.bank_megabytes(budget, workers), workers)
    parts = FileList()
    for group in groups:
        node = builder.create_node()
        node.add_input_opt("--bank-file", group)
        part = node.new_output_file_opt(workflow.analysis_time, ".hdf", "--output", group.tags)
        part.add_metadata(TEMPLATES, size)
        workflow.add_node(node)
        parts.append(part)
    return parts


def _summarise(workflow: Workflow, parts: Sequence[File], results_dir: str) -> None:
    inspector = RatioExecutable(workflow.cp, "ratio_inspect_bank", workflow.ifos, results_dir)
    inspector.request(resources.bank_megabytes(sum(map(part_size, parts))))
    node = inspector.create_node()
    node.add_input_list_opt("--bank-file", parts)
    node.new_output_file_opt(workflow.analysis_time, ".txt", "--output-file", ["SUMMARY"])
    node.new_output_file_opt(workflow.analysis_time, ".png", "--plot-groups", ["GROUPS"])
    node.new_output_file_opt(workflow.analysis_time, ".png", "--plot-filter", ["FILTER"])
    workflow.add_node(node)
    summary, *plots = node.output_files
    show_text(summary)
    layout.group_layout(results_dir, plots)
