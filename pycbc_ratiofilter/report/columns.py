"""How each column differs between two files, over the triggers that both have."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.report.allowance import (
    ALLOWANCE_FACTOR,
    VETO_TOLERANCE,
    at_chisq_snr_threshold,
    at_sgchisq_snr_threshold,
    veto_allowance,
)
from pycbc_ratiofilter.report.settings import Settings
from pycbc_ratiofilter.report.triggers import Columns

#: The share of triggers that may be unexplained, or beyond a column's limit.
ALLOWED_SHARE = 1e-3
COMPLEX_SNR = "complex_snr"
VETOES = ("chisq", "bank_chisq", "cont_chisq", "sg_chisq")


class Limits(NamedTuple):
    """Bounds on a difference: in the median, for all but 1 trigger in 1,000, and for every one."""

    median: float
    most: float
    every: float


#: In units of the allowance. The rms is bounded too, at twice the expected error.
SNR_LIMITS = Limits(1, 1, 10)
#: The others are relative.
VETO_LIMITS = Limits(VETO_TOLERANCE, 10 * VETO_TOLERANCE, 100 * VETO_TOLERANCE)
COUNT_LIMITS = Limits(0, 0, math.inf)
PSD_VARIATION_LIMITS = Limits(0.02, 0.05, 0.5)  # Two runs of PyCBC differ by up to 2%.
OTHER_LIMITS = Limits(2e-4, 2e-4, 2e-3)


@dataclass(frozen=True)
class ColumnDifference:
    """The size of a column's differences: absolute for the SNR and phase, otherwise relative."""

    relative: bool
    median: float
    rms: float
    largest: float
    #: How many triggers are beyond the limit that all but 1 in 1,000 must keep.
    outliers: int
    #: Why the column disagrees, or an empty string.
    problem: str


def complex_snr(triggers: Columns) -> NDArray[np.complex128]:
    return triggers["snr"] * np.exp(1j * np.asarray(triggers.get("coa_phase", 0), np.float64))


def compare_columns(
    stock: Columns,
    ours: Columns,
    allowance: NDArray[np.float64],
    settings: Settings,
    undecided_templates: NDArray[np.int64],
) -> dict[str, ColumnDifference]:
    """Compare paired rows.

    ``undecided_templates`` have a trigger at ``--chisq-snr-threshold``, which decides whether
    their quieter triggers get the bin count or a placeholder as ``chisq_dof``.
    """
    if not len(allowance):
        return {}
    shared = stock.keys() & ours.keys()
    differences = {"snr": _snr_difference(np.abs(ours["snr"] - stock["snr"]), allowance)}
    if "coa_phase" in shared:
        stock_snr, our_snr = complex_snr(stock), complex_snr(ours)
        differences[COMPLEX_SNR] = _snr_difference(np.abs(our_snr - stock_snr), allowance)
        angle = np.abs(np.angle(our_snr * stock_snr.conj()))
        differences["coa_phase"] = _snr_difference(angle, allowance / stock["snr"])
    for name in sorted(shared - {"snr", "coa_phase", "end_time", "template_hash"}):
        switched = _switched(name, stock, ours, allowance, settings, undecided_templates)
        differences[name] = _relative_difference(name, stock, ours, allowance, switched, settings)
    return differences


def _switched(
    name: str,
    stock: Columns,
    ours: Columns,
    allowance: NDArray[np.float64],
    settings: Settings,
    undecided_templates: NDArray[np.int64],
) -> NDArray[np.bool_]:
    """Where a veto is so near its own threshold that only one search computed it."""
    first, second = stock[name], ours[name]
    if name == "chisq":
        return ((first == 0) != (second == 0)) & at_chisq_snr_threshold(stock, allowance, settings)
    if name == "chisq_dof":
        return ((first < 0) != (second < 0)) & np.isin(stock["template_hash"], undecided_templates)
    if name == "sg_chisq" and (one_sided := (first == 1) != (second == 1)).any():
        return one_sided & (
            at_sgchisq_snr_threshold(stock, allowance, settings)
            | at_chisq_snr_threshold(stock, allowance, settings)
        )
    return np.zeros(len(first), bool)


def _snr_difference(difference: NDArray[Any], allowance: NDArray[np.float64]) -> ColumnDifference:
    difference = np.where(np.isnan(difference), np.inf, difference)
    in_allowances = difference / allowance
    problem = _broken_limit(in_allowances, SNR_LIMITS, "{:.2g} times the allowance")
    in_errors = ALLOWANCE_FACTOR * _rms(in_allowances)
    # The rms of a few triggers scatters about its expectation.
    if in_errors > 2 * (1 + 1 / math.sqrt(len(allowance))):
        problem = f"differs by {in_errors:.2g} times the expected error, rms"
    return _summary(difference, False, int(np.sum(in_allowances > SNR_LIMITS.most)), problem)


def _relative_difference(
    name: str,
    stock: Columns,
    ours: Columns,
    allowance: NDArray[np.float64],
    switched: NDArray[np.bool_],
    settings: Settings,
) -> ColumnDifference:
    first, second = stock[name].astype(np.float64), ours[name].astype(np.float64)
    # Placeholders that both files hold would hide a fault in the computed values.
    placeholder = 1 if name == "sg_chisq" else 0
    counted = ~switched & ~((first == placeholder) & (second == placeholder))
    size = np.maximum(np.abs(first), 1 if name in VETOES else np.finfo(np.float32).tiny)
    with np.errstate(invalid="ignore"):
        difference = np.abs(second - first) / size
        explained = veto_allowance(name, stock, allowance) / size if name in VETOES else 0
    if name == "sigmasq":
        # A fit lacks the power of its error.
        explained = 2 * (settings.snr_error or 0) ** 2
    difference[np.isnan(difference)] = np.inf
    difference[(first == second) | (np.isnan(first) & np.isnan(second))] = 0
    excess = np.maximum(difference - np.nan_to_num(explained), 0)[counted]
    if not len(excess):
        return ColumnDifference(True, 0.0, 0.0, 0.0, 0, "")
    limits = _limits(name)
    problem = _broken_limit(excess, limits, "{:.2%}")
    return _summary(difference[counted], True, int(np.sum(excess > limits.most)), problem)


def _limits(name: str) -> Limits:
    if name in VETOES:
        return VETO_LIMITS
    if name.endswith("_dof"):
        return COUNT_LIMITS
    return PSD_VARIATION_LIMITS if name == "psd_var_val" else OTHER_LIMITS


def _broken_limit(excess: NDArray[np.float64], limits: Limits, unit: str) -> str:
    median, largest = np.median(excess), excess.max()
    outliers = np.sum(excess > limits.most)
    if median > limits.median:
        return f"differs by {unit.format(median)} in the median"
    if outliers > ALLOWED_SHARE * len(excess):
        return f"differs by over {unit.format(limits.most)} in {outliers} of {len(excess)} triggers"
    if largest > limits.every:
        return f"differs by {unit.format(largest)} in one trigger"
    return ""


def _rms(values: NDArray[Any]) -> float:
    return math.sqrt(np.mean(np.square(values, dtype=np.float64)))


def _summary(
    difference: NDArray[Any], relative: bool, outliers: int, problem: str
) -> ColumnDifference:
    median, largest = float(np.median(difference)), float(difference.max())
    return ColumnDifference(relative, median, _rms(difference), largest, outliers, problem)
