"""Running a command as a whole process, with its time and peak memory."""

import os
import platform
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.flags import flag

ROOT = Path(__file__).resolve().parents[2]
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
WATCH_INTERVAL = 0.05
LOG_TAIL = 2000

Options = dict[str, Any]


@dataclass(frozen=True)
class Run:
    output: Path
    seconds: float
    peak_megabytes: float


def command(name: str) -> str:
    """A command's path, preferring the environment of this Python."""
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    path = shutil.which(name, path=folders)
    if path is None:
        raise RatioFilterError(f"{name} is not installed. Run `make environment`.")
    return path


def arguments(options: Options) -> list[str]:
    """Command-line words: True is a flag, a tuple is several values and None is left out."""
    words = []
    for name, value in options.items():
        if value is not None:
            values = () if value is True else value if isinstance(value, tuple) else (value,)
            words += [flag(name), *map(str, values)]
    return words


def run(
    words: list[str],
    output: Path,
    *,
    cores: int = 1,
    environment: Mapping[str, str] | None = None,
) -> Run:
    """Run a command that writes ``output``, confined to ``cores``, with a log beside it."""
    output.parent.mkdir(parents=True, exist_ok=True)
    output.unlink(missing_ok=True)
    log = output.with_suffix(".log")
    variables = {**os.environ, **dict.fromkeys(THREAD_VARIABLES, "1"), **(environment or {})}
    peak, finished = 0.0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while not finished.wait(WATCH_INTERVAL):
            peak = max(peak, _peak_megabytes(process.pid))

    start = time.perf_counter()
    with (
        log.open("w") as stream,
        subprocess.Popen(words, env=variables, stdout=stream, stderr=stream) as process,
    ):
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(process.pid, _chosen_cores(cores))
        threading.Thread(target=watch, daemon=True).start()
        try:
            process.wait()
        finally:
            finished.set()
            process.kill()
    seconds = time.perf_counter() - start
    if process.returncode:
        raise RatioFilterError(
            f"{Path(words[0]).name} failed with status {process.returncode}. {log} ends:\n"
            + log.read_text(errors="replace")[-LOG_TAIL:]
        )
    return Run(output, seconds, peak)


def stock_fft(folder: Path) -> str:
    """The fastest FFT that PyCBC can use here: mkl, fftw or numpy.

    Puts the ``mkl`` wheel, if installed, on the library path of every later process.
    """
    libraries = sorted(Path(sys.prefix, "lib").glob("libmkl_rt.so.*"))
    if libraries:
        link = folder.resolve() / "mkl" / "libmkl_rt.so"
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(libraries[-1])
        folders = (link.parent, libraries[-1].parent, os.environ.get("LD_LIBRARY_PATH"))
        os.environ["LD_LIBRARY_PATH"] = os.pathsep.join(map(str, filter(None, folders)))
    ask = "import pycbc.fft.backend_cpu as fft; print(fft.cpu_backend)"
    return subprocess.check_output([sys.executable, "-c", ask], text=True).split()[-1]


def processor() -> str:
    return _proc_field(Path("/proc/cpuinfo"), "model name") or platform.machine()


def _chosen_cores(count: int) -> list[int]:
    # From the last one down, since the first tends to serve the interrupts.
    return sorted(os.sched_getaffinity(0))[-count:]


def _peak_megabytes(pid: int) -> float:
    # getrusage will not do: it credits a child with the memory of the parent that started it.
    kilobytes = _proc_field(Path(f"/proc/{pid}/status"), "VmHWM").removesuffix("kB")
    return float(kilobytes or 0) * 1024 / 1e6


def _proc_field(path: Path, name: str) -> str:
    try:
        lines = path.read_text().splitlines()
    except OSError:
        return ""
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), "")
