"""The live filter beside PyCBC's: its peaks, its speed, its coincidence and its memory.

Run from the top of the repository: python -m benchmarks.live
"""

import argparse
import gc
import importlib
import logging
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pycbc.filter import resample
from pycbc.psd import estimate

from benchmarks.common import banks
from benchmarks.common.runs import ROOT, THREAD_VARIABLES, processor, stock_fft
from benchmarks.common.tables import markdown
from benchmarks.common.workloads import BNS, SPATMPLT_SCATTER, SSM, START
from benchmarks.live import mpi
from benchmarks.live.replay import (
    BLOCK,
    Agreement,
    Replay,
    Search,
    burst,
    chirp,
    random_bank,
    simulate,
)
from pycbc_ratiofilter import DesignOptions
from pycbc_ratiofilter.cli.common import run_command

#: A row of a table, with whether it meets its target.
Row = dict[str, str]
VERDICT = "Meets its target"
#: The cuts of PyCBC Live's searches.
CUTS = {"snr_abort_threshold": 500, "newsnr_threshold": 4.5}
CAP = 30
#: Glitches that are too quiet for a gate: centre and width in Hz, and SNR.
GLITCHES = [(35, 8, 100), (70, 25, 40), (250, 100, 30), (700, 3, 100), (24, 1, 200)]
#: Which worker's share of its bank each case takes, and of how many. The first is the heaviest.
SHARES = {"sparse share": (0, 8), "neutron-star share": (1, 2), "sub-solar share": (0, 2)}
#: The speed-ups that are asked of dense banks in quiet data. The others must only never be slower.
TARGETS = {"neighbours": 25, "neutron-star share": 40, "sub-solar share": 40}
TARGETS["early warning"] = 10
#: In Hz, as in PyCBC Live's early-warning search.
EARLY_ENDS = [29.0, 32, 38, 44, 49, 56]


def agreement(opt: argparse.Namespace, model: str) -> Row:
    """Blocks with new PSDs, a signal, glitches, a gate and missing frames."""
    count, blocks = (24, 14) if opt.quick else (50, 100)
    if model == "IMRPhenomD":
        table = random_bank(2 * count, (4.0, 4.6))
        table["f_lower"] = np.random.default_rng(0).uniform(22, 25, 2 * count)
        table = {name: values.astype(np.float32) for name, values in table.items()}
    else:
        table = random_bank(count, (1.45, 1.5))
    search = Search(
        banks.write_bank(opt.output_folder / f"{model}.hdf", table),
        model,
        None if "f_lower" in table else 25,
        snr_threshold=4,
        chisq_bins="max(0.72*get_freq('fSEOBNRv2Peak',params.mass1,params.mass2,0,0)**0.45,8)",
        sg_locations=["mtotal>9:20-15,20-30,20-45"],
    )
    ours, pycbc = search.ours(), search.pycbc()
    seconds = 64 + BLOCK * (blocks + 4)
    parameters = {name: float(table[name][0]) for name in ("mass1", "mass2", "spin1z", "spin2z")}
    transients = [(chirp(22, **parameters), 0.9 * seconds, 15), (burst(120, 60), 100.2, 3000)]
    times = np.linspace(0.55, 0.8, len(GLITCHES)) * seconds
    transients += [(burst(*g[:2]), at, g[2]) for g, at in zip(GLITCHES, times, strict=True)]
    missing = {seconds // BLOCK // 2, seconds // BLOCK // 2 + 1}
    reader = Replay(simulate(seconds, search.rate, transients), search.rate, 128, missing)
    error = SPATMPLT_SCATTER if model == "SPAtmplt" else DesignOptions.tolerance
    found = Agreement(search.snr_threshold, error)
    for _ in reader.blocks(blocks):
        ages = float(reader.strain.end_time) - START - times
        glitch = np.any((ages > 0) & (ages < 1 / min(pycbc.delta_fs) + BLOCK))
        found.add(ours.process_data(reader), pycbc.process_data(reader), bool(glitch))
    return {
        "Model": model,
        "Ratio / direct": _ways(ours),
        "Blocks / PSDs / gated / missing": " / ".join(
            map(str, (blocks, reader.psd_updates, reader.gated_blocks, len(missing)))
        ),
        "Peaks": f"{found.peaks:,}",
        "Same sample": f"{found.same_sample / found.peaks:.2%}",
        "Ties": str(found.ties),
        "Unexplained": str(found.unexplained),
        **{f"{name} rms": f"{found.rms(name):.1e}" for name in found.differences},
        VERDICT: _verdict(found.agrees and found.rms("chisq") < 1e-2),
    }


def speed(opt: argparse.Namespace, case: str) -> Row:
    """Both filters on the same blocks, each with its own whitening, in CPU seconds."""
    workload = SSM if case == "sub-solar share" else BNS
    table = banks.read_bank(workload.placement.place(opt.bank_folder or opt.output_folder))
    if opt.quick or case not in SHARES:
        table = banks.middle(table, 60 if opt.quick else 1800 if "early" in case else 1200)
    search = Search(
        banks.write_bank(opt.output_folder / "timed.hdf", table),
        workload.options["approximant"],
        workload.placement.f_lower,
    )
    if case == "early warning":
        table["f_final"] = np.resize(EARLY_ENDS, banks.size(table))
        path = banks.write_bank(opt.output_folder / "early.hdf", table)
        search = Search(path, "PreTaylorF2", 17, rate=256, block=1)
    bank, block = search.bank(), search.block
    if case in SHARES:
        bank = bank.share(*SHARES[case])
    start = time.process_time()
    ours = search.ours(bank, max_triggers_in_batch=CAP, **CUTS)
    start_up = time.process_time() - start
    # PyCBC keeps megabytes for each template, so on a share it is timed on a sample.
    sampled = min(len(bank), 10 if opt.quick else 300 if case in SHARES else len(bank))
    rows = bank.ids()[banks.spread_rows({"mass1": bank.ids()}, sampled)]
    scale = len(bank) / len(rows)
    pycbc = search.pycbc(rows, max_triggers_in_batch=max(round(CAP / scale), 1), **CUTS)

    blocks = 3 if opt.quick else 35
    longest = round(1 / min(pycbc.delta_fs)) + 2 * BLOCK
    seconds = longest + BLOCK * (blocks + 2)
    times = longest + BLOCK * np.linspace(0.5, blocks - 0.5, len(GLITCHES)) + 0.3
    glitches = [(burst(*g[:2]), at, g[2]) for g, at in zip(GLITCHES, times, strict=True)]
    strain = simulate(seconds, search.rate, glitches if case == "glitches" else [])
    readers = [Replay(strain, search.rate, longest) for _ in range(2)]
    for reader in readers:
        for _ in range(longest // BLOCK):
            reader.advance(BLOCK)
    spent = np.zeros((2, blocks + 1))
    steps = [reader.blocks(blocks + 1, BLOCK // block, block) for reader in readers]
    for number, _ in zip(*steps, strict=True):
        spent[0, number] = _seconds(ours.process_data, readers[0])
        spent[1, number] = sum(_seconds(readers[1].overwhitened_data, df) for df in pycbc.delta_fs)
        spent[1, number] += scale * _seconds(pycbc.process_data, readers[1])
    # Both make their plans in the first block, once in a run of weeks.
    first, spent = spent[:, 0], spent[:, 1:]
    mean, gains = spent.mean(axis=1), spent[1] / spent[0]
    return {
        "Case": case,
        "Ratio / direct": _ways(ours),
        "Lengths / groups": f"{len(ours.buffers)} / {sum(len(b.groups) for b in ours.buffers)}",
        "PSDs": str(readers[0].psd_updates - 1),
        "Speed-up": f"{mean[1] / mean[0]:.1f}",
        "In the worst block": f"{gains.min():.1f}",
        "Mean block, s (PyCBC's)": "{:.3f} ({:.2f})".format(*mean),
        "Slowest block": "{:.3f} ({:.2f})".format(*spent.max(axis=1)),
        "First block": "{:.3f} ({:.2f})".format(*first),
        "Real-time templates a core": "{:,.0f} ({:,.0f})".format(*len(bank) * block / mean),
        "Start-up, s": f"{start_up:.0f}",
        VERDICT: _verdict(gains.min() >= 1 and mean[1] / mean[0] >= TARGETS.get(case, 1)),
    }


def coincidence(opt: argparse.Namespace, workers: str) -> Row:
    """Both commands under MPI, with the same number of workers."""
    scene, folder = mpi.NEUTRON_STARS, opt.output_folder / "mpi"
    options = replace(scene, templates=40 if opt.quick else scene.templates).write(folder)
    names = "pycbc_ratio_live", "pycbc_live"
    outputs = [mpi.search(name, int(workers), options, folder) for name in names]
    ours, pycbc = map(mpi.loudest_coincidence, outputs)
    triggers = [
        {
            (detector, *trigger)
            for detector in mpi.DETECTORS
            for columns in [mpi.read_triggers(output, detector)]
            for trigger in zip(columns["template_id"], columns["end_time"], strict=True)
        }
        for output in outputs
    ]
    found = abs(ours["H1/end_time"] - scene.signal_time) < 0.1
    return {
        "Workers": workers,
        "Statistic (PyCBC's)": f"{ours['stat']:.4f} ({pycbc['stat']:.4f})",
        "Triggers (PyCBC's)": "{} ({})".format(*map(len, triggers)),
        "In both": str(len(triggers[0] & triggers[1])),
        VERDICT: _verdict(found and mpi.same_coincidence(ours, pycbc)),
    }


def memory(opt: argparse.Namespace, model: str) -> Row:
    """Resident memory after a tenth of the blocks, and at the end. Two detectors take turns."""
    blocks = 100 if opt.quick else 2000
    table = random_bank(100, (3.0, 3.05))
    table["mass1"][0] = 30  # alone in its buffer, and so filtered directly
    path = banks.write_bank(opt.output_folder / "memory.hdf", table)
    search = Search(path, model, 28, rate=1024, sg_locations=["mtotal>0:20-15"])
    ours = search.ours(max_triggers_in_batch=CAP, **CUTS)
    # A period of no whole number of blocks, so that no block comes twice.
    glitches = [
        (burst(f, w), 100 * n + 50, snr) for n, (f, w, snr) in enumerate(GLITCHES) if f < 500
    ]
    readers = [
        Replay(strain, search.rate, 80, detector=name, psd_recalculate_difference=None)
        for seed, name in enumerate(mpi.DETECTORS)
        for strain in [simulate(1009, search.rate, glitches, seed)]
    ]
    resident = []
    for _ in zip(*(reader.blocks(blocks // 2, psd_every=10) for reader in readers), strict=True):
        for reader in readers:
            ours.process_data(reader)
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        resident.append(pages * os.sysconf("SC_PAGE_SIZE") / 1e6)
    # Blocks differ, so compare the peaks of stretches that each hold every glitch.
    peaks = [stretch.max() for stretch in np.array_split(resident, 5)]
    return {
        "Model": model,
        "Ratio / direct": _ways(ours),
        "Blocks / PSDs": f"{blocks} / {sum(reader.psd_updates for reader in readers)}",
        "Peak MB in each fifth": " ".join(f"{peak:.0f}" for peak in peaks),
        VERDICT: _verdict(peaks[-1] <= 1.01 * peaks[1]),
    }


PARTS: dict[str, tuple[Callable[[argparse.Namespace, str], Row], list[str]]] = {
    "agreement": (agreement, ["TaylorF2", "SPAtmplt", "IMRPhenomD"]),
    "speed": (speed, ["neighbours", "glitches", "early warning", *SHARES]),
    "coincidence": (coincidence, ["1", "2"]),
    "memory": (memory, ["SPAtmplt", "IMRPhenomD"]),
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.live", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cases", nargs="+", help="only these rows of the parts' tables")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which only show it runs")
    parser.add_argument("--output-folder", type=Path, default=ROOT / "results" / "live")
    parser.add_argument(
        "--bank-folder",
        type=Path,
        help="has or gets the placed banks bns.hdf and ssm.hdf (default: the output folder)",
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    arguments = parser()
    opt = arguments.parse_args(argv)
    known = [case for part in opt.parts for case in PARTS[part][1]]
    if unknown := set(opt.cases or ()) - set(known):
        arguments.error(f"--cases {unknown.pop()} is not among {', '.join(known)}")
    return run_command("benchmarks.live", lambda: _run(opt))


def _run(opt: argparse.Namespace) -> int:
    opt.output_folder.mkdir(parents=True, exist_ok=True)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    print(f"{processor()}, with PyCBC's FFTs by {stock_fft(opt.output_folder)}", flush=True)
    rows = []
    # Each case has a new process, which finds MKL and inherits no memory.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, _as_pycbc_live, max_tasks_per_child=1) as pool:
        for part in opt.parts:
            measure, cases = PARTS[part]
            chosen = [case for case in cases if case in (opt.cases or cases)]
            if table := [pool.submit(measure, opt, case).result() for case in chosen]:
                print(f"\n{markdown(table)}", flush=True)
            rows += table
    return 0 if opt.quick or all(row[VERDICT] == "yes" for row in rows) else 1


def _as_pycbc_live() -> None:
    resample.USE_CACHING_FOR_LFILTER = True
    estimate.USE_CACHING_FOR_WELCH_FFTS = estimate.USE_CACHING_FOR_INV_SPEC_TRUNC = True
    # It warns of every plan, and the first line of the output names the FFT already.
    logging.getLogger("pycbc.events.npfft").setLevel(logging.ERROR)


def _seconds(work: Callable[[Any], Any], argument: Any) -> float:
    gc.collect()  # so that neither filter pays for the other's garbage
    start = time.process_time()
    work(argument)
    return time.process_time() - start


def _ways(ours: Any) -> str:
    direct = sum(len(buffer.direct) for buffer in ours.buffers)
    return f"{sum(len(buffer.bank) for buffer in ours.buffers) - direct:,} / {direct:,}"


def _verdict(met: Any) -> str:
    return "yes" if met else "NO"


if __name__ == "__main__":
    # A spawned process cannot find what a package's __main__ defines, unless by its full name.
    sys.exit(importlib.import_module("benchmarks.live.__main__").main())
