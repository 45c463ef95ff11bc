"""Summarise ratio banks, plot their groups or a filter, and check them against full waveforms.

Everything needed is in the files. The exit code is 0 if all is well, 1 if --verify finds a filter
that is wrong, and 2 for a file that is damaged or cannot be used.
"""

import argparse
import math
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import chi_eff, eta_from_mass1_mass2, mchirp_from_mass1_mass2

from pycbc_ratiofilter.bank.inspection import BankSummary, summarise
from pycbc_ratiofilter.bank.reader import RatioBank
from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.design.options import PAPER
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import WRITER, atomic_output, check_writable
from pycbc_ratiofilter.planning.ways import Reason, explain
from pycbc_ratiofilter.report.bank_plots import (
    check_plot_output,
    plot_filter,
    plot_groups,
    plot_notice,
)

NAME = "pycbc_ratio_inspect_bank"
VERIFY_FAILED_EXIT_CODE = 1


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__)
    add_version_option(parser)
    parser.add_argument(
        "--bank-file",
        nargs="+",
        required=True,
        metavar="BANK.hdf",
        help="Ratio banks, such as the parts of one search. They are summarised together.",
    )
    parser.add_argument("--output-file", metavar="TXT", help="Also save the summary here.")
    parser.add_argument("--plot-groups", metavar="PNG", help="Plot the groups in parameter space.")
    parser.add_argument("--plot-filter", metavar="PNG", help="Plot a filter in time and frequency.")
    parser.add_argument(
        "--template-hash",
        type=int,
        help="The template whose filter --plot-filter shows. Default: one of median length.",
    )
    parser.add_argument(
        "--verify",
        type=int,
        metavar="N",
        help="Check N templates of each file against freshly generated full waveforms: the one "
        "with the largest expected error, and others spread evenly over the groups.",
    )
    parser.add_argument(
        "--segment-length",
        type=float,
        default=512,
        metavar="SECONDS",
        help="Length of the full templates that storage is compared with. Default: %(default)s.",
    )
    return parser


def _check_options(opt: argparse.Namespace) -> None:
    if opt.verify is not None and opt.verify < 1:
        raise InputError(f"--verify must be at least 1, not {opt.verify}.")
    if not 0 < opt.segment_length < math.inf:
        raise InputError(f"--segment-length must be positive, not {opt.segment_length:g}.")
    if opt.template_hash is not None and not opt.plot_filter:
        raise InputError("--template-hash chooses the filter to plot. Add --plot-filter.")
    for option, path, check in (
        ("--output-file", opt.output_file, check_writable),
        ("--plot-groups", opt.plot_groups, check_plot_output),
        ("--plot-filter", opt.plot_filter, check_plot_output),
    ):
        if path and Path(path).resolve() in [Path(bank).resolve() for bank in opt.bank_file]:
            raise InputError(f"{option} {path} would overwrite a bank. Choose another name.")
        if path:
            check(path, option)


def _range(values: NDArray, form: str) -> str:
    low, median, high = (format(value, form) for value in np.percentile(values, [0, 50, 100]))
    return f"median {median}, from {low} to {high}"


def _design(bank: BankSummary) -> str:
    design = bank.header.design
    if design.method == PAPER:
        settings = " ".join(f"{flag} {value:g}" for flag, value in design.paper_settings().items())
        return f"{PAPER} ({settings}), not held to a tolerance"
    return f"{design.method}, tolerance {design.tolerance:g}"


def _figures(banks: list[BankSummary], segment_length: float) -> list[tuple[str, str]]:
    total = sum(len(bank.table) for bank in banks)
    errors = np.concatenate([bank.errors for bank in banks])
    reasons = sum((Counter(bank.reasons) for bank in banks), Counter[Reason]())
    missing = np.concatenate([bank.finished_errors for bank in banks])
    size = sum(bank.path.stat().st_size for bank in banks)
    lines = [
        ("Templates", f"{total}"),
        ("With stored filters", f"{len(errors)} ({len(errors) / total:.1%})"),
        ("Filtered directly", f"{total - len(errors)}" + f": {explain(reasons)}" * bool(reasons)),
        ("Storage", f"{size / 1e6:.2f} MB, {size / total / 1e3:.2f} kB a template"),
    ]
    if len(missing):
        text = f"{len(missing)} that miss the tolerance, with errors {_range(missing, '.1e')}"
        lines.insert(2, ("Filter and finish", text))
    if len(errors):
        sizes = np.concatenate([bank.group_sizes for bank in banks])
        taps = np.concatenate([bank.members["tap_count"] for bank in banks])
        full = sum(bank.full_template_bytes(segment_length) for bank in banks)
        lines += [
            (
                "Full templates",
                f"{full / 1e6:.0f} MB at {segment_length:g} s, {full / size:.0f} times as much",
            ),
            ("Groups", f"{len(sizes)}, sizes {_range(sizes, '.0f')}"),
            ("Filter taps", f"mean {taps.mean():.0f}, {_range(taps, '.0f')}"),
            ("Filter seconds", _range(np.concatenate([bank.seconds for bank in banks]), ".2f")),
            ("Expected SNR error", f"{_range(errors, '.1e')} (rms, under the design PSD)"),
        ]
    return lines


def _origins(banks: list[BankSummary]) -> list[tuple[str, str]]:
    """How the banks were built. What several have in common is said once."""
    lines = []
    for bank in banks:
        header = bank.header
        lines += [
            ("Approximants", ", ".join(header.approximants)),
            ("Sample rate", f"{header.sample_rate} Hz"),
            ("Design", _design(bank)),
        ]
        if len(starts := np.unique(bank.members["f_lower"])) == 1:
            lines.append(("Start frequency", f"{starts[0]:g} Hz"))
        elif len(starts):
            lines.append(("Start frequency", "each template's own"))
        for name, text in header.provenance.items():
            if name != "command" or len(banks) == 1:
                lines.append((name[:1].upper() + name[1:], str(text)))
    return sorted(set(lines))


def _verdict(banks: list[BankSummary]) -> list[tuple[str, str]]:
    checks = [check for bank in banks for check in bank.checks]
    if not checks:
        return [("Verification", "nothing to check: every template is filtered directly")]
    lines = [("Measured SNR error", _range(np.array([c.measured for c in checks]), ".1e"))]
    if any(check.allowed > check.bound for check in checks):
        smooth = _range(np.array([check.smooth for check in checks]), ".1e")
        lines.append(("Without scatter", f"{smooth} (against SPAtmplt's smooth waveform)"))
    failures = [
        (
            "FAILED",
            f"template_hash {check.template_hash} of {bank.path}: error {check.measured:.1e} "
            f"(limit {check.allowed:.1e}), without scatter {check.smooth:.1e} "
            f"(limit {check.bound:.1e}), expected {check.expected:.1e}",
        )
        for bank in banks
        for check in bank.checks
        if not check.passed
    ]
    outcome = f"{len(failures)} FAILED. Rebuild the bank." if failures else "all passed"
    verdict = f"{len(checks)} templates against full waveforms: {outcome}"
    return [*lines, *failures, ("Verification", verdict)]


def _plot_groups(path: str, banks: list[BankSummary]) -> None:
    def column(name: str) -> NDArray[np.float64]:
        return np.concatenate(
            [
                bank.table[name] if name in bank.table.fieldnames else np.zeros(len(bank.table))
                for bank in banks
            ]
        )

    mass1, mass2, spin1, spin2 = map(column, ("mass1", "mass2", "spin1z", "spin2z"))
    ordinates = {"Symmetric mass ratio": eta_from_mass1_mass2(mass1, mass2)}
    if spin1.any() or spin2.any():
        ordinates["Effective spin"] = chi_eff(mass1, mass2, spin1, spin2)
    offsets = np.cumsum([0, *(len(bank.group_sizes) for bank in banks)])
    groups = [
        np.where(bank.group_numbers < 0, -1, bank.group_numbers + offset)
        for bank, offset in zip(banks, offsets, strict=False)
    ]
    plot_groups(path, mchirp_from_mass1_mass2(mass1, mass2), ordinates, np.concatenate(groups))


def _plot_filter(path: str, banks: list[BankSummary], template_hash: int | None) -> None:
    for bank in banks:
        if not len(bank.members):
            continue
        entries = np.argsort(bank.members["tap_count"])[[len(bank.members) // 2]]
        if template_hash is not None:
            entries = np.flatnonzero(bank.members["template_hash"] == template_hash)
        if len(entries):
            with closing(RatioBank(bank.path)) as opened:
                group = opened.read_entries(entries)
            stored, row = bank.members[entries[0]], bank.table[bank.rows[entries[0]]]
            plot_filter(
                path,
                group.taps,
                int(group.first_tap[0]),
                group.tap_rate,
                (stored["f_lower"], stored["f_end"]),
                f"Ratio filter of {row['mass1']:.4g} + {row['mass2']:.4g} solar masses "
                f"(template_hash {stored['template_hash']})",
            )
            return
    if template_hash is not None:
        raise InputError(
            f"--template-hash {template_hash} has no stored filter: it is not in these banks, "
            "or it is filtered directly."
        )
    # A workflow still needs the file that it asked for.
    plot_notice(path, "Every template is filtered directly, so there is no filter to show.")


def _inspect(opt: argparse.Namespace) -> int:
    _check_options(opt)
    banks = [summarise(path, opt.verify or 0) for path in opt.bank_file]
    lines = [
        ("Ratio bank", opt.bank_file[0] if len(banks) == 1 else f"{len(banks)} files"),
        *_figures(banks, opt.segment_length),
        *_origins(banks),
    ]
    if opt.verify:
        lines += _verdict(banks)
    lines.append(("Inspected by", WRITER))
    summary = "".join(f"{label + ':':<21}{text}\n" for label, text in lines)
    print(summary, end="")
    if opt.output_file:
        with atomic_output(opt.output_file) as draft:
            draft.write_text(summary)
    if opt.plot_groups:
        _plot_groups(opt.plot_groups, banks)
    if opt.plot_filter:
        _plot_filter(opt.plot_filter, banks, opt.template_hash)
    passed = all(check.passed for bank in banks for check in bank.checks)
    return 0 if passed else VERIFY_FAILED_EXIT_CODE


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    return run_command(NAME, lambda: _inspect(opt))
