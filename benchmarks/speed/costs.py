"""Set the dry run's time and memory beside real jobs, and measure the constants of costs.py.

Run ``make bench-costs`` on a quiet machine. It exits non-zero unless every estimate
of time is within a factor of 1.5, and every one of memory covers the peak without doubling it.
"""

import argparse
import shlex
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from unittest import mock

import h5py

from benchmarks.common import banks
from benchmarks.common.runs import ROOT, Run, arguments, command, run, stock_fft
from benchmarks.common.workloads import WORKLOADS
from pycbc_ratiofilter.cli import build_bank, inspiral
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.search.dry_run import DryRun, core_slowness, plan_job

TIME_FACTOR, MEMORY_FACTOR = 1.5, 2.0
#: A constant is read from a stage only where the model gives it this share of the stage.
LEAST_SHARE = 0.3
#: For pycbc_inspiral, whose filtering is the difference between runs of so many templates.
FEW, MORE = 2, 42


@dataclass(frozen=True)
class Case:
    """One job, and the seconds that each term of the model really took."""

    name: str
    plan: DryRun
    measured: dict[str, float]
    model: Callable[[DryRun], dict[str, float]]
    peak_megabytes: float | None = None


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(prog="benchmarks.speed.costs", description=__doc__)
    add = result.add_argument
    add("workloads", nargs="*", help=f"Of {', '.join(WORKLOADS)}. Default: all.")
    add("--bank-folder", type=Path, help="Holds NAME.hdf for each bank. Default: place them.")
    add("--templates", type=int, help="Use only so many from the middle of each bank.")
    add("--more-options", default="", help="For every job, as one quoted word.")
    add(
        "--job",
        nargs=3,
        action="append",
        default=[],
        metavar=("NAME", "BANK", "OPTIONS"),
        help="A job of your own: its plain bank, and its other options as one quoted word.",
    )
    add("--plain", action="store_true", help="Let the jobs design their filters.")
    add("--pycbc", action="store_true", help="Also time pycbc_inspiral, on a few templates.")
    add("--folder", type=Path, default=ROOT / "results" / "costs", help="For the files.")
    return result


def our_model(plan: DryRun) -> dict[str, float]:
    return costs.job_seconds(plan.job, plan.bank)


def pycbc_model(plan: DryRun) -> dict[str, float]:
    whole, empty = (
        costs.pycbc_inspiral_seconds(plan.job, plan.bank.share(share)) for share in (1, 0)
    )
    return {"pycbc_inspiral": whole - empty}


def search(program: str, words: list[str], bank: Path, output: Path) -> Run:
    return run([command(program), *words, f"--bank-file={bank}", f"--output={output}"], output)


def plan_of(words: list[str], bank: Path) -> DryRun:
    return plan_job(inspiral.parse([*words, f"--bank-file={bank}", "--ratio-dry-run"]))


def build(words: list[str], bank: Path, output: Path) -> Path:
    """The ratio bank, for the job's waveform options and the spectrum of its simulated noise."""
    opt = inspiral.parse([*words, f"--bank-file={bank}", "--ratio-dry-run"])
    shared = {action.dest for action in build_bank.parser()._actions}
    options = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in vars(opt).items()
        if name in shared and value and not name.startswith(("psd_", "invpsd_"))
    }
    options |= {"sample_rate": int(opt.sample_rate), "output": output}
    options["psd_model"] = opt.fake_strain or "aLIGOZeroDetHighPower"
    return run([command(build_bank.NAME), *arguments(options)], output).output


def measure_ours(name: str, words: list[str], bank: Path, folder: Path) -> Case:
    done = search(inspiral.NAME, words, bank, folder / f"{name}.hdf")
    with h5py.File(done.output) as file:
        (detector,) = file.values()
        attributes = dict(detector["search"].attrs)
    measured = {
        term: sum(attributes.pop(f"seconds_{stage}", 0) for stage in stages)
        for term, stages in costs.STAGES.items()
    }
    if unknown := [key for key in attributes if key.startswith("seconds_")]:
        print(f"costs.STAGES lacks {', '.join(unknown)}, which is counted as start.")
    measured["start"] += done.seconds - sum(measured.values())
    return Case(name, plan_of(words, bank), measured, our_model, done.peak_megabytes * 1e6 / 2**20)


def measure_pycbc(name: str, words: list[str], table: dict, folder: Path) -> Case:
    words = [*words, "--processing-scheme", "mkl:1" if stock_fft(folder) == "mkl" else "cpu:1"]
    seconds = []
    for count in (FEW, MORE):
        bank = banks.write_bank(folder / "sample.hdf", banks.middle(table, count))
        seconds.append(search("pycbc_inspiral", words, bank, folder / "pycbc.hdf").seconds)
    filtering = (seconds[1] - seconds[0]) * MORE / (MORE - FEW)
    return Case(name, plan_of(words, bank), {"pycbc_inspiral": filtering}, pycbc_model)


def report_case(case: Case, slowness: float) -> bool:
    """Print the estimate beside the measurement. True if it is near enough."""
    expected = {term: slowness * seconds for term, seconds in case.model(case.plan).items()}
    expected["total"], total = sum(expected.values()), sum(case.measured.values())
    print(f"\n{case.name:16}  dry run  measured")
    for term, seconds in expected.items():
        print(f"  {term:14} {seconds:8.1f} {case.measured.get(term, total):9.1f} s")
    near = 1 / TIME_FACTOR <= expected["total"] / total <= TIME_FACTOR
    if case.peak_megabytes:
        megabytes = costs.job_megabytes(case.plan.job, case.plan.bank)
        print(f"  {'memory':14} {megabytes:8d} {case.peak_megabytes:9.0f} MB")
        near &= 1 <= megabytes / case.peak_megabytes <= MEMORY_FACTOR
    print("  within the limits" if near else "  OUTSIDE THE LIMITS", flush=True)
    return near


def implied_constants(case: Case, slowness: float) -> dict[str, float]:
    """Each constant's value, if the stage that it weighs most in were scaled to its measurement."""
    expected, implied = case.model(case.plan), {}
    for constant in fields(costs.TIMES):
        value = getattr(costs.TIMES, constant.name)
        with mock.patch.object(
            costs, "TIMES", replace(costs.TIMES, **{constant.name: 1.01 * value})
        ):
            raised = case.model(case.plan)
        shares = {term: 100 * (raised[term] / old - 1) for term, old in expected.items() if old}
        term = max(shares, key=shares.__getitem__)
        if shares[term] >= LEAST_SHARE and constant.name != "member_growth":
            implied[constant.name] = value * case.measured[term] / (slowness * expected[term])
    return implied


def report_constants(cases: Sequence[Case], slowness: float) -> None:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for case in cases:
        for name, value in implied_constants(case, slowness).items():
            found[name][case.name] = value
    print(f"\nThis core takes {slowness:.2f} times the table's time for an FFT.")
    print("Nanoseconds, with that divided out:\n" + f"{'':22}    table    median")
    for constant in fields(costs.TIMES):
        line = f"{constant.name:22}{getattr(costs.TIMES, constant.name):9.3g} "
        if values := found[constant.name]:
            each = ", ".join(f"{name} {value:.3g}" for name, value in values.items())
            print(f"{line}{statistics.median(values.values()):9.3g}   {each}")
        else:
            print(f"{line}{'':9}   no stage of these jobs measures it")


def check(opt: argparse.Namespace) -> int:
    opt.folder.mkdir(parents=True, exist_ok=True)
    jobs = [(name, Path(bank), shlex.split(options)) for name, bank, options in opt.job]
    for name in opt.workloads or ([] if jobs else WORKLOADS):
        placement = WORKLOADS[name].placement
        given = opt.bank_folder and opt.bank_folder / f"{placement.name}.hdf"
        jobs.append(
            (name, given or placement.place(opt.folder), arguments(WORKLOADS[name].options))
        )
    cases, near, slowness = [], True, core_slowness()
    for name, source, words in jobs:
        words = [*words, *shlex.split(opt.more_options)]
        table = banks.read_bank(source)
        table = banks.middle(table, opt.templates) if opt.templates else table
        bank = banks.write_bank(opt.folder / f"{name}-plain.hdf", table)
        bank = bank if opt.plain else build(words, bank, opt.folder / f"{name}-ratio.hdf")
        new = [measure_ours(name, words, bank, opt.folder)]
        if opt.pycbc:
            new.append(measure_pycbc(f"{name} (PyCBC)", words, table, opt.folder))
        for case in new:
            near &= report_case(case, slowness)
        cases += new
    report_constants(cases, slowness)
    return 0 if near else 1


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser()
    opt = arguments.parse_args(argv)
    if unknown := set(opt.workloads) - WORKLOADS.keys():
        arguments.error(f"{', '.join(unknown)} is not a workload.")
    return run_command("costs", lambda: check(opt))


if __name__ == "__main__":
    sys.exit(main())
