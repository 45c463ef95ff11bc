"""The four chi-squared tests of ``pycbc_inspiral``, for triggers from the engine."""

from pycbc_ratiofilter.vetoes.group import GroupVetoes, SharedVetoes
from pycbc_ratiofilter.vetoes.settings import (
    AutoChisqSettings,
    BankChisqSettings,
    SineGaussianSettings,
    VetoSettings,
)

__all__ = [
    "AutoChisqSettings",
    "BankChisqSettings",
    "GroupVetoes",
    "SharedVetoes",
    "SineGaussianSettings",
    "VetoSettings",
]
