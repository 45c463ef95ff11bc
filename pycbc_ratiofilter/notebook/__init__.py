"""Ratio filters and whole SNR series for notebooks, with PyCBC's series in and out."""

from pycbc_ratiofilter.notebook.banks import template_groups
from pycbc_ratiofilter.notebook.groups import (
    GroupSNR,
    TemplateGroup,
    TemplateGroups,
)
from pycbc_ratiofilter.notebook.pair import RatioFilter, ratio_filter

__all__ = [
    "GroupSNR",
    "RatioFilter",
    "TemplateGroup",
    "TemplateGroups",
    "ratio_filter",
    "template_groups",
]
