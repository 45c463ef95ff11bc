"""What a filter is asked for."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pycbc_ratiofilter.errors import InputError


@dataclass(frozen=True)
class FilterSettings:
    """What decides the triggers, apart from the bank and the data.

    Attributes
    ----------
    snr_threshold
        A trigger's SNR exceeds this.
    band
        The matched filter's first bin, and the bin after its last. By default each template's own.
    clustering, cluster_window
        PyCBC's clustering function, or None to keep every sample, and its window in samples.
    miss_probability
        Bound on the chance of skipping a sample at the threshold. With 0, all are computed.
    exact_sums
        Take sigmasq and chi-squared bins in double precision, where PyCBC takes single.
    tie_error
        Report the peaks whose clustering an rms SNR error of this size could change. 0 for none.
    witness_snr
        Whatever the floors, a member with any trigger also gets one above this SNR, if it has one.
    """

    snr_threshold: float
    band: tuple[int, int] | None = None
    clustering: Literal["symmetric", "findchirp"] | None = None
    cluster_window: int = 0
    miss_probability: float = 1e-4
    exact_sums: bool = False
    tie_error: float = 0.0
    witness_snr: float = np.inf

    def __post_init__(self) -> None:
        if self.clustering not in ("symmetric", "findchirp", None):
            raise InputError(
                f"clustering is {self.clustering!r}. Give symmetric, findchirp or None."
            )
        if self.clustering and self.cluster_window < 1:
            raise InputError(f"cluster_window is {self.cluster_window}. Give at least one sample.")
        if not 0 <= self.miss_probability < 1:
            raise InputError(f"miss_probability is {self.miss_probability}. Give 0 up to 1.")
