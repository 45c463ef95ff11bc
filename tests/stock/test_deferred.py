"""Deferred arrays behave as PyCBC's own, whichever way they are first touched."""

import copy
import pickle

import numpy as np
import pytest
from pycbc.filter import overlap_cplx
from pycbc.types import Array, FrequencySeries, TimeSeries, zeros

from pycbc_ratiofilter.stock.deferred import (
    DeferredFrequencySeries,
    DeferredTimeSeries,
    SpareArrays,
    awaits_fill,
    fill_when_touched,
)

VALUES = (np.arange(1, 18) * (1 + 2j)).astype(np.complex64)


def plain():
    return FrequencySeries(VALUES, delta_f=0.5)


def scaled_in_place(series):
    series *= plain()
    return series


USES = {
    "left operand": lambda series: series / plain(),
    "right operand": lambda series: plain() - series,
    "in place": scaled_in_place,
    "inner": lambda series: series.inner(plain()),
    "equal": lambda series: (series == plain(), plain() == series),
    "almost equal": lambda series: plain().almost_equal_elem(series, 1e-6),
    "slice": lambda series: series[2:9],
    "element": lambda series: series[3],
    "numpy": np.asarray,
    "ufunc": np.abs,
    "constructor": lambda series: FrequencySeries(series, copy=False),
    "lal": lambda series: series.lal().data.data.copy(),
    "overlap": lambda series: overlap_cplx(series, plain()),
    "deep copy": copy.deepcopy,
    "pickle": lambda series: pickle.loads(pickle.dumps(series)),
    "resize": lambda series: (series.resize(20), len(series))[1],
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_every_use_gives_what_a_plain_series_gives(use):
    found, expected = use(DeferredFrequencySeries(17, VALUES.copy, delta_f=0.5)), use(plain())
    assert isinstance(found, type(expected))
    np.testing.assert_array_equal(found, expected)


def test_describing_a_series_makes_no_samples():
    series = DeferredTimeSeries(17, pytest.fail, delta_t=0.25, epoch=3)
    assert isinstance(series, TimeSeries)
    assert (len(series), series.shape, series.dtype) == (17, (17,), np.complex64)
    assert (series.precision, series.end_time, series.touched) == ("single", 7.25, False)


def fill(memory):
    memory[:] = VALUES


@pytest.mark.parametrize("touch", [np.asarray, copy.deepcopy, lambda array: array[:], Array])
def test_an_array_is_filled_at_its_first_touch(touch):
    array = zeros(17, dtype=np.complex64)
    array[:4].clear()  # PyCBC remembers the slice, but nobody holds it
    fill_when_touched(array, pytest.fail)
    fill_when_touched(array, fill)
    assert awaits_fill(array)
    np.testing.assert_array_equal(touch(array), VALUES)
    assert type(array) is Array


@pytest.mark.parametrize("view", [Array.numpy, lambda a: a[:17], lambda a: a.data[::1]])
def test_an_array_with_another_view_is_filled_at_once(view):
    array = zeros(17, dtype=np.complex64)
    held = view(array)
    fill_when_touched(array, fill)
    np.testing.assert_array_equal(held, VALUES)


def test_spare_memory_is_reused_only_when_nobody_holds_it():
    spare = SpareArrays(17)
    part = spare.take()[3:5]
    address = part.ctypes.data
    assert not np.shares_memory(spare.take(), part)
    del part
    assert spare.take()[3:].ctypes.data == address
