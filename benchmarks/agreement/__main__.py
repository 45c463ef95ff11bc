"""Hold over a million of pycbc_inspiral's triggers against ours, in varied searches.

Both programs filter every template. Exits with 1 if any search disagrees.
"""

import argparse
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pycbc.conversions import mass1_from_mchirp_q, mass2_from_mchirp_q

from benchmarks.common.banks import Table
from benchmarks.common.bench import RATIO, STOCK, Bench
from benchmarks.common.runs import ROOT, Options
from benchmarks.common.tables import agreement_columns, markdown
from benchmarks.common.transients import with_glitches
from benchmarks.common.workloads import BNS_OPTIONS, EINSTEIN_NOISE, START, compare_searches
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable
from pycbc_ratiofilter.report.comparison_summary import as_record

#: Three segments of TaylorF2, with chi-squared for the loudest tenth or so of the triggers.
BASE = BNS_OPTIONS | {
    "gps_end_time": START + 1216,
    "approximant": "TaylorF2",
    "chisq_snr_threshold": 4.5,
}


@dataclass(frozen=True)
class Search:
    """Random templates, close enough together to share references as in a real bank."""

    templates: int
    chirp_masses: tuple[float, float]
    largest_mass_ratio: float
    largest_spin: float
    changes: Options
    #: The range of the templates' own starting frequencies.
    f_lowers: tuple[float, float] | None = None
    glitches: bool = False

    def table(self, scale: float) -> Table:
        rng = np.random.default_rng(self.templates)
        count = max(round(self.templates * scale), 1)
        chirp_mass = rng.uniform(*self.chirp_masses, count)
        ratio = rng.uniform(1, self.largest_mass_ratio, count)
        spins = rng.uniform(-self.largest_spin, self.largest_spin, (2, count))
        return {
            "mass1": mass1_from_mchirp_q(chirp_mass, ratio),
            "mass2": mass2_from_mchirp_q(chirp_mass, ratio),
            "spin1z": spins[0],
            "spin2z": spins[1],
        } | ({"f_lower": rng.uniform(*self.f_lowers, count)} if self.f_lowers else {})


def _rate(hertz: int) -> Options:
    return {"sample_rate": hertz, "fake_strain_sample_rate": hertz}


SEARCHES = {
    "bns": Search(170, (1.3, 1.31), 1.6, 0.05, {"snr_threshold": 3.5, "cluster_window": 0.1}),
    "catalogue": Search(
        250,
        (2.2, 2.3),
        1.4,
        0.05,
        {"approximant": "SPAtmplt", "snr_threshold": 4, "newsnr_threshold": 4},
    ),
    "nsbh": Search(
        240,
        (2.9, 3),
        7,
        0.5,
        _rate(1024)
        | {"approximant": "IMRPhenomD", "fake_strain": "AdVDesignSensitivityP1200087"}
        | {"snr_threshold": 3.5, "cluster_window": 0.05, "cluster_function": "findchirp"},
    ),
    "subsolar": Search(
        60,
        (0.5, 0.501),
        2,
        0.05,
        _rate(4096)
        | {"fake_strain": "aLIGOAPlusDesignSensitivityT1800042", "low_frequency_cutoff": 45}
        | {"snr_threshold": 3.75, "cluster_window": 0.25, "gps_end_time": START + 864},
    ),
    "einstein": Search(
        80,
        (2, 2.005),
        1.5,
        0.05,
        EINSTEIN_NOISE
        | {"low_frequency_cutoff": 10, "segment_length": 1024, "segment_start_pad": 480}
        | {"snr_threshold": 3.25, "cluster_window": 0.05, "gps_end_time": START + 1552},
    ),
    "own-f-lower": Search(
        70,
        (1.5, 1.52),
        2,
        0.05,
        {"fake_strain": "aLIGOaLIGOO3LowT1800545", "enable_bank_start_frequency": True}
        | {"snr_threshold": 3, "cluster_window": 0.02, "chisq_bins": 32},
        f_lowers=(22, 26),
    ),
    "unclustered": Search(
        50, (1.2, 1.205), 1.3, 0, {"snr_threshold": 4, "cluster_window": 0, "chisq_bins": 0}
    ),
    "glitches": Search(100, (1.4, 1.41), 1.6, 0.05, {"snr_threshold": 5}, glitches=True),
}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.agreement", description=__doc__)
    add = parser.add_argument
    add(
        "searches", nargs="*", metavar="SEARCH", help=f"any of {', '.join(SEARCHES)} (default: all)"
    )
    add("--scale", type=float, default=1, help="multiply the number of templates by this")
    add(
        "--output-folder",
        type=Path,
        default=ROOT / "results" / "agreement",
        help="gets agreement.json and the runs' files (default: results/agreement)",
    )
    return parser


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_args(argv)
    return run_command("benchmarks.agreement", lambda: _measure(options))


def _measure(options: argparse.Namespace) -> int:
    if unknown := [name for name in options.searches if name not in SEARCHES]:
        raise InputError(f"There is no search {unknown[0]}. Choose among {', '.join(SEARCHES)}.")
    if not options.scale > 0:
        raise InputError("--scale must be above 0.")
    path = options.output_folder / "agreement.json"
    check_writable(path, "--output-folder")
    bench = Bench(options.output_folder / "runs")
    records = {}
    for name in options.searches or SEARCHES:
        print(name, file=sys.stderr)
        records[name] = _hold(bench, SEARCHES[name], options.scale)
        with atomic_output(path) as draft:
            draft.write_text(json.dumps(records, indent=2))

    rows = [
        {
            "Search": name,
            "Threshold": f"{record['settings']['snr_threshold']['value']:g}",
            "Ratio filtered": f"{record['ratio_filtered']} of {record['templates']}",
            **agreement_columns(record),
        }
        for name, record in records.items()
    ]
    total, unexplained = (
        sum(record[count] for record in records.values())
        for count in ("stock_triggers", "unexplained")
    )
    print(f"{markdown(rows)}\n\nStock triggers: {total:,}. Unexplained: {unexplained:,}.")
    if unexplained:
        excess = max(
            trigger["snr"] - record["settings"]["snr_threshold"]["value"]
            for record in records.values()
            for trigger in record["loudest_unexplained"]
        )
        print(f"The loudest unexplained is {excess:.3f} above its threshold.")
    return 0 if all(record["agrees"] for record in records.values()) else 1


def _hold(bench: Bench, search: Search, scale: float) -> dict[str, Any]:
    options = BASE | search.changes
    if search.glitches:
        options = with_glitches(options, bench.folder / "glitches.gwf", 100)
    table = search.table(scale)
    bank = bench.bank_file(table)
    ours, stock = (bench.search(program, options, bank).output for program in (RATIO, STOCK))
    comparison = compare_searches(options, stock, ours, bank)
    templates = len(table["mass1"])
    return as_record(comparison) | {
        "templates": templates,
        "ratio_filtered": templates - int(comparison.ours.attributes["direct_filters"]),
    }


if __name__ == "__main__":
    sys.exit(main())
