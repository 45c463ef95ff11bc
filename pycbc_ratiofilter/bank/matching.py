"""Which of a ratio bank's stored filters belong to a job's templates."""

import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.layout import GROUP_COLUMN
from pycbc_ratiofilter.bank.reader import RatioBank
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.stock import generators
from pycbc_ratiofilter.waveforms.templates import Templates

#: Another machine may round an ISCO frequency differently.
_FREQUENCY_PRECISION = 1e-12
#: Stored among the parameters, under a name that no column has.
_COMPRESSED = "compressed waveform"


class Match(NamedTuple):
    """How a job's templates compare with those that a ratio bank was built for."""

    #: For each of the job's rows, the entry of the ratio bank that it equals, or -1.
    entries: NDArray[np.int64]
    #: Each kind of difference in words, with the number of rows that have it.
    differences: dict[str, int]


def waveform_parameters(templates: Templates) -> dict[str, NDArray[np.float64]]:
    """Every column that a waveform may depend on, as numbers. Text becomes its checksum."""
    parameters = {
        name: np.asarray(values, np.float64) if _is_numeric(values) else _checksums(values)
        for name, values in templates.waveform_columns().items()
        if name != GROUP_COLUMN
    }
    if templates.compressed.any():
        parameters[_COMPRESSED] = templates.compressed_checksums.astype(np.float64)
    return parameters


def _is_numeric(values: NDArray) -> bool:
    return values.dtype.kind in "fiub"


def _checksums(values: NDArray) -> NDArray[np.float64]:
    texts = (item if isinstance(item, bytes) else str(item or "").encode() for item in values)
    return np.array([zlib.crc32(text) for text in texts], np.float64)


def match_templates(stored: RatioBank, templates: Templates, options: DesignOptions) -> Match:
    """Compare everything but the PSD, which `accuracy.checked_errors` judges group by group."""
    if differences := _bank_differences(stored, templates, options):
        return Match(np.full(len(templates), -1), dict.fromkeys(differences, len(templates)))
    entries = find_hashes(stored.templates["template_hash"], templates.table["template_hash"])
    known = entries >= 0
    rows = np.flatnonzero(known & templates.groupable)
    # A smooth filter stands on band edges that are known to the bin.
    servable = np.where(
        np.append(stored.is_rough, False)[entries],
        templates.may_be_rough,
        templates.ratio_filterable | (entries >= stored.group_bounds[-1]) & templates.groupable,
    )
    misfits = {
        "no filter was built for their template_hash": np.flatnonzero(~known & templates.groupable),
    }
    for name, (built, wanted) in _paired_values(stored, entries[rows], templates, rows).items():
        differs = ~_same(name, built, wanted)
        if differs.any():
            first = np.argmax(differs)
            misfits[_difference(name, built[first], wanted[first])] = rows[differs]
    for misfit in misfits.values():
        entries[misfit] = -1
    misfits["this job's waveforms are of another kind"] = np.flatnonzero((entries >= 0) & ~servable)
    entries[~servable] = -1
    return Match(entries, {text: len(misfit) for text, misfit in misfits.items() if len(misfit)})


def find_hashes(hashes: NDArray[np.integer], wanted: NDArray[np.integer]) -> NDArray[np.int64]:
    """The position in ``hashes`` of each of ``wanted``, or -1."""
    if not len(hashes):
        return np.full(len(wanted), -1)
    hashes, wanted = np.asarray(hashes).astype(np.int64), np.asarray(wanted).astype(np.int64)
    order = np.argsort(hashes)
    nearest = order[np.minimum(np.searchsorted(hashes[order], wanted), len(hashes) - 1)]
    return np.where(hashes[nearest] == wanted, nearest, -1)


def _difference(name: str, built: object, wanted: object) -> str:
    if name.endswith(_COMPRESSED):
        if built and wanted:
            return "the compressed waveforms or --waveform-decompression-method differ"
        return f"they were built {'with' if built else 'without'} --use-compressed-waveforms"
    return f"the {name} differs (built for {built}, but this job has {wanted})"


def _same(name: str, built: NDArray, wanted: NDArray) -> NDArray[np.bool_]:
    if built.dtype.kind != "f":
        return built == wanted
    precision = _FREQUENCY_PRECISION if name.endswith("frequency") else 0
    return np.isclose(built, wanted, rtol=precision, atol=0, equal_nan=True)


def _bank_differences(stored: RatioBank, templates: Templates, options: DesignOptions) -> list[str]:
    header = stored.header
    pairs: dict[str, tuple[object, object]] = {
        "sample rate": (header.sample_rate, int(templates.sample_rate))
    }
    # A setting at PyCBC's default is as good as none, unless it overrides a column.
    built_with = generators.effective_settings(header.settings, templates.table.fieldnames)
    wanted = templates.identity()
    for name in sorted(built_with.keys() | wanted.keys()):
        default = generators.default_argument(name)
        pairs[f"waveform setting {name}"] = built_with.get(name, default), wanted.get(name, default)
    pairs["--ratio-design"] = header.design.method, options.method
    if options.method == header.design.method == PAPER:
        wanted = options.paper_settings()
        for flag, built in header.design.paper_settings().items():
            pairs[flag] = built, wanted[flag]
    return [_difference(name, *pair) for name, pair in pairs.items() if pair[0] != pair[1]]


def _paired_values(
    stored: RatioBank, entries: NDArray[np.int64], templates: Templates, rows: NDArray[np.int64]
) -> dict[str, tuple[NDArray, NDArray]]:
    """What the filters at ``entries`` were built for, beside what the job has at ``rows``."""
    built = stored.templates[entries]
    approximants = np.array(stored.header.approximants, np.str_)[built["approximant"]]
    pairs = {
        "approximant": (approximants, templates.approximant[rows]),
        "start frequency": (built["f_lower"], templates.f_lower[rows]),
        "end frequency": (built["f_end"], templates.f_end[rows]),
    }
    before = dict(zip(stored.header.parameters, stored.parameters[entries].T, strict=True))
    now = {name: values[rows] for name, values in waveform_parameters(templates).items()}
    passed = templates.waveform_columns()
    for name in sorted((before.keys() | now.keys()) - templates.overridden_columns):
        default = generators.default_argument(name)
        is_label = name in passed and not _is_numeric(passed[name]) and not generators.takes(name)
        # The first release stored no text, and banks from XML have labels such as ifo and search.
        if name in before or not is_label:
            absent = np.full(len(rows), default if isinstance(default, int | float) else 0.0)
            pairs[f"template parameter {name}"] = before.get(name, absent), now.get(name, absent)
    return pairs
