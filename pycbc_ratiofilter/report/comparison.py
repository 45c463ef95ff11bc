"""Holding two trigger files against each other.

A trigger is *identical* if both files have it in the same template at the same sample. The
allowance is six times the expected SNR error. A trigger in one file only is a *tie* if the other
alone has one within the allowance of its SNR, in the same template and within two cluster windows.
It is a *hidden tie* if the job recorded that its clustering kept or dropped it by less than the
allowance. Failing those it is *at a threshold* if it does not clear some cut by the allowance, and
otherwise *unexplained*, unless it follows from *PyCBC's error* in a case that the job recorded.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pycbc_ratiofilter.report.allowance import at_a_cut, at_chisq_snr_threshold, snr_allowance
from pycbc_ratiofilter.report.columns import (
    ALLOWED_SHARE,
    COMPLEX_SNR,
    ColumnDifference,
    compare_columns,
    complex_snr,
)
from pycbc_ratiofilter.report.departures import (
    INCOMPARABLE,
    Renormalisation,
    known_errors,
    shared_errors,
)
from pycbc_ratiofilter.report.hidden_ties import displaced, recorded_as_tied
from pycbc_ratiofilter.report.matching import Rows, TriggerIndex
from pycbc_ratiofilter.report.settings import Settings, resolve_settings
from pycbc_ratiofilter.report.triggers import (
    Columns,
    TriggerFile,
    read_chirp_masses,
    read_triggers,
)

TIE, AT_THRESHOLD, UNEXPLAINED = "tie", "at threshold", "unexplained"
HIDDEN_TIE, PYCBC_ERROR = "hidden tie", "PyCBC's error"
#: No unexplained trigger may be further than this above the SNR threshold.
LOUD_MARGIN = 1.0
#: Chance ties are rare. More than this share, and than this count, means that times have moved.
TIE_SHARE, TIE_COUNT = 0.1, 10


@dataclass(frozen=True)
class Comparison:
    """The verdict on two trigger files. Triggers in one file only are counted over both files.

    Attributes
    ----------
    stock, ours : TriggerFile
        The triggers of ``pycbc_inspiral`` and of ``pycbc_ratio_inspiral``, as compared.
    settings : Settings
        The cuts and the expected error.
    origins : dict
        For each setting in use: "given", "recorded", "inferred" or "default".
    pairs : tuple of two ndarray of int, shape (identical,)
        The rows of the identical triggers in ``stock`` and in ``ours``.
    unpaired : dict of ndarray
        The triggers in one file only, loudest first: ``template_hash``, ``end_time`` in GPS
        seconds, ``snr``, ``in_stock``, ``kind``, and ``shifted`` for a tie of unchanged phase.
    columns : dict of ColumnDifference
        How each column differs over the identical triggers.
    problems, allowed_for : list of str
        Every reason why the files disagree, and PyCBC's known errors that were allowed for.
    """

    stock: TriggerFile = field(repr=False)
    ours: TriggerFile = field(repr=False)
    settings: Settings
    origins: dict[str, str]
    pairs: tuple[Rows, Rows] = field(repr=False)
    unpaired: Columns = field(repr=False)
    columns: dict[str, ColumnDifference]
    problems: list[str]
    allowed_for: list[str] = field(default_factory=list)

    @property
    def agrees(self) -> bool:
        """Whether there is no problem."""
        return not self.problems

    @property
    def identical(self) -> int:
        """How many triggers both files have."""
        return len(self.pairs[0])

    @property
    def ties(self) -> int:
        """Both visible and hidden ones."""
        return int(np.sum(self.unpaired["kind"] == TIE)) + self.hidden_ties

    @property
    def hidden_ties(self) -> int:
        """How many differ by a tie with a sample that is in neither file."""
        return int(np.sum(self.unpaired["kind"] == HIDDEN_TIE))

    @property
    def at_threshold(self) -> int:
        """How many do not clear some cut by the allowance."""
        return int(np.sum(self.unpaired["kind"] == AT_THRESHOLD))

    @property
    def by_pycbc_error(self) -> int:
        """How many differ by a known error of ``pycbc_inspiral``."""
        return int(np.sum(self.unpaired["kind"] == PYCBC_ERROR))

    @property
    def notes(self) -> list[str]:
        """What a reader should know that is no fault of the ratio filtering, as sentences."""
        return self.allowed_for + shared_errors(self.ours)

    @property
    def unexplained(self) -> int:
        """How many differ for no known reason."""
        return int(np.sum(self.unpaired["kind"] == UNEXPLAINED))

    @property
    def loudest_unexplained(self) -> float:
        """The SNR of the loudest unexplained trigger, or 0."""
        return float(self.unpaired["snr"][self.unpaired["kind"] == UNEXPLAINED].max(initial=0))

    @property
    def snr_rms(self) -> float:
        """The rms modulus of the difference in complex SNR; NaN if there is none to measure."""
        return self.columns[COMPLEX_SNR].rms if COMPLEX_SNR in self.columns else float("nan")


def compare_files(
    stock_path: str | Path,
    our_path: str | Path,
    *,
    bank_file: str | Path | None = None,
    template_hashes: ArrayLike | None = None,
    **given: Any,
) -> Comparison:
    """Compare a file of ``pycbc_inspiral`` with one of ``pycbc_ratio_inspiral``.

    Parameters
    ----------
    stock_path, our_path : str or Path
        The two trigger files, in that order.
    bank_file : str or Path, optional
        Compare only this bank's templates.
    template_hashes : array_like of int, shape (templates,), optional
        Compare only these templates.
    **given
        Fields of `Settings`, such as ``snr_threshold``, or ``cluster_window`` in seconds. One that
        is absent or None is read from the files if they record it, and otherwise inferred.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        For a file or setting that cannot be used.
    """
    stock, ours = read_triggers(stock_path), read_triggers(our_path)
    problems = _layout_problems(stock, ours)
    chirp_masses = {} if bank_file is None else read_chirp_masses(bank_file)
    had_triggers = len(stock) > 0
    for hashes in (None if bank_file is None else list(chirp_masses), template_hashes):
        if hashes is not None:
            stock, ours = stock.restricted_to(hashes), ours.restricted_to(hashes)
    if had_triggers and not len(stock):
        problems.append("None of PyCBC's triggers is from the chosen templates.")
    settings, origins = resolve_settings(stock, ours, given)
    plain = _compare(stock, ours, settings, origins, chirp_masses, problems, None)
    # PyCBC may have been run so that it is right, and then nothing needs allowing for.
    if plain.agrees or not (errors := known_errors(ours)):
        return plain
    change = Renormalisation(stock, ours, settings)
    problems += change.problems()
    result = _compare(change.stock(), ours, settings, origins, chirp_masses, problems, change)
    return replace(result, allowed_for=errors)


def _compare(
    stock: TriggerFile,
    ours: TriggerFile,
    settings: Settings,
    origins: dict[str, str],
    chirp_masses: dict[int, float],
    problems: list[str],
    change: Renormalisation | None,
) -> Comparison:
    sides, problems = (stock, ours), list(problems)
    allowances = [snr_allowance(side.columns, stock.columns, settings) for side in sides]
    index = TriggerIndex(stock.columns, ours.columns)
    pairs = index.pairs()
    unpaired = _classify_unpaired(sides, allowances, pairs, index, settings, chirp_masses, change)
    undecided_templates = np.concatenate(
        [
            side.columns["template_hash"][at_chisq_snr_threshold(side.columns, allowance, settings)]
            for side, allowance in zip(sides, allowances, strict=True)
        ]
    )
    left_out = INCOMPARABLE if change else ()
    columns = compare_columns(
        {name: values for name, values in stock.rows(pairs[0]).items() if name not in left_out},
        ours.rows(pairs[1]),
        allowances[0][pairs[0]],
        settings,
        undecided_templates,
    )

    if index.repeats(0) != index.repeats(1):
        problems.append(
            f"Triggers are repeated: {index.repeats(0)} in {stock.path.name} "
            f"and {index.repeats(1)} in {ours.path.name}."
        )
    problems += _unpaired_problems(unpaired, len(stock), settings)
    problems += [f"{name} {column.problem}." for name, column in columns.items() if column.problem]
    return Comparison(stock, ours, settings, origins, pairs, unpaired, columns, problems)


def _layout_problems(stock: TriggerFile, ours: TriggerFile) -> list[str]:
    problems = []
    if stock.detector != ours.detector:
        problems.append(f"The detectors differ: {stock.detector} and {ours.detector}.")
    for name in sorted(stock.coverage.keys() | ours.coverage.keys()):
        first, second = (side.coverage.get(name, np.empty(0)) for side in (stock, ours))
        if first.shape != second.shape or not np.allclose(first, second, rtol=0, atol=1e-6):
            subject = "gates" if name.startswith("gating") else "analysed times"
            problems.append(f"The {subject} differ in {name}.")
    if len(stock) and len(ours):
        for side, other in ((stock, ours), (ours, stock)):
            missing = sorted(other.columns.keys() - side.columns.keys())
            problems += [f"{side.path.name} lacks the column {name}." for name in missing]
    return problems


def _classify_unpaired(
    sides: tuple[TriggerFile, TriggerFile],
    allowances: list[NDArray[np.float64]],
    pairs: tuple[Rows, Rows],
    index: TriggerIndex,
    settings: Settings,
    chirp_masses: dict[int, float],
    change: Renormalisation | None,
) -> Columns:
    parts, tied, window = [], [], settings.cluster_window
    for side, file in enumerate(sides):
        rows = np.delete(np.arange(len(file)), pairs[side])
        triggers, allowance, other = file.rows(rows), allowances[side][rows], sides[1 - side]
        tie, shifted = np.zeros((2, len(rows)), bool)
        values, paired = complex_snr(triggers), np.zeros(len(other), bool)
        paired[pairs[1 - side]] = True
        for positions, other_rows in index.neighbours(side, rows, 2 * settings.cluster_window):
            rivals = complex_snr(other.rows(other_rows))
            level = np.abs(np.abs(rivals) - np.abs(values[positions])) <= allowance[positions]
            # A trigger that both files have took no other's place.
            tie[positions] |= level & ~paired[other_rows]
            # Even the next sample of a true tie has another phase.
            shifted[positions] |= np.abs(rivals - values[positions]) <= allowance[positions]
        marginal = at_a_cut(triggers, other.columns, allowance, settings, chirp_masses)
        hidden = recorded_as_tied(triggers, allowance, file.ties, True, window)
        hidden |= recorded_as_tied(triggers, allowance, other.ties, False, window)
        tied.append(tie | hidden)
        known = change.explains(side, rows, allowance, chirp_masses) if change else False
        parts.append(
            {name: triggers[name] for name in ("template_hash", "end_time", "snr")}
            | {
                "in_stock": np.full(len(rows), side == 0),
                "kind": np.select(
                    [tie, marginal, known], [TIE, AT_THRESHOLD, PYCBC_ERROR], UNEXPLAINED
                ),
                "shifted": shifted,
            }
        )
    for part, explained in zip(parts, displaced(parts, tied, window), strict=True):
        part["kind"][explained & (part["kind"] == UNEXPLAINED)] = HIDDEN_TIE
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(-joined["snr"])
    return {name: values[order] for name, values in joined.items()}


def _unpaired_problems(unpaired: Columns, stock_count: int, settings: Settings) -> list[str]:
    problems = []
    unexplained = unpaired["snr"][unpaired["kind"] == UNEXPLAINED]
    if len(unexplained) > ALLOWED_SHARE * stock_count:
        problems.append(
            f"Unexplained triggers number {len(unexplained)} against PyCBC's {stock_count}, "
            "which is over 1 in 1,000."
        )
    if len(unexplained) and unexplained[0] > settings.snr_threshold + LOUD_MARGIN:
        problems.append(f"A loud trigger, of SNR {unexplained[0]:.2f}, is in one file only.")
    in_stock = unpaired["in_stock"]
    ties = np.sum(in_stock & (unpaired["kind"] == TIE))
    shifted = in_stock & unpaired["shifted"]
    loud = unpaired["snr"] > settings.snr_threshold + LOUD_MARGIN
    if shifted.sum() > ALLOWED_SHARE * stock_count or (shifted & loud).any():
        problems.append(
            f"Times are shifted: {shifted.sum()} of PyCBC's triggers have the same complex SNR "
            "at another time."
        )
    elif ties > max(TIE_SHARE * stock_count, TIE_COUNT):
        problems.append(f"Times are shifted: {ties} ties in {stock_count} are too many for chance.")
    return problems
