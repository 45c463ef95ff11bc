"""Signals from an injection file, and the real waveform of a signal or a template."""

from pathlib import Path
from typing import Any

import lalsimulation
import numpy as np
import pycbc.waveform
from numpy.typing import NDArray
from pycbc import DYN_RANGE_FAC
from pycbc.inject import InjectionSet, legacy_approximant_name
from pycbc.types import FrequencySeries, zeros

from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.placement.bank_file import ALIGNED
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import Points, take
from pycbc_ratiofilter.stock import generators

#: A signal's place and time change neither its shape nor its match.
_IGNORED = ("distance", "delta_t", "delta_f", "f_final", "approximant")
#: Kept even as text or zeros.
_ALWAYS = ("taper", "phase_order", "amplitude_order")
_LABELS = ("approximant", "template_duration", "template_hash", "taper", "f_final")
#: Time-domain models need their ringdown below Nyquist. These rates are tried in turn, in Hz.
_GENERATOR_RATES = (4096, 16384, 65536)
_TAPERS = {
    "start": lalsimulation.SIM_INSPIRAL_TAPER_START,
    "end": lalsimulation.SIM_INSPIRAL_TAPER_END,
    "startend": lalsimulation.SIM_INSPIRAL_TAPER_STARTEND,
}


def read_injections(path: str) -> Points:
    """The binaries of an HDF or XML injection file, each with its approximant."""
    if not Path(path).is_file():
        raise InputError(f"--injection-file {path} does not exist. Check the path.")
    try:
        columns = _columns(InjectionSet(path).table)
        size = len(columns["mass1"])
        points = {name: columns.get(name, np.zeros(size)).astype(float) for name in ALIGNED}
        points["approximant"] = columns["approximant"].astype(str)
    except Exception as error:  # h5py, the XML parser and PyCBC each raise their own kinds
        blame_machine(error, f"--injection-file {path} cannot be read")
        raise InputError(
            f"--injection-file {path} cannot be read ({type(error).__name__}: {error}). It must "
            "hold at least one binary, with mass1, mass2 and an approximant."
        ) from error
    masses = np.concatenate([points["mass1"], points["mass2"]])
    spins = np.concatenate([points["spin1z"], points["spin2z"]])
    if not size or not np.all(np.isfinite(masses) & (masses > 0) & (np.abs(spins) <= 1)):
        raise InputError(
            f"--injection-file {path} must hold binaries with positive masses and spins up to 1."
        )
    for name, values in columns.items():
        if generators.takes(name) and name not in (*_IGNORED, *ALIGNED):
            values = values.astype(str) if values.dtype.kind in "OS" else values
            if name in _ALWAYS or (values.dtype.kind in "fiu" and values.any()):
                points[name] = values
    return points


def _columns(table: Any) -> dict[str, NDArray]:
    if hasattr(table, "fieldnames"):
        return {name: np.asarray(table[name]) for name in table.fieldnames}
    # A cell that was left empty reads as None.
    columns = {
        name: np.array([getattr(row, name) or 0 for row in table]) for name in table.columnnames
    }
    names, orders = zip(*map(legacy_approximant_name, columns["waveform"].tolist()), strict=True)
    named = {"approximant": np.array(names), "phase_order": np.array(orders)}
    return columns | named | {"amplitude_order": columns.get("amp_order", np.zeros(len(table)))}


def real_waveform(model: Model, points: Points, row: int, kind: str) -> FrequencySeries:
    """PyCBC's waveform of one binary, at the frequencies of the PSD. It is h+ that is taken.

    ``points`` has the columns ``approximant`` and ``f_lower``. Messages call the binary a ``kind``.
    """
    name, psd = str(points["approximant"][row]), model.band.psd
    settings = {"phase_order": model.order, "distance": 1 / DYN_RANGE_FAC, "approximant": name}
    settings |= {key: values[row].item() for key, values in points.items() if key not in _LABELS}
    try:
        if generators.is_time_domain(name):
            taper = str(points["taper"][row]) if "taper" in points else ""
            values = _from_time_domain(settings, taper, psd)
        else:
            (end,) = model.ends(name, take(points, slice(row, row + 1))).tolist()
            steps = {"delta_f": psd.delta_f, "delta_t": 1 / model.band.sample_rate}
            out = zeros(len(psd), dtype=np.complex64)
            values = pycbc.waveform.get_waveform_filter(out, f_final=end, **steps, **settings)
    except Exception as error:  # LAL and plugins each raise their own kinds
        blame_machine(error, "A waveform cannot be generated")
        raise InputError(
            f"The {name} {kind} of masses {points['mass1'][row]:g} and {points['mass2'][row]:g} "
            f"cannot be generated ({error}). Check that the model covers it, and that any data "
            "files that it needs are in a folder that LAL_DATA_PATH names."
        ) from error
    return FrequencySeries(np.asarray(values, dtype=np.complex128), delta_f=psd.delta_f)


def _from_time_domain(
    settings: dict[str, Any], taper: str, psd: FrequencySeries
) -> NDArray[np.complex128]:
    nyquist = (len(psd) - 1) * psd.delta_f
    rates = [rate for rate in _GENERATOR_RATES if rate >= 2 * nyquist]
    for rate in rates:
        try:
            series = pycbc.waveform.get_td_waveform(delta_t=1 / rate, **settings)[0].lal()
            break
        except RuntimeError:
            if rate == rates[-1]:
                raise
    if shape := _TAPERS.get(taper.lower().removeprefix("taper_")):
        lalsimulation.SimInspiralREAL8WaveTaper(series.data, shape)
    # Folding a series of any length into one period gives its exact spectrum at these bins.
    period, values = round(rate / psd.delta_f), series.data.data
    folded = np.pad(values, (0, -len(values) % period)).reshape(-1, period).sum(axis=0)
    return np.fft.rfft(folded)[: len(psd)] / rate
