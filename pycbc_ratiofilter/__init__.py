"""Ratio filtering for PyCBC: the triggers of ``pycbc_inspiral``, sooner."""

import shutil
import tomllib
import warnings
from importlib import import_module, metadata, util
from pathlib import Path
from typing import Any


def _version() -> str:
    """The installed version or, in a clone that is run in place, that of its present commit."""
    clone = Path(__file__).parents[1]
    if not ((clone / ".git").exists() and shutil.which("git") and util.find_spec("setuptools_scm")):
        return metadata.version(__name__)
    settings = tomllib.loads((clone / "pyproject.toml").read_text())["tool"]["setuptools_scm"]
    with warnings.catch_warnings(action="ignore"):  # of a shallow clone, at every start
        return import_module("setuptools_scm").get_version(str(clone), **settings)


__version__ = _version()

#: Each is imported at first use, since importing PyCBC takes seconds.
_HOMES = {
    "DesignOptions": "design.options",
    "GroupSNR": "notebook",
    "InputError": "errors",
    "RatioFilter": "notebook",
    "RatioFilterBank": "dropin.bank",
    "RatioFilterControl": "dropin.control",
    "RatioLiveBatchMatchedFilter": "live",
    "RatioLiveFilterBank": "live",
    "TemplateGroup": "notebook",
    "TemplateGroups": "notebook",
    "ratio_filter": "notebook",
    "template_groups": "notebook",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
