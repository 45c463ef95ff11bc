"""The audit: pycbc_inspiral repeats a sample of the search, and the triggers are compared.

PyCBC filters a random sample of the templates in a job's ratio bank. Its triggers are held against
those that the job itself gave the search, unless the job's options make the two incomparable.
"""

import os
import random
from collections.abc import Iterable, Sequence
from dataclasses import replace

from igwn_segments import segment
from pycbc.results import layout
from pycbc.workflow import File, FileList, Node, Workflow

from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.stock.workflow_jobs import list_apart
from pycbc_ratiofilter.workflow.banks import BANK_PAGE, TEMPLATES, part_size
from pycbc_ratiofilter.workflow.executables import RatioExecutable
from pycbc_ratiofilter.workflow.inspiral import (
    InspiralExecutable,
    InspiralJob,
    inspirals_of,
    without_options,
)
from pycbc_ratiofilter.workflow.settings import Settings

AUDIT_PAGE = f"{BANK_PAGE}/audit"
#: The share of a stage's CPU time that its audit may take.
AUDIT_SHARE = 0.01
#: Where the user gives no number, an audit has at least so many templates, and there are at most
#: so many audits: each is a verdict for someone to read.
_FEWEST_TEMPLATES, _MOST_JOBS = 100, 20
#: Keep-loudest ties a template's triggers to the other templates.
_INCOMPARABLE = ("keep-loudest-", "ratio-keep-loudest-")
_SUMS = ("ratio-exact-sums", "ratio-pycbc-sums")
#: PyCBC refuses these, crashes on them, or with several processes spoils its bank chi-squared.
_NOT_FOR_STOCK = (
    "ratio-",
    "checkpoint-",
    "require-valid-checkpoint",
    "cluster-method",
    "multiprocessing-nprocesses",
)
#: A job repeated without keep-loudest covers no more time than yields this many triggers.
_MOST_UNCUT_TRIGGERS = 5e6
_SHORTEST_AUDIT_SECONDS = 16


def setup_audit(
    workflow: Workflow,
    jobs: Sequence[InspiralJob],
    tags: Sequence[str],
    output_dir: str,
    results_dir: str,
) -> FileList:
    """Audit a sample of ``jobs``, and return the verdicts."""
    count, templates = _audit_size(Settings.from_config(workflow.cp), jobs) if jobs else (0, 0)
    reports = FileList()
    for number, job in enumerate(_choose(jobs, count)):
        audit = _Audit(workflow, [*tags, f"AUDIT{number}"], output_dir)
        sample = audit.sample(job.bank, templates, seed=number)
        ours = audit.comparable(job)
        stock = audit.run_stock(replace(ours, bank=sample))
        reports += audit.compare(stock, ours, results_dir)
    layout.group_layout(results_dir, reports)
    return FileList(report for report in reports if report.name.endswith(".html"))


def verdict_check(workflow: Workflow) -> Node:
    """A job that fails if an audit disagrees. The caller gives it the verdicts and adds it."""
    checker = RatioExecutable(workflow.cp, "ratio_check_audit", workflow.ifos, os.curdir)
    checker.request(costs.bank_megabytes(0))
    return checker.create_node()


def filtering_seconds(inspirals: Iterable[InspiralExecutable]) -> float:
    """The CPU time of these programs' jobs, if their groups are typical."""
    return sum(
        count * sum(costs.job_seconds(*size).values())
        for inspiral in inspirals
        for size, count in inspiral.sizes.items()
    )


def _audit_size(settings: Settings, jobs: Sequence[InspiralJob]) -> tuple[int, int]:
    """The number of audits and of templates in each: the user's, or what the share affords."""
    templates = settings.audit_templates or _FEWEST_TEMPLATES
    if settings.audit_jobs is not None:
        return settings.audit_jobs, templates
    budget = AUDIT_SHARE * filtering_seconds(inspirals_of([job.output for job in jobs]))
    job = max(jobs, key=lambda job: abs(job.valid_segment))
    inspiral = job.output.node.executable
    size = inspiral.job_size(abs(job.data_segment), abs(job.valid_segment))
    fixed, one = (costs.pycbc_inspiral_seconds(size, inspiral.typical_part(n)) for n in (0, 1))
    each = one - fixed
    if _is_incomparable(inspiral):
        repeat = inspiral.job_size(abs(job.data_segment), abs(_shortened(job).valid_segment))
        fixed += sum(costs.job_seconds(repeat, inspiral.typical_part(part_size(job.bank))).values())
    count = max(1, min(int(budget / (fixed + templates * each)), _MOST_JOBS, len(jobs)))
    return count, settings.audit_templates or max(templates, int((budget / count - fixed) / each))


def _is_incomparable(inspiral: InspiralExecutable) -> bool:
    return any(option.startswith(_INCOMPARABLE) for option in inspiral.options)


def _shortened(job: InspiralJob) -> InspiralJob:
    """The job over as much of its time as it can search without keep-loudest."""
    threshold = job.output.node.executable.number("snr-threshold")
    rate = part_size(job.bank) * costs.trigger_rate(threshold)
    start, end = job.valid_segment
    if rate * (end - start) > _MOST_UNCUT_TRIGGERS:
        end = min(end, start + max(_SHORTEST_AUDIT_SECONDS, int(_MOST_UNCUT_TRIGGERS / rate)))
    return replace(job, valid_segment=segment(start, end))


def _choose(jobs: Sequence[InspiralJob], count: int) -> list[InspiralJob]:
    """A repeatable random choice that takes the detectors in turn."""
    shuffled = random.Random(0).sample(sorted(jobs, key=lambda job: job.output.name), len(jobs))
    turns = [
        (turn, job)
        for ifo in sorted({job.ifo for job in jobs})
        for turn, job in enumerate(job for job in shuffled if job.ifo == ifo)
    ]
    return [job for _, job in sorted(turns, key=lambda pair: pair[0])[:count]]


class _Audit:
    """The extra jobs for one filtering job."""

    def __init__(self, workflow: Workflow, tags: list[str], output_dir: str) -> None:
        self.workflow = workflow
        self.tags = tags
        self.output_dir = output_dir

    def sample(self, bank: File, templates: int, seed: int) -> File:
        """A plain bank of at most this many templates, drawn from a ratio bank."""
        sampler = RatioExecutable(
            self.workflow.cp, "audit_sample", bank.ifo_list, self.output_dir, list(self.tags)
        )
        sampler.request(costs.bank_megabytes(part_size(bank), workers=0))
        node = sampler.create_node()
        node.add_input_opt("--bank-file", bank)
        node.add_opt("--random-seed", seed)
        node.add_opt("--number-of-banks", 1)
        node.add_opt("--first-only")
        node.add_opt("--sample-size", templates)
        sample = node.new_output_file_opt(bank.segment, ".hdf", "--output-filenames")
        sample.add_metadata(TEMPLATES, min(templates, part_size(bank)))
        self.workflow.add_node(node)
        return sample

    def comparable(self, job: InspiralJob) -> InspiralJob:
        """The job itself, or a repeat of it without the options that PyCBC cannot follow."""
        if not _is_incomparable(job.output.node.executable):
            return job
        # The whole ratio bank again: a sparse sample would be filtered directly, and test nothing.
        # With PyCBC's sums, the vetoes can be compared trigger by trigger.
        left_out = _INCOMPARABLE + _SUMS
        return self._repeat(_shortened(job), "inspiral", "RATIO", left_out, "ratio-pycbc-sums")

    def run_stock(self, job: InspiralJob) -> InspiralJob:
        """The job as pycbc_inspiral runs it."""
        return self._repeat(job, "audit_inspiral", "STOCK", _INCOMPARABLE + _NOT_FOR_STOCK)

    def _repeat(
        self, job: InspiralJob, program: str, tag: str, left_out: tuple[str, ...], *flags: str
    ) -> InspiralJob:
        cp = without_options(self.workflow.cp, left_out)
        cp.set("executables", "inspiral", cp.get("executables", program, raw=True))
        cp.read_dict({"inspiral": dict.fromkeys(flags, "")})
        tags = [*self.tags, tag]
        inspiral = InspiralExecutable(cp, "inspiral", job.ifo, self.output_dir, tags=tags)
        list_apart(inspiral, "audit")
        inspiral.prepare(part_size(job.bank), abs(job.data_segment), abs(job.valid_segment))
        node = inspiral.create_node(job.data_segment, job.valid_segment, job.bank, job.frames)
        self.workflow.add_node(node)
        return inspiral.jobs[0]

    def compare(self, stock: InspiralJob, ours: InspiralJob, results_dir: str) -> list[File]:
        """The verdict and the plot."""
        comparer = RatioExecutable(
            self.workflow.cp, "ratio_compare", ours.ifo, results_dir, list(self.tags)
        )
        # It reads all the triggers that our job held.
        comparer.request(ours.output.node.executable.megabytes)
        node = comparer.create_node()
        node.add_input_opt("--stock-file", stock.output)
        node.add_input_opt("--ratio-file", ours.output)
        node.add_input_opt("--bank-file", stock.bank)
        node.add_opt("--exit-zero")  # A failed job would keep its verdict off the results page.
        node.new_output_file_opt(ours.valid_segment, ".html", "--output-file")
        node.new_output_file_opt(ours.valid_segment, ".png", "--plot")
        self.workflow.add_node(node)
        return node.output_files
