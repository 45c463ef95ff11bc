"""The columns of a placed bank, its file, and the files of its parts."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.waveform.bank import TemplateBank, tuple_to_hash

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import VERSION_KEY
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import Points, by_chirp_mass, count, take
from pycbc_ratiofilter.placement.suitability import has_tides, obstacle
from pycbc_ratiofilter.stock import generators
from pycbc_ratiofilter.waveforms.loading import approximant_names, load_bank

#: The options that placed a bank, as JSON.
RECORD = "placement"
ALIGNED = ("mass1", "mass2", "spin1z", "spin2z")
OPTIONAL = ("lambda1", "lambda2", "eccentricity")
_LABELS = ("approximant", "f_lower", "f_final", "template_duration", "template_hash")
#: These turn an aligned-spin waveform of the dominant mode, but do not change its shape.
_ANGLES = ("inclination", "coa_phase", "distance")
#: PyCBC cuts the names of ``--approximant`` to the width of the column that they replace.
_TEXT = "S64"
_STRIPS, _EDGES = "strips", "strip_edges"
_CHUNK = 2**11


def read_bank(path: str | Path, model: Model) -> Points:
    """Any bank that PyCBC reads, in its own order, with every column that shapes a waveform.

    The model's approximant outranks the bank's, and the bank's start frequencies the model's.
    """
    band = model.band
    bank = load_bank(
        path,
        len(band.psd),
        band.psd.delta_f,
        approximant=list(model.approximant) or None,
        low_frequency_cutoff=band.f_lower,
    )
    table = bank.table
    columns = {name: np.asarray(table[name]) for name in table.fieldnames}
    points = {name: columns.get(name, np.zeros(len(table))).astype(np.float64) for name in ALIGNED}
    for name, values in columns.items():
        shapes_it = generators.takes(name) and name not in (*_LABELS, *ALIGNED, "distance")
        if shapes_it and values.dtype.kind in "fiu" and not generators.is_default(name, values):
            points[name] = values
    if "lambda1" in points or "lambda2" in points:
        points = dict.fromkeys(("lambda1", "lambda2"), np.zeros(len(table))) | points
    points |= {"approximant": approximant_names(bank), "template_hash": columns["template_hash"]}
    if "f_final" in columns and columns["f_final"].any():
        points["f_final"] = columns["f_final"].astype(np.float64)
    # A FilterBank has overwritten the file's start frequencies.
    stored = TemplateBank(str(path)).table
    starts = np.zeros(len(table))
    if "f_lower" in stored.fieldnames:
        starts[:] = np.nan_to_num(stored["f_lower"])
    if len(unset := np.flatnonzero(starts <= 0)):
        starts[unset] = model.start_frequencies(take(points, unset))
    return points | {"f_lower": starts}


def read_given(path: str | Path, model: Model, own_columns: Iterable[str]) -> Points:
    """A bank to add to, in rising chirp mass, with zeros for any ``own_columns`` that it lacks."""
    points = read_bank(path, model)
    if extra := points.keys() - {*ALIGNED, *OPTIONAL, *_LABELS, *_ANGLES}:
        raise InputError(
            f"The templates of {path} depend on {min(extra)}, which placement cannot describe. "
            "Only a bank of aligned spins, tides and eccentricity can be added to."
        )
    for name in np.unique(points["approximant"]).tolist():
        own = take(points, points["approximant"] == name)
        reason = obstacle(name, own, model.band.frequencies)
        tides = "lambda2" in own and own["lambda2"].any() and name != generators.SPA
        if reason or (tides and not has_tides(name, own, model.band.frequencies)):
            raise InputError(
                f"The templates of {path} cannot be described with {name}: "
                f"{reason or 'they have tides, and it has none'}. Change --approximant."
            )
    zeros = dict.fromkeys(own_columns, np.zeros(count(points)))
    return by_chirp_mass(model.as_templates(zeros | points))


def complete(model: Model, placed: Points, given: Points | None) -> Points:
    """New templates with all the columns of the bank, which has those of ``given`` too."""
    hashed = np.column_stack([placed[name] for name in (*ALIGNED, *OPTIONAL) if name in placed])
    hashes = np.array([tuple_to_hash(row) for row in hashed], dtype=np.int64)
    templates = model.as_templates(placed) | {"template_hash": hashes}
    for name in (given or {}).keys() - templates.keys():
        templates[name] = np.zeros(len(hashes))
        if name == "f_final":
            for approximant in np.unique(templates["approximant"]):
                rows = templates["approximant"] == approximant
                templates[name][rows] = model.ends(str(approximant), take(placed, rows))
    return templates


def _storable(values: NDArray) -> NDArray:
    return values.astype(_TEXT) if values.dtype.kind == "U" else values


def stamp(file: h5py.File, record: Mapping[str, Any]) -> None:
    # As text of a fixed length, which the file's checksums cover.
    file.attrs[RECORD] = np.bytes_(json.dumps(record, sort_keys=True))
    file.attrs[VERSION_KEY] = np.bytes_(__version__)


def read_record(path: str | Path) -> dict[str, Any]:
    """The options that placed a bank or a part of one. None of them, for any other file."""
    try:
        with h5py.File(path) as file:
            record = json.loads(file.attrs[RECORD])
    except (OSError, KeyError, TypeError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def write_bank(file: h5py.File, pieces: Iterable[Points], record: Mapping[str, Any]) -> int:
    """Write a bank that PyCBC reads, a piece at a time, and return its size."""
    size = 0
    for piece in pieces:
        if "parameters" not in file.attrs:
            file.attrs["parameters"] = sorted(piece)  # first, for `stock.hdf_text`
            stamp(file, record)
        for name, values in sorted(piece.items()):
            values = _storable(values)
            if name not in file:
                layout = {"maxshape": (None,), "chunks": (_CHUNK,), "fletcher32": True}
                packing = "gzip" if values.dtype.kind == "S" else None
                file.create_dataset(name, (0,), values.dtype, compression=packing, **layout)
            file[name].resize((size + len(values),))
            file[name][size:] = values
        size += count(piece)
    return size


def start_part(file: h5py.File, edges: NDArray[np.float64], record: Mapping[str, Any]) -> None:
    stamp(file, record)
    file[_EDGES] = edges
    file.create_group(_STRIPS)


def list_strips(file: h5py.File) -> tuple[NDArray[np.float64], list[int]]:
    """The edges of all the bank's strips, and the strips that this part holds."""
    if _STRIPS not in file:
        raise InputError(f"{file.filename} is a whole bank, and not one that --part wrote.")
    return file[_EDGES][()], [int(name) for name in file[_STRIPS]]


def write_strip(file: h5py.File, strip: int, templates: Points) -> None:
    group = file.create_group(f"{_STRIPS}/{strip}")
    for name, values in templates.items():
        checked = {"compression": "lzf", "fletcher32": True} if len(values) else {}
        group.create_dataset(name, data=_storable(values), **checked)


def read_strip(file: h5py.File, strip: int) -> Points:
    columns = {name: dataset[()] for name, dataset in file[f"{_STRIPS}/{strip}"].items()}
    return columns | {"approximant": columns["approximant"].astype(str)}
