"""The templates of ``--bank-veto-bank-file`` and their SNR series, as PyCBC holds them."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray
from pycbc.vetoes import SingleDetBankVeto

#: A veto template whose overlap is above this adds only its expected value, 2.
LARGEST_OVERLAP = 0.99


def veto_snrs(veto: SingleDetBankVeto, segment: Any, indices: NDArray) -> Iterator[NDArray]:
    """Each veto template's SNR at ``indices``. The segment must live as long as ``veto``."""
    for series, norm in zip(*veto.cache_segment_snrs(segment, segment.psd), strict=True):
        yield series.numpy()[indices] * norm
