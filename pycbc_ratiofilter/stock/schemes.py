"""PyCBC's processing schemes, usable more than once in a process."""

from collections.abc import Iterator
from contextlib import contextmanager

from pycbc.scheme import CPUScheme, MKLScheme, Scheme


@contextmanager
def one_thread_scheme(use_mkl: bool) -> Iterator[None]:
    """Run PyCBC's array operations on one thread, with MKL's FFTs or the chosen backend's."""
    scheme = (MKLScheme if use_mkl else CPUScheme)(num_threads=1)
    # PyCBC refuses a second scheme until the first is collected, and every array refers to it.
    Scheme._single = None
    with scheme:
        yield
