"""The time that a detector was searched in, and the time that is vetoed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from igwn_segments import segmentlist
from numpy.typing import NDArray
from pycbc.events import veto

from pycbc_ratiofilter.coincidence.inputs import reading
from pycbc_ratiofilter.coincidence.merged import KIND, MergedFile
from pycbc_ratiofilter.errors import InputError


def searched_time(file: MergedFile) -> segmentlist:
    with reading(file.name, KIND):
        starts, ends = (file.group[f"search/{edge}_time"][:] for edge in ("start", "end"))
    return veto.start_end_to_segments(starts, ends).coalesce()


@dataclass(frozen=True)
class Vetoes:
    """Segment files, a segment name for each, and each detector's window as "BEFORE,AFTER"."""

    files: Sequence[str]
    names: Sequence[str]
    gate_windows: Mapping[str, str]

    def __post_init__(self) -> None:
        if len(self.files) != len(self.names):
            raise InputError(
                f"There are {len(self.files)} veto files and {len(self.names)} segment names. "
                "Give one name for each file."
            )

    def time(self, file: MergedFile) -> segmentlist:
        vetoed = self._around_gates(file)
        for path, name in zip(self.files, self.names, strict=True):
            with reading(path, "veto file"):
                vetoed.extend(veto.select_segments_by_definer(path, name, file.ifo))
        return vetoed.coalesce()

    def _around_gates(self, file: MergedFile) -> segmentlist:
        try:
            window = self.gate_windows[file.ifo] or "0,0"
        except KeyError:
            window = "0,0"
        try:
            before, after = map(float, window.split(","))
        except ValueError:
            before = after = np.nan
        if not before <= 0 <= after:
            raise InputError(
                f"--gating-veto-windows has {window} for {file.ifo}. Give the seconds from a gate "
                f"to the veto's start and end, as in {file.ifo}:-1,2.5."
            )
        if before == after:
            return segmentlist()
        with reading(file.name, KIND):
            names = [f"gating/{source}/time" for source in ("auto", "file")]
            times = [file.group[name][:] for name in names if name in file.group]
        gates = np.unique(np.concatenate([[], *times]))
        return veto.start_end_to_segments(gates + before, gates + after)


def edges_of(segments: segmentlist) -> NDArray[np.float64]:
    """The start and end of each of the coalesced ``segments``, in turn."""
    return np.array([edge for segment in segments for edge in segment], float)


def within(edges: NDArray, times: NDArray) -> NDArray[np.bool_]:
    """Whether each time is in a segment, which includes its start and not its end."""
    return np.searchsorted(edges, times, side="right") & 1 == 1
