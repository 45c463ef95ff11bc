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


def is_time_domain(approximant: str) -> bool:
    """Whether PyCBC makes the approximant's templates by transforming a time series."""
    scheme = type(pycbc.scheme.mgr.state)
    generator = generators.fd_wav[scheme].get(approximant)
    if generator is None and approximant not in generators.filter_approximants():
        return approximant in generators.td_wav[scheme]
    return generator is generators.get_fd_waveform_from_td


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
    """How an approximant turns its start and end frequencies into bins.

    A model whose end rounds up, as the reduced-order ones' does, divides in units of the total
    mass. An edge that falls exactly on a bin then goes either way: `filled_bins` has the answer.
    """

    start_rounds_up: bool
    end_is_included: bool
    end_rounds_up: bool = False

    def first_bins(self, f_lower: NDArray[np.float64], delta_f: float) -> NDArray[np.int64]:
        return (np.ceil if self.start_rounds_up else np.floor)(f_lower / delta_f).astype(np.int64)

    def stop_bins(self, f_end: NDArray[np.float64], delta_f: float) -> NDArray[np.int64]:
        rounded = (np.ceil if self.end_rounds_up else np.floor)(f_end / delta_f)
        return rounded.astype(np.int64) + self.end_is_included


def filled_bins(
    approximant: str, row: Any, settings: dict[str, Any], band: tuple[float, float], delta_f: float
) -> tuple[int, int] | None:
    """The first bin that the model fills for this band in Hz, and the bin after its last."""
    limits = {"approximant": approximant, "f_lower": band[0], "f_final": band[1]}
    try:
        waveform = generate(row, settings, 4 * int(band[1] / delta_f), delta_f, **limits)
    except (RuntimeError, ValueError):
        # Direct filtering then reports a template that cannot be made at all.
        return None
    filled = np.flatnonzero(waveform)
    return (int(filled[0]), int(filled[-1]) + 1) if len(filled) else None


def probe_rounding(
    approximant: str, row: Any, settings: dict[str, Any], f_lower: float
) -> BinRounding | None:
    """Find the rounding by trial, as no model declares it. None if it follows no known rule."""
    if approximant == SPA:
        return BinRounding(start_rounds_up=False, end_is_included=False)
    delta_f = 0.25
    first = int(f_lower / delta_f) + 1
    # Off a bin, then on several, since one alone may have gone the other way.
    starts = np.array([0.25, 0.75, 0, 0, 0, 0]) + first
    ends = starts + np.array([40, 40, 40, 41, 43, 46])
    seen = [
        filled_bins(approximant, row, settings, band, delta_f)
        for band in zip(starts * delta_f, ends * delta_f, strict=True)
    ]
    if None in seen:
        return None
    seen_first, seen_stop = np.array(seen).T
    start_up, end_beyond = bool(seen_first[0] > first), bool(seen_stop[0] > ends[0])
    end_up = end_beyond and bool(np.any(seen_stop == ends))
    rounding = BinRounding(start_up, end_beyond and not end_up, end_up)
    excess = np.array(
        [seen_first - rounding.first_bins(starts, 1), seen_stop - rounding.stop_bins(ends, 1)]
    )
    allowed = end_up & (starts == first)
    return rounding if np.all((excess >= 0) & (excess <= allowed)) else None
