"""Which vetoes to compute, and how. The names follow the options of ``pycbc_inspiral``."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class SineGaussianSettings:
    #: Only triggers of at least this newSNR are tested.
    snr_threshold: float
    #: Regions of the bank with their tiles, as in ``mtotal>30:20-15,20-30``.
    locations: tuple[str, ...]


@dataclass(frozen=True)
class AutoChisqSettings:
    #: Samples between the tested points, and how many points lie on each side of a trigger.
    stride: int
    points: int
    onesided: Literal["left", "right"] | None = None
    two_phase: bool = False
    reverse_template: bool = False
    #: Keep the largest term, not the sum.
    max_valued: bool = False
    max_valued_dof: int | None = None

    def lags(self, length: int) -> NDArray[np.int64]:
        """The samples that are tested, counted from the trigger, in a segment of ``length``."""
        later = self.stride * np.arange(1, min(self.points, length // self.stride) + 1)
        sides = {"left": [-later], "right": [later], None: [-later, later]}
        return np.concatenate(sides[self.onesided])


@dataclass(frozen=True)
class BankChisqSettings:
    #: The veto templates' bank, and how they are generated.
    bank_file: str
    approximant: tuple[str, ...] | None
    phase_order: int = -1


@dataclass(frozen=True)
class VetoSettings:
    """A veto is off unless its settings are given.

    Attributes
    ----------
    chisq_bins
        Bins of the power chi-squared: a number, or an expression as for ``--chisq-bins``.
    chisq_snr_threshold
        Only louder triggers get a power chi-squared.
    low_frequency_cutoff
        In Hz. The auto and bank chi-squared start here.
    """

    chisq_bins: int | str = 0
    chisq_snr_threshold: float | None = None
    low_frequency_cutoff: float = 0.0
    sine_gaussian: SineGaussianSettings | None = None
    auto: AutoChisqSettings | None = None
    bank: BankChisqSettings | None = None

    @property
    def has_power_chisq(self) -> bool:
        return str(self.chisq_bins) != "0"
