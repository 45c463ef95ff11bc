"""Waveforms at chosen frequencies, straight from LAL: PyCBC's wrapping costs more than they do."""

from collections.abc import Mapping
from functools import cache

import lal
import lalsimulation
import numpy as np
import pycbc.scheme
import pycbc.waveform.waveform as generators
from numpy.typing import NDArray

Columns = Mapping[str, NDArray]

#: The models whose phase is `series`. Only the last has an `eccentric_phase`.
POST_NEWTONIAN = ("SPAtmplt", "TaylorF2", "TaylorF2Ecc")
#: PyCBC lengthens its estimate of a merger-ringdown template's duration by this factor.
MERGER_PADDING = 1.1
_TERMS = lalsimulation.PN_PHASING_SERIES_MAX_ORDER + 1
_EXPONENTS = (np.arange(_TERMS) - 5) / 3
#: The terms that have a logarithm, and the first that is tidal.
_LOGS, _FIRST_TIDAL = [5, 6], 10
#: So small that its phase stays under a radian, for any binary that a detector can hear.
_TRIAL_ECCENTRICITY = 1e-5


def is_lal_model(approximant: str) -> bool:
    """Whether PyCBC takes this frequency-domain model from LAL, and not from a plugin."""
    known = generators.fd_wav[type(pycbc.scheme.mgr.state)]
    return known.get(approximant) is generators._lalsim_fd_waveform


def ends_at_isco(approximant: str) -> bool:
    """Whether ``FilterBank`` cuts the model's templates off at the last stable orbit."""
    return generators._filter_ends.get(approximant) is generators._filter_ends["SPAtmplt"]


def _vector(values: NDArray) -> lal.REAL8Vector:
    vector = lal.CreateREAL8Vector(len(values))
    vector.data = np.asarray(values, dtype=np.float64)
    return vector


@cache
def _quadrupole_table() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    tides = np.concatenate([[0], np.geomspace(1e-3, 1e8, 4000)])
    relation = lalsimulation.SimUniversalRelationQuadMonVSlambda2Tidal
    return tides, np.array([0, *(relation(value) - 1 for value in tides[1:].tolist())])


def series(points: Columns, order: int, tidal: bool) -> NDArray[np.float64]:
    """TaylorF2's phase in radians, as ``series @ basis(f)``. Of shape (points, terms)."""
    mass1, mass2 = points["mass1"], points["mass2"]
    none = np.zeros(len(mass1))
    tides = [points.get(name, none) if tidal else none for name in ("lambda1", "lambda2")]
    # LAL gives a deformable star the spin-induced quadrupole of a universal relation.
    quadrupoles = [np.interp(each, *_quadrupole_table()) if each.any() else none for each in tides]
    columns = mass1, mass2, points["spin1z"], points["spin2z"], *tides, *quadrupoles
    found = lalsimulation.SimInspiralTaylorF2AlignedPhasingArray(*map(_vector, columns))
    plain, logs = np.reshape(found.data[: 2 * _TERMS * len(mass1)], (2, _TERMS, -1))
    if order >= 0:
        plain[order + 1 : _FIRST_TIDAL] = logs[order + 1 : _FIRST_TIDAL] = 0
    log_time = np.log(np.pi * (mass1 + mass2) * lal.MTSUN_SI)
    scale = np.exp(np.outer(_EXPONENTS, log_time))
    return np.vstack([scale * (plain + logs * log_time / 3), (scale * logs)[_LOGS] / 3]).T


def basis(frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    """What multiplies each term of `series`, of shape (terms, frequencies)."""
    powers = frequencies ** _EXPONENTS[:, None]
    return np.vstack([powers, powers[_LOGS] * np.log(frequencies)])


def time_left(terms: NDArray[np.float64], frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    """Seconds to the end of each row of `series`, from its own one of ``frequencies``."""
    step = 1e-4
    slopes = basis(frequencies * (1 - step)) - basis(frequencies * (1 + step))
    return np.einsum("pk,kp->p", terms, slopes) / (4 * np.pi * step * frequencies)


def eccentric_phase(
    points: Columns, f_lower: NDArray[np.float64], frequencies: NDArray[np.float64]
) -> NDArray[np.float64]:
    """What TaylorF2Ecc adds to `series`, for an eccentricity that holds at ``f_lower``."""
    grid, options = _vector(frequencies), lal.CreateDict()
    circular = lalsimulation.SimInspiralTaylorF2AlignedPhasing(1, 1, 0, 0, options)
    circular.v = circular.vlogv = circular.vlogvsq = np.zeros(_TERMS)
    values = np.empty((len(f_lower), len(frequencies)), dtype=np.complex128)
    masses = (np.column_stack([points["mass1"], points["mass2"]]) * lal.MSUN_SI).tolist()
    for row, start in enumerate(f_lower.tolist()):
        lalsimulation.SimInspiralWaveformParamsInsertEccentricityFreq(options, start)
        values[row] = lalsimulation.SimInspiralTaylorF2CoreEcc(
            grid, 0, *masses[row], 0, 0, lal.PC_SI, _TRIAL_ECCENTRICITY, options, circular
        ).data.data
    # With no circular phase, what is left is a constant and a term in the squared eccentricity.
    trial = -np.angle(values * values[:, -1:].conj())
    return trial * (points["eccentricity"][:, None] / _TRIAL_ECCENTRICITY) ** 2


def sampled(
    approximant: str, points: Columns, frequencies: NDArray[np.float64], inclination: float = 0
) -> NDArray[np.complex128]:
    """The plus polarisation at ``frequencies``, of shape (points, frequencies).

    Raises LAL's `RuntimeError` if the model cannot be sampled so, or does not cover a point.
    """
    grid, model = _vector(frequencies), generators._lalsim_enum[approximant]
    masses = [points[name] * lal.MSUN_SI for name in ("mass1", "mass2")]
    tides = [points.get(name, np.zeros(len(masses[0]))) for name in ("lambda1", "lambda2")]
    rows = np.column_stack([*masses, points["spin1z"], points["spin2z"], *tides]).tolist()
    values = np.empty((len(rows), len(frequencies)), dtype=np.complex128)
    place = float(frequencies[0]), 1e6 * lal.PC_SI, inclination
    for row, (mass1, mass2, spin1, spin2, lambda1, lambda2) in enumerate(rows):
        options = None
        if lambda1 or lambda2:  # A new one each time, since LAL writes the quadrupoles into it.
            options = lal.CreateDict()
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(options, lambda1)
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(options, lambda2)
        values[row] = lalsimulation.SimInspiralChooseFDWaveformSequence(
            0, mass1, mass2, 0, 0, spin1, 0, 0, spin2, *place, options, model, grid
        )[0].data.data
    return values
