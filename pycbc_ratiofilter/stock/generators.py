"""What PyCBC's waveform generators do, where a template must be known without making it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pycbc.scheme
import pycbc.waveform.waveform as generators
from numpy.typing import NDArray
from pycbc import DYN_RANGE_FAC
from pycbc.pnutils import f_SchwarzISCO
from pycbc.types import zeros

SPA = "SPAtmplt"


def is_frequency_domain(approximant: str) -> bool:
    """Whether the approximant's samples are independent of the frequency resolution."""
    if approximant == SPA:
        return True
    generator = generators.fd_wav[type(pycbc.scheme.mgr.state)].get(approximant)
    return approximant not in generators.filter_approximants() and generator not in (
        None,
        generators.get_fd_waveform_from_td,
        generators.get_interpolated_fd_waveform,
    )


def default_argument(name: str) -> Any:
    """What a generator takes for an argument that it is not given. None if PyCBC has no default."""
    return generators.default_args.get(name)


def takes(name: str) -> bool:
    """Whether PyCBC's own generators know an argument of this name."""
    return name in generators.default_args or name == "taper"


def is_default(name: str, values: NDArray) -> bool:
    """Whether a column says no more than its absence would. Without a default, that is zero."""
    default = default_argument(name)
    if values.dtype.kind in "fiub":
        return bool(np.all(values == (default if isinstance(default, int | float) else 0)))
    return all(value in (default, None, "", b"") for value in values.tolist())


def effective_settings(settings: dict[str, Any], columns: Collection[str]) -> dict[str, Any]:
    """The ``settings`` that change a waveform: by their value, or by overriding a column."""
    return {
        name: value
        for name, value in settings.items()
        if name in columns or not np.array_equal(value, default_argument(name))
    }


def has_end_frequency(approximant: str) -> bool:
    """Whether ``FilterBank`` ends the approximant's templates itself."""
    return approximant in generators._filter_ends


def end_frequencies(approximant: str, table: Any, settings: dict[str, Any]) -> NDArray[np.float64]:
    """Where ``FilterBank`` ends these templates if the bank does not say; else infinity."""
    end = generators._filter_ends.get(approximant)
    if end is None:
        return np.full(len(table), np.inf)
    if end is generators._filter_ends[SPA]:
        # In the columns' own precision, as PyCBC computes it row by row.
        return np.asarray(f_SchwarzISCO(table["mass1"] + table["mass2"]), dtype=np.float64)
    ends = [
        generators.get_waveform_end_frequency(row, approximant=approximant, **settings)
        for row in table
    ]
    return np.array(ends, dtype=np.float64)


def template_duration(approximant: str, parameters: dict[str, Any]) -> float:
    """The ``template_duration`` of a frequency-domain template: NaN without an estimator."""
    estimator = generators._filter_time_lengths.get(approximant)
    if estimator is None:
        return np.nan
    return float(estimator(**{**generators.default_args, **parameters}))


def generate(
    row: Any, settings: dict[str, Any], length: int, delta_f: float, **band: Any
) -> NDArray[np.complex128]:
    """A template as ``FilterBank`` makes it, but in double precision and on any grid.

    ``band`` holds ``approximant``, ``f_lower`` and ``f_final``.
    """
    out = zeros(length, dtype=np.complex128)
    delta_t = 1 / (2 * (length - 1) * delta_f)
    generators.get_waveform_filter(
        out, row, delta_f=delta_f, delta_t=delta_t, distance=1 / DYN_RANGE_FAC, **band, **settings
    )
    return out.numpy()


@dataclass(frozen=True)
class BinRounding:
    """How an approximant turns its start and end frequencies into bins."""

    start_rounds_up: bool
    end_is_included: bool

    def first_bins(self, f_lower: NDArray[np.float64], delta_f: float) -> NDArray[np.int64]:
        return (np.ceil if self.start_rounds_up else np.floor)(f_lower / delta_f).astype(np.int64)

    def stop_bins(self, f_end: NDArray[np.float64], delta_f: float) -> NDArray[np.int64]:
        return (f_end / delta_f).astype(np.int64) + self.end_is_included


def probe_rounding(
    approximant: str, row: Any, settings: dict[str, Any], f_lower: float
) -> BinRounding | None:
    """Find the rounding by trial, as no model declares it. None if it follows no known rule."""
    if approximant == SPA:
        return BinRounding(start_rounds_up=False, end_is_included=False)
    delta_f = 0.25
    first = int(f_lower / delta_f) + 1
    last = first + 40
    starts = np.array([0, 0.25, 0.75]) + first
    ends = np.array([0, 0.25, 0.75]) + last
    bands = []
    for start, end in zip(starts * delta_f, ends * delta_f, strict=True):
        band = {"approximant": approximant, "f_lower": start, "f_final": end}
        try:
            filled = np.flatnonzero(generate(row, settings, 4 * last, delta_f, **band))
        except (RuntimeError, ValueError):
            # Direct filtering then reports a template that cannot be made at all.
            return None
        if not len(filled):
            return None
        bands.append((filled[0], filled[-1] + 1))
    seen_first, seen_stop = np.transpose(bands)
    rounding = BinRounding(bool(seen_first[1] > first), bool(seen_stop[0] > last))
    follows_rule = np.array_equal(seen_first, rounding.first_bins(starts, 1)) and np.array_equal(
        seen_stop, rounding.stop_bins(ends, 1)
    )
    return rounding if follows_rule else None
