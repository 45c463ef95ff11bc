"""Until cli/workflow_estimate.py takes this from `planning.grouping`."""

from pycbc_ratiofilter.planning.grouping import group_templates

__all__ = ["group_templates"]
