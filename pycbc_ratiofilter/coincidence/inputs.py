"""Opening input files, so that whatever is wrong with one gives a single message."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError, RatioFilterError, blame_machine
from pycbc_ratiofilter.files import check_writable
from pycbc_ratiofilter.stock.hdf_text import check_text_heap

_STATISTIC_FILE = "statistic file"


@contextmanager
def reading(path: str, kind: str) -> Iterator[None]:
    """Blame the file for any failure in the block. ``kind`` is such as "trigger file"."""
    try:
        yield
    except RatioFilterError:
        raise
    except Exception as error:
        failure = f"The {kind} {path} cannot be read"
        blame_machine(error, failure)
        reason = str(error).strip("\"'")
        raise InputError(
            f"{failure}: {reason}. It is damaged, or is not a {kind}. Copy or make it again."
        ) from error


def open_hdf(path: str, kind: str) -> h5py.File:
    with reading(path, kind):
        return h5py.File(path, "r")


def attributes_of(path: str, kind: str) -> dict[str, Any]:
    with open_hdf(path, kind) as file, reading(path, kind):
        try:
            check_text_heap(path)
        except InputError:
            raise ValueError("its attributes are garbled") from None
        items = file.attrs.items()
        return {name: item.decode() if isinstance(item, bytes) else item for name, item in items}


def check_statistic_files(paths: Sequence[str]) -> None:
    """Check that each says what it holds, and that no two hold the same."""
    seen: dict[str, str] = {}
    for path in paths:
        if (name := attributes_of(path, _STATISTIC_FILE).get("stat")) is None:
            raise InputError(
                f"--statistic-files {path} has no attribute stat to say what it is. If it holds "
                "fits, smooth them first with pycbc_ratio_smooth_fits."
            )
        if seen.setdefault(name, path) != path:
            raise InputError(
                f"--statistic-files {seen[name]} and {path} both hold {name}. Give one."
            )


def blame_statistic_files(paths: Sequence[str]) -> None:
    """Read each whole, to name the damaged one that PyCBC has failed on."""

    def read(_: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            item[()]

    for path in paths:
        with open_hdf(path, _STATISTIC_FILE) as file, reading(path, _STATISTIC_FILE):
            file.visititems(read)


def check_files(inputs: dict[str, Sequence[str]], output: str, output_option: str) -> None:
    """Check that each option's files exist and differ, and that the output harms none of them."""
    target = _identity(output) if Path(output).exists() else None
    for option, paths in inputs.items():
        seen: dict[tuple[int, int], str] = {}
        for path in paths:
            if not Path(path).is_file():
                fault = "is not a file" if Path(path).exists() else "does not exist"
                raise InputError(f"{option} {path} {fault}. Check the name, or make the file.")
            identity = _identity(path)
            if identity == target:
                raise InputError(f"{output_option} would overwrite {path}. Choose another name.")
            # One veto file may serve for several segment names.
            if identity in seen and not option.startswith("--veto"):
                raise repeated(option, seen[identity], path)
            seen[identity] = path
    check_writable(output, output_option)


def repeated(option: str, first: str, second: str) -> InputError:
    what = f"{first} twice" if first == second else f"both {first} and {second}, which are the same"
    return InputError(f"{option} has {what}. Give each file once.")


def _identity(path: str) -> tuple[int, int]:
    status = Path(path).stat()
    return status.st_dev, status.st_ino


def detector_of(file: h5py.File) -> str:
    """The name of the one detector whose triggers the file holds."""
    names = [name for name in file if f"{name}/search" in file]
    if len(names) != 1:
        raise InputError(
            f"{file.filename} holds the triggers of {' and '.join(names) or 'no detector'}. Give "
            "a trigger file of one detector, with a group such as H1/search."
        )
    return names[0]


def bank_columns(path: str, *names: str) -> list[NDArray]:
    with open_hdf(path, "bank") as bank, reading(path, "bank"):
        if missing := [name for name in names if name not in bank]:
            raise InputError(
                f"The bank {path} has no {missing[0]}. Give the HDF bank that was searched, as "
                "pycbc_coinc_bank2hdf writes it."
            )
        columns = [bank[name][:] for name in names]
    if not len(columns[0]):
        raise InputError(f"The bank {path} has no templates. Give the bank that was searched.")
    return columns


class Bank:
    """A bank's rows in the order of their hashes, which is the order of a merged file."""

    def __init__(self, path: str) -> None:
        self.path = path
        (hashes,) = bank_columns(path, "template_hash")
        # PyCBC's own sort, so that its programs put equal hashes in the same order.
        self.order = np.argsort(hashes)
        self.sorted_hashes = hashes[self.order]

    def __len__(self) -> int:
        return len(self.order)


def template_range(text: str, templates: int) -> slice:
    """The share of the bank that ``--template-fraction-range`` names."""
    try:
        part, parts = map(int, text.split("/"))
    except ValueError:
        part = parts = 0
    if not 0 <= part < parts:
        raise InputError(
            f"--template-fraction-range {text} is not PART/PARTS with 0 <= PART < PARTS, as in 0/4."
        )
    # PyCBC's rounding, so that parts from both programs fit together. It can miss the bank's end.
    share = templates / parts
    return slice(int(share * part), templates if part == parts - 1 else int(share * (part + 1)))
