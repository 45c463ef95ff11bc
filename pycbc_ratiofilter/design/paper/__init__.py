"""The method of Murakami, Ghosh and Morisaki.

It is published as "Efficient Reconstruction of Matched-Filter Signal-to-Noise Ratio Time Series
from Nearby Templates for Compact Binary Coalescences Searches".
"""

from pycbc_ratiofilter.design.paper.design import design_paper_group
from pycbc_ratiofilter.design.paper.grouping import paper_groups

__all__ = ["design_paper_group", "paper_groups"]
