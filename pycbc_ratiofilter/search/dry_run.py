"""What a job would cost, from its options, its bank and any injections."""

import argparse
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.vetoes import SingleDetPowerChisq

from pycbc_ratiofilter.bank.loading import BankFilters
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import option_name
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.planning.grouping import SMALLEST_GROUP, delay_spread
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.search.injection_trial import try_injections
from pycbc_ratiofilter.search.options.checks import check_keep_loudest_column
from pycbc_ratiofilter.search.options.processing import Processing
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.waveforms.loading import bank_from_cli
from pycbc_ratiofilter.waveforms.templates import Templates

_YARDSTICK_SAMPLES, _YARDSTICK_TRIALS = 2**16, 300
#: How many templates an expression in --chisq-bins is evaluated for.
_SAMPLED_TEMPLATES = 20
#: Noise in single precision compresses no further.
_LEAST_SAMPLE_BYTES = 3


@dataclass(frozen=True)
class DryRun:
    """All that the cost model needs to know of a job."""

    job: costs.JobSize
    bank: costs.BankSize
    #: How many templates no short filter follows closely.
    rough: int = 0


def core_slowness() -> float:
    """How many times longer this core takes than the one of `TIMES`, judged by an FFT.

    It scales printed estimates only. No plan, split or request may depend on a clock.
    """
    values, best = np.ones(_YARDSTICK_SAMPLES, np.complex64), math.inf
    out = np.empty_like(values)
    for _ in range(_YARDSTICK_TRIALS):
        start = time.perf_counter_ns()
        fft.c2c(values, out=out)
        best = min(best, time.perf_counter_ns() - start)
    return best / _YARDSTICK_SAMPLES / TIMES.yardstick


def bank_size(
    templates: Templates, groups: Iterable[NDArray[np.int64]], stored: NDArray[np.bool_]
) -> costs.BankSize:
    """The size of a bank in these ``groups``, if the rows marked ``stored`` have their filters."""
    direct, count, spreads = np.ones(len(templates), dtype=bool), 0, 0.0
    for rows in groups:
        if len(rows) >= SMALLEST_GROUP and (templates.ratio_filterable | stored)[rows].all():
            direct[rows], count = False, count + 1
            spreads += len(rows) * delay_spread(templates, rows)
    generated = templates.approximant != SPA
    return costs.BankSize(
        stored=int((stored & ~direct).sum()),
        designed=int((~stored & ~direct).sum()),
        direct=int(direct.sum()),
        groups=count,
        spreads=spreads,
        generated=int(generated.sum()),
        generated_direct=int((generated & direct).sum()),
    )


def plan_job(opt: argparse.Namespace) -> DryRun:
    """Size the job of verified options. Only the bank and any injections are read."""
    length = int(opt.segment_length * opt.sample_rate) // 2 + 1
    table = bank_from_cli(opt, length, 1 / opt.segment_length)
    check_keep_loudest_column(opt)
    job = replace(_job_size(opt), chisq_bins=_mean_chisq_bins(opt, Templates(table)))
    if _has_injections(opt):
        job = try_injections(opt, job, table, core_slowness())
    if not len(table):
        return DryRun(job, costs.BankSize.typical(0))
    templates = Templates(table)
    filters = BankFilters(templates, opt.bank_file, DesignOptions.from_cli(opt))
    stored = filters.stored
    stored.close()
    groups = [rows for rows in filters.batches if not stored.declined[rows[0]]]
    bank = bank_size(templates, groups, stored.entries >= 0)
    return DryRun(job, replace(bank, pools=_count_pools(opt, templates)), int(stored.rough.sum()))


def _has_injections(opt: argparse.Namespace) -> bool:
    """A job may be sized before its injections have been drawn."""
    return bool(opt.injection_file) and Path(opt.injection_file).is_file()


def _job_size(opt: argparse.Namespace) -> costs.JobSize:
    given = {
        option_name(name): value
        for name, value in vars(opt).items()
        if value is not None and value is not False
    }
    start = opt.trig_start_time or opt.gps_start_time + opt.segment_start_pad
    end = opt.trig_end_time or opt.gps_end_time - opt.segment_end_pad
    seconds = opt.gps_end_time - opt.gps_start_time + 2 * opt.pad_data
    job = costs.JobSize.from_options(
        given, seconds, end - start, Processing.from_cli(opt).processes
    )
    return job if job.simulated else replace(job, raw_rate=_highest_frame_rate(opt, job))


def _highest_frame_rate(opt: argparse.Namespace, job: costs.JobSize) -> float:
    """In Hz: the usual one, unless the frame files are here and too small to hold it."""
    paths = [Path(name) for name in opt.frame_files or []]
    if not (paths and all(path.is_file() for path in paths)):
        return job.raw_rate
    samples = sum(path.stat().st_size for path in paths) / _LEAST_SAMPLE_BYTES
    rate = 2 ** math.floor(math.log2(max(samples / job.data_seconds, job.sample_rate)))
    return min(rate, job.raw_rate)


def _count_pools(opt: argparse.Namespace, templates: Templates) -> int:
    table = templates.table
    keys: list[NDArray] = [np.zeros(len(templates))]
    if opt.ratio_keep_loudest_column:
        keys.append(np.unique(table[opt.ratio_keep_loudest_column], return_inverse=True)[1])
    if width := opt.keep_loudest_log_chirp_window:
        keys.append(
            np.trunc(np.log(mchirp_from_mass1_mass2(table["mass1"], table["mass2"])) / width)
        )
    return np.unique(keys, axis=1).shape[1]


def _mean_chisq_bins(opt: argparse.Namespace, templates: Templates) -> float:
    if str(opt.chisq_bins).isdecimal():
        return int(opt.chisq_bins)
    rows = np.linspace(0, len(templates) - 1, _SAMPLED_TEMPLATES).astype(int)
    sample = [templates.describe(row) for row in rows]
    try:
        bins = [float(SingleDetPowerChisq.parse_option(each, opt.chisq_bins)) for each in sample]
    except Exception as error:
        raise InputError(
            f"--chisq-bins {opt.chisq_bins!r} cannot be evaluated: {error}."
        ) from error
    return max(1.0, float(np.mean(bins)))


def describe_job(opt: argparse.Namespace) -> str:
    """The text of ``--ratio-dry-run``."""
    plan, slowness = plan_job(opt), core_slowness()
    job, bank = plan.job, plan.bank
    stages = {stage: slowness * time for stage, time in costs.job_seconds(job, bank).items()}
    ours, theirs = sum(stages.values()), slowness * costs.pycbc_inspiral_seconds(job, bank)
    lines = [
        f"{bank.templates:,.0f} templates on {job.segments} segments, "
        f"which search {job.trigger_seconds:,.0f} s:",
        f"  {bank.stored:,.0f} with stored filters",
        f"  {bank.designed:,.0f} with filters that the job designs",
        f"  {bank.direct:,.0f} filtered directly",
        f"  {bank.groups:,.0f} groups share the filters",
        "Expected in Gaussian noise, on a core of this machine:",
        f"  Time: {ours:,.0f} CPU seconds",
        "    " + ", ".join(f"{stage} {time:,.1f}" for stage, time in stages.items()),
        f"  pycbc_inspiral: {theirs:,.0f} CPU seconds with MKL, {theirs / ours:.1f} times as long",
        f"  Memory to request: {costs.job_megabytes(job, bank)} MB",
        f"  Triggers: {costs.kept_triggers(job, bank):,.0f}",
    ]
    if not job.simulated:
        lines.append(f"The frames were not read, and are taken to be at {job.raw_rate:.0f} Hz.")
    if plan.rough:
        lines.append(f"{plan.rough:,} templates are rough. Making them in full is not counted.")
    if _has_injections(opt):
        load = job.injections
        lines.append(
            f"The injections need {load.pair_share:.0%} of those pairs of template and segment, "
            f"and {load.time_share:.0%} of that time."
        )
    elif opt.injection_file:
        lines.append(f"{opt.injection_file} is absent, so every template and segment is counted.")
    return "\n".join(lines)
