"""Where a whole search's core-hours are expected to go, by the model of a dry run."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pycbc.workflow import File

from pycbc_ratiofilter.planning import after_filtering, costs
from pycbc_ratiofilter.planning.grouping import group_templates
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.search.dry_run import bank_size, core_slowness
from pycbc_ratiofilter.stock.workflow_jobs import node_inputs
from pycbc_ratiofilter.waveforms.templates import Templates
from pycbc_ratiofilter.workflow.banks import part_size
from pycbc_ratiofilter.workflow.inspiral import InspiralExecutable, inspirals_of
from pycbc_ratiofilter.workflow.later_stages import Run


class CoreHours:
    """The CPU time of each stage of a search, by PyCBC's programs and by the workflow's."""

    def __init__(self) -> None:
        self._seconds: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))

    def add(self, stage: str, pycbc: float, ours: float) -> None:
        """Count so many seconds more."""
        self._seconds[stage] += (pycbc, ours)

    def add_banks(self, templates: float) -> None:
        """Count the design of the filters."""
        self.add("Ratio banks", 0, templates * TIMES.design / 1e9)

    def add_later_stages(self, run: Run, suffix: str = "") -> None:
        """Count the stages that follow the filtering of one run."""
        sizes = run.templates, run.triggers, list(run.coincidences.values()), run.fitting
        theirs = after_filtering.stage_seconds(after_filtering.PYCBC, *sizes)
        for stage, ours in after_filtering.stage_seconds(run.programs, *sizes).items():
            if ours:
                self.add(stage + suffix, theirs[stage], ours)

    def rows(self, slowness: float = 1) -> list[tuple[str, str, str]]:
        """Each stage and the total, with its core-hours by PyCBC and by us."""
        seconds = {**self._seconds, "Total": sum(self._seconds.values(), np.zeros(2))}
        hour = 3600 / slowness
        return [(stage, _figure(a / hour), _figure(b / hour)) for stage, (a, b) in seconds.items()]


class SearchEstimate:
    """Collects the runs of a search as the generator adds them."""

    def __init__(self) -> None:
        self._bank: costs.BankSize | None = None
        self._templates = self._parts = 0
        self._hours = CoreHours()
        self._jobs: list[str] = []

    def learn_bank(self, templates: Templates | None, parts: Sequence[File]) -> None:
        """Group the bank, if it could be read. Otherwise its groups are taken to be typical."""
        self._templates, self._parts = sum(map(part_size, parts)), len(parts)
        if templates is not None:
            self._templates, stored = len(templates), np.ones(len(templates), dtype=bool)
            self._bank = bank_size(templates, group_templates(templates), stored)
        if parts[0].node is not None:
            self._hours.add_banks(self._templates)

    def _part(self, typical: costs.BankSize) -> costs.BankSize:
        if self._bank is None:
            return typical
        share = self._bank.share(typical.templates / self._bank.templates)
        return replace(share, pools=typical.pools)

    def _seconds(self, job: costs.JobSize, typical: costs.BankSize) -> float:
        return sum(costs.job_seconds(job, self._part(typical)).values())

    def add_run(self, inspirals: Sequence[InspiralExecutable], run: Run, injections: bool) -> None:
        """Count the jobs of the full data, or of one set of injections."""
        suffix = ", injections (at most)" * injections
        sizes = sum((inspiral.sizes for inspiral in inspirals), Counter())
        for (job, part), count in sizes.items():
            theirs = costs.pycbc_inspiral_seconds(job, self._part(part))
            self._hours.add(f"Filtering{suffix}", count * theirs, count * self._seconds(job, part))
        self._hours.add_later_stages(run, suffix)
        if injections or not sizes:
            return
        longest = max(self._seconds(job, part) for job, part in sizes)
        self._jobs.append(
            f"Full data: {sizes.total():,} filtering jobs of up to "
            f"{_figure(longest * core_slowness() / 60)} minutes and "
            f"{max(inspiral.megabytes for inspiral in inspirals)} MB, with "
            f"{_figure(sum(inspiral.triggers for inspiral in inspirals))} triggers"
        )
        self._jobs += (
            f"  {''.join(ifos)}: {_figure(each.written)} coincidences from {each.jobs:,} jobs"
            for ifos, each in run.coincidences.items()
        )

    def add_audit(self, verdicts: Sequence[File]) -> None:
        """Count the filtering jobs that are run only for these verdicts."""
        read = (file for verdict in verdicts for file in node_inputs(verdict.node))
        repeats = [file for file in read if {"STOCK", "RATIO"} & set(file.tags)]
        for inspiral in inspirals_of(repeats):
            ((job, part),) = inspiral.sizes
            ours = self._seconds(job, part)
            stock = "STOCK" in inspiral.tags
            self._hours.add("Audit", 0, costs.pycbc_inspiral_seconds(job, part) if stock else ours)

    def describe(self) -> str:
        """The text that the generator prints."""
        lines = [f"{self._templates:,} templates in {self._parts} ratio banks:"]
        if bank := self._bank:
            lines += [
                f"  {bank.stored:,.0f} with stored filters, in {bank.groups:,.0f} groups",
                f"  {bank.direct:,.0f} filtered directly",
            ]
        else:
            lines.append("  not read yet, so their groups are taken to be typical")
        lines += [*self._jobs, "Expected in Gaussian noise, on cores like this machine's:"]
        rows = [("Core-hours", "PyCBC", "This search"), *self._hours.rows(core_slowness())]
        lines += (f"  {stage:<36}{theirs:>12}{ours:>13}" for stage, theirs, ours in rows)
        return "\n".join(lines)


def _figure(value: float) -> str:
    """Two significant digits, without an exponent."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else np.format_float_positional(rounded, trim="-")
