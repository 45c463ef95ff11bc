"""Which of a ratio bank's stored filters belong to a job's templates."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.layout import GROUP_COLUMN
from pycbc_ratiofilter.bank.reader import RatioBank
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.waveforms.templates import Templates

#: Columns that no waveform depends on, or that are compared as PyCBC finally applies them.
_NOT_PARAMETERS = {"template_hash", "template_duration", "f_lower", "f_final", GROUP_COLUMN}
#: Another machine may round an ISCO frequency differently.
_FREQUENCY_PRECISION = 1e-12


@dataclass(frozen=True)
class Fit:
    """How a job's templates compare with those that a ratio bank was built for."""

    #: For each of the job's rows, the entry of the ratio bank that it equals, or -1.
    entries: NDArray[np.int64]
    #: Each kind of difference in words, with the number of rows that have it.
    differences: dict[str, int]


def waveform_parameters(templates: Templates) -> dict[str, NDArray[np.float64]]:
    """Every column that a waveform may depend on. One that is all zero counts as absent."""
    table = templates.table
    return {
        name: np.asarray(table[name], np.float64)
        for name in sorted(set(table.fieldnames) - _NOT_PARAMETERS)
        if table[name].dtype.kind in "fiub" and table[name].any()
    }


def fit_templates(stored: RatioBank, templates: Templates, options: DesignOptions) -> Fit:
    """Compare everything but the PSD, which `accuracy.expected_errors` judges group by group."""
    if differences := _bank_differences(stored, templates, options):
        return Fit(np.full(len(templates), -1), dict.fromkeys(differences, len(templates)))
    entries = find_hashes(stored.templates["template_hash"], templates.table["template_hash"])
    known = entries >= 0
    rows = np.flatnonzero(known & templates.ratio_filterable)
    misfits = {
        "no filter was built for their template_hash": np.flatnonzero(
            ~known & templates.ratio_filterable
        ),
        "this job's waveforms are compressed or time-domain": np.flatnonzero(
            known & ~templates.ratio_filterable
        ),
    }
    for name, (built, wanted) in _paired_values(stored, entries[rows], templates, rows).items():
        differs = ~_same(name, built, wanted)
        if differs.any():
            first = np.argmax(differs)
            misfits[_difference(name, built[first], wanted[first])] = rows[differs]
    for misfit in misfits.values():
        entries[misfit] = -1
    return Fit(entries, {text: len(misfit) for text, misfit in misfits.items() if len(misfit)})


def find_hashes(hashes: NDArray[np.integer], wanted: NDArray[np.integer]) -> NDArray[np.int64]:
    """The position in ``hashes`` of each of ``wanted``, or -1."""
    if not len(hashes):
        return np.full(len(wanted), -1)
    hashes, wanted = np.asarray(hashes).astype(np.int64), np.asarray(wanted).astype(np.int64)
    order = np.argsort(hashes)
    nearest = order[np.minimum(np.searchsorted(hashes[order], wanted), len(hashes) - 1)]
    return np.where(hashes[nearest] == wanted, nearest, -1)


def _difference(name: str, built: object, wanted: object) -> str:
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
    for name in sorted(header.settings.keys() | templates.settings.keys()):
        pairs[f"waveform setting {name}"] = header.settings.get(name), templates.settings.get(name)
    # Only a job that asks for nothing takes filters that are not held to a tolerance.
    if options != DesignOptions():
        pairs["--ratio-design"] = header.design.method, options.method
    if options.design == header.design.method == PAPER:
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
    absent = np.zeros(len(rows))
    for name in sorted(before.keys() | now.keys()):
        pairs[f"template parameter {name}"] = before.get(name, absent), now.get(name, absent)
    return pairs
