"""Running a generated workflow on this machine. GNU make does the scheduling."""

import fcntl
import logging
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import WRITER
from pycbc_ratiofilter.workflow.graph import Graph, Job, with_ancestors
from pycbc_ratiofilter.workflow.job_script import job_script

logger = logging.getLogger(__name__)


def find_make() -> str:
    """GNU make's path."""
    make = shutil.which("gmake") or shutil.which("make")
    if make is None:
        raise RatioFilterError("--run-locally needs GNU make, which is not on PATH. Install it.")
    return make


def run_locally(graph: Graph, folder: Path, processes: int, until: Sequence[str] = ()) -> None:
    """Run the jobs that have not finished yet, keeping scripts, logs and progress in ``folder``.

    ``until`` names entries of [executables]: only their jobs run, and those that they need.
    """
    folder = folder.absolute()
    names = {job: _job_name(number, job) for number, job in enumerate(graph.jobs, start=1)}
    wanted = _select(graph, until)
    places = _place_files(graph, wanted, folder)
    for subfolder in ("jobs", "logs", "done", "failed"):
        (folder / subfolder).mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        locked = _lock(lock.fileno(), folder)
        for job in wanted:
            script = job_script(job, names[job], folder, places)
            (folder / "jobs" / f"{names[job]}.sh").write_text(script)
            if not all(places[output].exists() for output in job.outputs):
                (folder / "done" / names[job]).unlink(missing_ok=True)
        for note in (folder / "failed").iterdir():
            note.unlink()
        (folder / "Makefile").write_text(_makefile(wanted, names))
        if graph.left_out:
            print(f"Leaving out {len(graph.left_out)} mini-followups, which need Pegasus.")
        status = _run_make(folder, processes, lock.fileno(), locked)
    if status:
        raise RatioFilterError(_describe_failures(folder, status))


def _lock(descriptor: int, folder: Path) -> bool:
    """Keep a second run out of ``folder``. False if its file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise RatioFilterError(
            f"Jobs are still running in {folder}. Wait for them, or stop them."
        ) from error
    except OSError as error:
        logger.warning(
            "%s cannot be locked (%s), so nothing stops a second run there. Start only one.",
            *(folder, error.strerror),
        )
        return False
    return True


def _job_name(number: int, job: Job) -> str:
    """A name that make and the shell both take as a plain word."""
    title = Path(job.outputs[0]).stem if job.outputs else job.executable
    return f"{number:03d}-" + re.sub(r"[^A-Za-z0-9_-]", "_", title)[:150]


def _select(graph: Graph, until: Sequence[str]) -> list[Job]:
    executables = sorted({job.executable for job in graph.jobs})
    for name in until:
        if name not in executables:
            raise InputError(
                f"--run-until {name}: the workflow has no such job. "
                f"Choose from {', '.join(executables)}."
            )
    needed = with_ancestors(job for job in graph.jobs if not until or job.executable in until)
    return [job for job in graph.jobs if job in needed]


def _place_files(graph: Graph, jobs: Sequence[Job], folder: Path) -> dict[str, Path]:
    """Where each file lies. Fails now if a job would not find its program or an input."""
    made = {
        output: graph.places.get(output, folder / "files" / output)
        for job in jobs
        for output in job.outputs
    }
    for job in jobs:
        if not os.access(job.command[0], os.X_OK):
            raise InputError(
                f"[executables] {job.executable} = {job.command[0]} cannot be run on this machine."
            )
        for name in job.inputs:
            if name not in made and not (name in graph.places and graph.places[name].exists()):
                raise InputError(
                    f"{graph.places.get(name, name)}, an input of {job.executable}, is not on this "
                    "machine. --run-locally fetches nothing: give local files."
                )
    return graph.places | made


def _makefile(jobs: Sequence[Job], names: Mapping[Job, str]) -> str:
    """Only our own job names appear here. Paths and options stay in the scripts, quoted."""
    lines = [
        f"# Written by {WRITER}",
        ".PHONY: all",
        "all: " + " ".join(f"done/{names[job]}" for job in jobs),
        "done/%:",
        "\t@echo Running $*",
        "\t@exec sh jobs/$*.sh",
    ]
    for job in jobs:
        parents = " ".join(f"done/{names[parent]}" for parent in job.parents)
        lines.append(f"done/{names[job]}: {parents}")
    return "\n".join(lines) + "\n"


def _run_make(folder: Path, processes: int, lock: int, locked: bool) -> int:
    # Settings of a make that started us, such as -n or its job server, are not meant for this one.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not re.match(r"(GNU)?MAKE|MFLAGS", name)
    }
    if not locked:
        environment.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # or no job could open a file
    command = [find_make(), "--silent", "--no-builtin-rules", f"--jobs={processes}"]
    sys.stdout.flush()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # The jobs inherit the lock, so it holds for as long as any of them outlives us.
        with subprocess.Popen(command, cwd=folder, env=environment, pass_fds=[lock]) as make:
            try:
                return make.wait()
            except KeyboardInterrupt:
                make.terminate()
                make.wait()
                raise
    finally:
        signal.signal(signal.SIGTERM, previous)


def _describe_failures(folder: Path, status: int) -> str:
    lines = []
    for note in sorted((folder / "failed").iterdir()):
        log = folder / "logs" / f"{note.name}.log"
        lines.append(f"Job {note.name} failed ({note.read_text().strip()}). Its log is {log}")
        ending = log.read_text(errors="replace").strip().splitlines()[-1:]
        lines += (f"    {line}" for line in ending)
    if not lines:
        lines.append(f"make stopped with status {status}. The logs are in {folder / 'logs'}")
    return "\n".join([*lines, "The same command resumes the run."])
