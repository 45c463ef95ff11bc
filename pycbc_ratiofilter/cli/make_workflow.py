"""Generate PyCBC's offline search workflow with ratio filtering, and optionally run it here.

It takes the options and configuration of pycbc_make_offline_search_workflow, and runs it with some
stages replaced: the bank is grouped and built into ratio banks instead of split,
pycbc_ratio_inspiral filters the data, and the ratio commands merge, fit and find coincidences.
PyCBC's programs repeat a sample of the work, and the workflow fails if they disagree. The section
[workflow-ratiofilter] takes templates-per-part, num-parts or prebuilt-banks, audit-jobs,
audit-templates and after-filtering. It prints what the search is expected to cost.
"""

import argparse
import configparser
import logging
import os
import shutil
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pycbc.workflow as wf

from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.cli.workflow_stages import Stages
from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import check_writable
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.stock.versions import planning_options
from pycbc_ratiofilter.stock.workflow_generator import GENERATOR, run_generator
from pycbc_ratiofilter.stock.workflow_plots import notes_for_plots
from pycbc_ratiofilter.workflow import record
from pycbc_ratiofilter.workflow.executables import executables_to_set
from pycbc_ratiofilter.workflow.graph import read_graph
from pycbc_ratiofilter.workflow.local import find_make, run_locally
from pycbc_ratiofilter.workflow.settings import require_plain
from pycbc_ratiofilter.workflow.sites import library_path_overrides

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
    stages = Stages()
    run_generator(
        # The last use of an option is the one that counts.
        [*arguments, "--output-dir", str(folder), "--config-overrides", *overrides],
        {
            **stages.by_name(),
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
