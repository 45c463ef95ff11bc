"""The template buffer, through which a bank tells a control which template is meant."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakSet, WeakValueDictionary

import numpy as np
from pycbc.types import Array, FrequencySeries, zeros

from pycbc_ratiofilter.stock import deferred
from pycbc_ratiofilter.stock.deferred import ComplexArray, DeferredTemplate
from pycbc_ratiofilter.waveforms.templates import Templates

_BY_ARRAY: "WeakValueDictionary[int, SharedBuffer]" = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Recipe:
    """One row of a bank, and the way to generate it into an array."""

    templates: Templates
    row: int
    #: Whether a ratio filter for this row, if there is one, stands for this template.
    filterable: bool
    generate: Callable[[Array], FrequencySeries]


class SharedBuffer:
    """The caller's array, which gets the bank's latest template only if someone looks at it.

    Our own use of templates goes through `scratch`, so that any touch is the caller's.
    """

    def __init__(self, array: Array) -> None:
        self.array, self.length = array, len(array)
        #: The ``RatioFilterBank`` that was last made or used with this buffer.
        self.bank: Any = None
        self.controls: WeakSet[Any] = WeakSet()
        self._latest: tuple[Recipe, DeferredTemplate] | None = None
        self._in_scratch: tuple[Recipe, FrequencySeries] | None = None
        # PyCBC's auto chi-squared knows its last template by id(), which must not be reused.
        self._touched: deque[DeferredTemplate] = deque(maxlen=2)

    @classmethod
    def of(cls, array: Array) -> "SharedBuffer":
        return _BY_ARRAY.get(id(array)) or _BY_ARRAY.setdefault(id(array), cls(array))

    @cached_property
    def scratch(self) -> Array:
        return zeros(self.length, dtype=np.complex64)

    def generated(self, recipe: Recipe) -> FrequencySeries:
        """PyCBC's template. It is also in `scratch`, and lasts until another is put there."""
        if self._in_scratch is None or self._in_scratch[0] is not recipe:
            self._in_scratch = None
            template = recipe.generate(self.scratch)
            del template.sigmasq  # a reference cycle, which would hold on to its samples
            self._in_scratch = recipe, template
        return self._in_scratch[1]

    def offer(self, recipe: Recipe, template: DeferredTemplate) -> None:
        """Make this the buffer's template."""

        def fill(memory: ComplexArray) -> None:
            self.generated(recipe)
            memory[:] = self.scratch.numpy()

        if self._latest and self._latest[1].touched:
            self._touched.append(self._latest[1])
        self._latest = recipe, template
        deferred.fill_when_touched(self.array, fill)

    def withdraw(self) -> None:
        """Leave the buffer to someone who is about to overwrite it."""
        self._latest = None
        deferred.cancel_fill(self.array)

    def contents(self) -> Recipe | None:
        """Which template the buffer stands for, or None if the caller has put anything else."""
        if self._latest is None:
            return None
        recipe, template = self._latest
        if not deferred.awaits_fill(self.array):
            self.generated(recipe)
            if not _same(self.array, self.scratch):
                self._latest = None
                return None
        if template.touched:
            original = self.generated(recipe)
            # PyCBC's template is the buffer itself for some approximants, and else a copy.
            is_view = np.may_share_memory(original.numpy(), self.scratch.numpy())
            if is_view and len(template) == len(original) and not _same(template, original):
                self.array[: len(template)] = template
                deferred.share_memory(template, self.array)
                self._latest = None
                return None
        return recipe

    def load_scratch(self, recipe: Recipe | None) -> None:
        """Put the template into `scratch`, or for None the caller's own array."""
        if recipe:
            self.generated(recipe)
        else:
            self._in_scratch = None
            self.scratch.numpy()[:] = self.array.numpy()


def _same(one: Array, other: Array) -> bool:
    return np.array_equal(one.numpy().view(np.uint64), other.numpy().view(np.uint64))
