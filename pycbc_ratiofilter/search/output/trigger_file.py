"""Writing the trigger file of ``pycbc_inspiral``, one column at a time."""

import io
from collections.abc import Callable, Mapping

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.heap import release_freed_memory
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.output import tables
from pycbc_ratiofilter.search.output.tables import Columns
from pycbc_ratiofilter.stock.trigger_file import (
    ROW_ORDER,
    Performance,
    auto_chisq_dof,
    file_without_triggers,
)
from pycbc_ratiofilter.stopwatch import Stopwatch

Conversion = Callable[[NDArray], NDArray]

#: Columns with long runs of one value. Compressing the others would gain little, slowly.
_REPETITIVE = ("template_hash", "template_duration", "sigmasq", "chisq_dof", "sg_chisq")
_CHUNK_ROWS = 1 << 16


def write_triggers(
    job: Job,
    parts: list[Columns],
    performance: Performance | None,
    attributes: Mapping[str, int | float | str],
    ties: list[NDArray[np.void]],
) -> None:
    """Write ``--output``, emptying ``parts``: tables that share no template.

    The ``attributes``, and the ``ties`` of `TIE_DTYPE`, go to the detector's ``search`` group.
    """
    opt = job.options
    # HDF5 can crash when a write fails, so it writes to memory and never meets a full disk.
    image = io.BytesIO(file_without_triggers(opt, job.gating_info, performance))
    with h5py.File(image, "r+") as file:
        detector = file[opt.channel_name[:2]]
        detector["search"].attrs.update(attributes)
        stopwatch = Stopwatch()
        with stopwatch.stage("output"):
            _write_ties(detector["search"], job, ties)
            _write_columns(detector, job, parts)
        detector["search"].attrs["seconds_output"] = stopwatch.seconds["output"]
    with atomic_output(opt.output) as draft:
        draft.write_bytes(image.getbuffer())


def _write_columns(detector: h5py.Group, job: Job, parts: list[Columns]) -> None:
    if not parts:
        return
    places = _places_in_file(parts, len(job.bank))
    for source, conversions in _conversions(job).items():
        pieces = [part.pop(source) for part in parts]
        for name, convert in conversions.items():
            _write_column(detector, name, _assemble(pieces, convert, places))
        del pieces
        release_freed_memory()


def _write_ties(search: h5py.Group, job: Job, parts: list[NDArray[np.void]]) -> None:
    """For pycbc_ratio_compare. PyCBC's tools read only the names that they know in this group."""
    if not sum(map(len, parts)):
        return
    ties, opt = np.concatenate(parts), job.options
    ties = ties[np.lexsort((ties["time_index"], ties["template_id"]))]
    columns = {
        "template_hash": np.array(job.bank.table["template_hash"])[ties["template_id"]],
        "end_time": ties["time_index"] / opt.sample_rate + opt.gps_start_time,
        **{name: ties[name] for name in ("snr", "margin", "kept")},
    }
    table = np.empty(len(ties), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    search.create_dataset("clustering_ties", data=table, compression=1, shuffle=True)


def _conversions(job: Job) -> dict[str, dict[str, Conversion]]:
    """For each of our columns, those of the file that are made from it."""
    opt = job.options
    copied = ["chisq", "bank_chisq", "cont_chisq", "sg_chisq", "sigmasq", "template_duration"]
    if job.psd_variation is not None:
        copied.append("psd_var_val")
    return {
        "template_id": {
            "template_hash": np.array(job.bank.table["template_hash"]).take,
            "cont_chisq_dof": lambda rows: np.full(len(rows), auto_chisq_dof(opt)),
        },
        "chisq_dof": {"chisq_dof": lambda dof: dof / 2 + 1},
        "bank_chisq_dof": {"bank_chisq_dof": lambda dof: dof.astype(np.int64)},
        **{name: {name: np.asarray} for name in copied},
        "snr": {"snr": np.abs, "coa_phase": np.angle},
        "time_index": {"end_time": lambda index: index / opt.sample_rate + opt.gps_start_time},
    }


def _places_in_file(parts: list[Columns], bank_size: int) -> list[NDArray[np.int64]]:
    """For each part, the row of the file that each of its triggers takes."""
    counts = np.zeros(bank_size, dtype=np.int64)
    for part in parts:
        np.add.at(counts, part["template_id"], 1)
    first_row = np.cumsum(counts) - counts
    places = []
    for part in parts:
        count = tables.length(part)
        keys = [part[name] for name in ROW_ORDER] + [part["snr"].real, part["snr"].imag]
        # Within a template, triggers that tie in all of these are in order of time already.
        order = tables.stable_order(reversed(keys), count)
        template = part["template_id"][order]
        starts = np.flatnonzero(np.diff(template, prepend=-1))
        shift = np.repeat(first_row[template[starts]] - starts, counts[template[starts]])
        place = np.empty(count, dtype=np.int64)
        place[order] = np.arange(count) + shift
        places.append(place)
    return places


def _assemble(pieces: list[NDArray], convert: Conversion, places: list[NDArray]) -> NDArray:
    column = np.empty(sum(map(len, places)), dtype=convert(pieces[0][:1]).dtype)
    for piece, place in zip(pieces, places, strict=True):
        column[place] = convert(piece)
    return column


def _write_column(group: h5py.Group, name: str, column: NDArray) -> None:
    chunks = (min(len(column), _CHUNK_ROWS),)
    if tables.is_constant(column):
        # HDF5 stores nothing for chunks that are never written, and reads them as this value.
        group.create_dataset(name, column.shape, column.dtype, chunks=chunks, fillvalue=column[0])
    elif name in _REPETITIVE:
        group.create_dataset(name, data=column, chunks=chunks, compression=1, shuffle=True)
    else:
        group.create_dataset(name, data=column)
