"""Ratio filtering for PyCBC: the triggers of ``pycbc_inspiral``, sooner."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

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
