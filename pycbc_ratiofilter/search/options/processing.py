"""How many cores a job takes, and which FFTs PyCBC uses on them."""

import argparse
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pycbc
import pycbc.fft
from pycbc.fft.backend_support import get_backend
from threadpoolctl import threadpool_limits

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.search.options.parser import FFTW_OPTIONS

logger = logging.getLogger(__name__)

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Processing:
    """What ``--processing-scheme`` and ``--multiprocessing-nprocesses`` come to."""

    use_mkl: bool
    processes: int

    @classmethod
    def from_cli(cls, opt: argparse.Namespace) -> "Processing":
        name, _, count = opt.processing_scheme.partition(":")
        if name in ("cuda", "cupy"):
            raise InputError(
                f"--processing-scheme {name} is not supported: ratio filtering runs on CPUs only. "
                "Use cpu or mkl."
            )
        if count == "env":
            count = os.environ.get("PYCBC_NUM_THREADS", str(os.cpu_count()))
        count = count or "1"
        if name not in ("cpu", "mkl", "numpy") or not count.isdecimal() or int(count) < 1:
            raise InputError(
                f"--processing-scheme {opt.processing_scheme} is not understood. "
                "Give cpu or mkl, or cpu:N or mkl:N for N cores."
            )
        processes = int(count) * (opt.multiprocessing_nprocesses or 1)
        return cls(name == "mkl" and pycbc.HAVE_MKL, processes)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, in libraries loaded already and those loaded later."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    with threadpool_limits(1):
        yield


@contextmanager
def fft_settings(opt: argparse.Namespace) -> Iterator[None]:
    """Apply the FFT options. FFTW's wisdom is read first, and written if the block succeeds."""
    try:
        pycbc.fft.from_cli(opt)
    except RuntimeError as error:
        raise InputError(f"{error}. Drop --fftw-threads-backend.") from error
    backend = get_backend()
    if not backend.__name__.endswith("fftw"):
        installed = "fftw" in pycbc.fft.get_backend_names()
        for name in FFTW_OPTIONS:
            # Where FFTW is installed, the measure level has a default.
            if getattr(opt, name) and not (installed and name == "fftw_measure_level"):
                logger.warning("%s has no effect: FFTW is not in use.", flag(name))
        yield
        return
    if opt.fftw_import_system_wisdom:
        backend.import_sys_wisdom()
    for precision in ("float", "double"):
        if path := getattr(opt, f"fftw_input_{precision}_wisdom_file"):
            try:
                backend.wisdom_io(path, precision, "import")
            except RuntimeError:
                logger.warning("FFTW cannot use the wisdom in %s, and will plan afresh.", path)
    yield
    for precision in ("float", "double"):
        if path := getattr(opt, f"fftw_output_{precision}_wisdom_file"):
            with atomic_output(path) as draft:
                backend.wisdom_io(str(draft), precision, "export")
