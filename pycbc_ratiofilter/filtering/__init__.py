"""The engine: a plan that is made once for each group of templates, and executed on many segments.

``docs/engine.md`` has a whole search that uses only the names exported here and by `vetoes`.
"""

from pycbc_ratiofilter.bank.loading import BankFilters, PreparedBatch
from pycbc_ratiofilter.filtering.engine import GroupFilter
from pycbc_ratiofilter.filtering.exact.series import MemberSeries
from pycbc_ratiofilter.filtering.floors import Floors
from pycbc_ratiofilter.filtering.members import Norms
from pycbc_ratiofilter.filtering.nomination import Nominations, Nominator
from pycbc_ratiofilter.filtering.triggers import SegmentTriggers
from pycbc_ratiofilter.filtering.ways import worth_filtering
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Grid, Noise, Segment
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.planning.ways import WayCosts
from pycbc_ratiofilter.waveforms.templates import Templates

__all__ = [
    "BankFilters",
    "FilterSettings",
    "Floors",
    "Grid",
    "GroupFilter",
    "MemberSeries",
    "Noise",
    "Nominations",
    "Nominator",
    "Norms",
    "PreparedBatch",
    "Segment",
    "SegmentTriggers",
    "Templates",
    "WayCosts",
    "Workspace",
    "worth_filtering",
]
