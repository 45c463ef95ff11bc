"""Generate PyCBC's offline search workflow with ratio filtering, and optionally run it here.

It takes the options and configuration of pycbc_make_offline_search_workflow, and runs it with two
stages replaced: the bank is grouped and built into ratio banks instead of split, and
pycbc_ratio_inspiral filters the data. The section [workflow-ratiofilter] takes templates-per-part,
num-parts or prebuilt-banks, and for an audit by pycbc_inspiral, audit-jobs and audit-templates.
It prints what the filtering is expected to cost.
"""

import argparse
import configparser
import logging
import os
import shutil
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pycbc.workflow as wf
from igwn_segments import segmentlist

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.cli.workflow_checks import check_jobs, check_workflow
from pycbc_ratiofilter.cli.workflow_estimate import SearchEstimate
from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import check_writable
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.stock.versions import planning_options
from pycbc_ratiofilter.stock.workflow_generator import GENERATOR, run_generator
from pycbc_ratiofilter.stock.workflow_plots import notes_for_plots
from pycbc_ratiofilter.workflow import (
    injections_need_own_parts,
    record,
    setup_ratio_bank_workflow,
    setup_ratio_matchedfltr_workflow,
)
from pycbc_ratiofilter.workflow.cautions import warn_of_bank_plot, warn_of_failures
from pycbc_ratiofilter.workflow.executables import executables_to_set
from pycbc_ratiofilter.workflow.graph import read_graph
from pycbc_ratiofilter.workflow.local import find_make, run_locally
from pycbc_ratiofilter.workflow.settings import FULL_DATA, INJECTIONS, require_plain
from pycbc_ratiofilter.workflow.sites import library_path_overrides
from pycbc_ratiofilter.workflow.source_bank import hdf_bank

NAME = "pycbc_make_ratio_search_workflow"

logger = logging.getLogger(__name__)


def _own_parser() -> argparse.ArgumentParser:
    """The options that PyCBC's generator does not know."""
    parser = argparse.ArgumentParser(add_help=False)
    group = parser.add_argument_group("Running without Pegasus or HTCondor")
    group.add_argument(
        "--run-locally",
        type=int,
        metavar="N",
        help="Run the workflow on this machine with GNU make, N jobs at a time. The same command "
        "resumes a run that was interrupted or failed. Mini-followups are left out.",
    )
    group.add_argument(
        "--run-until",
        nargs="+",
        metavar="EXECUTABLE",
        help="Run only the jobs of these entries of [executables], and those that they need. "
        "For example, hdfinjfind finds the injections and makes no plots.",
    )
    return parser


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__, parents=[_own_parser()])
    add_version_option(parser)
    parser.add_argument(
        "-v", "--verbose", action="count", default=0, help="Log more, and show tracebacks."
    )
    wf.add_workflow_command_line_group(parser)
    wf.add_workflow_settings_cli(parser)
    return parser


class _Stages:
    """Stand-ins for two of the generator's stages, with their signatures."""

    def __init__(self) -> None:
        self._parts: dict[str, wf.FileList] = {}
        self.estimate = SearchEstimate()

    def setup_tmpltbank_workflow(
        self,
        workflow: wf.Workflow,
        science_segs: Mapping[str, segmentlist],
        datafind_outs: wf.FileList,
        output_dir: str | None = None,
        psd_files: wf.FileList | None = None,
        tags: Sequence[str] | None = None,
        return_format: str | None = None,
    ) -> wf.FileList:
        arguments = workflow, science_segs, datafind_outs, output_dir, psd_files, tags
        if return_format != "hdf":
            return wf.tmpltbank.setup_tmpltbank_workflow(*arguments, return_format)
        return hdf_bank(workflow, wf.tmpltbank.setup_tmpltbank_workflow(*arguments))

    def setup_splittable_workflow(
        self,
        workflow: wf.Workflow,
        input_tables: Sequence[wf.File],
        out_dir: str = "bank",
        tags: Sequence[str] | None = None,
    ) -> wf.FileList:
        # The generator asks twice, with different tags. If they can, all runs share their parts.
        (bank,) = input_tables
        injecting = INJECTIONS in (tags or ()) and workflow.cp.get_subsections(INJECTIONS)
        run = INJECTIONS if injecting and injections_need_own_parts(workflow.cp) else FULL_DATA
        if run not in self._parts:
            self._parts[run] = setup_ratio_bank_workflow(workflow, bank, out_dir, run=run)
            if run == FULL_DATA:
                warn_of_bank_plot(workflow, bank)
        return self._parts[run]

    def setup_matchedfltr_workflow(
        self,
        workflow: wf.Workflow,
        science_segs: Mapping[str, segmentlist],
        datafind_outs: wf.FileList | None,
        tmplt_banks: wf.FileList,
        output_dir: str | None = None,
        injection_file: wf.File | None = None,
        tags: Sequence[str] | None = None,
    ) -> wf.FileList:
        triggers = setup_ratio_matchedfltr_workflow(
            workflow, science_segs, datafind_outs, tmplt_banks, output_dir, injection_file, tags
        )
        if injection_file is None:
            templates = check_workflow(workflow)
            self.estimate.learn_bank(templates, tmplt_banks)
            warn_of_failures(workflow, triggers)
        else:
            check_jobs(workflow, (file.node for file in triggers))
        self.estimate.add_run(triggers, tmplt_banks, injections=injection_file is not None)
        return triggers


@contextmanager
def _pycbc_errors(verbose: int) -> Iterator[None]:
    """PyCBC reports mistakes in a configuration with exceptions of every kind."""
    try:
        yield
    except RatioFilterError:
        raise
    except Exception as error:
        if verbose:
            traceback.print_exc()
        if isinstance(error, configparser.Error | ValueError | NotImplementedError | OSError):
            raise InputError(str(error)) from error
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise InputError(
            f"{GENERATOR} stopped with {error!r} at `{place.line}` in {Path(place.filename).name}. "
            "Check the sections that this step reads; --verbose shows how it got there."
        ) from error


def _check_options(opt: argparse.Namespace, folder: Path) -> None:
    if not opt.config_files:
        raise InputError("Give the search's configuration with --config-files.")
    require_plain(str(folder), "--output-dir")
    require_plain(opt.workflow_name, "--workflow-name")
    if "/" in opt.workflow_name:
        raise InputError(f"--workflow-name {opt.workflow_name} is a path. Use --output-dir.")
    if opt.run_locally is None:
        if opt.run_until:
            raise InputError("--run-until limits a local run. Add --run-locally N.")
    elif opt.run_locally < 1:
        raise InputError(f"--run-locally must be at least 1, not {opt.run_locally}.")
    else:
        for option in (*planning_options(opt), "cache_file", "dax_file"):
            if getattr(opt, option):
                raise InputError(f"{flag(option)} is for Pegasus. Leave it out, or --run-locally.")
        find_make()
    if (planning := planning_options(opt)) and shutil.which("pegasus-plan") is None:
        raise InputError(f"{flag(planning[0])} needs pegasus-plan on PATH. Install Pegasus.")


def _overrides(cp: wf.WorkflowConfigParser, folder: Path) -> list[str]:
    """Our additions to the configuration. As overrides they reach its saved copies as well."""
    overrides = [f"executables:{name}:{path}" for name, path in executables_to_set(cp).items()]
    # The page's job runs in a scratch folder, where a relative path would be lost.
    pages = folder / cp.get("results_page", "output-path", fallback="html")
    require_plain(str(pages), "[results_page] output-path =")
    return [*overrides, f"results_page:output-path:{pages}"]


def _generate(
    opt: argparse.Namespace, arguments: list[str], cp: wf.WorkflowConfigParser, folder: Path
) -> None:
    overrides = [*(opt.config_overrides or []), *_overrides(cp, folder)]
    if opt.run_locally is None:  # A local run's jobs have the shell's own variables.
        overrides += library_path_overrides(cp)
    check_writable(folder / f"{opt.workflow_name}.dax", "--output-dir")
    stages = _Stages()
    run_generator(
        # The last use of an option is the one that counts.
        [*arguments, "--output-dir", str(folder), "--config-overrides", *overrides],
        {
            "setup_tmpltbank_workflow": stages.setup_tmpltbank_workflow,
            "setup_splittable_workflow": stages.setup_splittable_workflow,
            "setup_matchedfltr_workflow": stages.setup_matchedfltr_workflow,
            **notes_for_plots([ifo.upper() for ifo in cp.options("workflow-ifos")]),
        },
    )
    print(stages.estimate.describe())


def _make_workflow(opt: argparse.Namespace, arguments: list[str]) -> None:
    name = opt.workflow_name
    folder = Path(os.path.abspath(opt.output_dir or f"{name}_output"))
    _check_options(opt, folder)
    with _pycbc_errors(opt.verbose):
        cp = wf.WorkflowConfigParser.from_cli(opt)
        search = record.describe_search(cp)
        if not record.is_generated(folder, name, search):
            _generate(opt, arguments, cp, folder)
            record.save_record(folder, name, search)
            print(f"Wrote the workflow {folder / name}.dax")
        elif opt.run_locally is None:
            raise InputError(
                f"{folder} already holds this workflow. Give another --output-dir, remove that "
                "one, or add --run-locally N to run it here."
            )
    if opt.run_locally is not None:
        graph = read_graph(folder, name)
        run_locally(graph, folder / f"{name}-local", opt.run_locally, opt.run_until or ())
        print(f"The jobs have finished. Their files are in {folder}")
    elif shutil.which("pegasus-plan") is None:
        logger.warning(
            "Pegasus is not installed here. For a cluster, generate the workflow where it is. "
            "To run it on this machine, add --run-locally N."
        )


def main(argv: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if argv is None else argv
    opt = parser().parse_args(arguments)
    _, for_generator = _own_parser().parse_known_args(arguments)
    return run_command(NAME, lambda: _make_workflow(opt, for_generator))
