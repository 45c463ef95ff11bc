"""Our commands' own checks, made while a workflow is generated and no job has waited in a queue."""

import argparse
import logging
import os
import shlex
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial

import numpy as np
from pycbc.workflow import File, Node, Workflow

from pycbc_ratiofilter.bank.reader import RatioBank, holds_filters
from pycbc_ratiofilter.cli import (
    build_bank,
    compare,
    compare_coincs,
    find_coincs,
    fit_by_template,
    group_bank,
    inspect_bank,
    inspiral,
    merge_triggers,
    place_bank,
    smooth_fits,
    split_bank,
    verify_bank,
)
from pycbc_ratiofilter.cli.bank_common import frequency_bins, templates_from_cli
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import option_name
from pycbc_ratiofilter.stock.workflow_jobs import node_arguments, node_inputs, workflow_nodes
from pycbc_ratiofilter.waveforms.templates import Templates
from pycbc_ratiofilter.workflow import design_options, source_bank
from pycbc_ratiofilter.workflow.command_lines import Reader, check_command_lines
from pycbc_ratiofilter.workflow.prebuilt import PREBUILT_BANKS
from pycbc_ratiofilter.workflow.sites import check_image, place_of

logger = logging.getLogger(__name__)

#: Reading a larger bank is left to the group job, which is the first to run anyway.
_MOST_TEMPLATES_TO_READ = 1_000_000


def _read_bank_command(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    opt = parser.parse_args(argv)
    DesignOptions.from_cli(opt)
    frequency_bins(opt)


def _parse(parser: Callable[[], argparse.ArgumentParser], argv: list[str]) -> None:
    parser().parse_args(argv)


_READERS: dict[str, Reader] = {
    inspiral.NAME: inspiral.parse,
    group_bank.NAME: lambda argv: _read_bank_command(group_bank.parser(), argv),
    build_bank.NAME: lambda argv: _read_bank_command(build_bank.parser(), argv),
    **{
        command.NAME: partial(_parse, command.parser)
        for command in (
            *(place_bank, verify_bank, split_bank, inspect_bank, compare, compare_coincs),
            *(merge_triggers, fit_by_template, smooth_fits, find_coincs),
        )
    },
}


def check_jobs(workflow: Workflow, nodes: Iterable[Node]) -> None:
    """Raise `InputError` if one of our commands is not in its job's image, or would refuse it."""
    nodes = list(nodes)
    for executable in dict.fromkeys(node.executable for node in nodes):
        if os.path.basename(program := executable.executable_url) in _READERS:
            place = place_of(workflow.cp, executable.name, executable.sections)
            check_image(executable.name, program, place)
    check_command_lines(workflow.cp, nodes, _READERS)


def check_workflow(workflow: Workflow) -> Templates | None:
    """Have our commands try their jobs' options and images, and read the bank.

    Parameters
    ----------
    workflow
        A workflow with ratio jobs. Only those added so far are checked.

    Returns
    -------
    Templates or None
        The bank's templates, if they could be read before any job has run.

    Raises
    ------
    InputError
        If a job would refuse its options, or they do not fit the bank.
    """
    nodes = workflow_nodes(workflow)
    check_jobs(workflow, nodes)
    for node in nodes:
        if node.executable.name == "ratio_inspect_bank":
            _check_prebuilt(workflow, [part for part in node_inputs(node) if part.node is None])
    builds = [node for node in nodes if node.executable.name == "ratio_build_bank"]
    templates = _read_plain_bank(builds[0]) if builds else None
    if templates is not None:
        _warn_of_wrapping(workflow, templates)
    return templates


def _warn_of_wrapping(workflow: Workflow, templates: Templates) -> None:
    """Whether a job refuses depends on its PSD, and a pad that outlasts the bank is always safe."""
    options = design_options.inspiral_options(workflow.cp, workflow.ifos[0])
    if "segment-start-pad" not in options or "ratio-accept-wrapping" in options:
        return
    band = np.column_stack([templates.f_lower, templates.f_end])
    longest = np.ptp(templates.approximate_delays(np.arange(len(templates)), band), axis=1).max()
    if longest > float(options["segment-start-pad"]):
        logger.warning(
            "The longest template lasts about %.0f s, which is more than [inspiral] "
            "segment-start-pad = %s. The filtering jobs will stop if that loses SNR. Lengthen it.",
            *(longest, options["segment-start-pad"]),
        )


def _read_plain_bank(building: Node) -> Templates | None:
    (piece,) = (file for file in node_inputs(building) if file.node is not None)
    (bank,) = node_inputs(piece.node)
    path = source_bank.unconverted_path(bank)
    if path is None or (source_bank.count_templates(bank) or 0) > _MOST_TEMPLATES_TO_READ:
        return None
    opt = build_bank.parser().parse_args([*node_arguments(building), "--bank-file", path])
    try:
        return templates_from_cli(opt)
    except InputError as error:
        raise InputError(
            f"{source_bank.PREGENERATED_BANK}, with the waveform options of [inspiral]: {error}"
        ) from error


def _check_prebuilt(workflow: Workflow, parts: list[File]) -> None:
    """Jobs would cope with filters that do not fit, but only by designing them all afresh."""
    options = design_options.inherited_options(
        workflow.cp, workflow.ifos[0], "ratio_build_bank", design_options.BUILD_OPTIONS
    )
    words = shlex.split(" ".join(f"--{option} {value}" for option, value in options.items()))
    search = build_bank.parser().parse_args([*words, "--bank-file", "", "--output", ""])
    for path in (part.storage_path for part in parts):
        if not holds_filters(path):
            raise InputError(
                f"{PREBUILT_BANKS}: {path} holds no ratio filters. "
                f"Give the output of {build_bank.NAME}."
            )
        with closing(RatioBank(path)) as stored:
            built = {**stored.header.waveform_options, "sample_rate": stored.header.sample_rate}
        for name, value in built.items():
            option = option_name(name)
            if option in design_options.BUILD_OPTIONS and value != getattr(search, name):
                raise InputError(
                    f"{PREBUILT_BANKS}: {path} was built with {option} {value}, but [inspiral] "
                    f"{option} is {getattr(search, name)}. Build the ratio banks anew."
                )
