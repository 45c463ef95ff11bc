"""The benchmark's cases. Each returns the rows of a table."""

import multiprocessing
import os
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.coincidence.comparison import differences
from benchmarks.coincidence.made_up import Workload, write_histogram
from benchmarks.coincidence.stages import FIND, FIT, MERGE, SMOOTH, Stage
from benchmarks.common.runs import command, run
from pycbc_ratiofilter.errors import RatioFilterError

Row = dict[str, str]
Options = dict[str, Any]

STAGES = {MERGE: "merging", FIT: "fitting", SMOOTH: "smoothing", FIND: "coincidence"}
RANKING = "newsnr_sgveto_psdvar"
TINY = Workload(3, 20, files=2)


class Sizes(NamedTuple):
    share: float
    templates: int

    def of(self, templates: int) -> int:
        return max(3, round(self.share * templates))


class Search:
    """A workload's files, and the options of a production search for each stage."""

    def __init__(self, folder: Path, workload: Workload) -> None:
        self.folder, self.workload = folder, workload
        self.bank, self.jobs = workload.write(folder)
        self.histogram = write_histogram(folder / "histogram.hdf", workload.ifos)

    def path(self, stage: Stage, ifo: str = "H1") -> Path:
        return self.folder / f"{ifo}-{stage.module}.hdf"

    def options(self, stage: Stage, ifo: str = "H1") -> Options:
        if stage == MERGE:
            return {"trigger_files": self.jobs[ifo], "bank_file": self.bank}
        if stage == FIT:
            files = {"trigger_file": self.path(MERGE, ifo), "bank_file": self.bank, "ifo": ifo}
            fit = {"fit_function": "exponential", "stat_threshold": self.workload.threshold + 0.2}
            return files | fit | {"sngl_ranking": RANKING}
        if stage == SMOOTH:
            files = {"template_fit_file": self.path(FIT, ifo), "bank_file": self.bank}
            # A small bank needs a wider reach, or PyCBC's averages would be over no triggers.
            widths = [0.02, 0.05] if self.workload.templates >= 10_000 else [0.5, 0.1]
            space = {"fit_param": ["mchirp", "eta"], "log_param": ["True", "False"]}
            return files | space | {"smoothing_width": widths}
        return {
            "trigger_files": [self.path(MERGE, ifo) for ifo in self.jobs],
            "statistic_files": [self.histogram, *(self.path(SMOOTH, ifo) for ifo in self.jobs)],
            "template_bank": self.bank,
            "pivot_ifo": "H1",
            "fixed_ifo": "L1",
            "coinc_threshold": 0.002,
            "timeslide_interval": 0.1,
            "sngl_ranking": RANKING,
            "ranking_statistic": "exp_fit",
            "statistic_features": ["phasetd", "sensitive_volume", "normalize_fit_rate"],
        }

    def prepare(self) -> "Search":
        """Make the inputs of every stage."""
        for stage in (MERGE, FIT, SMOOTH):
            for ifo in self.jobs:
                _in_fork(_timed, stage.run_ours, (self.path(stage, ifo), self.options(stage, ifo)))
        return self

    def thinning(self, bands: int) -> str:
        """Bands that each keep about as much: ten times the background, in a tenth the slides."""
        pairs = self.workload.templates * self.workload.triggers**2
        sample = {"timeslide_interval": max(0.1, pairs / 2e7)}
        _in_fork(_timed, FIND.run_ours, (self.path(FIND), self.options(FIND) | sample))
        with h5py.File(self.path(FIND)) as file:
            levels = np.quantile(file["stat"][:], 1 - 0.1 ** np.arange(1, bands + 1))
        return "[" + ",".join(f"{level:.2f}:10" for level in levels) + "]"


def _timed(program: Callable[[Path, Options], int], *jobs: tuple[Path, Options]) -> float:
    """Run the jobs on one core, and return the seconds of the last."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    with threadpool_limits(1):
        for output, options in jobs:
            start = time.perf_counter()
            if program(output, options):
                raise RatioFilterError(f"{output} could not be made.")
    return time.perf_counter() - start


def _in_fork(work: Callable[..., float], *arguments: Any) -> float:
    for stage in STAGES:
        import_module(f"pycbc_ratiofilter.cli.{stage.module}")
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(work, *arguments).result()


class SideBySide:
    def __init__(self, folder: Path) -> None:
        self.rows: list[Row] = []
        self._tiny = Search(folder / "tiny", TINY).prepare()

    def add(self, title: str, search: Search, stage: Stage, **changes: Any) -> np.ndarray:
        """Add a row, and return the seconds of PyCBC's program and of ours."""
        seconds, outputs = [], []
        for side, program in (("pycbc", stage.run_stock), ("ours", stage.run_ours)):
            outputs.append(search.folder / f"{len(self.rows)}-{side}.hdf")
            warm_up = (self._tiny.folder / "warm-up.hdf", self._tiny.options(stage))
            job = (outputs[-1], search.options(stage) | changes)
            seconds.append(_in_fork(_timed, program, warm_up, job))
        found = differences(*reversed(outputs))
        verdict = f"DIFFER: {', '.join(found)}" if found else "equal"
        self.rows.append(self._row(title, search, *seconds) | {"Files": verdict})
        return np.array(seconds)

    def add_singles(self, search: Search) -> None:
        both = sum(self.add(STAGES[stage], search, stage) for stage in (MERGE, FIT))
        self.rows.append(self._row("merging and fitting", search, *both))
        self.add(STAGES[SMOOTH], search, SMOOTH)

    @staticmethod
    def _row(title: str, search: Search, stock: float, ours: float) -> Row:
        templates = search.workload.templates
        return {
            "Stage": title,
            "Templates": f"{templates:,}",
            "PyCBC, ms a template": f"{1000 * stock / templates:.4g}",
            "Ours": f"{1000 * ours / templates:.3g}",
            "Speed-up": f"{stock / ours:.1f}",
        }


def _side_by_side(
    folder: Path, singles: Workload, pairs: Workload, bands: int, step: float
) -> list[Row]:
    table = SideBySide(folder)
    table.add_singles(Search(folder / "singles", replace(singles, ifos=("H1",))).prepare())
    search = Search(folder / "full", pairs).prepare()
    table.add("coincidence, thinned", search, FIND, loudest_keep_values=search.thinning(bands))
    table.add(f"coincidence, all slides of {step} s", search, FIND, timeslide_interval=step)
    # Half the triggers are noise, and half belong to injections.
    half = replace(pairs, triggers=pairs.triggers / 2, signals=round(pairs.triggers), seed=2)
    fits = {"statistic_files": search.options(FIND)["statistic_files"]}
    injected = Search(folder / "injections", half).prepare()
    table.add("injection run", injected, FIND, **fits, timeslide_interval=None, cluster_window=10)
    return table.rows


def sparse(folder: Path, sizes: Sizes) -> list[Row]:
    """Each stage beside PyCBC's, with 20 triggers a template."""
    singles, pairs = (Workload(sizes.of(templates), 20) for templates in (20_000, 600))
    return _side_by_side(folder, singles, pairs, bands=2, step=0.1)


def dense(folder: Path, sizes: Sizes) -> list[Row]:
    """Each stage beside PyCBC's, with 5,000 triggers a template."""
    singles, pairs = (Workload(sizes.of(templates), 5000, 4.0) for templates in (600, 40))
    return _side_by_side(folder, singles, pairs, bands=4, step=10.0)


def scale(folder: Path, sizes: Sizes) -> list[Row]:
    """Time and peak memory, beside a tenth of the templates and a tenth of each one's triggers."""
    whole = Workload(sizes.templates, 20)
    tenths = {
        "templates": replace(whole, templates=whole.templates // 10),
        "triggers": replace(whole, triggers=2),
    }
    thinning = Search(folder / "sample", tenths["templates"]).prepare().thinning(2)
    start_up = {
        stage: min(run([command(stage.ours), "--help"], folder / "help").seconds for _ in range(2))
        for stage in STAGES
    }
    seconds, peaks = {}, {}
    for name, workload in (tenths | {"whole": whole}).items():
        search = Search(folder / name, workload)
        for stage in STAGES:
            runs = []
            for ifo in ("H1",) if stage == FIND else workload.ifos:
                options = search.options(stage, ifo)
                options |= {"loudest_keep_values": thinning} if stage == FIND else {}
                words = [command(stage.ours), *stage.words(search.path(stage, ifo), options)]
                runs.append(run(words, search.path(stage, ifo)))
            seconds[name, stage] = sum(max(done.seconds - start_up[stage], 0.01) for done in runs)
            peaks[name, stage] = max(done.peak_megabytes for done in runs)
        shutil.rmtree(search.folder)
    rows = []
    for title, stages in [*((title, [stage]) for stage, title in STAGES.items()), ("all", STAGES)]:
        took = {name: sum(seconds[name, stage] for stage in stages) for name in (*tenths, "whole")}
        peak = {name: max(peaks[name, stage] for stage in stages) for name in took}
        row = {"Stage": title, "Templates": f"{whole.templates:,}"}
        row |= {"Seconds": f"{took['whole']:.1f}", "Peak MB": f"{peak['whole']:.0f}"}
        for name in tenths:
            ratios = took["whole"] / took[name], peak["whole"] / peak[name]
            row[f"Over a tenth of the {name}: time, memory"] = "{:.1f}, {:.2f}".format(*ratios)
        rows.append(row)
    return rows


CASES = {case.__name__: case for case in (sparse, dense, scale)}
