"""``FilterBank``'s own templates on another grid, and the compressed waveforms in its file."""

import copy
import zlib

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.filter import get_cutoff_indices
from pycbc.types import Array, FrequencySeries
from pycbc.waveform import FilterBank

_COMPRESSED = "compressed_waveforms"
#: From the two messages with which PyCBC refuses a time-domain template that outlasts the grid.
_TOO_LONG = ("is longer than the intended", "is too low to generate")
#: In seconds. Single precision cannot place a sample on a finer grid than this one's.
_LONGEST_PERIOD = 2**13


class TooLongError(Exception):
    """A time-domain template does not fit in the period that it was asked for."""


def template_with_period(bank: FilterBank, row: int, seconds: int) -> FrequencySeries:
    """What ``bank[row]`` would be in a search whose segments last ``seconds``."""
    other = copy.copy(bank)
    other.out, other.dtype, other.delta_f = None, np.complex64, 1 / seconds
    other.N = seconds * round(1 / bank.delta_t)
    other.filter_length = other.N // 2 + 1
    try:
        template = FilterBank.__getitem__(other, row)
    except ValueError as error:
        if any(words in str(error) for words in _TOO_LONG):
            raise TooLongError(str(error)) from error
        raise
    del template.sigmasq  # a reference cycle, which would keep the samples in memory
    return template


def squared_norm(template: FrequencySeries) -> NDArray[np.float32]:
    """``template.squared_norm()`` to the bit, taken only once for the template and its sigmasq."""
    if not hasattr(template, "ratio_squared_norm"):
        squares = np.square(template.numpy().view(np.float32))
        template.ratio_squared_norm = power = squares[::2] + squares[1::2]
        limits = template.min_f_lower or template.f_lower, template.end_frequency
        # Where ``sigma_cached`` keeps its terms.
        template.sslice = slice(*get_cutoff_indices(*limits, template.delta_f, 2 * len(power) - 2))
        template.sigma_view = Array(power[template.sslice] * (4 * template.delta_f), copy=False)
    return template.ratio_squared_norm


def compressed_rows(bank: FilterBank) -> NDArray[np.bool_]:
    """Which templates the bank decompresses. It generates those that its file lacks."""
    if not (bank.enable_compressed_waveforms and bank.has_compressed_waveforms):
        return np.zeros(len(bank.table), dtype=bool)
    stored = np.array(list(bank.filehandler[_COMPRESSED]), dtype=np.int64)
    return np.isin(bank.table["template_hash"], stored)


def describe_compressed(bank: FilterBank, template_hash: int) -> tuple[int, int]:
    """A compressed waveform's checksum, and the shortest segment whose bins hold its samples.

    The first is a CRC-32 of all that decompression takes: the samples and the interpolation.
    The second is a power of two in seconds, or 0 if there is none. PyCBC leaves a bin empty below
    each sample that falls between bins, if only by rounding, and no filter follows that.
    """
    # A job does this for every template, and h5py's usual objects take longer than filtering one.
    group = h5py.h5g.open(bank.filehandler.id, f"{_COMPRESSED}/{template_hash}".encode())
    method = bank.waveform_decompression_method or h5py.Group(group).attrs["interpolation"]
    value = zlib.crc32(method if isinstance(method, bytes) else method.encode())
    for name in (b"sample_points", b"amplitude", b"phase"):
        dataset = h5py.h5d.open(group, name)
        samples = np.empty(dataset.shape, dtype=np.float64)
        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, samples, h5py.h5t.NATIVE_DOUBLE)
        value = zlib.crc32(samples.data, value)
        if name == b"sample_points":
            bins = samples * _LONGEST_PERIOD
    if np.any((whole := bins.astype(np.int64)) != bins):
        return value, 0
    common = int(np.bitwise_or.reduce(whole)) | _LONGEST_PERIOD
    return value, _LONGEST_PERIOD // (common & -common)
