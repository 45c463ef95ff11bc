"""The audit: pycbc_inspiral repeats a sample of the search, and the triggers are compared.

PyCBC filters a random sample of the templates in a job's ratio bank. Its triggers are held against
those that the job itself gave the search, unless the job's options make the two incomparable.
"""

import random
from collections.abc import Sequence
from dataclasses import replace

from igwn_segments import segment
from pycbc.results import layout
from pycbc.workflow import File, Workflow

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.workflow.banks import TEMPLATES, part_size
from pycbc_ratiofilter.workflow.executables import RatioExecutable
from pycbc_ratiofilter.workflow.inspiral import InspiralExecutable, InspiralJob, without_options
from pycbc_ratiofilter.workflow.settings import SECTION, Settings
from pycbc_ratiofilter.workflow.source_bank import PREGENERATED_BANK

#: Keep-loudest ties a template's triggers to the other templates. Exact sums are not PyCBC's.
_INCOMPARABLE = ("keep-loudest-", "ratio-keep-loudest-", "ratio-exact-sums")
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
) -> None:
    """Audit as many of ``jobs`` as [workflow-ratiofilter] asks."""
    settings = Settings.from_config(workflow.cp)
    reports: list[File] = []
    for number, job in enumerate(_choose(jobs, settings.audit_jobs)):
        audit = _Audit(workflow, [*tags, f"AUDIT{number}"], output_dir)
        sample = audit.sample(job.bank, settings.audit_templates, seed=number)
        ours = audit.comparable(job)
        stock = audit.run_stock(replace(ours, bank=sample))
        reports += audit.compare(stock, ours, results_dir)
    layout.group_layout(results_dir, reports)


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
        """A plain bank of about this many templates, drawn from a ratio bank."""
        if bank.metadata.get(TEMPLATES) is None:
            raise InputError(
                f"[{SECTION}] audit-jobs needs a bank of known size. Give {PREGENERATED_BANK}."
            )
        sampler = RatioExecutable(
            self.workflow.cp, "audit_sample", bank.ifo_list, self.output_dir, list(self.tags)
        )
        sampler.request(costs.bank_megabytes(part_size(bank), workers=0))
        # PyCBC's splitter shuffles the bank into PREFIX0.hdf, PREFIX1.hdf, ... We keep the first,
        # which is all that our own writes. Only that one can read a compressed bank.
        prefix = f"{sampler.tagged_name}-".upper()
        attrs = {"ifos": bank.ifo_list, "segs": bank.segment}
        sample = File.from_path(f"{sampler.out_dir}/{prefix}0.hdf", attrs=attrs)
        pieces = max(1, round(part_size(bank) / templates))
        sample.add_metadata(TEMPLATES, part_size(bank) // pieces)
        node = sampler.create_node()
        node.add_input_opt("--bank-file", bank)
        node.add_opt("--random-seed", seed)
        node.add_opt("--number-of-banks", pieces)
        if sampler.executable_url.endswith("pycbc_ratio_split_bank"):
            node.add_opt("--first-only")
            node.add_output_opt("--output-filenames", sample)
        else:
            node.add_opt("--random-sort")
            node.add_opt("--output-prefix", prefix)
            node.add_output(sample)
        self.workflow.add_node(node)
        return sample

    def comparable(self, job: InspiralJob) -> InspiralJob:
        """The job itself, or a repeat of it without the options that PyCBC cannot follow."""
        original = job.output.node.executable
        if not any(option.startswith(_INCOMPARABLE) for option in original.all_added_options):
            return job
        # The whole ratio bank again: a sparse sample would be filtered directly, and test nothing.
        rate = part_size(job.bank) * costs.trigger_rate(original.number("snr-threshold"))
        start, end = job.valid_segment
        if rate * (end - start) > _MOST_UNCUT_TRIGGERS:
            end = min(end, start + max(_SHORTEST_AUDIT_SECONDS, int(_MOST_UNCUT_TRIGGERS / rate)))
        shortened = replace(job, valid_segment=segment(start, end))
        return self._repeat(shortened, "inspiral", "RATIO", _INCOMPARABLE)

    def run_stock(self, job: InspiralJob) -> InspiralJob:
        """The job as pycbc_inspiral runs it."""
        return self._repeat(job, "audit_inspiral", "STOCK", _INCOMPARABLE + _NOT_FOR_STOCK)

    def _repeat(
        self, job: InspiralJob, program: str, tag: str, left_out: tuple[str, ...]
    ) -> InspiralJob:
        cp = without_options(self.workflow.cp, left_out)
        cp.set("executables", "inspiral", cp.get("executables", program, raw=True))
        tags = [*self.tags, tag]
        inspiral = InspiralExecutable(cp, "inspiral", job.ifo, self.output_dir, tags=tags)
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
