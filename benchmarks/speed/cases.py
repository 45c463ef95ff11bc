"""What ``benchmarks.speed`` can measure. Each case yields named results."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import banks, catalogue
from benchmarks.common.banks import Table
from benchmarks.common.bench import RATIO, Bench, Timing
from benchmarks.common.transients import with_glitches
from benchmarks.common.workloads import BNS, ECCENTRIC, TIDES, WORKLOADS, Workload
from pycbc_ratiofilter.errors import RatioFilterError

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


def tides(suite: Suite) -> Results:
    """a slice of ssm, placed with tides up to 700,000"""
    yield "ssm with tides", suite.speed_up(TIDES)


def eccentricity(suite: Suite) -> Results:
    """a slice of bns, placed with TaylorF2Ecc up to an eccentricity of 0.28"""
    yield "bns with eccentricity", suite.speed_up(ECCENTRIC)


def avx2(suite: Suite) -> Results:
    """the workloads named, or bns, on the AVX2 kernels"""
    for name in suite.workloads:
        yield f"{name}, avx2 kernels", suite.speed_up(WORKLOADS[name], kernels="avx2")


def glitches(suite: Suite) -> Results:
    """bns with an ungated glitch every 100 s, of SNR 100 and then 1000"""
    for snr in (100, 1000):
        options = with_glitches(BNS.options, suite.bench.folder / f"glitches-{snr}.gwf", snr)
        # PyCBC's time goes on the glitches' triggers too, so fewer templates take as long.
        workload = replace(BNS, options=options, stock_templates=BNS.stock_templates // 2)
        yield f"bns, glitches of SNR {snr}", suite.speed_up(workload)


def worst(suite: Suite) -> Results:
    """templates so far apart that each is filtered directly, after the search for groups"""
    masses = np.geomspace(0.4, 1, 40)
    table = {"mass1": masses, "mass2": masses, "spin1z": 0 * masses, "spin2z": 0 * masses}
    workload = BNS.but(approximant="TaylorF2")
    result = suite.speed_up(workload, suite.cut(table), prebuilt=False)
    if result["ways"]["direct_filters"] < result["ratio"]["templates"]:
        raise RatioFilterError("Some templates were ratio filtered, so this is no worst case.")
    yield "nothing ratio filtered", result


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
    "tides": tides,
    "eccentricity": eccentricity,
    "avx2": avx2,
    "glitches": glitches,
    "worst": worst,
    "more-templates": more_templates,
    "more-data": more_data,
}
