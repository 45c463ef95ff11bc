"""Unusual kinds of bank, beside pycbc_inspiral: their triggers and their speed.

Each is a few hundred neighbouring templates in a ratio bank, searched with the bns options. The
speed-up is that of the time for each added template. Exits with 1 if the triggers disagree.
"""

import argparse
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.common import banks
from benchmarks.common.banks import Table
from benchmarks.common.bench import RATIO, STOCK, Bench
from benchmarks.common.runs import ROOT, Options, arguments, command, processor, run
from benchmarks.common.tables import markdown
from benchmarks.common.workloads import BNS
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.report.comparison import compare_files
from pycbc_ratiofilter.report.triggers import read_triggers


@dataclass(frozen=True)
class Kind:
    """A model, and each threshold and tolerance that it is searched with."""

    approximant: str
    searches: list[tuple[float, float]]
    #: The templates take each column's values in turn.
    columns: dict[str, ArrayLike] = field(default_factory=dict)
    #: On the first mass, which gives higher modes their strength.
    mass_factor: float = 1
    compressed: bool = False


KINDS = {
    "early-warning": Kind("PreTaylorF2", [(5.5, 1e-4)], {"f_final": [29.0, 32, 38, 44, 49, 56]}),
    "compressed": Kind("IMRPhenomD", [(5.5, 1e-4), (4, 1e-2)], compressed=True),
    "time-domain": Kind("TaylorT4", [(5.5, 1e-4), (4.5, 3e-2)]),
    "eccentric": Kind("EccentricFD", [(5.5, 1e-4)], {"eccentricity": 0.02}),
    "higher-modes": Kind("IMRPhenomXHM", [(5.5, 1e-4)], {"inclination": 1.0}, mass_factor=3),
}


def _write(bench: Bench, kind: Kind, table: Table) -> Path:
    """The plain bank, through ``pycbc_compress_bank`` if the kind is compressed."""
    path = bench.bank_file(table)
    if not kind.compressed:
        return path
    options: Options = {
        "bank_file": path,
        "output": path.with_stem(f"{path.stem}-compressed"),
        "approximant": kind.approximant,
        "compression_algorithm": "spa",
        "psd_model": BNS.options["fake_strain"],
        "force": True,
    }
    options |= {
        n: BNS.options[n] for n in ("low_frequency_cutoff", "sample_rate", "segment_length")
    }
    if not options["output"].exists():
        run([command("pycbc_compress_bank"), *arguments(options)], options["output"])
    return options["output"]


def measure(bench: Bench, name: str, table: Table, sampled: int) -> list[dict[str, str]]:
    kind, count = KINDS[name], banks.size(table)
    table = table | {column: np.resize(value, count) for column, value in kind.columns.items()}
    table["mass1"] = table["mass1"] * kind.mass_factor
    # The sample is spread over the bank, since a peak of noise triggers many neighbours at once.
    sample = banks.rows(table, banks.spread_rows(table, min(sampled, count)))
    whole, few, one = (_write(bench, kind, t) for t in (table, sample, banks.middle(table, 1)))
    waveforms = {
        "approximant": kind.approximant,
        "use_compressed_waveforms": kind.compressed or None,
    }
    rows = []
    for threshold, tolerance in kind.searches:
        options = BNS.options | waveforms | {"snr_threshold": threshold}
        own = {"ratio_tolerance": tolerance}
        building = waveforms | own | {"bank_file": whole, "psd_model": options["fake_strain"]}
        building |= {"low_frequency_cutoff": options["low_frequency_cutoff"]}
        building["output"] = stored = bench.folder / f"{name}-{tolerance:g}.hdf"
        built = run([command("pycbc_ratio_build_bank"), *arguments(building)], stored)
        ours, pycbc = bench.search(RATIO, options | own, stored), bench.search(STOCK, options, few)
        theirs = (pycbc.seconds - bench.search(STOCK, options, one).seconds) / (sampled - 1)
        found = read_triggers(ours.output).attributes
        stages = {key: time for key, time in found.items() if key.startswith("seconds_")}
        fixed = ("seconds_imports", "seconds_setup", "seconds_self_check")
        each = sum(time for key, time in stages.items() if key not in fixed) / count
        comparison = compare_files(pycbc.output, ours.output, bank_file=few)
        finished, direct = found["finished_filters"], found["direct_filters"]
        rows.append(
            {
                "Bank": f"{name}, {kind.approximant}",
                "Threshold": f"{threshold:g}",
                "Tolerance": f"{tolerance:g}",
                "Alone / finished / direct": f"{count - finished - direct} / {finished} / {direct}",
                "ms a template (pycbc_inspiral's)": f"{1e3 * each:.1f} ({1e3 * theirs:.0f})",
                "Speed-up": f"{theirs / each:.1f}",
                "Building, ms a template": f"{1e3 * built.seconds / count:.0f}",
                "Triggers compared": f"{len(comparison.stock)}",
                "Agree": "yes" if comparison.agrees else f"NO: {comparison.problems}",
            }
        )
    return rows


def _report(opt: argparse.Namespace) -> int:
    bench = Bench(opt.output_folder)
    table = banks.middle(banks.read_bank(BNS.placement.place(opt.bank_folder)), opt.templates)
    sampled = min(opt.sample, banks.size(table))
    rows = [row for name in opt.kinds or KINDS for row in measure(bench, name, table, sampled)]
    print(f"{processor()}, with pycbc_inspiral's FFTs by {bench.fft}:\n\n{markdown(rows)}")
    return 0 if all(row["Agree"] == "yes" for row in rows) else 1


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.kinds", description=__doc__)
    add = parser.add_argument
    add("kinds", nargs="*", help=f"of {', '.join(KINDS)} (default: all)")
    add("--templates", type=int, default=300, help="in each bank (default: %(default)s)")
    add("--sample", type=int, default=60, help="for pycbc_inspiral (default: %(default)s)")
    add("--bank-folder", type=Path, default=ROOT / "results" / "banks", help="has or gets bns.hdf")
    add("--output-folder", type=Path, default=ROOT / "results" / "kinds")
    opt = parser.parse_args(argv)
    if unknown := set(opt.kinds) - KINDS.keys():
        parser.error(f"{', '.join(unknown)} is not a kind of bank.")
    if min(opt.templates, opt.sample) < 2:
        parser.error("--templates and --sample must be at least 2.")
    opt.output_folder.mkdir(parents=True, exist_ok=True)
    return run_command("benchmarks.speed.kinds", lambda: _report(opt))


if __name__ == "__main__":
    sys.exit(main())
