"""Checks on the series that a notebook hands in."""

import math

import numpy as np
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.errors import InputError


def check_grid(name: str, series: FrequencySeries, like: FrequencySeries) -> None:
    """Refuse all but a finite series that is sampled as ``like`` is."""
    check_sampling(name, series, like)
    if not np.isfinite(series.numpy()).all():
        raise InputError(f"{name} holds NaN or infinite values. Make it anew.")


def check_psd(psd: FrequencySeries, like: FrequencySeries, f_lower: float, f_upper: float) -> None:
    """Refuse all but a PSD that is sampled as ``like`` is, and positive in the band."""
    check_sampling("psd", psd, like)
    band = psd.numpy()[int(f_lower / psd.delta_f) : int(f_upper / psd.delta_f)]
    if psd.kind != "real" or not (band > 0).all():
        raise InputError(
            f"psd is not positive everywhere from {f_lower:g} to {f_upper:g} Hz. "
            "Give one that covers this band."
        )


def check_sampling(name: str, series: FrequencySeries, like: FrequencySeries) -> None:
    """Refuse all but a `FrequencySeries` with the length and spacing of ``like``."""
    if not isinstance(series, FrequencySeries):
        raise InputError(f"{name} is a {type(series).__name__}. Give a PyCBC FrequencySeries.")
    if len(series) != len(like) or not math.isclose(series.delta_f, like.delta_f):
        raise InputError(
            f"{name} has {len(series)} bins of {series.delta_f:g} Hz, where {len(like)} bins of "
            f"{like.delta_f:g} Hz were expected. Make it with that delta_f, and resize it."
        )
