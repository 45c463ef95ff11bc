"""Writing a ratio bank, group by group, without holding its filters in memory."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.bank import layout
from pycbc_ratiofilter.bank.matching import waveform_parameters
from pycbc_ratiofilter.bank.plain_bank import BankColumns, new_bank_file
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.waveforms.templates import Templates

_COPY_BYTES = 2**24


def write_ratio_bank(
    path: str | Path,
    templates: Templates,
    labels: NDArray[np.int64],
    groups: Iterable[RatioGroup],
    psd: FrequencySeries,
    design: DesignOptions,
    *,
    waveform_options: dict[str, Any],
    provenance: dict[str, str],
) -> None:
    """Store the bank of ``templates`` with the filters of ``groups``, whole or not at all.

    ``labels`` gives each row's group, whether or not it got a filter.
    """
    columns = BankColumns(templates.bank.filename)
    parameters = waveform_parameters(templates)
    names, numbers = np.unique(templates.approximant, return_inverse=True)
    header = layout.Header(
        sample_rate=int(templates.sample_rate),
        design=design,
        settings=templates.settings | templates.identity(),
        approximants=names.tolist(),
        parameters=list(parameters),
        psd_delta_f=float(psd.delta_f),
        waveform_options=waveform_options,
        provenance=provenance,
    )
    entries = np.zeros(len(templates), layout.TEMPLATE_DTYPE)
    entries["template_hash"] = templates.table["template_hash"]
    entries["approximant"] = numbers
    entries["f_lower"], entries["f_end"] = templates.f_lower, templates.f_end
    # The sizes are known only at the end. Spooling lets each dataset be one unpadded run of
    # bytes, and keeps HDF5 closed while the designers fork.
    with (
        atomic_output(path) as draft,
        tempfile.TemporaryFile(dir=draft.parent) as residuals,
        tempfile.TemporaryFile(dir=draft.parent) as taps,
    ):
        records, members, rough, count = [], [], [np.zeros(0, layout.ROUGH_RECORD_DTYPE)], 0
        for group in groups:
            if group.rough is not None:
                rough.append(_rough_records(group.rough, count))
            count += len(group)
            records.append(_spool(group, residuals, taps))
            members.append(group.members)
            entries["first_tap"][group.members] = group.first_tap
            entries["tap_count"][group.members] = group.tap_counts
            entries["taper_width"][group.members] = group.taper_width
        direct = np.flatnonzero(templates.groupable & (entries["tap_count"] == 0))
        rows = np.concatenate([*members, direct])
        index = {
            "header": header.encode(),
            "groups": np.array(records, layout.GROUP_DTYPE),
            "templates": entries[rows],
            "parameters": np.column_stack([values[rows] for values in parameters.values()]),
            "psd": psd.numpy().astype(np.float64),
        }
        index[layout.ROUGH_DATASET] = np.concatenate(rough)
        smooth = ~np.isin(np.arange(count), index[layout.ROUGH_DATASET]["entry"])
        durations = np.full(count, np.nan, "<f8")
        durations[smooth] = templates.durations(rows[:count][smooth])
        with new_bank_file(draft) as file:
            columns.write(file, np.arange(len(templates)), labels)
            root = file.create_group(layout.ROOT)
            root.attrs["format_version"] = np.int64(layout.FORMAT_VERSION)
            root.attrs["checksum"] = np.uint32(layout.checksum(*index.values()))
            for name, values in index.items():
                root[name] = values
            root[layout.DURATIONS_DATASET] = durations
            root.attrs["durations_checksum"] = np.uint32(layout.checksum(durations))
            _unspool(residuals, root, "residuals", (layout.RESIDUAL_COLUMNS,))
            _unspool(taps, root, "taps", ())


def _rough_records(rough: NDArray[np.void], first_entry: int) -> NDArray[np.void]:
    records = np.zeros(len(rough), layout.ROUGH_RECORD_DTYPE)
    records["entry"] = first_entry + np.arange(len(rough))
    records["duration"], records["below"] = rough["duration"], rough["below"]
    return records


def _spool(group: RatioGroup, residuals: IO[bytes], taps: IO[bytes]) -> tuple:
    """Append the group's filters to the spools, and return its record."""
    arrays = {
        name: np.ascontiguousarray(getattr(group, name), dtype)
        for name, (dtype, _) in layout.FILTER_DATASETS.items()
    }
    residuals.write(arrays["residuals"].tobytes())
    taps.write(arrays["taps"].tobytes())
    checksum = layout.checksum(*arrays.values())
    return len(group), group.stride, group.f_lower, group.f_upper, group.chirp, checksum


def _unspool(spool: IO[bytes], root: h5py.Group, name: str, row_shape: tuple[int, ...]) -> None:
    dtype = layout.FILTER_DATASETS[name][0]
    row = np.dtype((dtype, row_shape))
    dataset = root.create_dataset(name, (spool.tell() // row.itemsize, *row_shape), dtype)
    spool.seek(0)
    step = _COPY_BYTES // row.itemsize
    for start in range(0, len(dataset), step):
        dataset[start : start + step] = np.frombuffer(spool.read(step * row.itemsize), row)
