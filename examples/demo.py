"""Hide a neutron-star signal in simulated noise, and find it with both searches.

Run from the top of the repository: python -m examples.demo
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.waveform import get_fd_waveform

from benchmarks.common import banks
from benchmarks.common.bench import RATIO, STOCK, Bench
from benchmarks.common.runs import ROOT
from benchmarks.common.transients import with_transients
from benchmarks.common.workloads import ADVANCED_LIGO, BNS_OPTIONS, START, Workload
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable
from pycbc_ratiofilter.report.triggers import TriggerFile, read_chirp_masses, read_triggers

SIGNAL = {"mass1": 1.48, "mass2": 1.31}
SIGNAL_TIME = START + 700
SIGNAL_SNR = 14
#: A trigger this near the signal's time, in seconds, has found it.
FOUND_WITHIN = 0.1

PLACEMENT = banks.Placement("bank", (1, 2), (1.18, 1.26), 0, 20, ADVANCED_LIGO)
OPTIONS = BNS_OPTIONS | {
    "gps_end_time": START + 1216,
    "approximant": "TaylorF2",
    "snr_threshold": 5,
    "chisq_snr_threshold": 5,
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m examples.demo", description=__doc__)
    parser.add_argument(
        "--output-folder",
        type=Path,
        default=ROOT / "results" / "demo",
        help="gets the bank, the triggers and demo.png; a bank.hdf already there is used "
        "(default: results/demo)",
    )
    parser.add_argument(
        "--stock-templates",
        type=int,
        default=100,
        help="size of the sample of the bank that pycbc_inspiral searches (default: 100)",
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_args(argv)
    return run_command("demo", lambda: _demonstrate(options.output_folder, options.stock_templates))


def _demonstrate(folder: Path, stock_templates: int) -> int:
    if stock_templates < 2:
        raise InputError("--stock-templates must be at least 2.")
    plot = folder / "demo.png"
    check_writable(plot, "--output-folder")
    bench = Bench(folder)
    print("Placing a bank of neutron-star templates", flush=True)
    table = banks.read_bank(PLACEMENT.place(folder))
    bank = bench.bank_file(table)
    print(f"Hiding a signal of SNR {SIGNAL_SNR} in simulated Advanced LIGO noise", flush=True)
    options = with_transients(OPTIONS, folder / "signal.gwf", [(_chirp, SIGNAL_TIME)], SIGNAL_SNR)

    print(f"Searching all {banks.size(table):,} templates with {RATIO}", flush=True)
    ours = read_triggers(bench.search(RATIO, options, bank).output)
    chirp_masses = read_chirp_masses(bank)
    best = list(chirp_masses).index(_loudest(ours)["template_hash"])
    sample = banks.rows(table, np.union1d(banks.spread_rows(table, stock_templates - 1), best))
    print(f"Searching {banks.size(sample)} of them with {STOCK}, our best among them", flush=True)
    workload = Workload(PLACEMENT, options, stock_templates)
    result = bench.speed_up(workload, table, prebuilt=False, stock_templates=sample)
    agreement = result["agreement"]
    stock = read_triggers(agreement["stock_file"])

    found = _report_signal(stock, ours, chirp_masses)
    _report_agreement(agreement)
    _report_speed(result, bench.fft)
    with atomic_output(plot) as draft:
        _figure(stock, ours, result).savefig(draft, dpi=110)
    print(f"\nPlot: {plot}\nFor every column's difference, run:")
    print(f"  pycbc_ratio_compare {stock.path} {ours.path} --bank-file {bench.bank_file(sample)}")
    return 0 if found and agreement["agrees"] else 1


def _chirp(frequencies: NDArray[Any]) -> NDArray[Any]:
    strain, _ = get_fd_waveform(
        approximant="TaylorF2", delta_f=frequencies[1], f_lower=19, **SIGNAL
    )
    strain.resize(len(frequencies))
    return strain.numpy()


def _loudest(file: TriggerFile) -> dict[str, Any]:
    row = np.argmax(file.columns["snr"])
    return {name: values[row] for name, values in file.columns.items()}


def _report_signal(stock: TriggerFile, ours: TriggerFile, chirp_masses: dict[int, float]) -> bool:
    lines = {"hidden": (SIGNAL_TIME, mchirp_from_mass1_mass2(**SIGNAL), SIGNAL_SNR)}
    for name, file in ((STOCK, stock), (RATIO, ours)):
        trigger = _loudest(file)
        lines[name] = (trigger["end_time"], chirp_masses[trigger["template_hash"]], trigger["snr"])
    found = abs(lines[RATIO][0] - SIGNAL_TIME) < FOUND_WITHIN
    print(f"\nThe signal was {'found' if found else 'NOT FOUND'}.")
    print(f"  {'':22}{'GPS time':>16}{'chirp mass':>12}{'SNR':>10}")
    for name, (time, chirp_mass, snr) in lines.items():
        print(f"  {name:22}{time:16.4f}{chirp_mass:12.4f}{snr:10.4f}")
    return found


def _report_agreement(agreement: dict[str, Any]) -> None:
    verdict = "agree" if agreement["agrees"] else "DISAGREE"
    print(f"\nThe triggers {verdict} on the templates that both searched.")
    print(
        "  Stock has {stock_triggers}: {identical} identical, {ties} ties, "
        "{at_threshold} at a threshold, {unexplained} unexplained.".format(**agreement)
    )
    if snr := agreement["columns"].get("complex_snr"):
        print(f"  The complex SNR differs by {snr['rms']:.1e} rms.")
    for problem in agreement["problems"]:
        print(f"  {problem}")


def _report_speed(result: dict[str, Any], fft: str) -> None:
    print(f"\nThe speed-up is {result['speed_up']:.0f} on one core, filter design included.")
    for name, side in ((STOCK, result["stock"]), (RATIO, result["ratio"])):
        print(
            f"  {name:22}{side['templates']:6,} templates in {side['seconds']:5.1f} s: "
            f"{1000 * side['seconds_per_template']:.1f} ms for each after the first"
        )
    if fft != "mkl":
        print(f"  PyCBC's FFT here is {fft}. It is faster with MKL, which `make bench` installs.")


def _figure(stock: TriggerFile, ours: TriggerFile, result: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 4), layout="constrained")
    triggers, speed = figure.subplots(1, 2, width_ratios=[3, 1])
    styles: list[tuple[TriggerFile, str, dict[str, Any]]] = [
        (ours, f"{RATIO}, whole bank", {"marker": ".", "ms": 4, "color": "tab:blue"}),
        (stock, f"{STOCK}, sample", {"marker": "o", "mfc": "none", "color": "0.2"}),
    ]
    for file, label, style in styles:
        times = file.columns["end_time"] - SIGNAL_TIME
        triggers.plot(times, file.columns["snr"], linestyle="", label=label, **style)
    triggers.set(xlabel="Seconds from the hidden signal", ylabel="SNR", title="Triggers")
    triggers.legend(loc="upper left")
    costs = [1000 * result[side]["seconds_per_template"] for side in ("stock", "ratio")]
    speed.bar_label(speed.bar(["stock", "ratio"], costs, color=["0.65", "tab:blue"]), fmt="%.1f")
    speed.set(ylabel="ms a template", title=f"{result['speed_up']:.0f} times as fast")
    return figure


if __name__ == "__main__":
    sys.exit(main())
