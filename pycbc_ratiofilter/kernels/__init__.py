"""The native inner loops, for the best instruction set that this processor has."""

import os
from functools import cache
from typing import Any

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.kernels._native import Kernels, cluster, instruction_sets

__all__ = ["KERNELS_VARIABLE", "active_kernels", "cluster", "instruction_sets"]

KERNELS_VARIABLE = "PYCBC_RATIOFILTER_KERNELS"


def active_kernels() -> Any:
    """The fastest kernels, or those that the environment variable names."""
    return _kernels_named(os.environ.get(KERNELS_VARIABLE, ""))


@cache
def _kernels_named(name: str) -> Any:
    available = instruction_sets()
    if name and name not in available:
        raise InputError(
            f"{KERNELS_VARIABLE}={name} cannot run on this processor. "
            f"Unset it, or choose from: {', '.join(available)}."
        )
    return Kernels(name or available[0])
