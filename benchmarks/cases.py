"""What ``benchmarks.speed`` can measure. Each case yields named results."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import banks, catalogue
from benchmarks.banks import Table
from benchmarks.bench import RATIO, STOCK, SWAPPED, Bench, Timing
from benchmarks.runs import run
from benchmarks.transients import with_glitches
from benchmarks.workloads import BNS, WORKLOADS, Workload
from pycbc_ratiofilter.errors import InputError, RatioFilterError

#: The bins of the fourth Open Gravitational-wave Catalog's neutron-star search.
OGC_BINS = (
    "max(0.72*get_freq('fSEOBNRv4Peak',"
    "params.mass1,params.mass2,params.spin1z,params.spin2z)**0.7,11)"
)
SPARSE_APPROXIMANTS = ("SPAtmplt:mtotal<4", "IMRPhenomD:else")
#: PyCBC's memory is read after this many templates. Only its triggers grow from there.
MEMORY_TEMPLATES = 40

Results = Iterator[tuple[str, dict[str, Any]]]


@dataclass
class Suite:
    bench: Bench
    bank_folder: Path
    #: The workloads on which kernels are forced.
    workloads: list[str]
    #: Banks are cut to this many templates, and PyCBC's sample is scaled by this share.
    most_templates: int | None = None
    stock_share: float = 1
    sparse_bank: Path | None = None

    def table(self, workload: Workload) -> Table:
        return self.cut(banks.read_bank(workload.placement.place(self.bank_folder)))

    def cut(self, table: Table) -> Table:
        return banks.middle(table, self.most_templates or banks.size(table))

    def speed_up(
        self, workload: Workload, table: Table | None = None, **how: Any
    ) -> dict[str, Any]:
        sampled = max(round(workload.stock_templates * self.stock_share), 2)
        workload = replace(workload, stock_templates=sampled)
        return self.bench.speed_up(workload, table or self.table(workload), **how)


def prebuilt(name: str, suite: Suite) -> Results:
    yield name, suite.speed_up(WORKLOADS[name])


def catalogue_job(injections: bool, suite: Suite) -> Results:
    folder, table = suite.bench.folder, catalogue.bank(suite.bank_folder)
    options = catalogue.with_frames(catalogue.OPTIONS, folder / "H-SIM.gwf")
    if injections:
        options = catalogue.with_injections(options, folder / "injections.hdf")
    else:
        options |= catalogue.FULL_DATA
    workload = replace(BNS, options=options, stock_templates=catalogue.SAMPLE)
    result = suite.speed_up(workload, suite.cut(table))
    ours, stock = result["ratio"], result["stock"]
    scaled = stock["one_template_seconds"] + (ours["templates"] - 1) * stock["seconds_per_template"]
    # A user waits for the whole process, so here nothing is taken off either side.
    speed_up = scaled / ours["seconds"]
    told = sum(result["stage_seconds"].values()) / ours["seconds"]
    outcome = f"{speed_up:.1f} times for the whole job; its stages account for {told:.0%} of it"
    result |= {"speed_up": speed_up} | _figure("s", ours["seconds"], scaled, outcome)
    yield f"catalogue, {'injections' if injections else 'full data'}", result


def plain(suite: Suite) -> Results:
    """bns from the plain bank, filter design included"""
    yield "bns, plain bank", suite.speed_up(BNS, prebuilt=False)


def forced_kernels(kernels: str, suite: Suite) -> Results:
    for name in suite.workloads:
        yield f"{name}, {kernels} kernels", suite.speed_up(WORKLOADS[name], kernels=kernels)


def glitches(suite: Suite) -> Results:
    """bns with an ungated glitch every 100 s, of SNR 100 and then 1000"""
    for snr in (100, 1000):
        options = with_glitches(BNS.options, suite.bench.folder / f"glitches-{snr}.gwf", snr)
        # PyCBC's time goes on the glitches' triggers too, so fewer templates take as long.
        workload = replace(BNS, options=options, stock_templates=BNS.stock_templates // 2)
        yield f"bns, glitches of SNR {snr}", suite.speed_up(workload)


def ogc_bins(suite: Suite) -> Results:
    """bns with 4-OGC's expression for the chi-squared bins"""
    yield "bns, 4-OGC's bins", suite.speed_up(BNS.but(chisq_bins=OGC_BINS))


def swapped(suite: Suite) -> Results:
    """bns in pycbc_inspiral itself, with RatioFilterBank and RatioFilterControl swapped in"""
    yield "bns, classes swapped", suite.speed_up(BNS, program=SWAPPED)


def sparse(suite: Suite) -> Results:
    """the plain bank --sparse-bank: SPAtmplt below 4 solar masses, else IMRPhenomD"""
    if suite.sparse_bank is None:
        raise InputError("The case sparse needs --sparse-bank.")
    workload = replace(BNS.but(approximant=SPARSE_APPROXIMANTS), stock_templates=100)
    table = suite.cut(banks.read_bank(suite.sparse_bank))
    yield "sparse bank", suite.speed_up(workload, table, prebuilt=False)


def worst(suite: Suite) -> Results:
    """templates so far apart that each is filtered directly, after the search for groups"""
    masses = np.geomspace(0.4, 1, 40)
    table = {"mass1": masses, "mass2": masses, "spin1z": 0 * masses, "spin2z": 0 * masses}
    workload = BNS.but(approximant="TaylorF2")
    result = suite.speed_up(workload, suite.cut(table), prebuilt=False)
    if result["ways"]["direct_filters"] < result["ratio"]["templates"]:
        raise RatioFilterError("Some templates were ratio filtered, so this is no worst case.")
    yield "nothing ratio filtered", result


def two_cores(suite: Suite) -> Results:
    """bns on two cores against one"""
    if len(os.sched_getaffinity(0)) < 2:
        raise InputError("The case two-cores needs two cores.")
    one, two = (
        suite.bench.time(RATIO, BNS.options, suite.table(BNS), prebuilt=True, cores=cores)
        for cores in (1, 2)
    )
    yield "bns, one core against two", _time_ratio(one, two)


def more_templates(suite: Suite) -> Results:
    """bns against the tenth of it about the median chirp mass"""
    whole, tenth = (
        suite.bench.time(
            RATIO, BNS.options, table, prebuilt=True, single=banks.middle(suite.table(BNS), 1)
        )
        for table in (suite.table(BNS), _tenth(suite))
    )
    yield "bns, ten times the templates", _time_ratio(whole, tenth)


def more_data(suite: Suite) -> Results:
    """that tenth of bns on ten times the analysed time"""
    options = BNS.options
    padding = options["segment_start_pad"] + options["segment_end_pad"]
    analysed = options["gps_end_time"] - options["gps_start_time"] - padding
    longer = options | {"gps_end_time": options["gps_end_time"] + 9 * analysed}
    single = banks.middle(suite.table(BNS), 1)
    long, short = (
        suite.bench.time(RATIO, each, _tenth(suite), prebuilt=True, single=single)
        for each in (longer, options)
    )
    yield "bns, ten times the data", _time_ratio(long, short)


def memory(suite: Suite) -> Results:
    """peak memory against PyCBC's on the whole bank, PyCBC being stopped after 40 templates"""
    for name in suite.workloads:
        workload = WORKLOADS[name]
        table = suite.table(workload)
        bank = suite.bench.build(workload.options, table).output
        ours = suite.bench.search(RATIO, workload.options, bank).peak_megabytes
        stock = _stock_megabytes(suite.bench, workload, table)
        yield f"{name}, peak memory", _figure("MB", ours, stock, f"{ours - stock:+.0f} MB on stock")


def _stock_megabytes(bench: Bench, workload: Workload, table: Table) -> float:
    progress = bench.folder / "progress.txt"
    progress.unlink(missing_ok=True)
    enough = min(MEMORY_TEMPLATES, workload.stock_templates) / banks.size(table)
    output = bench.folder / "stock-memory.hdf"
    reporting = {"update_progress": enough / 4, "update_progress_file": progress, "output": output}
    words = bench.search_words(STOCK, workload.options | reporting, bench.bank_file(table))

    def has_filtered_enough() -> bool:
        return progress.exists() and float(progress.read_text() or 0) >= enough

    return run(words, output, stop_when=has_filtered_enough).peak_megabytes


def _tenth(suite: Suite) -> Table:
    table = suite.table(BNS)
    return banks.middle(table, max(round(banks.size(table) / 10), 2))


def _time_ratio(slower: Timing, faster: Timing) -> dict[str, Any]:
    added = [timing.seconds_per_template * (timing.templates - 1) for timing in (slower, faster)]
    whole = slower.whole.seconds / faster.whole.seconds
    outcome = f"{added[0] / added[1]:.2f} times ({whole:.2f} for whole processes)"
    return _figure("s beyond a one-template run", added[0], added[1], outcome)


def _figure(unit: str, measured: float, against: float, outcome: str) -> dict[str, Any]:
    return {"unit": unit, "measured": measured, "against": against, "outcome": outcome}


Case = Callable[[Suite], Results]


def _described(case: Case, description: str) -> Case:
    case.__doc__ = description
    return case


CASES: dict[str, Case] = {
    **{
        name: _described(partial(prebuilt, name), f"the {name} workload from a prebuilt ratio bank")
        for name in WORKLOADS
    },
    "catalogue": _described(
        partial(catalogue_job, False), "a whole job of a broad search, on glitchy frames"
    ),
    "catalogue-injections": _described(
        partial(catalogue_job, True), "the same job with injections and their rejector"
    ),
    "plain": plain,
    **{
        kernels: _described(
            partial(forced_kernels, kernels), f"the workloads named, or bns, on {kernels} kernels"
        )
        for kernels in ("avx2", "portable")
    },
    "glitches": glitches,
    "ogc-bins": ogc_bins,
    "swapped": swapped,
    "sparse": sparse,
    "worst": worst,
    "two-cores": two_cores,
    "more-templates": more_templates,
    "more-data": more_data,
    "memory": memory,
}
