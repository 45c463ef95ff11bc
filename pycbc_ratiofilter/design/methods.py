"""Grouping and designing by whichever method the options choose."""

from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.design.paper.design import design_paper_group
from pycbc_ratiofilter.design.paper.grouping import paper_groups
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import group_templates
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: Directly filtered templates in a batch: about the work of one large group.
_DIRECT_BATCH = 16


def direct_batches(rows: Rows) -> list[Rows]:
    """``rows`` in small lots, so that processes and checkpoints can share them out."""
    return [rows[start : start + _DIRECT_BATCH] for start in range(0, len(rows), _DIRECT_BATCH)]


def form_groups(templates: Templates, rows: Rows, options: DesignOptions) -> list[Rows]:
    """Each of ``rows`` in one group. Those that no ratio filter can serve keep to themselves."""
    by_paper = options.method == PAPER
    filterable = (templates.ratio_filterable if by_paper else templates.groupable)[rows]
    if by_paper:
        limits = options.paper_duration_spread, options.paper_group_size
        groups = paper_groups(templates, rows[filterable], *limits)
    else:
        groups = group_templates(templates, rows[filterable])
    return [*groups, *direct_batches(rows[~filterable])]


def design_filters(
    templates: Templates, rows: Rows, noise: Noise, options: DesignOptions
) -> RatioGroup | None:
    """Filters for those of a group's ``rows`` that are smooth and gain from one, or None."""
    if options.method == PAPER:
        return design_paper_group(templates, rows, noise, options.paper_amplitude_threshold)
    return design_group(templates, rows, noise, options.tolerance)
