"""PyCBC arrays whose samples are made when first touched. Every access goes through ``_data``."""

import sys
from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.types import Array, FrequencySeries, TimeSeries, zeros

ComplexArray = NDArray[np.complex64]
_PLACEHOLDER = np.zeros(1, dtype=np.complex64)


class _PassesForPlain(type):
    """PyCBC's arithmetic and comparisons want the other operand to be of ``type(self)``."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls._plain())

    def __eq__(cls, other: object) -> bool:
        return cls._plain() is (other._plain() if isinstance(other, _PassesForPlain) else other)

    __hash__ = type.__hash__

    def _plain(cls) -> type:
        return next(base for base in cls.__mro__ if not isinstance(base, _PassesForPlain))


class _DeferredSeries(Array, metaclass=_PassesForPlain):
    """A complex64 series of ``length`` samples, which ``make`` returns."""

    def __init__(self, length: int, make: Callable[[], ComplexArray], **grid: Any) -> None:
        super().__init__(_PLACEHOLDER, copy=False, **grid)
        del self._data
        self._length, self._make = length, make

    @cached_property
    def _data(self) -> ComplexArray:
        return self._make()

    @property
    def touched(self) -> bool:
        """Whether the samples exist."""
        return "_data" in vars(self)

    def __len__(self) -> int:
        return len(self._data) if self.touched else self._length

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    @property
    def dtype(self) -> np.dtype:
        return self._data.dtype if self.touched else _PLACEHOLDER.dtype

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Copies and pickles are plain series."""
        plain = self._return(self._data)
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return object.__new__, (type(plain),), {**public, **vars(plain)}


class DeferredTimeSeries(_DeferredSeries, TimeSeries):
    """Takes ``delta_t`` and ``epoch``."""


class DeferredFrequencySeries(_DeferredSeries, FrequencySeries):
    """Takes ``delta_f``."""


class DeferredTemplate(DeferredFrequencySeries):
    """Its epoch is the generator's choice, so ``find_epoch`` is also called only on demand."""

    def __init__(
        self,
        length: int,
        make: Callable[[], ComplexArray],
        find_epoch: Callable[[], Any],
        **grid: Any,
    ) -> None:
        super().__init__(length, make, **grid)
        del self._epoch
        self._find_epoch = find_epoch

    @cached_property
    def _epoch(self) -> Any:
        return self._find_epoch()


class _UnfilledArray(Array, metaclass=_PassesForPlain):
    @cached_property
    def _data(self) -> ComplexArray:
        fill = self._fill
        cancel_fill(self)
        fill(self._data)
        return self._data

    def __reduce_ex__(self, protocol: Any) -> Any:
        self.numpy()  # makes it a plain Array again
        return self.__reduce_ex__(protocol)


def fill_when_touched(array: Array, fill: Callable[[ComplexArray], None]) -> None:
    """Have ``fill`` write the array's memory before anyone next reads or writes it.

    That is at once if the memory can be reached without the array, as through a slice.
    """
    cancel_fill(array)
    array._saved.clear()  # slices that PyCBC remembers
    if type(array) is not Array or _holders(array) != _SOLE_HOLDER:
        fill(array.numpy())
        return
    array._memory, array._fill = vars(array).pop("_data"), fill
    array.__class__ = _UnfilledArray


def awaits_fill(array: Array) -> bool:
    """Whether nobody has touched the array since `fill_when_touched`."""
    return type(array) is _UnfilledArray and "_data" not in vars(array)


def cancel_fill(array: Array) -> None:
    """Make it a plain array again, with whatever its memory holds."""
    if type(array) is _UnfilledArray:
        array.__class__ = Array
        array.__dict__.setdefault("_data", array._memory)
        del array._memory, array._fill


def share_memory(series: Array, array: Array) -> None:
    """Make ``series`` a view of the start of ``array``."""
    series._data = array.numpy()[: len(series)]
    series._saved.clear()


class SpareArrays:
    """Memory that is reused once nobody holds it: mapping fresh pages costs more than filling."""

    #: A program still holds one result while it asks for the next.
    _KEPT = 2

    def __init__(self, length: int) -> None:
        self._length = length
        self._arrays: deque[Array] = deque(maxlen=self._KEPT)

    def take(self) -> ComplexArray:
        """Aligned as PyCBC's arrays are, and holding whatever was last written."""
        for array in self._arrays:
            if _holders(array) == _SOLE_HOLDER:
                return array.numpy()
        self._arrays.append(zeros(self._length, dtype=np.complex64))
        return self._arrays[-1].numpy()


def _holders(array: Array) -> tuple[int, int]:
    """Every NumPy view refers to the owner of its memory, so these counts show them all."""
    return sys.getrefcount(array._data), sys.getrefcount(array._data.base)


_SOLE_HOLDER = _holders(zeros(1, dtype=np.complex64))
