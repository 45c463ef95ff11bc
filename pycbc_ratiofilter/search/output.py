"""Writing the trigger file of ``pycbc_inspiral``, one column at a time."""

from collections.abc import Callable, Mapping
from operator import itemgetter

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.search import columns
from pycbc_ratiofilter.search.columns import Columns
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.stock.trigger_file import (
    ROW_ORDER,
    Performance,
    auto_chisq_dof,
    file_without_triggers,
)

#: Columns with long runs of one value. Compressing the others would gain little, slowly.
_REPETITIVE = ("template_hash", "template_duration", "sigmasq", "chisq_dof", "sg_chisq")
_CHUNK_ROWS = 1 << 16


def write_triggers(
    job: Job,
    parts: list[Columns],
    performance: Performance | None,
    attributes: Mapping[str, int | float | str],
) -> None:
    """Write ``--output`` from tables that share no template, with attributes for ``search``."""
    opt = job.options
    with atomic_output(opt.output) as draft:
        draft.write_bytes(file_without_triggers(opt, job.gating_info, performance))
        # Through a Python file, a full disk is an OSError; HDF5's own driver may crash on it.
        with draft.open("r+b") as stream, h5py.File(stream, "r+") as file:
            detector = file[opt.channel_name[:2]]
            detector["search"].attrs.update(attributes)
            if parts:
                places = _places_in_file(parts, len(job.bank))
                for name, values in _column_makers(job).items():
                    _write_column(detector, name, values, parts, places)


def _column_makers(job: Job) -> dict[str, Callable[[Columns], NDArray]]:
    opt = job.options
    hashes = np.asarray(job.bank.table["template_hash"])
    copied = ["chisq", "bank_chisq", "cont_chisq", "sg_chisq", "sigmasq", "template_duration"]
    if job.psd_variation is not None:
        copied.append("psd_var_val")
    return {
        "snr": lambda part: np.abs(part["snr"]),
        "coa_phase": lambda part: np.angle(part["snr"]),
        "end_time": lambda part: part["time_index"] / float(opt.sample_rate) + opt.gps_start_time,
        "template_hash": lambda part: hashes[part["template_id"]],
        "chisq_dof": lambda part: part["chisq_dof"] / 2 + 1,
        "bank_chisq_dof": lambda part: part["bank_chisq_dof"].astype(np.int64),
        "cont_chisq_dof": lambda part: np.full(columns.length(part), auto_chisq_dof(opt)),
        **{name: itemgetter(name) for name in copied},
    }


def _places_in_file(parts: list[Columns], bank_size: int) -> list[NDArray[np.int64]]:
    """For each part, the row of the file that each of its triggers takes."""
    counts = np.zeros(bank_size, dtype=np.int64)
    for part in parts:
        np.add.at(counts, part["template_id"], 1)
    first_row = np.cumsum(counts) - counts
    places = []
    for part in parts:
        count = columns.length(part)
        keys = [part[name] for name in ROW_ORDER] + [part["snr"].real, part["snr"].imag]
        # Within a template, triggers that tie in all of these are in order of time already.
        order = columns.stable_order(reversed(keys), count)
        template = part["template_id"][order]
        starts = np.flatnonzero(np.diff(template, prepend=-1))
        shift = np.repeat(first_row[template[starts]] - starts, counts[template[starts]])
        place = np.empty(count, dtype=np.int64)
        place[order] = np.arange(count) + shift
        places.append(place)
    return places


def _write_column(
    group: h5py.Group,
    name: str,
    values: Callable[[Columns], NDArray],
    parts: list[Columns],
    places: list[NDArray[np.int64]],
) -> None:
    column = np.empty(sum(map(len, places)), dtype=values(parts[0]).dtype)
    for part, place in zip(parts, places, strict=True):
        column[place] = values(part)
    chunks = (min(len(column), _CHUNK_ROWS),)
    if columns.is_constant(column):
        # HDF5 stores nothing for chunks that are never written, and reads them as this value.
        group.create_dataset(name, column.shape, column.dtype, chunks=chunks, fillvalue=column[0])
    elif name in _REPETITIVE:
        group.create_dataset(name, data=column, chunks=chunks, compression=1, shuffle=True)
    else:
        group.create_dataset(name, data=column)
