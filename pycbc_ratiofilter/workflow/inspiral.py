"""The filtering job: PyCBC's, with its files, checkpoint, memory and CPUs arranged."""

import copy
import logging
import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from igwn_segments import segment, segmentlist
from pycbc.workflow import Executable, File, FileList, Node, WorkflowConfigParser, jobsetup

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.workflow.banks import part_size
from pycbc_ratiofilter.workflow.executables import RatioExecutable
from pycbc_ratiofilter.workflow.settings import (
    finite_number,
    require_plain,
    sections_of,
    whole_number,
)

logger = logging.getLogger(__name__)

#: In the workflow's folder.
CHECKPOINT_FOLDER = "checkpoints"
_FOLDER_OPTION = "ratio-checkpoint-dir"
#: A job that stops itself at --checkpoint-exit-maxtime is continued by DAGMan's retries.
_CHECKPOINT_RETRIES = 20
_THREADS_VARIABLE = "PYCBC_NUM_THREADS"
#: The numerical options that size a job, with a stand-in for those that may be absent.
_SIZING_OPTIONS = {
    "sample-rate": None,
    "snr-threshold": None,
    **dict.fromkeys(("fake-strain-sample-rate", "cluster-window", "chisq-snr-threshold"), 0),
    **dict.fromkeys(("keep-loudest-interval", "keep-loudest-num", "ratio-miss-probability"), 0),
}


@dataclass(frozen=True)
class InspiralJob:
    """What one filtering job reads and writes."""

    ifo: str
    data_segment: segment
    valid_segment: segment
    bank: File
    frames: FileList | None
    output: File


def without_options(cp: WorkflowConfigParser, prefixes: tuple[str, ...]) -> WorkflowConfigParser:
    """A copy whose filtering jobs lack the options that start with any of ``prefixes``."""
    cp = copy.deepcopy(cp)
    for section in sections_of(cp, "inspiral"):
        for option in cp.options(section):
            if option.startswith(prefixes):
                cp.remove_option(section, option)
    return cp


class InspiralExecutable(RatioExecutable, jobsetup.PyCBCInspiralExecutable):
    """pycbc_ratio_inspiral, or pycbc_inspiral in an audit."""

    current_retention_level = Executable.ALL_TRIGGERS
    cp: WorkflowConfigParser

    def prepare(
        self, templates: int, data_seconds: float, trigger_seconds: float, pools: float = 1
    ) -> None:
        """Size the jobs to come, given the longest. Call this before `create_node`."""
        self.jobs: list[InspiralJob] = []
        self.pools = pools
        self._further_parts: dict[File | None, list[File]] = {}
        self._arrange_checkpoints()
        self.processes = self._threads() * self._count("multiprocessing-nprocesses", default=1)
        self.analysed_seconds_per_segment()
        for option, default in _SIZING_OPTIONS.items():
            self.number(option, default)
        bank = costs.BankSize.typical(templates, pools=pools)
        self.megabytes = costs.job_megabytes(self.job_size(data_seconds, trigger_seconds), bank)
        self.request(self.megabytes, self.processes)

    @cached_property
    def options(self) -> dict[str, str]:
        """The options that the configuration gives these jobs."""
        sections = filter(self.cp.has_section, ("inspiral-defaultvalues", *self.sections))
        return {option: value for section in sections for option, value in self.cp.items(section)}

    def job_size(self, data_seconds: float, trigger_seconds: float) -> costs.JobSize:
        """For the cost model, one job that reads and searches this much time."""
        return costs.JobSize.from_options(
            self.options, data_seconds, trigger_seconds, self.processes
        )

    def typical_part(self, templates: float) -> costs.BankSize:
        """For the cost model, a part of which only the size is known."""
        return costs.BankSize.typical(templates, self.options.get("approximant") != SPA, self.pools)

    @property
    def sizes(self) -> Counter[tuple[costs.JobSize, costs.BankSize]]:
        """How many of the jobs so far have each size."""
        kinds = Counter(
            (abs(job.data_segment), abs(job.valid_segment), part_size(job.bank))
            for job in self.jobs
        )
        return Counter(
            {
                (self.job_size(data, valid), self.typical_part(templates)): count
                for (data, valid, templates), count in kinds.items()
            }
        )

    @property
    def templates(self) -> int:
        """Roughly the size of the bank that the jobs search."""
        return sum(map(part_size, {job.bank for job in self.jobs}))

    @property
    def times(self) -> segmentlist:
        """The times that they search."""
        return segmentlist({job.valid_segment for job in self.jobs}).coalesce()

    @property
    def triggers(self) -> float:
        """How many they write in Gaussian noise."""
        return sum(count * costs.kept_triggers(*size) for size, count in self.sizes.items())

    @property
    def trigger_rate(self) -> float:
        """The same, for one template and second."""
        return self.triggers / self.templates / float(abs(self.times))

    def _threads(self) -> int:
        count = self.options.get("processing-scheme", "").partition(":")[2]
        if count == "env":
            # Left to itself, the job would take every core of the machine that it lands on.
            count = self.profiles.get(("env", _THREADS_VARIABLE)) or next(
                (
                    self.cp.get(section, f"env|{_THREADS_VARIABLE}")
                    for section in (f"pegasus_profile-{self.place.site}", "pegasus_profile")
                    if self.cp.has_option(section, f"env|{_THREADS_VARIABLE}")
                ),
                os.environ.get(_THREADS_VARIABLE, "1"),
            )
            self.add_profile("env", _THREADS_VARIABLE, count)
        return int(count) if count.isdecimal() else 1

    def _arrange_checkpoints(self) -> None:
        """Keep them in a shared folder. None is declared to Pegasus, which cannot carry one.

        Its wrapper hides an eviction from the job, and then the job's folder is lost. And while a
        declared file is absent, Pegasus sleeps for minutes, or HTCondor holds the job.
        """
        if not self.options.keys() & {"checkpoint-interval", "checkpoint-exit-maxtime"}:
            return
        if folder := self.options.get(_FOLDER_OPTION):
            require_plain(folder, f"[inspiral] {_FOLDER_OPTION} =")
            if not os.path.isabs(folder):
                raise InputError(
                    f"[inspiral] {_FOLDER_OPTION} = {folder} would lie in the job's own folder, "
                    "which an eviction deletes. Give an absolute path that all machines share."
                )
        elif not self.place.sees_workflow_folder:
            self._leave_checkpoints_off()
            return
        if "checkpoint-exit-maxtime" in self.options:
            # A job that stops has no output yet, and Pegasus would wait for it to appear.
            patience = ("pegasus", "transfer.lite.arguments"), "--max-attempts 1"
            for key, value in ((("dagman", "retry"), _CHECKPOINT_RETRIES), patience):
                if key not in self.profiles:
                    self.add_profile(*key, value)

    def _leave_checkpoints_off(self) -> None:
        place = self.place
        logger.warning(
            "Checkpoints are left off for %s: a job on the site %s%s has no folder that outlives "
            "an eviction. If it can reach one, give that as [inspiral] %s.",
            *(self.tagged_name, place.site, " in a container" * bool(place.image), _FOLDER_OPTION),
        )
        self.cp = without_options(self.cp, ("checkpoint-", "require-valid-checkpoint"))
        del self.options
        self.update_current_tags(self.tags)  # which reads the options again

    def analysed_seconds_per_segment(self) -> int:
        """A segment's length less its pads."""
        self._count("pad-data", least=0)
        length = self._count("segment-length")
        pads = self._count("segment-start-pad", least=0) + self._count("segment-end-pad", least=0)
        if pads >= length:
            raise InputError(
                f"[inspiral] segment-start-pad and segment-end-pad add up to {pads} s, which "
                f"leaves nothing of segment-length = {length}. Lengthen the segment."
            )
        return length - pads

    def number(self, option: str, default: float | None = None) -> float:
        """The value of a numerical option, which is required unless it has a default."""
        return finite_number(self._section_of(option), option, self._text(option, default))

    def _count(self, option: str, default: int | None = None, least: int = 1) -> int:
        return whole_number(self._section_of(option), option, self._text(option, default), least)

    def _text(self, option: str, default: float | None) -> str:
        section = self._section_of(option)
        if self.cp.has_option(section, option):
            return self.cp.get(section, option)
        if default is None:
            raise InputError(f"[inspiral] {option} is missing, for {self.ifo}. Add it.")
        return str(default)

    def _section_of(self, option: str) -> str:
        sections = (*self.sections, "inspiral-defaultvalues")
        return next((name for name in sections if self.cp.has_option(name, option)), self.name)

    def share_jobs(self, parts: FileList, count: int) -> FileList:
        """The parts for which to make jobs, each of which then searches up to ``count`` parts."""
        alike: dict[tuple[str, segment], list[File]] = defaultdict(list)
        for part in parts:
            alike[part.ifo_string, part.segment].append(part)
        for same in alike.values():
            for start in range(0, len(same), count):
                self._further_parts[same[start]] = same[start + 1 : start + count]
        return FileList(self._further_parts)

    def _output_for(self, part: File, first: InspiralJob) -> File:
        """Named as PyCBC would name that of the part's own job."""
        tags = [tag for tag in part.tags if "bank" in tag.lower()]
        tags += [tag for tag in self.tags if not ("bank" in tag.lower() and tag in first.bank.tags)]
        output = File(
            self.ifo_list,
            self.name,
            first.valid_segment,
            extension=self.ext,
            store_file=self.retain_files,
            directory=self.out_dir,
            tags=tags,
            use_tmp_subdirs=True,
        )
        output.add_metadata("data_seg", first.output.metadata["data_seg"])
        return output

    def create_node(
        self,
        data_seg: segment,
        valid_seg: segment,
        parent: File | None = None,
        df_parents: FileList | None = None,
        tags: Sequence[str] | None = None,
    ) -> Node:
        node = super().create_node(data_seg, valid_seg, parent, df_parents, tags)
        output = node.output_file
        checkpoints = self.options.keys() & {"checkpoint-interval", "checkpoint-exit-maxtime"}
        if checkpoints and _FOLDER_OPTION not in self.options:
            node.add_opt(f"--{_FOLDER_OPTION}", os.path.abspath(CHECKPOINT_FOLDER))
        first = InspiralJob(self.ifo, data_seg, valid_seg, parent, df_parents, output)
        parts = self._further_parts.get(parent, [])
        more = [replace(first, bank=part, output=self._output_for(part, first)) for part in parts]
        if more:
            node.add_input_list_opt("--ratio-more-bank-files", parts)
            node.add_output_list_opt("--ratio-more-outputs", [job.output for job in more])
        self.jobs += [first, *more]
        return node


def inspirals_of(triggers: Sequence[File]) -> list[InspiralExecutable]:
    """What writes these files, one for each detector."""
    return list(dict.fromkeys(file.node.executable for file in triggers))
