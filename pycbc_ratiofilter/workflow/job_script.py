"""The shell script that runs one job here as a cluster would, in a folder of its own."""

import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path

from pycbc_ratiofilter.workflow.graph import Job

_DEFAULT_CHECKPOINT_EXIT_CODE = "77"

# The program runs in the background so that the shell can pass an interruption on to it. SIGTERM is
# also what makes a filtering job save its checkpoint.
_RUN = """\
while :; do
    {command} &
    program=$!
    trap 'trap "" HUP INT TERM; kill "$program" || :; wait "$program" || :; exit 143' HUP INT TERM
    status=0
    wait "$program" || status=$?
    [ "$status" = {again} ] || break
done
[ "$status" = 0 ] || fail "exit status $status"
"""


def job_script(job: Job, name: str, folder: Path, places: Mapping[str, Path]) -> str:
    """The script of ``job``. ``folder`` holds work/, logs/, done/ and failed/."""
    work, failed = folder / "work" / name, folder / "failed" / name
    subfolders = {(work / path).parent for path in (*job.inputs, *job.outputs)}
    environment = {"OMP_NUM_THREADS": _cpus(job), **job.profiles.get("env", {})}
    variables = [f"{variable}={value}" for variable, value in environment.items()]
    # env would take a program for a variable if its path held "=", so a shell starts it.
    command = _line("env", *variables, "sh", "-c", 'exec "$@"', "sh", *job.command)
    lines = [
        "set -e",
        f"exec >{_line(folder / 'logs' / f'{name}.log')} 2>&1 </dev/null",
        f'fail() {{ echo "$1" >{_line(failed)}; exit 1; }}',
        _line("rm", "-rf", work),
        _line("mkdir", "-p", work, *sorted(subfolders)),
        _line("cd", work),
        *(_line("ln", "-s", places[path], work / path) for path in job.inputs),
        _RUN.format(command=command, again=_line(_exit_code_to_go_on(job))),
        *(
            f"[ -f {_line(path)} ] || {_line('fail', f'it did not write {path}')}"
            for path in job.outputs
        ),
        *_store(job.outputs, work, places),
        _line("touch", folder / "done" / name),
        _line("rm", "-rf", work),
    ]
    return "\n".join(lines) + "\n"


def _line(*words: str | Path) -> str:
    return shlex.join(map(str, words))


def _store(outputs: Iterable[str], work: Path, places: Mapping[str, Path]) -> Iterable[str]:
    for path in outputs:
        yield _line("mkdir", "-p", places[path].parent)
        yield _line("mv", "-f", work / path, places[path])


def _cpus(job: Job) -> str:
    """HTCondor holds a job's threads to the CPUs that it asked for."""
    request = job.profiles.get("condor", {}).get("request_cpus", "")
    return request if re.fullmatch(r"[0-9]+", request) else "1"


def _exit_code_to_go_on(job: Job) -> str:
    """The status by which a job says that it saved a checkpoint and must be run again."""
    if "--checkpoint-exit-maxtime" not in job.command:
        return "none"
    if "--checkpoint-exit-code" in job.command:
        return job.command[job.command.index("--checkpoint-exit-code") + 1]
    return _DEFAULT_CHECKPOINT_EXIT_CODE
