"""Holding our coincidences against those that pycbc_coinc_findtrigs finds in some templates."""

from collections.abc import Sequence
from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError

#: The statistic is a sum of float32 terms, which reach about 100 for a loud signal.
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 1e-3, 1e-5
#: While it thins, PyCBC skips pairs by a bound on their rank, which does not hold for detectors far
#: apart. It then loses about 0.5% of the background. This share, and 3 more, are put down to that.
_MOST_SKIPPED = 0.03
_SETTINGS = ("timeslide_interval", "coinc_time", "num_of_ifos", "pivot", "fixed", "num_slides")


@dataclass(frozen=True)
class _Coincidences:
    #: Shape (rows, 2 + detectors): the template, the slide and each detector's trigger.
    identity: NDArray[np.int64]
    #: Shape (rows, 2 + detectors): the statistic, the thinning factor and each detector's time.
    values: NDArray[np.float64]
    settings: dict[str, object]


@dataclass(frozen=True)
class CoincidenceComparison:
    """How many coincidences both programs found, and what else differs."""

    templates: int
    identical: int
    #: Found by one alone, or thinned differently, within rounding of a step of the thinning.
    at_a_threshold: int
    #: Background that ours alone has, where PyCBC's thinning is known to lose some.
    skipped_by_pycbc: int
    problems: list[str]


def _read(path: str, templates: NDArray[np.int64] | None) -> _Coincidences:
    try:
        with h5py.File(path) as file:
            ifos = sorted(file.attrs["ifos"].split())
            settings = {name: file.attrs[name] for name in _SETTINGS} | {"ifos": ifos}
            for name, group in file["segments"].items():
                settings[f"segments/{name}"] = np.stack([group["start"], group["end"]])
            found = file["template_id"][:] if "stat" in file else np.zeros(0, np.int64)
            rows = slice(None) if templates is None else np.isin(found, templates)

            def table(names: list[str], dtype: type) -> NDArray:
                columns: list = [file[name][:][rows] if found.size else [] for name in names]
                return np.array(columns, dtype).T

            identity = ["template_id", "timeslide_id", *(f"{ifo}/trigger_id" for ifo in ifos)]
            values = ["stat", "decimation_factor", *(f"{ifo}/time" for ifo in ifos)]
            return _Coincidences(table(identity, np.int64), table(values, np.float64), settings)
    except (OSError, KeyError) as error:
        raise InputError(
            f"{path} cannot be read as coincidences ({error}). Give the output of "
            "pycbc_coinc_findtrigs or pycbc_ratio_find_coincs."
        ) from error


def _close(a: NDArray, b: NDArray) -> NDArray[np.bool_]:
    return np.asarray(np.isclose(a, b, _RELATIVE_ERROR, _ABSOLUTE_ERROR, equal_nan=True))


def _same_setting(theirs: object, ours: object) -> bool:
    a, b = np.asarray(theirs), np.asarray(ours)
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        return bool(np.allclose(a, b, rtol=0, atol=1e-6))
    return np.array_equal(a, b)


def compare_coincidences(
    stock_file: str,
    ratio_files: Sequence[str],
    templates: NDArray[np.int64],
    thresholds: Sequence[float],
) -> CoincidenceComparison:
    """Compare in these rows of the bank. ``thresholds`` are those of --loudest-keep-values."""
    stock, parts = _read(stock_file, None), [_read(path, templates) for path in ratio_files]
    problems = [
        f"They differ in {name}."
        for name, value in stock.settings.items()
        if not all(_same_setting(value, part.settings.get(name)) for part in parts)
    ]
    if "They differ in ifos." in problems:
        return CoincidenceComparison(len(templates), 0, 0, 0, problems)
    values = np.concatenate([part.values for part in parts])
    identities = np.concatenate([stock.identity, *(part.identity for part in parts)])
    labels = np.unique(identities, axis=0, return_inverse=True)[1].ravel()
    their_labels, our_labels = np.split(labels, [len(stock.identity)])
    _, theirs, ours = np.intersect1d(their_labels, our_labels, return_indices=True)

    def undecided(rows: NDArray[np.float64]) -> NDArray[np.bool_]:
        return _close(rows[:, :1], np.array(thresholds)).sum(axis=1) > 0

    a, b = stock.values[theirs], values[ours]
    ranked, thinned, timed = ~_close(a[:, 0], b[:, 0]), a[:, 1] != b[:, 1], a[:, 2:] != b[:, 2:]
    missing, extra = np.delete(stock.values, theirs, axis=0), np.delete(values, ours, axis=0)
    slid = identities[len(stock.identity) :, 1] != 0
    skipped = np.delete(slid & (np.bincount(labels)[our_labels] == 1), ours) & ~undecided(extra)
    bounded = not thresholds or stock.settings["ifos"] == ["H1", "L1"]
    if bounded or skipped.sum() > _MOST_SKIPPED * len(a) + 3:
        skipped[:] = False
    faults = {
        "are missing from ours": ~undecided(missing),
        "are in ours alone, or in ours twice": ~undecided(extra) & ~skipped,
        "have another statistic": ranked,
        "have another decimation_factor": thinned & ~undecided(a),
        "have other times": timed.any(axis=1),
    }
    problems += (f"{rows.sum():,} {fault}." for fault, rows in faults.items() if rows.any())
    return CoincidenceComparison(
        templates=len(templates),
        identical=int((~(ranked | thinned | timed.any(axis=1))).sum()),
        at_a_threshold=int(sum(undecided(rows).sum() for rows in (missing, extra, a[thinned]))),
        skipped_by_pycbc=int(skipped.sum()),
        problems=problems,
    )
