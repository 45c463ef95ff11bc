"""A ratio bank on its own: its figures, and a check of its filters against full waveforms."""

import argparse
from collections import Counter
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pycbc.io import WaveformArray
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.bank.layout import GROUP_COLUMN, Header
from pycbc_ratiofilter.bank.matching import find_hashes, match_templates
from pycbc_ratiofilter.bank.reader import RatioBank
from pycbc_ratiofilter.design.accuracy import error_on_grid, expected_errors, measured_error
from pycbc_ratiofilter.design.options import PAPER
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.ways import Reason, choose_ways, why_undesigned
from pycbc_ratiofilter.stock.full_templates import TooLongError
from pycbc_ratiofilter.waveforms.loading import add_waveform_options, bank_from_cli
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

#: Full waveforms are checked at this resolution, which is finer than any filter is fitted at.
CHECK_DELTA_F = 1 / 256
#: How far a measured error may exceed a figure that is only an estimate.
_ESTIMATE_FACTOR = 2.0
#: A model that suits any template, for loading a bank before its own models are filled in.
_PLACEHOLDER = "IMRPhenomD"


@dataclass(frozen=True)
class Check:
    """One template's ratio filter, compared with its freshly generated full waveform."""

    template_hash: int
    expected: float
    #: Against PyCBC's template, and its limit, which allows for SPAtmplt's own scatter.
    measured: float
    allowed: float
    #: Against the same template free of that scatter, and its limit.
    smooth: float
    bound: float

    @property
    def passed(self) -> bool:
        return self.measured <= self.allowed and self.smooth <= self.bound


@dataclass(frozen=True)
class BankSummary:
    """What is known of a ratio bank after reading all of it, without its filters."""

    path: Path
    header: Header
    #: The whole bank, and each row's group among those that have filters, or -1.
    table: WaveformArray
    group_numbers: NDArray[np.int64]
    group_sizes: NDArray[np.int64]
    #: How many templates have no filter, for each reason.
    reasons: dict[Reason, int]
    #: For each entry that has a filter, whether that was fitted to PyCBC's full template.
    rough: NDArray[np.bool_]
    #: The entries that have a filter, with each one's row, length in seconds and expected error.
    members: NDArray[np.void]
    rows: Rows
    seconds: NDArray[np.float64]
    errors: NDArray[np.float64]
    checks: list[Check]

    @property
    def finished_errors(self) -> NDArray[np.float64]:
        """The `errors` of the filters that miss the tolerance."""
        return self.errors[self.rough & (self.errors > self.header.design.tolerance)]

    def full_template_bytes(self, segment_length: float) -> float:
        """The size of the ratio-filtered templates over their own bands, as complex64."""
        return float(np.sum(self.members["f_end"] - self.members["f_lower"])) * segment_length * 8


def summarise(path: str | Path, verify: int = 0) -> BankSummary:
    """Read and check every group, and ``verify`` templates against full waveforms."""
    with closing(RatioBank(path)) as stored:
        bank = _load_plain_bank(stored)
        table = bank.table
        rows = find_hashes(table["template_hash"], stored.templates["template_hash"])
        templates = _entry_templates(stored, bank, rows)
        noise = Noise(_resample(stored.psd, stored.header.psd_delta_f, CHECK_DELTA_F))
        groups = map(stored.read_group, range(len(stored)))
        errors = np.concatenate(
            [[], *(expected_errors(group, templates, noise) for group in groups)]
        )
        reasons = _unfiltered_reasons(stored, templates)
        if unsuited := len(table) - len(rows):
            reasons[Reason.BAND] = unsuited
        checks = [
            _check(stored, templates, noise, entry, errors[entry])
            for entry in _sample(errors, verify)
        ]
    sizes, members = stored.groups["size"], stored.templates[: len(errors)]
    group_numbers = np.full(len(table), -1)
    group_numbers[rows[: len(members)]] = np.repeat(np.arange(len(stored)), sizes)
    strides = np.repeat(stored.groups["stride"], sizes)
    return BankSummary(
        path=stored.path,
        header=stored.header,
        table=table,
        group_numbers=group_numbers,
        group_sizes=sizes,
        reasons=reasons,
        rough=stored.is_rough[: len(members)],
        members=members,
        rows=rows[: len(members)],
        seconds=members["tap_count"] * strides / stored.header.sample_rate,
        errors=errors,
        checks=checks,
    )


def _unfiltered_reasons(stored: RatioBank, templates: Templates) -> Counter[Reason]:
    """Why the entries after the last group got no filter."""
    direct = np.arange(stored.group_bounds[-1], len(templates))
    labels = templates.column(GROUP_COLUMN, np.arange(len(templates))).astype(np.int64)
    sizes, reasons = np.bincount(labels)[labels[direct]], Counter[Reason]()
    for size in np.unique(sizes).tolist():
        rows, by_paper = direct[sizes == size], stored.header.design.method == PAPER
        reasons.update(choose_ways(templates, rows, why_undesigned(size), by_paper))
    return reasons


def waveform_option_defaults() -> argparse.Namespace:
    """The options that a ratio bank records as ``waveform_options``."""
    parser = argparse.ArgumentParser()
    add_waveform_options(parser)
    return parser.parse_args([])


def _load_plain_bank(stored: RatioBank) -> FilterBank:
    options = waveform_option_defaults()
    vars(options).update(stored.header.waveform_options)
    # PyCBC evaluates --approximant as Python, so the text in a file must never reach it.
    options.approximant, options.bank_file = [_PLACEHOLDER], str(stored.path)
    length = round(stored.header.sample_rate / 2 / CHECK_DELTA_F) + 1
    return bank_from_cli(options, length, CHECK_DELTA_F)


def _entry_templates(stored: RatioBank, bank: FilterBank, rows: Rows) -> Templates:
    """Cut ``bank`` down to ``rows``, so that its templates are the ratio bank's entries."""
    differences = ["templates have been removed"]
    if (rows >= 0).all():
        bank.table = bank.table[rows]
        names = np.array(stored.header.approximants, object)
        bank.table["approximant"] = names[stored.templates["approximant"]]
        templates = Templates(bank)
        differences = list(match_templates(stored, templates, stored.header.design).differences)
    if differences:
        raise InputError(
            f"The filters in {stored.path} no longer fit its own templates: "
            f"{'; '.join(differences)}. Rebuild it with pycbc_ratio_build_bank."
        )
    return templates


def _sample(errors: NDArray[np.float64], count: int) -> list[int]:
    """The entry with the largest expected error, then others from all over the bank."""
    if not (count and len(errors)):
        return []
    worst = int(np.argmax(errors))
    others = np.delete(np.arange(len(errors)), worst)
    spread = np.linspace(0, len(others) - 1, min(count - 1, len(others))).astype(np.int64)
    return [worst, *others[spread].tolist()]


def _check(
    stored: RatioBank, templates: Templates, noise: Noise, entry: int, expected: float
) -> Check:
    bound = stored.header.design.tolerance
    if stored.header.design.method == PAPER or stored.is_rough[entry]:
        bound = max(bound, _ESTIMATE_FACTOR * expected)
    entries = np.array([entry])
    group, (scatter,) = stored.read_entries(entries), templates.scatter(entries)
    if not templates.whole_on(entries, noise.delta_f).all():
        finer = 1 / templates.least_periods(entries)[0]
        noise = Noise(_resample(stored.psd, stored.header.psd_delta_f, finer))
    while True:
        try:
            measured = measured_error(group, 0, templates, noise)
            break
        except TooLongError:
            noise = Noise(_resample(stored.psd, stored.header.psd_delta_f, noise.delta_f / 2))
    return Check(
        template_hash=int(stored.templates["template_hash"][entry]),
        expected=float(expected),
        measured=measured,
        allowed=float(np.hypot(bound, _ESTIMATE_FACTOR * scatter)),
        smooth=error_on_grid(group, 0, templates, noise, CHECK_DELTA_F) if scatter else measured,
        bound=bound,
    )


def _resample(psd: NDArray[np.float64], delta_f: float, finer: float) -> FrequencySeries:
    """The stored PSD on a ``finer`` grid, each bin holding until the next."""
    frequencies = np.arange(0, (len(psd) - 1) * delta_f + finer / 2, finer)
    return FrequencySeries(psd[(frequencies / delta_f).astype(np.int64)], delta_f=finer)
