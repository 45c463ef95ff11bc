"""How ``SingleDetPowerChisq`` counts its bins."""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pycbc.pnutils
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from pycbc.vetoes import SingleDetPowerChisq

from pycbc_ratiofilter.errors import InputError

#: The degrees of freedom of a template none of whose triggers in a segment was tested.
UNTESTED_DOF = -100
#: What PyCBC knows only once it has made a template.
_OF_THE_WAVEFORM = re.compile(
    r"template_duration|(?<![.\w])"
    r"(approximant|f_lower|min_f_lower|end_frequency|end_idx|chirp_length|length_in_time)\b"
)


def bin_count(expression: str, describe: Callable[[int], Any], row: int) -> int:
    """The value of ``--chisq-bins`` for a template, which ``describe(row)`` stands in for."""
    if expression.isdigit():
        return int(expression)
    return _checked(SingleDetPowerChisq.parse_option(describe(row), expression), expression, row)


def bin_counts(
    expression: str, table: Any, describe: Callable[[int], Any], rows: NDArray[np.int64]
) -> list[int]:
    """`bin_count` for ``rows`` of a bank's ``table``: quick if only ``params`` are needed."""
    if expression.isdigit() or _OF_THE_WAVEFORM.search(expression):
        return [bin_count(expression, describe, row) for row in rows.tolist()]
    evaluate, params = _of_params(expression), np.asarray(table)[rows].view(np.recarray)
    try:
        with np.errstate(all="ignore"):
            values = np.full(len(rows), evaluate(params), np.float64)
            # Arrays may round otherwise than single numbers do, which matters beside an integer.
            settled = np.abs(values - np.rint(values)) > 1e-5 * np.abs(values)
    except Exception:  # the user's expression takes only single numbers, as `max` does
        values, settled = np.zeros(len(rows)), np.zeros(len(rows), bool)
    return [
        _checked(values[place] if settled[place] else evaluate(params[place]), expression, row)
        for place, row in enumerate(rows.tolist())
    ]


def _checked(value: float, expression: str, row: int) -> int:
    if (count := int(value)) < 1:
        raise InputError(
            f"--chisq-bins {expression} gives {count} bins for template {row}. "
            "Give the expression a floor, as in max(..., 2)."
        )
    return count


@cache
def _of_params(expression: str) -> Callable[[Any], Any]:
    """The expression, compiled once, with the names that PyCBC gives it."""
    code = compile(expression.strip(), "--chisq-bins", "eval")
    names = {"max": max, "min": min, **vars(math), **vars(pycbc.pnutils), "__builtins__": None}
    return lambda params: eval(code, names, {"params": params})


def plant_bins(template: FrequencySeries, psd: FrequencySeries, edges: NDArray[np.int64]) -> None:
    """Put bin edges in the cache that PyCBC's power and sine-Gaussian vetoes share."""
    template._bin_cache = {id(psd): edges}
    psd._chisq_cached_key = {id(template.params): True}
