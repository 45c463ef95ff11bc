"""The decisions of PyCBC's ``InjFilterRejector``, for many templates at once."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pycbc.inject import InjFilterRejector
from pycbc.pnutils import mass1_mass2_to_tau0_tau3
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank


def thin_bank(bank: FilterBank, rejector: InjFilterRejector) -> None:
    """``bank.template_thinning``, which crashes if no injection falls in the data."""
    thins = rejector.enabled and rejector.chirp_time_window is not None
    if thins and not len(rejector.injection_params.table):
        bank.table = bank.table[:0]
    else:
        bank.template_thinning(rejector)


def accepted_pairs(
    rejector: InjFilterRejector,
    bank: FilterBank,
    rows: NDArray[np.int64],
    segments: Sequence[FrequencySeries],
) -> NDArray[np.bool_]:
    """``template_segment_checker`` for each of ``rows`` (first axis) and ``segments``."""
    accepted = np.ones((len(rows), len(segments)), dtype=bool)
    if not rejector.enabled:
        return accepted
    if rejector.chirp_time_window is not None:
        accepted = _near_in_chirp_time(rejector, bank, rows, segments)
    if rejector.match_threshold:
        # The match test crashes on compressed waveforms, so it gets to generate its own.
        plain = copy.copy(bank)
        plain.enable_compressed_waveforms = False
        for position, number in np.argwhere(accepted):
            accepted[position, number] = rejector.template_segment_checker(
                plain, int(rows[position]), segments[number]
            )
    return accepted


def _near_in_chirp_time(
    rejector: InjFilterRejector,
    bank: FilterBank,
    rows: NDArray[np.int64],
    segments: Sequence[FrequencySeries],
) -> NDArray[np.bool_]:
    injections = rejector.injection_params
    times = np.array(injections.end_times(), dtype=float)
    masses = np.array([(row.mass1, row.mass2) for row in injections.table]).reshape(-1, 2)
    injected = mass1_mass2_to_tau0_tau3(masses[:, 0], masses[:, 1], rejector.f_lower)[0]
    own = mass1_mass2_to_tau0_tau3(
        bank.table["mass1"][rows], bank.table["mass2"][rows], rejector.f_lower
    )[0]
    near = np.abs(own[:, None] - injected) <= rejector.chirp_time_window
    starts = np.array([float(segment.start_time) for segment in segments]) - rejector.seg_buffer
    ends = np.array([float(segment.end_time) for segment in segments]) + rejector.seg_buffer
    return near @ ((starts <= times[:, None]) & (times[:, None] <= ends))
