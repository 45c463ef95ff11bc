"""The template parameters by which fits are pruned and smoothed."""

import argparse

import numpy as np
from numpy.typing import NDArray
from pycbc.events.triggers import get_param

from pycbc_ratiofilter.coincidence.inputs import bank_columns
from pycbc_ratiofilter.errors import InputError, blame_machine

_FROM_A_FREQUENCY = ("template_duration", "tau0", "tau3")


def template_parameter(
    opt: argparse.Namespace, name: str, log: bool, option: str, rows: NDArray | None = None
) -> NDArray[np.float64]:
    """The parameter, or its logarithm, for ``rows`` of ``--bank-file`` or for all of it."""
    if name in _FROM_A_FREQUENCY and not (opt.f_lower or 0) > 0:
        raise InputError(f"{option} {name} needs --f-lower, the start frequency in Hz.")
    columns = bank_columns(opt.bank_file, "mass1", "mass2", "spin1z", "spin2z")
    if rows is not None:
        columns = [column[rows] for column in columns]
    try:
        values = get_param(name, opt, *columns)
    except Exception as error:
        blame_machine(error)
        raise InputError(
            f"PyCBC cannot compute {option} {name}: {error}. Choose such as mchirp, mtotal, eta, "
            "chi_eff, tau0, tau3 or template_duration."
        ) from error
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.asarray(np.log(values) if log else values, float)
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"{'The logarithm of ' * log}{option} {name} is not finite for {bad} templates of "
            f"{opt.bank_file}. Choose another parameter{', or take no logarithm' * log}."
        )
    return values
