"""Averaging the templates' fits over their neighbours in the bank."""

import argparse
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.coincidence.fitting import NO_FIT
from pycbc_ratiofilter.coincidence.inputs import (
    attributes_of,
    bank_columns,
    open_hdf,
    reading,
    repeated,
)
from pycbc_ratiofilter.coincidence.neighbours import neighbour_sums, reach_that_holds
from pycbc_ratiofilter.coincidence.output import new_hdf
from pycbc_ratiofilter.coincidence.parameters import template_parameter
from pycbc_ratiofilter.coincidence.runs import Columns
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import VERSION_KEY, atomic_output

METHODS = ("smooth_tophat", "n_closest", "distance_weighted")
#: A neighbourhood without triggers grows until it has these, which fix a coefficient to a third.
FEWEST_TRIGGERS = 10

_KIND = "fit file"
_COLUMNS = ("template_id", "count_above_thresh", "count_in_template", "fit_coeff")
_MAY_DIFFER = {"ifo", "analysis_time"}
_ABOVE, _EXCESS, _ALL, _WEIGHT = range(4)

logger = logging.getLogger(__name__)


def smooth_fits(opt: argparse.Namespace, logs: list[bool], triggers: float) -> None:
    """Write the file of ``pycbc_fit_sngls_over_multiparam``, given its options.

    ``logs`` is ``--log-param``, and ``triggers`` the number that ``n_closest`` gathers.
    """
    fits, attributes = _mean_fits(opt.template_fit_file)
    above, excess = fits["count_above_thresh"], fits["excess"]
    if not excess.sum() > 0:
        raise InputError(
            f"No template of {opt.template_fit_file[0]} has a trigger above the threshold, so the "
            "noise cannot be modelled. Fit with a lower --stat-threshold, or search more time."
        )
    _check_bank(opt.bank_file, opt.template_fit_file[0], fits)
    parameters = [
        template_parameter(opt, name, log, "--fit-param", fits["template_id"])
        for name, log in zip(opt.fit_param, logs, strict=True)
    ]
    points = np.column_stack(parameters) / opt.smoothing_width
    values = np.column_stack([above, excess, fits["count_in_template"], np.ones(len(above))])
    columns = smoothed(points, values, opt.smoothing_method, triggers)
    columns |= {name: fits[name] for name in ("template_id", "median_sigma") if name in fits}
    for name, parameter, log in zip(opt.fit_param, parameters, logs, strict=True):
        columns[name] = np.exp(parameter) if log else parameter
    if opt.output_fits_by_template:
        with np.errstate(divide="ignore", invalid="ignore"):
            fits["fit_coeff"] = np.where(above > 0, above / excess, NO_FIT)
        columns |= {f"fit_by_template/{name}": fits[name] for name in _COLUMNS[1:]}
    with atomic_output(opt.output) as draft, new_hdf(draft) as output:
        for name, column in columns.items():
            output.write(name, column)
        output.file.attrs.update(attributes, stat=f"{attributes['ifo']}-fit_coeffs")


def smoothed(points: NDArray, values: NDArray, method: str, triggers: float) -> Columns:
    """``values`` has columns for the count above, that over the coefficient, the whole count, 1."""
    above = values[:, _ABOVE]
    if method == "n_closest":
        if above.sum() < triggers:
            logger.warning(
                "The bank has %g triggers above the threshold, fewer than total_trigs, %g. Every "
                "template gets the average of the whole bank.",
                above.sum(),
                triggers,
            )
        reach = reach_that_holds(points, above, triggers, np.arange(len(points)))
        sums = neighbour_sums(points, values, reach)
    elif method == "distance_weighted":
        sums = neighbour_sums(points, values, 3.0, normal=True)
    else:
        sums = neighbour_sums(points, values, 1.0)
    means = sums / sums[:, _WEIGHT, None]
    # A rate of zero would rank any trigger there infinitely high.
    if (bare := np.flatnonzero(means[:, _EXCESS] <= 0)).size:
        logger.warning(
            "%d templates have no neighbour with a trigger above the threshold. They get the fit "
            "of the nearest templates that hold %d.",
            len(bare),
            FEWEST_TRIGGERS,
        )
        reach = np.zeros(len(points))
        fitted = np.where(values[:, _EXCESS] > 0, above, 0)
        reach[bare] = reach_that_holds(points, fitted, FEWEST_TRIGGERS, bare)
        sums = neighbour_sums(points, values, reach)[bare]
        for column in (_ABOVE, _EXCESS):
            means[bare, column] = sums[:, column] / sums[:, _WEIGHT]
    return {
        "count_above_thresh": means[:, _ABOVE],
        "fit_coeff": means[:, _ABOVE] / means[:, _EXCESS],
        "count_in_template": means[:, _ALL],
    }


def _check_bank(bank: str, path: str, fits: Columns) -> None:
    (masses,), rows = bank_columns(bank, "mass1"), fits["template_id"]
    # Even the fit of a part of the bank has a median_sigma for all of it.
    fitted = len(fits.get("median_sigma", masses))
    if fitted != len(masses) or rows.min() < 0 or rows.max() >= len(masses):
        raise InputError(
            f"The fits in {path} are not those of the {len(masses)} templates of {bank}. Give the "
            "bank that was fitted."
        )


def _mean_fits(paths: Sequence[str]) -> tuple[Columns, dict[str, Any]]:
    """The mean over the files of each template's fit, and the attributes that they share."""
    files = [_read_fit(path) for path in paths]
    fits, attributes = files[0]
    for number, (other, settings) in enumerate(files[1:], 1):
        _check_alike(paths[0], paths[number], attributes, settings)
        if not np.array_equal(other["template_id"], fits["template_id"]):
            raise InputError(
                f"{paths[0]} and {paths[number]} have different templates. Give fits of one bank."
            )
        for path, (earlier, origin) in zip(paths, files[:number], strict=False):
            alike = [np.array_equal(earlier[name], other[name]) for name in _COLUMNS]
            alike += [origin.get(name) == settings.get(name) for name in _MAY_DIFFER]
            if other["count_in_template"].any() and all(alike):
                raise repeated("--template-fit-file", path, paths[number])
        attributes = settings | attributes
    if len(files) > 1:
        names = ("count_above_thresh", "count_in_template", "excess")
        means = {name: np.mean([fit[name] for fit, _ in files], axis=0) for name in names}
        if all("median_sigma" in fit for fit, _ in files):
            sigmas = np.ma.masked_invalid([fit["median_sigma"] for fit, _ in files])
            means["median_sigma"] = sigmas.mean(axis=0).filled(np.nan)
        fits = {"template_id": fits["template_id"], **means}
        if seconds := sum(settings.get("analysis_time", 0) for _, settings in files):
            attributes["analysis_time"] = seconds / len(files)
    return fits, attributes


def _check_alike(first: str, second: str, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    if ours["ifo"] != theirs["ifo"]:
        logger.warning(
            "%s is of %s. The output is named for %s.", second, theirs["ifo"], ours["ifo"]
        )
    for name in sorted(ours.keys() & theirs.keys() - _MAY_DIFFER):
        if not np.array_equal(ours[name], theirs[name]):
            raise InputError(
                f"{name} is {ours[name]} in {first} and {theirs[name]} in {second}. Give fits "
                "that were made with the same options."
            )


def _read_fit(path: str) -> tuple[Columns, dict[str, Any]]:
    with open_hdf(path, _KIND) as file, reading(path, _KIND):
        fit = {name: file[name][:] for name in _COLUMNS}
        whole = {column.shape for column in fit.values()} == {(len(fit["template_id"]),)}
        if "median_sigma" in file:
            fit["median_sigma"] = file["median_sigma"][:].astype(float)
    attributes = attributes_of(path, _KIND)
    attributes.pop(VERSION_KEY, None)
    if "ifo" not in attributes:
        raise InputError(f"The fit file {path} does not name its detector. Make it again.")
    if whole:
        above = fit["count_above_thresh"]
        with np.errstate(divide="ignore", invalid="ignore"):
            fit["excess"] = np.where(above == 0, 0, above / fit["fit_coeff"].astype(float))
    if not whole or not np.isfinite(fit["excess"] + fit["count_in_template"]).all():
        raise InputError(f"The fit file {path} lacks a fit for some templates. Make it again.")
    return fit, attributes
