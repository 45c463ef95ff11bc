"""How ``SingleDetPowerChisq`` counts its bins."""

from collections.abc import Callable
from typing import Any

from pycbc.vetoes import SingleDetPowerChisq

from pycbc_ratiofilter.errors import InputError

#: The degrees of freedom of a template none of whose triggers in a segment was tested.
UNTESTED_DOF = -100


def bin_count(expression: str, describe: Callable[[int], Any], row: int) -> int:
    """The value of ``--chisq-bins`` for a template, which ``describe(row)`` stands in for."""
    if expression.isdigit():
        return int(expression)
    count = int(SingleDetPowerChisq.parse_option(describe(row), expression))
    if count < 1:
        raise InputError(
            f"--chisq-bins {expression} gives {count} bins for template {row}. "
            "Give the expression a floor, as in max(..., 2)."
        )
    return count
