"""Groups for a live search: each on one buffer length, since PyCBC's SNR depends on that length.

A reference is filtered over the whole buffer, and a member only over the newest block. So groups
pay best when they are several times larger than those of an offline search.
"""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.matching import match_templates
from pycbc_ratiofilter.bank.reader import RatioBank, holds_filters
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.grouping import LARGEST_GROUP, LARGEST_SPREAD, SMALLEST_GROUP
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.design.ratios import compatible_sets
from pycbc_ratiofilter.planning.costs import TIMES
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

logger = logging.getLogger(__name__)

# In nanoseconds for each block, beside those of `costs`.
#: A group's Python, whatever its size.
_GROUP = 3e6
#: A reference on a buffer whose length is no power of two, over one on an offline segment.
_REFERENCE_FACTOR = 1.7
#: A member with a very short filter, and what each second of spread in the group's delays adds.
_MEMBER, _MEMBER_GROWTH = 8e3, 3e3
#: PyCBC's Python for a template that is filtered directly.
_DIRECT = 3e4
_DELAY_FREQUENCIES = 6


@dataclass(frozen=True)
class Group:
    """Rows of a bank that are filtered together. A row that is filtered directly is alone."""

    rows: Rows
    #: Of its buffer, in samples.
    length: int
    #: In nanoseconds for each block: what the rows share, and what each adds.
    fixed_cost: float
    member_cost: float
    stored: bool = False

    @property
    def cost(self) -> float:
        return self.fixed_cost + self.member_cost * len(self.rows)

    @property
    def pays(self) -> bool:
        """Whether it has a reference, and is faster with it than without."""
        count = len(self.rows)
        return count >= SMALLEST_GROUP and self.cost < count * _direct_cost(self.length)


@dataclass(frozen=True)
class StoredFilters:
    """A ratio bank, and for each of a search's templates the entry with its filter, or -1."""

    bank: RatioBank
    entries: NDArray[np.int64]

    def groups(self, rows: Rows) -> list[Rows]:
        """Those of ``rows`` that have a filter, by the group that it is in."""
        rows = rows[np.argsort(self.entries[rows])]
        return np.split(rows, np.searchsorted(self.entries[rows], self.bank.group_bounds))[1:-1]

    def read(self, rows: Rows) -> RatioGroup:
        """The filters of one of `groups`."""
        return replace(self.bank.read_entries(self.entries[rows]), members=rows)


@contextmanager
def stored_filters(templates: Templates, warn: bool = False) -> Iterator[StoredFilters | None]:
    """The filters in the templates' own file, if it has any that are held to a tolerance."""
    path = templates.bank.filename
    if not holds_filters(path):
        yield None
        return
    with closing(RatioBank(path)) as bank:
        match = match_templates(bank, templates, DesignOptions())
        for difference, count in match.differences.items() if warn else ():
            logger.warning(
                "The filters stored in %s do not fit %d templates: %s. Designing afresh.",
                path,
                count,
                difference,
            )
        # A rough filter only nominates samples, and here no full template would finish them.
        rough = np.append(bank.is_rough, False)[match.entries]
        yield StoredFilters(bank, np.where(rough, -1, match.entries))


def form_groups(
    templates: Templates, lengths: NDArray[np.int64], stored: StoredFilters | None
) -> list[Group]:
    """Every row once, in order of ``lengths``: those of the rows' buffers, in samples."""
    groups: list[Group] = []
    for length in np.unique(lengths).tolist():
        rows = np.flatnonzero(lengths == length)
        pieces = [piece for piece in (stored.groups(rows) if stored else []) if len(piece)]
        own = [_priced(piece, length, _delays(templates, piece), stored=True) for piece in pieces]
        own = [group for group in own if group.pays]
        rest = _ungrouped(rows, own)
        for similar in compatible_sets(templates, rest[templates.ratio_filterable[rest]]):
            divided = _divide(similar, length, _delays(templates, similar))
            own += [group for group in divided if group.pays]
        alone = _ungrouped(rows, own)[:, None]
        groups += own + [Group(row, length, 0, _direct_cost(length)) for row in alone]
    return groups


def _ungrouped(rows: Rows, groups: list[Group]) -> Rows:
    return np.setdiff1d(rows, np.concatenate([rows[:0], *(group.rows for group in groups)]))


def _direct_cost(length: int) -> float:
    return _DIRECT + TIMES.direct * length


def _delays(templates: Templates, rows: Rows) -> NDArray[np.float64]:
    """Seconds from each of a few frequencies to the top of the band, of shape (rows, few)."""
    frequencies = templates.f_lower[rows].min() * 1.6 ** np.arange(_DELAY_FREQUENCIES)
    delays = templates.approximate_delays(rows, np.append(frequencies, templates.nyquist))
    return delays[:, :-1] - delays[:, -1:]


def _priced(rows: Rows, length: int, delays: NDArray[np.float64], stored: bool = False) -> Group:
    fixed = _GROUP + _REFERENCE_FACTOR * TIMES.reference * length
    return Group(rows, length, fixed, _MEMBER + _MEMBER_GROWTH * np.ptp(delays, 0).max(), stored)


def _divide(rows: Rows, length: int, delays: NDArray[np.float64]) -> list[Group]:
    """Halve the widest spread of delays, for as long as that is needed or saves time."""
    spreads = np.ptp(delays, axis=0)
    along = delays[:, spreads.argmax()]
    order = np.argsort(along, kind="stable")
    rows, delays, along = rows[order], delays[order], along[order]
    whole = _priced(rows, length, delays)
    if len(rows) > LARGEST_GROUP and spreads.max() <= LARGEST_SPREAD:
        parts = -(-len(rows) // LARGEST_GROUP)
        cut = len(rows) * (parts // 2) // parts
    else:
        cut = int(np.searchsorted(along, (along[0] + along[-1]) / 2))
    if cut == 0:
        return [whole]
    halves = [(rows[half], length, delays[half]) for half in (np.s_[:cut], np.s_[cut:])]
    needed = len(rows) > LARGEST_GROUP or spreads.max() > LARGEST_SPREAD
    if needed or sum(_priced(*half).cost for half in halves) < whole.cost:
        return [group for half in halves for group in _divide(*half)]
    return [whole]
