"""The filtering job: PyCBC's, with its files, checkpoint, memory and CPUs declared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from igwn_segments import segment
from pycbc.workflow import Executable, File, FileList, Node, jobsetup

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_jobs import declare_checkpoint
from pycbc_ratiofilter.workflow import resources
from pycbc_ratiofilter.workflow.executables import RatioExecutable
from pycbc_ratiofilter.workflow.settings import whole_number

#: The rate to expect of frames, which the configuration does not state.
_FRAME_SAMPLE_RATE = 16384
#: A job that stops itself at --checkpoint-exit-maxtime is continued by DAGMan's retries.
_CHECKPOINT_RETRIES = 20


@dataclass(frozen=True)
class InspiralJob:
    """What one filtering job reads and writes."""

    ifo: str
    data_segment: segment
    valid_segment: segment
    bank: File
    frames: FileList | None
    output: File


class InspiralExecutable(RatioExecutable, jobsetup.PyCBCInspiralExecutable):
    """pycbc_ratio_inspiral, or pycbc_inspiral in an audit."""

    current_retention_level = Executable.ALL_TRIGGERS

    def prepare(self, templates: int, data_seconds: float, trigger_seconds: float) -> None:
        """Size the jobs to come, given the longest. Call this before `create_node`."""
        self.jobs: list[InspiralJob] = []
        threads = (self.get_opt("processing-scheme") or "").partition(":")[2]
        workers = max(
            int(threads) if threads.isdigit() else 1,
            self._count("multiprocessing-nprocesses", default=1),
        )
        if self.has_opt("keep-loudest-interval"):
            held = min(templates, self._count("finalize-events-template-rate", default=templates))
        else:
            held = templates
        simulated = self.has_opt("fake-strain") or self.has_opt("fake-strain-from-file")
        raw_rate = self.number("fake-strain-sample-rate", _FRAME_SAMPLE_RATE)
        self.megabytes = resources.inspiral_megabytes(
            raw_samples=data_seconds * (raw_rate if simulated else _FRAME_SAMPLE_RATE),
            segments=math.ceil(trigger_seconds / self.analysed_seconds_per_segment()) + 1,
            segment_samples=self._count("segment-length") * self.number("sample-rate"),
            templates=templates,
            triggers=held * trigger_seconds * resources.trigger_rate(self.number("snr-threshold")),
            workers=workers,
        )
        self.request(self.megabytes, workers)
        if self.has_opt("checkpoint-exit-maxtime") and ("dagman", "retry") not in self.profiles:
            self.add_profile("dagman", "retry", _CHECKPOINT_RETRIES)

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
        text = self._text(option, default)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"[{self._section_of(option)}] {option} = {text} is not a number.")
        return value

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
        if self.has_opt("checkpoint-interval") or self.has_opt("checkpoint-exit-maxtime"):
            declare_checkpoint(node, f"{output.name}.checkpoint")
        self.jobs.append(InspiralJob(self.ifo, data_seg, valid_seg, parent, df_parents, output))
        return node
