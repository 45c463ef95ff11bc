"""All that the hunt knows of the engine's insides: where to aim, and how to blind the guard."""

from contextlib import AbstractContextManager
from typing import Any
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from scipy import fft

from pycbc_ratiofilter.design.options import LARGEST_TOLERANCE, DesignOptions
from pycbc_ratiofilter.filtering import (
    BankFilters,
    FilterSettings,
    GroupFilter,
    Noise,
    Segment,
    Templates,
    Workspace,
)
from pycbc_ratiofilter.filtering.reference.guard import Guard


def first_engine(
    templates: Templates, bank_file: Any, noise: Noise, settings: FilterSettings
) -> tuple[GroupFilter, NDArray[np.int64]] | None:
    """The plan for the first group of a ratio bank, smooth or rough, and its members' rows."""
    filters = BankFilters(templates, bank_file, DesignOptions(LARGEST_TOLERANCE))
    groups = filters.load(0, [noise]).groups
    if not groups:
        return None
    silence = FrequencySeries(np.zeros(len(noise.psd), np.complex64), noise.delta_f)
    like = Segment(silence, noise, slice(0, noise.grid.length))
    engine = GroupFilter(groups[0], templates, noise.grid, settings, like=like)
    return engine, groups[0].members


def scan_band(engine: GroupFilter, delta_f: float) -> tuple[float, float] | None:
    """In Hz, if there is a scan."""
    if not engine.scanner:
        return None
    return engine.scanner.plan.band.first * delta_f, engine.scanner.plan.band.stop * delta_f


def waveform_of_filter(engine: GroupFilter, member: int, bins: int) -> NDArray[np.complex128]:
    """The template that a member's filter really applies, to any scale."""
    response = engine.series(np.ones(bins, np.complex64), Workspace()).whole(member)
    return np.conj(fft.fft(response.astype(complex))[:bins])


def without_guard() -> AbstractContextManager:
    """Have the guard find every segment quiet."""
    measure = Guard.measure

    def blind(guard: Guard, reference: Any, norms: Any, needed: NDArray) -> Any:
        return measure(guard, reference, norms, np.zeros_like(needed))

    return patch.object(Guard, "measure", blind)
