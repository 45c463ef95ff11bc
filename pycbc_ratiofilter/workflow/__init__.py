"""Ratio banks and ratio filtering as stages of a PyCBC workflow."""

from pycbc_ratiofilter.workflow.banks import injections_need_own_parts, setup_ratio_bank_workflow
from pycbc_ratiofilter.workflow.filtering import setup_ratio_matchedfltr_workflow

__all__ = [
    "injections_need_own_parts",
    "setup_ratio_bank_workflow",
    "setup_ratio_matchedfltr_workflow",
]
