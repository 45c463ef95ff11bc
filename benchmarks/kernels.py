"""Time the scan and refinement beside the HierarchicalFilter of the matchedfilter package.

Both get one group of the bns bank, one segment's reference series, the threshold and the miss
probability, and search every sample at the data's rate. The library gets its best block size and
time to tune itself. The scan is also set against the core's measured arithmetic peak.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.runs import ROOT, arguments, processor
from benchmarks.tables import markdown
from benchmarks.workloads import BNS
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.design.grouping import group_templates
from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.filtering.engine import FilterSettings, GroupFilter, SegmentTriggers
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import SCAN_REACH
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Segment
from pycbc_ratiofilter.search.job import open_job
from pycbc_ratiofilter.stopwatch import Stopwatch

#: Everything from the reference's series to clustered triggers.
OUR_STAGES = ("watch", "gates", "scan", "refine", "dense", "strips", "cluster")
LIBRARY_BLOCKS = (4096, 8192, 16384)
MOST_TUNING_RUNS = 60
REPEATS = 7


def quickest(work: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def time_ours(
    engine: GroupFilter, stopwatch: Stopwatch, segment: Segment
) -> tuple[dict[str, float], SegmentTriggers]:
    workspace, runs = Workspace(), []
    for _ in range(REPEATS):
        stopwatch.seconds.clear()
        triggers = engine.triggers(segment, workspace)
        runs.append({stage: stopwatch.seconds[stage] for stage in OUR_STAGES})
    return min(runs, key=lambda run: sum(run.values())), triggers


def time_library(
    engine: GroupFilter, triggers: SegmentTriggers, segment: Segment, block: int
) -> tuple[float, float]:
    """Its seconds for the group, and the loudest SNR that it finds."""
    try:
        from matchedfilter import HierarchicalFilter
    except ImportError as error:
        raise RatioFilterError('Install the library with: pip install -e ".[bench]"') from error
    members, settings = engine.members, engine.settings
    group, stride = members.group, members.group.stride
    longest = stride * int(group.tap_counts.max())
    begin = segment.analyze.start - stride * int(np.median(group.first_tap)) - longest
    count = segment.analyze.stop - segment.analyze.start + longest
    series = triggers.series.reference.interleaved.take(begin + np.arange(count), mode="wrap")
    taps = np.zeros((len(group), block), np.complex64)
    for member, row in enumerate(taps[:, ::stride]):
        row[: group.tap_counts[member]] = group.member_taps(member) * triggers.norms.norm[member]
    weights = np.zeros(block + 1)
    weights[: block // 2 + 1] = segment.noise.at_nodes(
        block // 2 + 1, group.sample_rate / block, *members.band
    )

    library = HierarchicalFilter(
        block,
        ndata=1,
        ntemplates=len(group),
        snr=settings.snr_threshold,
        fd=settings.miss_probability,
        valid=(longest, block),
    )
    library.set_reference((weights[:-1] / weights.sum()).astype(np.float32))
    library.set_templates(np.fft.fft(taps).conj().astype(np.complex64))

    def search() -> Any:
        return library.run_series(
            series, binsize=settings.cluster_window, threshold=settings.snr_threshold, raw=True
        )

    loudest = float(np.abs(search()[1]).max())
    for _ in range(MOST_TUNING_RUNS):
        search()
        if not library.calibrating():
            break
    seconds = quickest(search)
    print(f"  matchedfilter, blocks of {block}: {seconds * 1e3:.1f} ms", file=sys.stderr)
    return seconds, loudest


def scan_operations(engine: GroupFilter, segment: Segment) -> float:
    """For one member: the product, 5 n log2(n) for the FFT, and the squared magnitude."""
    assert engine.scanner is not None
    plan = engine.scanner.plan
    samples = (segment.analyze.stop - segment.analyze.start) / plan.decimation
    blocks = np.ceil(samples / (plan.block - plan.taps + 1 - 2 * SCAN_REACH))
    return float(blocks * plan.block * (6 + 5 * np.log2(plan.block) + 3))


def measure(bank_folder: Path) -> int:
    options = BNS.options | {"bank_file": BNS.placement.place(bank_folder), "output": "unused.hdf"}
    kernels, rows = active_kernels(), []
    peak = kernels.exercise(10**7) / quickest(lambda: kernels.exercise(10**7))
    with open_job(inspiral.parse(arguments(options))) as job:
        segment = job.engine_segments[0]
        # Of middling mass among those with no band edges of their own, which the library lacks.
        whole_band = [
            rows
            for rows in group_templates(job.templates)
            if job.templates.f_end[rows].min() == job.templates.nyquist
        ]
        members = whole_band[len(whole_band) // 2]
        group = design_group(job.templates, members, segment.noise, job.design.tolerance)
        assert group is not None
        band = job.band.start, job.band.stop
        settings = FilterSettings(5.5, band, "symmetric", job.cluster_window)
        for threshold in (5.5, 4.0):
            stopwatch = Stopwatch()
            engine = GroupFilter(
                group,
                job.templates,
                segment.noise.grid,
                replace(settings, snr_threshold=threshold),
                stopwatch,
            )
            ours, triggers = time_ours(engine, stopwatch, segment)
            theirs = {
                block: time_library(engine, triggers, segment, block)
                for block in LIBRARY_BLOCKS
                if block > 1.2 * group.stride * group.tap_counts.max()
            }
            block = min(theirs, key=theirs.__getitem__)
            rate = scan_operations(engine, segment) * len(group) / ours["scan"]
            each, loudest = 1e6 / len(group), np.abs(triggers.snr).max(initial=0)
            rows.append(
                {
                    "Threshold": f"{threshold:g}",
                    "Ours, us a pair": f"{sum(ours.values()) * each:.0f}",
                    "Of which scan": f"{ours['scan'] * each:.0f}",
                    "Refinement": f"{ours['refine'] * each:.0f}",
                    "matchedfilter": f"{theirs[block][0] * each:.0f} (blocks of {block})",
                    "Ratio": f"{theirs[block][0] / sum(ours.values()):.1f}",
                    "Loudest SNR, ours and its": f"{loudest:.3f}, {theirs[block][1]:.3f}",
                    "Scan, Gflop/s": f"{rate / 1e9:.0f} ({rate / peak:.0%} of peak)",
                }
            )
    print(
        f"{processor()}, {kernels.name} kernels, peak {peak / 1e9:.0f} Gflop/s. "
        f"{len(group)} templates of {group.tap_counts.mean():.0f} taps.\n\n{markdown(rows)}"
    )
    return 0


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels", description=__doc__)
    parser.add_argument(
        "--bank-folder",
        type=Path,
        default=ROOT / "results" / "banks",
        help="holds bns.hdf, which is placed if missing (default: results/banks)",
    )
    options = parser.parse_args(argv)
    return run_command("benchmarks.kernels", lambda: measure(options.bank_folder))


if __name__ == "__main__":
    sys.exit(main())
