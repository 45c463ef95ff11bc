"""Replacing names in PyCBC's modules for a while. Its installed files are never touched.

PyCBC has no hooks for its conditioning or its workflow's stages, and a copy of either would fall
behind it. Only `live_script` needs another way, since ``pycbc_live`` binds its names as it runs.
"""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def replaced(owner: object, **values: object) -> Iterator[None]:
    """``unittest.mock.patch.multiple``, which would cost every job the import of ``asyncio``."""
    originals = {name: getattr(owner, name) for name in values}
    try:
        for name, value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in originals.items():
            setattr(owner, name, value)
