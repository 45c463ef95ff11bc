"""Reading the trigger files of ``pycbc_inspiral`` and ``pycbc_ratio_inspiral``."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pycbc_ratiofilter.errors import InputError, blame_machine

Columns = dict[str, NDArray[Any]]

#: Without these a trigger can be neither identified nor ranked.
ESSENTIAL_COLUMNS = {"template_hash": np.int64, "end_time": np.float64, "snr": np.float32}
_TIES = "search/clustering_ties"
_TIE_COLUMNS = (*ESSENTIAL_COLUMNS, "margin", "kept")


@dataclass(frozen=True)
class TriggerFile:
    """One detector's triggers, and what the file says of the job that made them."""

    path: Path
    detector: str
    columns: Columns
    #: The start and end of the analysed time, and the table of gates, by dataset name.
    coverage: Columns
    #: The attributes of the ``search`` group. PyCBC writes none.
    attributes: dict[str, Any]
    #: The near ties that the job's clustering recorded, if any.
    ties: Columns = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns["snr"])

    def rows(self, selection: NDArray[Any]) -> Columns:
        """Every column, at the rows that an index array or a mask selects."""
        return {name: values[selection] for name, values in self.columns.items()}

    def restricted_to(self, template_hashes: ArrayLike) -> "TriggerFile":
        """The triggers of the given templates."""
        kept = np.isin(self.columns["template_hash"], template_hashes)
        return replace(self, columns=self.rows(kept))


def read_triggers(path: str | Path) -> TriggerFile:
    """Read a trigger file whole. Raises ``InputError`` if it is missing or of another kind."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"The trigger file {path} does not exist. Check its name.")
    try:
        with h5py.File(path, "r") as file:
            detector = _detector(file, path)
            group = file[detector]
            columns = {
                name: item[()] for name, item in group.items() if isinstance(item, h5py.Dataset)
            }
            coverage = _coverage(group)
            attributes = dict(group["search"].attrs)
            ties = {name: group[_TIES][name] for name in _TIE_COLUMNS if _TIES in group}
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        blame_machine(error, f"The trigger file {path} cannot be read")
        raise InputError(
            f"{path} is not a readable HDF5 file ({error}). Give the --output of a finished search."
        ) from error
    if not columns:  # PyCBC writes no columns when it has no triggers.
        columns = {name: np.empty(0, dtype) for name, dtype in ESSENTIAL_COLUMNS.items()}
    _check_columns(columns, path)
    return TriggerFile(path, detector, columns, coverage, attributes, ties)


def read_chirp_masses(bank_file: str | Path) -> dict[int, float]:
    """The chirp mass of each template of a bank, by the hash that a search gives it."""
    from pycbc.conversions import mchirp_from_mass1_mass2
    from pycbc.waveform.bank import TemplateBank

    try:
        bank = TemplateBank(str(bank_file))
        bank.ensure_hash()
        chirp_masses = mchirp_from_mass1_mass2(bank.table["mass1"], bank.table["mass2"])
        return dict(zip(bank.table["template_hash"].tolist(), chirp_masses.tolist(), strict=True))
    except Exception as error:  # PyCBC's readers raise whatever their parsers do.
        blame_machine(error, f"--bank-file {bank_file} cannot be read")
        raise InputError(
            f"--bank-file {bank_file} cannot be read as a template bank ({error}). "
            "Give the bank that pycbc_inspiral searched."
        ) from error


def _detector(file: h5py.File, path: Path) -> str:
    detectors = [
        name
        for name, group in file.items()
        if isinstance(group, h5py.Group) and "search/start_time" in group
    ]
    if len(detectors) != 1:
        raise InputError(
            f"{path} is not a trigger file: it has {len(detectors)} detector groups that hold "
            "search/start_time, not one. Give the --output of a search."
        )
    return detectors[0]


def _coverage(group: h5py.Group) -> Columns:
    names: list[str] = []
    group.visit(names.append)
    return {
        name: np.atleast_1d(group[name][()]).astype(np.float64)
        for name in names
        if (name in ("search/start_time", "search/end_time") or name.startswith("gating/"))
        and isinstance(group[name], h5py.Dataset)
    }


def _check_columns(columns: Columns, path: Path) -> None:
    cure = "Give the unaltered --output of one search job."
    for name in ESSENTIAL_COLUMNS:
        if name not in columns:
            raise InputError(f"{path} has no column {name}. {cure}")
    for name, values in columns.items():
        if np.ndim(values) != 1 or values.dtype.kind not in "iuf":
            raise InputError(f"Column {name} of {path} is not a list of real numbers. {cure}")
        if values.shape != np.shape(columns["snr"]):
            raise InputError(f"Columns {name} and snr of {path} differ in length. {cure}")
        if name in ESSENTIAL_COLUMNS and not np.isfinite(values).all():
            raise InputError(f"Column {name} of {path} holds NaN or infinity. {cure}")
