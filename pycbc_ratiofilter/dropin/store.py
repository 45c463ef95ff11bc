"""Answering for one template at a time, in any order, from the triggers of whole groups.

Filtering a group pays only if enough of its members are asked for, which is not known in advance.
So a group is filtered once its price is covered, by what its members have cost in direct filtering
and what earlier groups have saved. Any sequence of requests thus costs at most about twice
PyCBC's. Prices are fixed, in directly filtered pairs, so that no result depends on a clock.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank.reader import holds_filters
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.dropin.bank import sums_are_biased
from pycbc_ratiofilter.dropin.groups import GroupSearch
from pycbc_ratiofilter.filtering import FilterSettings, Noise
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.planning.table import TIMES

#: Preparing a group, or filtering it on one segment, costs this much, and so much for each member.
#: The margin of 2 covers tables and plans, which a group that is filtered only once does not share.
_GROUP_PRICE, _MEMBER_PRICE = 2 * TIMES.reference / TIMES.direct, TIMES.member / TIMES.direct
#: What may be spent before anything has been saved: enough to start on two groups.
_ALLOWANCE = 8 * _GROUP_PRICE
#: In short segments PyCBC's time goes on its calls, and a design is worth no more than this.
_DEAREST_DESIGN = 0.25
#: Below this SNR a group has too many triggers to keep.
_LOWEST_THRESHOLD = 3.0
#: Groups are filtered at the next lower multiple of this, which rounding in a norm cannot cross.
_THRESHOLD_STEP = 1 / 64

Peaks = tuple[NDArray[np.uint32], NDArray[np.complex64]]


@dataclass(frozen=True)
class _Kept:
    """A group's triggers in one segment, and what they are valid for."""

    threshold: float
    fingerprint: bytes
    #: Member ``m`` owns ``bounds[m]:bounds[m + 1]``.
    bounds: NDArray[np.int64]
    indices: NDArray[np.uint32]
    values: NDArray[np.complex64]

    @property
    def nbytes(self) -> int:
        return self.bounds.nbytes + self.indices.nbytes + self.values.nbytes + len(self.fingerprint)


@dataclass
class _Group:
    #: Without the large tables that filtering attaches to a group.
    filters: RatioGroup
    sigmasq: dict[Noise, NDArray[np.float64]]
    #: By segment and cluster window.
    kept: dict[tuple[int, int], _Kept] = field(default_factory=dict)

    @property
    def nbytes(self) -> int:
        parts = [*vars(self.filters).values(), *self.sigmasq.values(), *self.kept.values()]
        return sum(getattr(part, "nbytes", 0) for part in parts)


class GroupStore:
    """Groups' filters and triggers within ``most_bytes``. The longest unused go first."""

    def __init__(self, search: GroupSearch, most_bytes: int) -> None:
        self.search, self._most_bytes = search, most_bytes
        count = len(search.templates)
        self._batch_of = np.empty(count, dtype=np.int64)
        for batch, rows in enumerate(search.batches):
            self._batch_of[rows] = batch
        #: Once its batch is prepared, each row's group in it, or -1, and its place in that group.
        self._places = np.zeros((count, 2), dtype=np.int64)
        self._batches: OrderedDict[int, list[_Group]] = OrderedDict()
        self._sizes: dict[int, int] = {}
        self._in_use: tuple[_Group, RatioGroup] | None = None
        self._designs = not holds_filters(search.templates.bank.filename)
        self._savings = _ALLOWANCE
        self._paid = np.zeros(len(search.batches))

    @property
    def nbytes(self) -> int:
        return sum(self._sizes.values())

    @cached_property
    def has_biased_sums(self) -> bool:
        return sums_are_biased(self.search.templates, self.search.noises)

    def sigmasq(self, row: int, psd: FrequencySeries) -> float | None:
        """From the row's filter, if it has one that has been checked under this PSD."""
        noise = next((noise for noise in self.search.noises if noise.psd is psd), None)
        if noise is None or not (found := self._find(row)):
            return None
        group, member = found
        return float(group.sigmasq[noise][member])

    def peaks(
        self, row: int, number: int, fingerprint: bytes, norm: float, settings: FilterSettings
    ) -> Peaks | None:
        """The row's triggers in a segment, or None if it is to be filtered directly."""
        batch, peaks = int(self._batch_of[row]), None
        if found := self._find(row):
            peaks = self._member_peaks(batch, *found, number, fingerprint, norm, settings)
        if peaks is None:
            self._paid[batch] += 1
        else:
            self._savings += 1
        return peaks

    def _member_peaks(
        self,
        batch: int,
        group: _Group,
        member: int,
        number: int,
        fingerprint: bytes,
        norm: float,
        settings: FilterSettings,
    ) -> Peaks | None:
        sigmasq = group.sigmasq[self.search.segments[number].noise][member]
        level = settings.snr_threshold / norm
        # The caller's threshold, as an SNR in the group's own normalisation.
        threshold = level * 4 * self.search.templates.bank.delta_f / math.sqrt(sigmasq)
        key = number, settings.cluster_window
        kept = group.kept.get(key)
        if kept is None or kept.fingerprint != fingerprint or kept.threshold > threshold:
            price = _GROUP_PRICE + _MEMBER_PRICE * len(group.filters)
            if not (threshold >= _LOWEST_THRESHOLD * 0.999 and self._pay(batch, price)):
                return None
            steps = min(threshold, settings.snr_threshold) / _THRESHOLD_STEP
            lowered = replace(settings, snr_threshold=math.floor(steps - 0.25) * _THRESHOLD_STEP)
            kept = group.kept[key] = self._filter(group, number, fingerprint, lowered)
            self._make_room(batch)
        own = slice(kept.bounds[member], kept.bounds[member + 1])
        indices, values = kept.indices[own], kept.values[own]
        if not len(values):
            return indices, values
        # In either clustering only a louder sample removes another, so this cut may come last.
        above = values.real**2 + values.imag**2 > np.float32(level) ** 2
        return indices[above], values[above]

    def _filter(
        self, group: _Group, number: int, fingerprint: bytes, settings: FilterSettings
    ) -> _Kept:
        if self._in_use is None or self._in_use[0] is not group:
            self._in_use = group, replace(group.filters)
        wanted = np.zeros((len(group.filters), number + 1), dtype=bool)
        wanted[:, number] = True
        (found,) = self.search.filter(self._in_use[1], settings, wanted)
        samples = found.samples
        bounds = np.searchsorted(samples.members, np.arange(len(group.filters) + 1))
        indices = found.indices.astype(np.uint32)
        return _Kept(settings.snr_threshold, fingerprint, bounds, indices, samples.values)

    def _find(self, row: int) -> tuple[_Group, int] | None:
        batch = int(self._batch_of[row])
        if batch not in self._batches and not self._prepare(batch):
            return None
        self._batches.move_to_end(batch)
        group, member = self._places[row].tolist()
        return None if group < 0 else (self._batches[batch][group], member)

    def _prepare(self, batch: int) -> bool:
        design_price = TIMES.design / (TIMES.direct * self.search.templates.bank.N)
        each = min(design_price, _DEAREST_DESIGN) if self._designs else _MEMBER_PRICE
        if not self._pay(batch, _GROUP_PRICE + each * len(self.search.batches[batch])):
            return False
        prepared = self.search.prepare(batch)
        self._designs = bool(prepared.designed) if prepared.groups else self._designs
        self._places[prepared.direct] = -1
        self._batches[batch] = []
        for number, filters in enumerate(prepared.groups):
            self._places[filters.members, 0] = number
            self._places[filters.members, 1] = np.arange(len(filters))
            noises = self.search.noises
            members = Members(filters, self.search.templates, noises[0].grid)
            sigmasq = {noise: members.norms(noise).sigmasq for noise in noises}
            group = _Group(replace(filters), sigmasq)
            self._batches[batch].append(group)
            self._in_use = group, filters
        self._make_room(batch)
        return True

    def _pay(self, batch: int, price: float) -> bool:
        if self._paid[batch] + self._savings < price:
            return False
        own = min(self._paid[batch], price)
        self._paid[batch] -= own
        self._savings -= price - own
        return True

    def _make_room(self, batch: int) -> None:
        """Note that this batch, the most recent, has grown. It stays even if it alone is over."""
        self._sizes[batch] = sum(group.nbytes for group in self._batches[batch])
        while len(self._batches) > 1 and self.nbytes > self._most_bytes:
            del self._sizes[self._batches.popitem(last=False)[0]]
