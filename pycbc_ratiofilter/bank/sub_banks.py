"""Parts of a bank that hold whole sub-banks, so that each part can make their keep-loudest cut."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.plain_bank import BankColumns, group_labels, new_bank_file
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.stock.workflow_split import SPLIT_ATTRIBUTE, SUB_BANK_COLUMN, Split


class _SplitBank(BankColumns):
    """A bank with one more column, which numbers each template's sub-bank."""

    def __init__(self, path: str | Path, split: Split) -> None:
        try:
            super().__init__(path)
        except Exception as error:  # HDF5, the XML reader and PyCBC each raise their own kinds
            raise InputError(f"--bank-file {path} is not a template bank ({error}).") from error
        table = self._bank.table
        if split.count > len(table):
            raise InputError(
                f"{path} has {len(table)} templates, too few for --number-of-banks {split.count}."
            )
        self.sub_banks: list[NDArray[np.int64]] = split.sub_banks(table)
        self._columns[SUB_BANK_COLUMN] = group_labels(self.sub_banks, len(table))


def write_split_parts(
    bank_file: str | Path,
    paths: Sequence[str | Path],
    split: Split,
    first_only: bool = False,
    most: int | None = None,
) -> None:
    """Share the sub-banks out over ``paths``, which appear only once all are written.

    Neighbouring sub-banks stay together, since in a sorted bank their templates are alike.
    ``most`` limits the templates in a part, for a sample.
    """
    bank = _SplitBank(bank_file, split)
    shares = np.array_split(np.arange(1 if first_only else split.count), len(paths))
    with ExitStack() as outputs:
        for path, numbers in zip(paths, shares, strict=True):
            rows = np.concatenate([bank.sub_banks[number] for number in numbers])[:most]
            with new_bank_file(outputs.enter_context(atomic_output(path))) as file:
                bank.write(file, rows, np.zeros_like(rows))  # Building will group them.
                file.attrs[SPLIT_ATTRIBUTE] = np.bytes_(split.encode())
