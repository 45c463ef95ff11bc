"""Which models the coordinates can describe, found by trying them."""

import numpy as np
import pycbc.waveform
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.placement.models import ECCENTRIC, Model
from pycbc_ratiofilter.placement.points import Points, join, take
from pycbc_ratiofilter.placement.region import Region
from pycbc_ratiofilter.stock import generators, phasing

_CURE = "Use an aligned-spin model of the dominant mode, such as TaylorF2 or IMRPhenomD."
#: Binaries that are tried, spread over the region and again at its heavy end.
_TRIALS = 512
#: A change of shape that rounding does not explain.
_CHANGE = 1e-4
_INCLINED = 1.0


def check_model(model: Model, region: Region) -> None:
    """Raise `InputError` unless ``model`` can make a bank that covers ``region``."""
    rng, (lightest, heaviest) = np.random.default_rng(0), region.chirp_mass_range
    strips = (lightest, heaviest), (heaviest, heaviest)
    points = join([region.proposals(_TRIALS, strip, rng) for strip in strips])
    names = model.names(points)
    named = {word.partition(":")[0] for word in model.approximant}
    known = {*pycbc.waveform.fd_approximants(), *pycbc.waveform.td_approximants()}
    if unknown := named - known - {generators.SPA}:
        raise InputError(f"Unknown --approximant '{min(unknown)}'. {_CURE}")
    for name in sorted(named):
        if not len(rows := np.flatnonzero(names == name)):
            # Its share of the region may be small, and still not empty.
            _refuse(name, "" if name in phasing.POST_NEWTONIAN else _not_from_lal(name))
            continue
        own = take(points, rows)
        _refuse(name, obstacle(name, own, model.band.frequencies))
        _check_parameters(name, own, model.band.frequencies)
    _check_bands(model, points)


def obstacle(name: str, points: Points, frequencies: NDArray[np.float64]) -> str:
    """Why the model ``name`` cannot be described at these binaries, or nothing if it can."""
    if name in phasing.POST_NEWTONIAN:
        return ""
    if reason := _not_from_lal(name):
        return reason
    # Higher modes are strongest at unequal masses.
    row = int(np.argmax(points["mass1"] / points["mass2"]))
    trial = _without_tides(take(points, slice(row, row + 1)))
    try:
        face_on, inclined = (
            phasing.sampled(name, trial, frequencies, angle) for angle in (0, _INCLINED)
        )
    except RuntimeError as error:
        blame_machine(error)
        return (
            f"LAL cannot make it at chosen frequencies ({error}). It may not offer that, may "
            "not cover these ranges, or may need data in a folder that LAL_DATA_PATH names"
        )
    return "its shape changes with the inclination" if _differ(face_on, inclined) else ""


def has_tides(name: str, points: Points, frequencies: NDArray[np.float64]) -> bool:
    """Whether the model responds to the tides of ``points``, which has some."""
    if name in phasing.POST_NEWTONIAN:
        return name != generators.SPA
    row = int(np.argmax(points["lambda2"]))
    trial = take(points, slice(row, row + 1))
    try:
        both = (phasing.sampled(name, each, frequencies) for each in (trial, _without_tides(trial)))
        return _differ(*both)
    except RuntimeError as error:
        blame_machine(error)
        return False


def _without_tides(points: Points) -> Points:
    return {name: values for name, values in points.items() if not name.startswith("lambda")}


def _differ(first: NDArray[np.complex128], second: NDArray[np.complex128]) -> bool:
    """Whether one waveform is more than a multiple of the other."""
    fitted = first * (np.vdot(first, second) / np.vdot(first, first))
    return bool(np.any(np.abs(second - fitted) > _CHANGE * np.abs(fitted)))


def _not_from_lal(name: str) -> str:
    return "" if phasing.is_lal_model(name) else "it is not one of LAL's frequency-domain models"


def _refuse(name: str, reason: str) -> None:
    if reason:
        raise InputError(f"A bank cannot be placed with --approximant {name}: {reason}. {_CURE}")


def _check_parameters(name: str, points: Points, frequencies: NDArray[np.float64]) -> None:
    if "eccentricity" in points and name != ECCENTRIC:
        raise InputError(
            f"{name} has no eccentricity. Use --approximant {ECCENTRIC}, or drop "
            "--max-eccentricity."
        )
    if "lambda2" in points and points["lambda2"].any() and not has_tides(name, points, frequencies):
        raise InputError(
            f"{name} has no tides. Use a model such as TaylorF2 or IMRPhenomD_NRTidalv2 for "
            "every binary with a neutron star, or drop --max-lambda."
        )


def _check_bands(model: Model, points: Points) -> None:
    # The heaviest binaries are the first to end below the band.
    points = take(points, np.argsort(-points["mass1"] - points["mass2"])[:16])
    silent = ~model.describe(points).amplitudes.any(axis=1)
    if silent.any():
        row = int(np.argmax(silent))
        raise InputError(
            f"The {model.names(points)[row]} template of masses {points['mass1'][row]:.4g} and "
            f"{points['mass2'][row]:.4g} ends before it starts. Lower --max-total-mass or "
            "--low-frequency-cutoff, raise any --max-template-length, or use a model with a "
            "merger, such as IMRPhenomD."
        )
