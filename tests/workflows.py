"""Generating the demo's small workflow, offline, with changes to its configuration."""

import contextlib
import runpy
import socket
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from astropy.utils import iers

from pycbc_ratiofilter.cli.make_workflow import main
from pycbc_ratiofilter.workflow.graph import read_graph

CONFIGS = Path(__file__).resolve().parents[1] / "workflow_configs"
demo = SimpleNamespace(**runpy.run_path(str(CONFIGS / "demo" / "run.py")))


@contextlib.contextmanager
def offline(folder):
    """Work in ``folder``, and fail if anything in this process reaches for the network."""
    refusal = mock.Mock(side_effect=OSError("the tests are offline"))
    with (
        contextlib.chdir(folder),
        iers.conf.set_temp("auto_download", False),
        mock.patch.dict("os.environ", demo.offline_environment(Path.cwd())),
        mock.patch.object(socket, "getaddrinfo", refusal),
        mock.patch.object(socket.socket, "connect", refusal),
    ):
        yield
    refusal.assert_not_called()


def run_small(folder, *overrides, options=(), name="demo"):
    """The exit code of pycbc_make_ratio_search_workflow for the small search."""
    demo.write_inputs(folder, demo.SMALL)
    with offline(folder):
        return main([*demo.search_options(demo.SMALL, name), *map(str, overrides), *options])


def generate(folder, *overrides, options=(), name="demo"):
    """The jobs of the small search."""
    assert run_small(folder, *overrides, options=options, name=name) == 0
    return read_graph(folder / name, name)


def jobs_of(graph, executable, tag=""):
    """The jobs of one entry of [executables] that have ``tag`` in the name of their output."""
    return [job for job in graph.jobs if job.executable == executable and tag in job.outputs[0]]


def values(job, option):
    """The words that follow ``option`` on a job's command line."""
    words = job.command[job.command.index(option) + 1 :]
    return words[: next((i for i, word in enumerate(words) if word.startswith("--")), None)]
