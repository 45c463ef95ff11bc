"""The templates of ``--bank-veto-bank-file`` and their SNR series, as stock holds them."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.vetoes import SingleDetBankVeto
from pycbc.waveform import FilterBank

#: A veto template whose overlap is above this adds only its expected value, 2.
LARGEST_OVERLAP = 0.99


def shared_bank_veto(opt: argparse.Namespace, bank: FilterBank) -> SingleDetBankVeto:
    """Stock's bank veto, kept on the search's bank so that a job holds its series only once."""
    if "_bank_veto" not in vars(bank):
        bank._bank_veto = SingleDetBankVeto(
            opt.bank_veto_bank_file,
            bank.filter_length,
            bank.delta_f,
            opt.low_frequency_cutoff,
            np.complex64,
            phase_order=opt.order,
            approximant=opt.approximant,
        )
    return bank._bank_veto


def veto_snrs(veto: SingleDetBankVeto, segment: Any, indices: NDArray) -> Iterator[NDArray]:
    """Each veto template's SNR at ``indices``. The segment must live as long as ``veto``."""
    for series, norm in zip(*veto.cache_segment_snrs(segment, segment.psd), strict=True):
        yield series.numpy()[indices] * norm
