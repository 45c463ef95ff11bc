"""Keeping freed memory for reuse, since mapping fresh pages costs as much as an FFT over them."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

#: The numbers of glibc's settings: when it shrinks the heap, and which arrays get their own pages.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
#: In bytes. Left to itself, glibc raises the second to this size, and the first to twice that.
_LARGEST_ON_HEAP = 32 << 20
_KEPT_BYTES = 256 << 20


_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_freed_memory() -> None:
    """Give unused pages back to the system, as before a step that makes the job's peak."""
    # PyCBC's first call of each array operation leaves its callers' arrays in a reference cycle.
    gc.collect(generation=1)
    if _GLIBC:
        _GLIBC.malloc_trim(0)


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Let each group take the pages of the last."""
    if _GLIBC:
        _GLIBC.mallopt(_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        _GLIBC.mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
    try:
        yield
    finally:
        if _GLIBC:
            _GLIBC.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_ON_HEAP)
        release_freed_memory()
