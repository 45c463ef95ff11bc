"""The options that say how ratio filters are designed and how accurate they must be."""

import argparse
import math
from dataclasses import dataclass

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import flag

LEAST_SQUARES = "least-squares"
PAPER = "paper"
DESIGNS = (LEAST_SQUARES, PAPER)

#: Taps and SNR series are single precision, whose rounding alone comes close to this.
SMALLEST_TOLERANCE = 2e-6
#: Errors beyond this would move triggers across thresholds in numbers.
LARGEST_TOLERANCE = 0.1

_PAPER_SETTINGS = ("paper_duration_spread", "paper_group_size", "paper_amplitude_threshold")


@dataclass(frozen=True)
class DesignOptions:
    """How to design ratio filters, and which stored ones to accept.

    Attributes
    ----------
    tolerance : float
        Bound on the rms error of each component of the complex SNR in noise, from 2e-6 to 0.1.
    design : {"least-squares", "paper"}, optional
        The first is the default. The paper's design is not held to the tolerance.
    paper_duration_spread, paper_group_size
        Its limits on a group: the spread of durations in seconds, and the number of templates.
    paper_amplitude_threshold : float
        The amplitude per second at which it truncates a filter.
    """

    tolerance: float = 1e-4
    design: str | None = None
    paper_duration_spread: float = 10.0
    paper_group_size: int = 500
    paper_amplitude_threshold: float = 1e-3

    def __post_init__(self) -> None:
        if self.design is not None and self.design not in DESIGNS:
            raise InputError(
                f"--ratio-design {self.design} is unknown. Choose {' or '.join(DESIGNS)}."
            )
        if 0 <= self.tolerance < SMALLEST_TOLERANCE:
            raise InputError(
                f"--ratio-tolerance {self.tolerance:g} is unreachable in single precision. "
                f"Give at least {SMALLEST_TOLERANCE:g}."
            )
        if not SMALLEST_TOLERANCE <= self.tolerance <= LARGEST_TOLERANCE:
            raise InputError(
                f"--ratio-tolerance {self.tolerance:g} is out of range. Give an rms SNR error "
                f"from {SMALLEST_TOLERANCE:g} to {LARGEST_TOLERANCE:g}."
            )
        for option, value in self.paper_settings().items():
            if not (value > 0 and math.isfinite(value)):
                raise InputError(f"{option} {value:g} is out of range. Give a number above 0.")

    @property
    def method(self) -> str:
        """The design that new filters get."""
        return self.design or LEAST_SQUARES

    def paper_settings(self) -> dict[str, float]:
        """The settings of the paper's design, by the names of their options."""
        return {flag("ratio_" + name): getattr(self, name) for name in _PAPER_SETTINGS}

    @classmethod
    def from_cli(cls, opt: argparse.Namespace) -> "DesignOptions":
        """The options of `add_design_options`, refusing any that the design would ignore.

        Parameters
        ----------
        opt : argparse.Namespace
            As parsed.
        """
        given = {
            name: value
            for name in ("tolerance", *_PAPER_SETTINGS)
            if (value := getattr(opt, f"ratio_{name}", None)) is not None
        }
        for name in given:
            if name in _PAPER_SETTINGS and opt.ratio_design != PAPER:
                raise InputError(
                    f"{flag('ratio_' + name)} belongs to the paper's design. "
                    f"Add --ratio-design {PAPER}, or leave it out."
                )
        if "tolerance" in given and opt.ratio_design == PAPER:
            raise InputError(
                f"--ratio-tolerance does not bind --ratio-design {PAPER}, whose accuracy is set by "
                f"{flag('ratio_paper_amplitude_threshold')}. Leave one of the two out."
            )
        return cls(design=opt.ratio_design, **given)


def add_design_options(parser: argparse.ArgumentParser, *, grouping_only: bool = False) -> None:
    """Add the options that `DesignOptions.from_cli` reads, or only those that shape groups."""
    group = parser.add_argument_group("Design of the ratio filters")
    group.add_argument(
        "--ratio-design",
        choices=DESIGNS,
        help=f"{LEAST_SQUARES} fits the shortest filters that meet --ratio-tolerance. {PAPER} is "
        "the windowed design of Murakami, Ghosh and Morisaki, whose error is reported and not "
        f"bounded. Stored filters of the other design are not used. Default: {LEAST_SQUARES}.",
    )
    group.add_argument(
        flag("ratio_paper_duration_spread"),
        type=float,
        metavar="SECONDS",
        help="The paper's design: largest spread of template durations in a group. "
        f"Default: {DesignOptions.paper_duration_spread:g}.",
    )
    group.add_argument(
        flag("ratio_paper_group_size"),
        type=int,
        metavar="TEMPLATES",
        help="The paper's design: most templates in a group. "
        f"Default: {DesignOptions.paper_group_size}.",
    )
    if grouping_only:
        return
    group.add_argument(
        flag("ratio_paper_amplitude_threshold"),
        type=float,
        metavar="PER_SECOND",
        help="The paper's design: amplitude at which a filter is truncated. "
        f"Default: {DesignOptions.paper_amplitude_threshold:g}.",
    )
    group.add_argument(
        "--ratio-tolerance",
        type=float,
        metavar="ERROR",
        help="Bound on the rms error of each component of the complex SNR in noise. A template "
        f"that cannot meet it is filtered directly. Default: {DesignOptions.tolerance:g}.",
    )
