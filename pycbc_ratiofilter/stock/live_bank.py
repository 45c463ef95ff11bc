"""How ``LiveFilterBank`` makes its templates, where they must be known without making them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pycbc import DYN_RANGE_FAC
from pycbc.strain import StrainBuffer
from pycbc.types import FrequencySeries, zeros
from pycbc.waveform import FilterBank, LiveFilterBank, get_waveform_filter

from pycbc_ratiofilter.stock.generators import SPA


class BufferBank(FilterBank):
    """A live bank's templates as a ``FilterBank`` on one buffer, without reading the file again."""

    def __init__(self, bank: LiveFilterBank, delta_f: float) -> None:
        self.__dict__ = dict(vars(bank))
        self.N = round(bank.sample_rate / delta_f)
        self.delta_f, self.delta_t = delta_f, 1 / bank.sample_rate
        self.filter_length = self.N // 2 + 1
        self.out, self.dtype = None, np.complex64
        self.max_template_length = self.waveform_decompression_method = None
        self.enable_compressed_waveforms = False


class Sketch(NamedTuple):
    """What a frequency-domain template shows on any buffer, however short."""

    duration: float
    #: Of an early-warning template, or 0.
    time_offset: float
    #: The live filter includes this bin, and the offline one does not.
    at_nyquist: complex


def sketch(bank: LiveFilterBank, row: int, delta_f: float) -> Sketch:
    """What a template has on a buffer of ``delta_f``, by generating it on one of a second."""
    template = get_waveform_filter(
        zeros(round(bank.sample_rate / 2) + 1, dtype=np.complex64),
        bank.table[row],
        approximant=bank.approximant(row),
        f_lower=bank.table[row].f_lower,
        f_final=_end_frequency(bank, row, 1.0),
        delta_f=1.0,
        delta_t=1 / bank.sample_rate,
        distance=1 / DYN_RANGE_FAC,
        **bank.extra_args,
    )
    offset = getattr(template, "time_offset", None) or 0.0
    # On some buffers the end is rounded to just under the last bin, which then stays empty.
    reaches = _end_frequency(bank, row, delta_f) / delta_f >= round(bank.sample_rate / 2 / delta_f)
    return Sketch(template.chirp_length, offset, complex(template[-1]) * bool(reaches))


def bands(bank: LiveFilterBank, delta_f: float) -> NDArray[np.float64]:
    """Each template's start and end in Hz, such that doubles divide them into PyCBC's bins.

    A live ``delta_f`` is no power of two, so a start of 20 Hz lies on a bin to within rounding.
    SPAtmplt divides in the column's own precision, and one bin is worth 3e-3 in SNR.
    """
    starts = np.asarray(bank.table["f_lower"])
    result = np.empty((len(bank), 2))
    for row, start in enumerate(starts):
        for side, edge in enumerate((start, _end_frequency(bank, row, delta_f))):
            result[row, side] = edge
            if bank.approximant(row) == SPA and int(edge / delta_f) != int(float(edge) / delta_f):
                result[row, side] = (int(edge / delta_f) + 0.5) * delta_f
    return result


def _end_frequency(bank: LiveFilterBank, row: int, delta_f: float) -> Any:
    bins, end = round(bank.sample_rate / (2 * delta_f) + 1), bank.end_frequency(row)
    return (bins - 1) * delta_f if end is None or end >= bins * delta_f else end


class WholeBuffers(StrainBuffer):
    """A ``StrainBuffer`` that gives the length that it is asked for, as follow-up needs too."""

    def overwhitened_data(self, delta_f: float) -> FrequencySeries:
        return super().overwhitened_data(reader_delta_f(delta_f))


def reader_delta_f(delta_f: float) -> float:
    """What to ask ``StrainBuffer`` for: it truncates ``1 / delta_f``, which makes 744 s 743."""
    return delta_f if int(1 / delta_f) == round(1 / delta_f) else float(np.nextafter(delta_f, 0))
