"""Templates on a grid far coarser than a segment's, which is all that a smooth ratio needs."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock import generators, spa
from pycbc_ratiofilter.waveforms.chirp import phasors
from pycbc_ratiofilter.waveforms.templates import Rows, Templates


def coarse_waveforms(
    templates: Templates, rows: Rows, delta_f: float, length: int
) -> NDArray[np.complex128]:
    """Templates of one approximant at stock's scale, zero outside ``f_lower <= f < f_end``."""
    frequencies = np.arange(length) * delta_f
    waveforms = np.zeros((len(rows), length), dtype=np.complex128)
    if templates.is_spa(rows):
        table = templates.table[rows]
        cycles = spa.smooth_cycles(spa.phase_series(table, templates.settings), frequencies[1:])
        factors = spa.SINE_GAIN * spa.amplitudes(templates.table, rows)
        amplitudes = np.outer(factors, frequencies[1:] ** (-7 / 6))
        np.multiply(amplitudes, phasors(-cycles), out=waveforms[:, 1:])
    else:
        for waveform, row in zip(waveforms, rows, strict=True):
            waveform[:] = _generate(templates, row, delta_f, length)
    for waveform, row in zip(waveforms, rows, strict=True):
        first, stop = np.searchsorted(frequencies, [templates.f_lower[row], templates.f_end[row]])
        waveform[:first] = waveform[stop:] = 0
    return waveforms


def _generate(templates: Templates, row: int, delta_f: float, length: int) -> NDArray:
    approximant = str(templates.approximant[row])
    try:
        return generators.generate(
            templates.table[row],
            templates.settings,
            length,
            delta_f,
            approximant=approximant,
            f_lower=float(templates.f_lower[row]),
            f_final=float(templates.f_final[row]),
        )
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"{approximant} cannot generate template {row} of {templates.bank.filename}: {error}. "
            "Remove the template, or choose an approximant that covers it."
        ) from error
