"""How ``pycbc_hdf5_splitbank`` shares a bank out among the jobs of a PyCBC workflow.

The program itself cannot stand in for this: in PyCBC 2.11 it crashes on a compressed bank.
"""

import json
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray
from pycbc.io import WaveformArray

SPLITTER = "pycbc_hdf5_splitbank"
#: The column of a bank that numbers each template's sub-bank.
SUB_BANK_COLUMN = "ratio_sub_bank"
#: The attribute of such a bank that holds `Split.encode`.
SPLIT_ATTRIBUTE = "ratio_split"


@dataclass(frozen=True)
class Split:
    """A division into ``count`` sub-banks: in the bank's order, by chirp mass, or at random."""

    count: int
    mchirp_sort: bool = False
    random_seed: int | None = None

    def sub_banks(self, table: WaveformArray) -> list[NDArray[np.int64]]:
        """The rows of each sub-bank, in the order that ``pycbc_inspiral`` would filter them."""
        order = np.arange(len(table))
        if self.mchirp_sort:
            order = np.argsort(table.mchirp)
        elif self.random_seed is not None:
            np.random.RandomState(self.random_seed).shuffle(order)
        ends = np.arange(1, self.count) * (len(table) / self.count)
        return np.split(order, ends.astype(np.int64))

    def encode(self) -> str:
        return json.dumps(asdict(self))
