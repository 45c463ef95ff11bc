"""Find the fitting factors of signals in any template bank, with real waveforms and PyCBC's match.

The signals are drawn from the ranges, or read from an injection file. For a bank that
pycbc_ratio_place_bank wrote, the ranges, the minimal match and the longest duration default to
those that placed it. Templates start at the bank's own frequencies, where it gives them.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pycbc_ratiofilter.bank.plain_bank import new_bank_file
from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.placement import bank_file, options
from pycbc_ratiofilter.placement.fitting import fit, late_start_shares
from pycbc_ratiofilter.placement.models import ECCENTRIC, Model
from pycbc_ratiofilter.placement.points import Points, count
from pycbc_ratiofilter.placement.signals import read_injections
from pycbc_ratiofilter.placement.verdict import Verdict

NAME = "pycbc_ratio_verify_bank"
DEFAULT_SIGNALS, MAX_SIGNALS = 1000, 1_000_000
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__)
    add_version_option(parser)
    add = parser.add_argument
    add(
        "--bank-file", required=True, help="Any template bank that PyCBC reads: HDF, XML or XML.gz."
    )
    add("--injection-file", help="Signals in HDF or XML, in place of the ranges.")
    add("--signals", type=int, metavar="COUNT", help=f"To draw. Default: {DEFAULT_SIGNALS}.")
    add(
        "--signal-approximant",
        nargs="+",
        metavar="APPRX[:COND]",
        help="The signals' model, written like --approximant. Default: the injection file's, "
        "or else the templates'.",
    )
    add("--seed", type=int, help="Of the signals that are drawn. Default: 0.")
    add("--min-match", type=float, help=f"Default: the bank's, or {options.DEFAULT_MIN_MATCH}.")
    add("--nprocesses", type=int, default=1, metavar="N", help="Processes that take the matches.")
    add("--output", metavar="FILE.hdf", help="Each signal, its fitting factor and best template.")
    add("--summary-file", metavar="FILE.txt", help="The report that is printed.")
    add("--plot", metavar="FILE.png", help="Where the bank is weakest.")
    options.add_options(parser)
    return parser


def _check(opt: argparse.Namespace) -> None:
    options.check_counts(opt, signals=1, seed=0, nprocesses=1)
    if (opt.signals or 0) > MAX_SIGNALS:
        raise InputError(f"--signals {opt.signals} is above the limit of {MAX_SIGNALS:,}.")
    drawing = [*options.given_ranges(vars(opt))]
    drawing += [name for name in ("signals", "seed") if getattr(opt, name) is not None]
    if opt.injection_file and drawing:
        raise InputError(f"{flag(drawing[0])} is for drawn signals. Drop it, or --injection-file.")
    if opt.plot and not opt.plot.endswith(_PLOT_FORMATS):
        raise InputError(f"--plot {opt.plot} must end in one of {', '.join(_PLOT_FORMATS)}.")
    taken = {Path(path).resolve() for path in (opt.bank_file, opt.injection_file) if path}
    for name in ("output", "summary_file", "plot"):
        if path := getattr(opt, name):
            if Path(path).resolve() in taken:
                raise InputError(f"{flag(name)} {path} is named twice. Choose another name.")
            taken.add(Path(path).resolve())
            check_writable(path, flag(name))


def _signal_model(opt: argparse.Namespace, model: Model, bank: Points, record: Any) -> Model:
    words = " ".join(opt.signal_approximant or ()).split() or model.approximant
    words = words or record.get("approximant") or np.unique(bank["approximant"]).tolist()
    if sum(":" not in word for word in words) > 1:
        raise InputError(
            f"It is not clear which of {', '.join(words)} the signals should have. Give "
            "--signal-approximant, with a condition for each if there are several."
        )
    return replace(model, approximant=words)


def _signals(
    opt: argparse.Namespace, model: Model, bank: Points, record: dict[str, Any]
) -> tuple[Points, str]:
    """The signals with their approximants and start frequencies, and where they came from."""
    if opt.injection_file:
        signals, source = read_injections(opt.injection_file), opt.injection_file
        if opt.signal_approximant:
            del signals["approximant"]
    else:
        ranges = options.given_ranges(vars(opt)) or options.given_ranges(record)
        # A stream of its own: these are never the proposals that placed the bank.
        rng = np.random.default_rng([opt.seed or 0, 2**32 - 1])
        signals = options.region_from(ranges).signals(opt.signals or DEFAULT_SIGNALS, rng)
        source = " ".join(f"{flag(name)} {value:g}" for name, value in ranges.items())
    if "approximant" not in signals:
        signals["approximant"] = _signal_model(opt, model, bank, record).names(signals)
    names = np.unique(signals["approximant"]).tolist()
    if not opt.injection_file:
        _check_signal_models(names, signals)
    own = signals.pop("f_lower", np.zeros(count(signals)))
    starts = model.start_frequencies(signals)
    # An injection keeps its own start, unless the longest duration asks for a later one.
    late = (starts > model.band.f_lower) & (starts > own)
    signals["f_lower"] = np.where((own > 0) & ~late, own, starts)
    return signals, f"{count(signals):,} of {', '.join(names)}, from {source}"


def _check_signal_models(names: list[str], signals: Points) -> None:
    """Refuse the models that would pass over a parameter. LAL itself refuses for the others."""
    circular = [name for name in names if name != ECCENTRIC and "Eccentric" not in name]
    if "eccentricity" in signals and circular:
        raise InputError(
            f"{circular[0]} has no eccentricity. Give --signal-approximant {ECCENTRIC}."
        )
    if "lambda1" in signals and "SPAtmplt" in names:
        raise InputError("SPAtmplt has no tides. Give --signal-approximant TaylorF2.")


def _verify(opt: argparse.Namespace) -> None:
    _check(opt)
    record = bank_file.read_record(opt.bank_file)
    defaults = {"min_match": options.DEFAULT_MIN_MATCH} | record
    for name in ("min_match", "max_template_length"):
        if getattr(opt, name) is None:
            setattr(opt, name, defaults.get(name))
    options.check_min_match(opt.min_match)
    model = options.model_from_cli(opt)
    bank = bank_file.read_bank(opt.bank_file, model)
    signals, source = _signals(opt, model, bank, record)
    setting = {
        "Bank": f"{opt.bank_file}, {count(bank):,} templates of "
        + ", ".join(np.unique(bank["approximant"])),
        "Signals": source + (f", at most {model.longest:g} s long" if model.longest else ""),
        "Matches": f"{options.psd_source(opt)}, from {model.band.f_lower:g} Hz, "
        f"at a sample rate of {opt.sample_rate} Hz",
    }
    fits = fit(model, bank, signals, opt.nprocesses)
    shares = late_start_shares(model, signals) if model.longest else None
    verdict = Verdict(bank, signals, fits, opt.min_match, setting, shares)
    print(verdict.text())
    if opt.output:
        with atomic_output(opt.output) as draft, new_bank_file(draft) as file:
            verdict.write(file)
    if opt.summary_file:
        with atomic_output(opt.summary_file) as draft:
            draft.write_text(verdict.text() + "\n")
    if opt.plot:
        verdict.plot(opt.plot)


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    return run_command(NAME, lambda: _verify(opt))
