"""Putting off the fifth of PyCBC's imports that a search does not use."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module, util
from typing import Any

import pycbc

#: With them come Matplotlib and a client for HTTP.
_SELDOM_USED = ("pycbc.results", "pycbc.mchirp_area", "gwdatafind")


class _Postponed:
    """A module's function or submodule. ``importlib``'s lazy loader loads on ``from x import``."""

    def __init__(self, module: str, name: str) -> None:
        if name.startswith("__"):
            raise AttributeError(name)
        self._module, self._name = module, name

    def _load(self) -> Any:
        _withdraw(self._module)
        return getattr(import_module(self._module), self._name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._load()(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._load(), name)


def _withdraw(name: str) -> None:
    if getattr(sys.modules.get(name), "__postponed__", False):
        del sys.modules[name]


@contextmanager
def postponing_unused_imports() -> Iterator[None]:
    """What the block imports from those modules is loaded only when it is used."""
    for name in _SELDOM_USED:
        if name not in sys.modules and (spec := util.find_spec(name)):
            sys.modules[name] = empty = util.module_from_spec(spec)
            vars(empty).update(__postponed__=True, __getattr__=partial(_Postponed, name))
            if name.startswith("pycbc."):
                setattr(pycbc, name.removeprefix("pycbc."), empty)
    try:
        yield
    finally:
        for name in _SELDOM_USED:
            _withdraw(name)
