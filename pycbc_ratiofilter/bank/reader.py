"""Reading a ratio bank, trusting nothing in it until it has been checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank import layout
from pycbc_ratiofilter.design.filters import (
    MAX_DELAY,
    MAX_TAPS,
    ROUGH_DTYPE,
    RatioGroup,
    within_limits,
)
from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.noise import Noise


class NewerFormatError(InputError):
    """A ratio bank that only a later release can read."""


@contextmanager
def _reporting_damage(path: str | Path) -> Iterator[None]:
    try:
        yield
    except NewerFormatError:
        raise
    # h5py raises each of these for a damaged file, and our own checks raise ValueError.
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        blame_machine(error, f"The bank {path} cannot be read")
        cause = error.args[0] if isinstance(error, KeyError) else error
        raise InputError(
            f"The ratio bank {path} is damaged: {str(cause).rstrip('.')}. "
            "Copy it again, or rebuild it with pycbc_ratio_build_bank."
        ) from error


def _require(condition: bool | NDArray | np.bool_, fault: str) -> None:
    if not np.all(condition):
        raise ValueError(fault)


def holds_filters(path: str | Path) -> bool:
    """Whether the file at ``path`` is a ratio bank, sound or not."""
    if not h5py.is_hdf5(path):
        return False
    with _reporting_damage(path), h5py.File(path, "r") as file:
        return layout.ROOT in list(file)


def grouping_key(path: str | Path) -> int | None:
    """What `pycbc_ratio_group_bank` recorded about its groups, if it wrote this file."""
    if not h5py.is_hdf5(path):
        return None
    with _reporting_damage(path), h5py.File(path, "r") as file:
        key = file.attrs.get(layout.GROUPING_ATTRIBUTE)
        return None if key is None else int(key)


class RatioBank:
    """An open ratio bank. Forked processes may share it, since HDF5 reads without seeking.

    Its *entries* are the rows of ``templates`` and ``parameters``: the members of each group in
    turn, then the templates for which no filter was worth having.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._checked_sums: dict[int, int] = {}
        if not self.path.is_file():
            raise InputError(f"The ratio bank {path} does not exist. Check the path.")
        if not holds_filters(path):
            raise InputError(
                f"{path} is not a ratio bank: it holds no filters. Run pycbc_ratio_build_bank on "
                "a template bank, and do not pass the result through PyCBC's own bank tools."
            )
        with _reporting_damage(path):
            self._file = h5py.File(path, "r")
            try:
                self._read_index()
            except Exception:
                self.close()
                raise

    def close(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        """The number of groups."""
        return len(self.groups)

    @cached_property
    def design_noise(self) -> Noise:
        """The noise that the filters were designed under."""
        return Noise(FrequencySeries(self.psd, delta_f=self.header.psd_delta_f))

    def check_group(self, number: int) -> None:
        """Raise `InputError` unless the group's bytes are those that were written."""
        with _reporting_damage(self.path):
            self._read_filters(number)

    def read_group(self, number: int) -> RatioGroup:
        """One group, whose ``members`` count entries."""
        with _reporting_damage(self.path):
            residuals, taps = self._read_filters(number)
            _require(
                np.isfinite(taps.view(np.float32)), f"group {number} has a NaN or infinite tap"
            )
            _require(
                np.isfinite(residuals) & (residuals >= 0),
                f"group {number} has a negative, NaN or infinite residual",
            )
        group = self.groups[number]
        start, stop = self.group_bounds[number : number + 2]
        members = self.templates[start:stop]
        bands, rough = np.column_stack([members["f_lower"], members["f_end"]]), None
        if self.is_rough[start]:
            first = np.searchsorted(self._rough["entry"], start)
            rough = self._rough[first : first + stop - start][["duration", "below"]]
            bands[:, 1] = group["f_upper"]
        return RatioGroup(
            members=np.arange(start, stop),
            chirp=group["chirp"].copy(),
            f_lower=float(group["f_lower"]),
            f_upper=float(group["f_upper"]),
            sample_rate=self.header.sample_rate,
            stride=int(group["stride"]),
            first_tap=members["first_tap"].astype(np.int64),
            tap_bounds=self._tap_bounds[start : stop + 1] - self._tap_bounds[start],
            taps=taps,
            taper_width=members["taper_width"].copy(),
            residuals=residuals,
            design_noise=self.design_noise,
            bands=bands,
            rough=None if rough is None else rough.astype(ROUGH_DTYPE),
        )

    def read_entries(self, entries: NDArray[np.int64]) -> RatioGroup:
        """The filters of some entries of one group."""
        number = int(np.searchsorted(self.group_bounds, entries[0], side="right")) - 1
        return self.read_group(number).select(entries - self.group_bounds[number])

    def _read_filters(self, number: int) -> tuple[NDArray[np.float32], NDArray[np.complex64]]:
        start, stop = self.group_bounds[number : number + 2]
        residuals = self._residuals[start:stop]
        taps = self._taps[self._tap_bounds[start] : self._tap_bounds[stop]]
        # A job reads each group twice. A plain sum shows that it got the same bytes, far sooner.
        total = int(taps.view(np.uint64).sum()) + int(residuals.view(np.uint64).sum())
        _require(
            self._checked_sums.get(number) == total
            or layout.checksum(residuals, taps) == self.groups["checksum"][number],
            f"the checksum of group {number} does not match",
        )
        self._checked_sums[number] = total
        return residuals, taps

    def _read_index(self) -> None:
        root = _open_member(self._file, layout.ROOT, h5py.Group)
        version = _integer_attribute(root, "format_version")
        if version > layout.FORMAT_VERSION:
            raise NewerFormatError(
                f"The ratio bank {self.path} has format version {version}, newer than the "
                f"version {layout.FORMAT_VERSION} that this release reads. "
                "Upgrade pycbc_ratiofilter, or rebuild the bank with this release."
            )
        _require(version >= 1, f"no format has version {version}")
        whole = dict(layout.INDEX_DATASETS)
        if version >= 2:
            whole[layout.ROUGH_DATASET] = layout.ROUGH_RECORD_DTYPE, 1
        datasets = {
            name: _open_dataset(root, name, dtype, rank)
            for name, (dtype, rank) in (whole | layout.FILTER_DATASETS).items()
        }
        _require(datasets["header"].size <= layout.MAX_HEADER_BYTES, "its header is too long")
        index = {name: datasets[name][()] for name in whole}
        _require(
            layout.checksum(*index.values()) == _integer_attribute(root, "checksum"),
            "the checksum of its index does not match",
        )
        self.header = layout.Header.decode(index["header"])
        self.groups: NDArray[np.void] = index["groups"]
        self.templates: NDArray[np.void] = index["templates"]
        self.parameters: NDArray[np.float64] = index["parameters"]
        self.psd: NDArray[np.float64] = index["psd"]
        #: Group ``g`` owns the entries from ``group_bounds[g]`` up to ``group_bounds[g + 1]``.
        self.group_bounds = _bounds(self.groups["size"])
        self._tap_bounds = _bounds(self.templates["tap_count"])
        self._residuals, self._taps = datasets["residuals"], datasets["taps"]
        self._check_groups()
        self._check_templates()
        self._check_psd()
        self._rough = index.get(layout.ROUGH_DATASET, np.zeros(0, layout.ROUGH_RECORD_DTYPE))
        #: For each entry, whether its filter was fitted to PyCBC's full template.
        self.is_rough = np.isin(np.arange(len(self.templates)), self._rough["entry"])
        self._check_rough()
        #: For each member of the groups, its ``template_duration``, or NaN if that is not stored.
        self.durations = self._read_durations(root)

    def _read_durations(self, root: h5py.Group) -> NDArray[np.float64]:
        if layout.DURATIONS_DATASET not in list(root):
            return np.full(self.group_bounds[-1], np.nan)
        durations = _open_dataset(root, layout.DURATIONS_DATASET, np.dtype("<f8"), 1)[()]
        _require(
            layout.checksum(durations) == _integer_attribute(root, "durations_checksum"),
            "the checksum of its durations does not match",
        )
        _require(len(durations) == self.group_bounds[-1], "its durations do not match its groups")
        return durations

    def _check_rough(self) -> None:
        rough = self.is_rough[self.group_bounds[:-1]]
        entries = np.flatnonzero(np.repeat(rough, self.groups["size"]))
        _require(
            np.array_equal(entries, self._rough["entry"]),
            "its rough records do not match its groups",
        )
        _require(
            self.groups["f_upper"][rough] == self.header.sample_rate / 2,
            "a rough group does not end at Nyquist",
        )
        below = self._rough["below"]
        _require(np.isfinite(below) & (below >= 0), "a rough record is negative, NaN or infinite")

    def _check_groups(self) -> None:
        groups = self.groups
        _require(groups["size"] >= 1, "a group is empty")
        _require(self.group_bounds[-1] <= len(self.templates), "its groups outnumber its templates")
        _require(np.isin(groups["stride"], (1, 2)), "a group's stride is neither 1 nor 2")
        _require(np.isfinite(groups["chirp"]), "a reference's phase is NaN or infinite")
        _require(self._is_band(groups["f_lower"], groups["f_upper"]), "a group has no valid band")
        _require(
            self._residuals.shape == (self.group_bounds[-1], layout.RESIDUAL_COLUMNS),
            "its residuals do not match its groups",
        )

    def _check_templates(self) -> None:
        templates, header = self.templates, self.header
        members, direct = np.split(templates, [self.group_bounds[-1]])
        _require(
            within_limits(members["first_tap"], members["tap_count"]),
            f"a filter is empty, longer than {MAX_TAPS} taps, "
            f"or delayed by {MAX_DELAY} taps or more",
        )
        _require(direct["tap_count"] == 0, "a template outside the groups has taps")
        _require(self._tap_bounds[-1] == len(self._taps), "its taps do not match its filters")
        _require(
            (templates["taper_width"] >= 0) & (templates["taper_width"] <= header.sample_rate),
            "a taper's width is impossible",
        )
        _require(
            self._is_band(templates["f_lower"], templates["f_end"]), "a template has no valid band"
        )
        _require(
            (templates["approximant"] >= 0) & (templates["approximant"] < len(header.approximants)),
            "a template has no approximant",
        )
        low, high = (np.repeat(self.groups[n], self.groups["size"]) for n in ("f_lower", "f_upper"))
        _require(
            (members["f_lower"] >= low) & (members["f_end"] <= high),
            "a template reaches outside its reference's band",
        )
        hashes = np.sort(templates["template_hash"])
        _require(hashes[1:] != hashes[:-1], "a template is stored twice")
        _require(
            self.parameters.shape == (len(templates), len(header.parameters)),
            "its parameters do not match its templates",
        )

    def _check_psd(self) -> None:
        nyquist = (len(self.psd) - 1) * self.header.psd_delta_f
        _require(nyquist == self.header.sample_rate / 2, "its design PSD does not end at Nyquist")
        _require(self.psd >= 0, "its design PSD is negative or NaN")

    def _is_band(self, low: NDArray, high: NDArray) -> NDArray[np.bool_]:
        return (low > 0) & (low < high) & (high <= self.header.sample_rate)


def _bounds(sizes: NDArray[np.integer]) -> NDArray[np.int64]:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def _integer_attribute(group: h5py.Group, name: str) -> int:
    _require(name in group.attrs, f"it has no {name}")
    attribute = group.attrs.get_id(name)
    _require(attribute.shape == () and attribute.dtype.kind in "iu", f"its {name} is no integer")
    return int(group.attrs[name])


def _open_member(group: h5py.Group, name: str, kind: type) -> h5py.Group | h5py.Dataset:
    _require(isinstance(group.get(name, getlink=True), h5py.HardLink), f"it does not hold {name}")
    member = group[name]
    _require(isinstance(member, kind), f"its {name} is not an HDF {kind.__name__.lower()}")
    return member


def _open_dataset(root: h5py.Group, name: str, dtype: np.dtype, rank: int) -> h5py.Dataset:
    dataset = _open_member(root, name, h5py.Dataset)
    _require(dataset.dtype == dtype and dataset.ndim == rank, f"its {name} has the wrong type")
    # Data that lie unpacked in the file itself cannot claim more memory than the file's size.
    properties = dataset.id.get_create_plist()
    _require(
        not (dataset.external or dataset.is_virtual or properties.get_nfilters()),
        f"its {name} is compressed or lies in another file",
    )
    _require(
        dataset.nbytes <= root.file.id.get_filesize(), f"its {name} is larger than the whole file"
    )
    return dataset
