"""Which vetoes to compute, and how. The names follow the options of ``pycbc_inspiral``."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError


@dataclass(frozen=True)
class SineGaussianSettings:
    """The sine-Gaussian chi-squared, which seeks power above a template's end.

    Attributes
    ----------
    snr_threshold : float
        Only triggers of at least this newSNR are tested.
    locations : tuple of str
        Regions of the bank with their tiles, as in ``mtotal>30:20-15,20-30``. Each tile is a
        quality factor and an offset in Hz.
    """

    snr_threshold: float
    locations: tuple[str, ...]


@dataclass(frozen=True)
class AutoChisqSettings:
    """The auto chi-squared, which compares the SNR around a trigger with a signal's.

    Attributes
    ----------
    stride : int
        Samples between the tested points.
    points : int
        How many lie on each side of a trigger.
    onesided : {"left", "right"}, optional
        Test only the points before a trigger, or only those after.
    two_phase : bool
        Test both components of the complex SNR.
    reverse_template : bool
        Take the points from the SNR of the template reversed in time.
    max_valued : bool
        Keep the largest term, not the sum.
    max_valued_dof : int, optional
        The degrees of freedom to record in that case.
    """

    stride: int
    points: int
    onesided: Literal["left", "right"] | None = None
    two_phase: bool = False
    reverse_template: bool = False
    max_valued: bool = False
    max_valued_dof: int | None = None

    def lags(self, length: int) -> NDArray[np.int64]:
        """List the samples that are tested, counted from the trigger.

        Parameters
        ----------
        length : int
            The segment's length in samples.
        """
        later = self.stride * np.arange(1, min(self.points, length // self.stride) + 1)
        sides = {"left": [-later], "right": [later], None: [-later, later]}
        return np.concatenate(sides[self.onesided])


@dataclass(frozen=True)
class BankChisqSettings:
    """The bank chi-squared, which compares other templates' SNR at a trigger with a signal's.

    Attributes
    ----------
    bank_file : str
        The path of the veto templates' bank.
    approximant : tuple of str or None
        How they are generated, as for ``--approximant``. None takes the bank's own column.
    phase_order : int
        Twice their post-Newtonian order, or -1 for the highest.
    """

    bank_file: str
    approximant: tuple[str, ...] | None
    phase_order: int = -1


@dataclass(frozen=True)
class VetoSettings:
    """A veto is off unless its settings are given.

    Attributes
    ----------
    chisq_bins : int or str
        Bins of the power chi-squared: a number, or an expression as for ``--chisq-bins``.
    chisq_snr_threshold : float, optional
        Only louder triggers get a power chi-squared.
    low_frequency_cutoff : float
        In Hz. The auto and bank chi-squared start here.
    sine_gaussian : SineGaussianSettings, optional
        It needs a power chi-squared of at least two bins.
    auto : AutoChisqSettings, optional
        The auto chi-squared.
    bank : BankChisqSettings, optional
        The bank chi-squared.
    """

    chisq_bins: int | str = 0
    chisq_snr_threshold: float | None = None
    low_frequency_cutoff: float = 0.0
    sine_gaussian: SineGaussianSettings | None = None
    auto: AutoChisqSettings | None = None
    bank: BankChisqSettings | None = None

    def __post_init__(self) -> None:
        if self.sine_gaussian and not self.has_power_chisq:
            raise InputError(
                "The sine-Gaussian veto places its tiles from the power chi-squared's bins, but "
                "there are none. Give chisq_bins (--chisq-bins) of 2 or more."
            )

    @property
    def has_power_chisq(self) -> bool:
        """Whether the power chi-squared is on."""
        return str(self.chisq_bins) != "0"
