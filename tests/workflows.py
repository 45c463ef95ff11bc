"""Generating the demo's small workflow, offline, with changes to its configuration."""

import contextlib
import os
import runpy
import socket
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
from astropy.utils import iers

from pycbc_ratiofilter.cli.make_workflow import main
from pycbc_ratiofilter.workflow.graph import read_graph, with_ancestors

CONFIGS = Path(__file__).resolve().parents[1] / "workflow_configs"
demo = SimpleNamespace(**runpy.run_path(str(CONFIGS / "demo" / "run.py")))
#: Leaves out the stages after the full-data filtering, to save time.
SHORT = "workflow:stop-after:inspiral"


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
    jobs = (job for job in graph.jobs if job.executable == executable)
    return [job for job in jobs if not tag or tag in job.outputs[0]]


def values(job, option):
    """The words that follow ``option`` on a job's command line."""
    words = job.command[job.command.index(option) + 1 :]
    return words[: next((i for i, word in enumerate(words) if word.startswith("--")), None)]


def run_forked(job, folder):
    """Run a job's Python program in a copy of this process, which spares it seconds of imports."""
    sys.stdout.flush()
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    status = 1
    try:
        os.chdir(folder)
        sys.argv = list(job.command)
        try:
            runpy.run_path(job.command[0], run_name="__main__")
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):  # PyCBC leaves some to its exit
            h5py.h5f.flush(file)
        status = code
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(status)


def run_in_one_folder(graph, last, folder):
    """Run the jobs ``last`` and all that they need, with every file in ``folder``."""
    for job in filter(with_ancestors(last).__contains__, graph.jobs):
        for name in (*job.inputs, *job.outputs):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if name in job.inputs and not (folder / name).exists():
                (folder / name).symlink_to(graph.places[name])
        assert run_forked(job, folder) == 0, job.command


def write_asd(path):
    path.parent.mkdir(exist_ok=True)
    np.savetxt(path, [[1, 1e-23], [2048, 1e-23]])
    return path
