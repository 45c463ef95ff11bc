"""SPAtmplt without its single-precision scatter, and the sums that PyCBC takes over it."""

from functools import cache, lru_cache
from typing import Any

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray
from pycbc import DYN_RANGE_FAC
from pycbc.waveform.spa_tmplt import spa_amplitude_factor, spa_tmplt_norm

#: PyCBC takes its sines from a corrected parabola, whose fundamental has this amplitude.
SINE_GAIN = 1.000333
#: All that SPAtmplt takes beyond masses, aligned spins and its band.
ORDERS = ("phase_order", "spin_order")


def amplitudes(table: Any, rows: NDArray[np.int64]) -> NDArray[np.float64]:
    """The factor in front of ``f**(-7/6)``, as sigmasq takes it."""
    mass1, mass2 = (np.asarray(table[name])[rows].astype(float) for name in ("mass1", "mass2"))
    return DYN_RANGE_FAC * spa_amplitude_factor(mass1=mass1, mass2=mass2)


def amplitude_shift(bins: NDArray[np.int64]) -> NDArray[np.float64]:
    """SPAtmplt takes its amplitude one bin too high: the factor that this amounts to."""
    return (bins / (bins + 1.0)) ** (7 / 6)


@cache
def _lal_orders(phase_order: int, spin_order: int) -> lal.Dict:
    orders = lal.CreateDict()
    lalsimulation.SimInspiralWaveformParamsInsertPNPhaseOrder(orders, phase_order)
    lalsimulation.SimInspiralWaveformParamsInsertPNSpinOrder(orders, spin_order)
    return orders


def phase_series(table: Any, settings: dict[str, Any]) -> NDArray[np.float64]:
    """Each template's phase in cycles, as ``(powers + logs * ln f) @ f**((k - 5) / 3)``.

    Returns ``powers`` and ``logs`` stacked, of shape (2, templates, 8). The coefficients are
    rounded to single precision where PyCBC rounds them, as that shifts the whole waveform.
    """
    columns = [
        table[name] if name in table.fieldnames else np.zeros(len(table))
        for name in ("mass1", "mass2", "spin1z", "spin2z")
    ]
    # A setting overrides a column, as it does in PyCBC.
    orders = [
        table[name]
        if name in table.fieldnames and name not in settings
        else np.full(len(table), settings.get(name, -1))
        for name in ORDERS
    ]
    plain, logs = np.empty((2, len(table), 8))
    rows = zip(*(column.tolist() for column in (*columns, *orders)), strict=True)
    for index, (*row, phase_order, spin_order) in enumerate(rows):
        wanted = _lal_orders(int(phase_order), int(spin_order))
        phasing = lalsimulation.SimInspiralTaylorF2AlignedPhasing(*row, wanted)
        plain[index], logs[index] = phasing.v[:8], phasing.vlogv[:8]

    def single(values: NDArray) -> NDArray[np.float64]:
        return values.astype(np.float32).astype(np.float64)

    newtonian = plain[:, :1]
    velocity = single(np.cbrt(single(np.pi * (columns[0] + columns[1]) * lal.MTSUN_SI)))[:, None]
    scale = single(newtonian) * velocity ** np.arange(-5.0, 3.0) / float(np.float32(2 * np.pi))
    plain, logs = single(plain / newtonian), single(logs / newtonian)
    powers = scale * (plain + logs * np.log(velocity))
    powers[:, 5] -= 1 / 8
    return np.stack([powers, scale * logs / 3])


def smooth_cycles(series: NDArray[np.float64], frequencies: NDArray) -> NDArray[np.float64]:
    """The phases that `phase_series` describes, in cycles."""
    basis = np.cbrt(frequencies) ** np.arange(-5.0, 3.0)[:, None]
    return np.hstack(list(series)) @ np.vstack([basis, basis * np.log(frequencies)])


def scatter(chirp_mass: NDArray[np.float64], f_lower: NDArray[np.float64]) -> NDArray[np.float64]:
    """A bound on the rms SNR error in noise that PyCBC's single-precision phase causes."""
    chirp_time = chirp_mass * lal.MTSUN_SI
    # Rounding errors go with the phase that is left where the SNR begins to gather.
    onset = np.minimum(f_lower + 12, 1.6 * f_lower)
    return np.hypot(8e-4, 3.8e-7 * 3 / 128 * (np.pi * chirp_time * onset) ** (-5 / 3))


def running_sigmasq(psd: Any, f_lower: float, exact: bool) -> NDArray[np.float64]:
    """The running sum that all SPAtmplt templates share for sigmasq and bin edges.

    PyCBC accumulates it in single precision; ``exact`` takes the same terms in double.
    """
    if not exact:
        return spa_tmplt_norm(psd, len(psd), psd.delta_f, f_lower)
    first = int(f_lower / psd.delta_f)
    running = np.zeros(len(psd))
    np.cumsum(
        _exact_terms(len(psd), psd.delta_f)[first:] / psd.numpy()[first:], out=running[first:]
    )
    return 4 * psd.delta_f * running


@lru_cache(maxsize=1)
def _exact_terms(length: int, delta_f: float) -> NDArray[np.float64]:
    return (np.arange(1, length + 1) * delta_f) ** (-7 / 3)


def has_running_sigmasq(psd: Any) -> bool:
    return "SPAtmplt" in getattr(psd, "sigmasq_vec", {})


def lend_running_sigmasq(psd: Any, running: NDArray[np.float64]) -> None:
    """Make PyCBC's own classes use ``running``, in place of the sum that they would take."""
    vars(psd).setdefault("sigmasq_vec", {})["SPAtmplt"] = running
