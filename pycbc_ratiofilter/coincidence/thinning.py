"""The bands of the statistic in which only some of the time slides are kept."""

import math
from typing import NamedTuple

from pycbc_ratiofilter.errors import InputError

#: Slides are numbered in 32 bits.
MOST_SLIDES = 2**31 - 1


class Band(NamedTuple):
    """Background with ``low <= stat < high`` is kept in the slides that ``factor`` divides."""

    low: float
    high: float
    factor: int


def parse_bands(text: str) -> list[Band]:
    """The bands of ``--loudest-keep-values``, from the loudest down. The last has no floor."""
    try:
        pairs = [item.split(":") for item in text.strip("[]").split(",")]
        steps = [(float(threshold), float(factor)) for threshold, factor in pairs]
    except ValueError:
        steps = [(math.nan, 0)]
    if not all(
        not math.isnan(level) and factor >= 1 and factor % 1 == 0 for level, factor in steps
    ):
        raise InputError(
            f"--loudest-keep-values {text} is not a list of THRESHOLD:FACTOR with whole factors "
            "of 1 or more, as in [15:5,10:30]."
        )
    bands, high, total = [], math.inf, 1
    for level, factor in sorted(steps, reverse=True):
        if factor > 1:
            bands.append(Band(level, high, total))
            high, total = level, total * int(factor)
    return [*bands, Band(-math.inf, high, total)]
