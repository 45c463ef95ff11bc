"""Ratio banks from an earlier workflow, used in place of the group and build jobs."""

import glob
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np
from pycbc.workflow import File

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_split import SPLIT_ATTRIBUTE
from pycbc_ratiofilter.workflow.settings import SECTION, require_plain
from pycbc_ratiofilter.workflow.source_bank import (
    PREGENERATED_BANK,
    count_templates,
    read_hashes,
    template_hashes,
)

PREBUILT_BANKS = f"[{SECTION}] prebuilt-banks"


def find_prebuilt_banks(patterns: Sequence[str], bank: File) -> dict[Path, int]:
    """The files that ``patterns`` match and their sizes, if together they are exactly ``bank``."""
    if count_templates(bank) is None:
        raise InputError(f"{PREBUILT_BANKS} needs {PREGENERATED_BANK}.")
    hashes = {path: _hashes_of_part(path) for path in _expand(patterns)}
    name, uses = Counter(path.name for path in hashes).most_common(1)[0]
    if uses > 1:
        raise InputError(
            f"{PREBUILT_BANKS}: {uses} files are named {name}, and Pegasus knows files by name. "
            "Give one set of parts."
        )
    # pycbc_coinc_mergetrigs gives the triggers of an unknown hash to another template, silently.
    held, wanted = np.concatenate(list(hashes.values())), template_hashes(bank)
    faults = {
        "are missing": np.setdiff1d(wanted, held).size,
        "are not in it": np.setdiff1d(held, wanted).size,
        "are repeated": held.size - np.unique(held).size,
    }
    if any(faults.values()):
        counts = ", ".join(f"{count} {fault}" for fault, count in faults.items() if count)
        raise InputError(
            f"{PREBUILT_BANKS} do not hold the {wanted.size} templates of the search's bank: "
            f"{counts}. Give all the parts that a workflow built from this bank."
        )
    return {path: part.size for path, part in hashes.items()}


def recorded_split(path: Path) -> str | None:
    """The encoded split along which a part was cut, if it was."""
    with h5py.File(path) as file:
        split = file.attrs.get(SPLIT_ATTRIBUTE)
    return split.decode() if isinstance(split, bytes) else None


def _expand(patterns: Sequence[str]) -> list[Path]:
    paths: list[Path] = []
    for pattern in patterns:
        matches = sorted(glob.glob(os.path.abspath(pattern)))
        if not matches:
            raise InputError(
                f"{PREBUILT_BANKS}: no file matches {os.path.abspath(pattern)}. "
                "Give absolute paths without spaces."
            )
        for match in matches:
            require_plain(match, f"{PREBUILT_BANKS}:")
        paths += map(Path, matches)
    return paths


def _hashes_of_part(path: Path) -> np.ndarray:
    try:
        return read_hashes(path)
    except (OSError, KeyError) as error:
        raise InputError(
            f"{PREBUILT_BANKS}: {path} is not a ratio bank. "
            "Give the output of pycbc_ratio_build_bank."
        ) from error
