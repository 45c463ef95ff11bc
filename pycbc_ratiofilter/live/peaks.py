"""Each template's loudest sample in a block, by a ratio filter or directly. Vetoes come later."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import NDArray
from pycbc.strain import StrainBuffer
from pycbc.types import FrequencySeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq

from pycbc_ratiofilter.batch.check import check_group
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering import (
    FilterSettings,
    Grid,
    GroupFilter,
    Segment,
    SegmentTriggers,
    Templates,
    Workspace,
)
from pycbc_ratiofilter.live.loudest import LoudestSamples
from pycbc_ratiofilter.stock.live_direct import Columns, DirectBatches
from pycbc_ratiofilter.vetoes import GroupVetoes, SharedVetoes


@dataclass(frozen=True)
class LiveSettings:
    """The arguments of `RatioLiveBatchMatchedFilter` that concern single templates."""

    snr_threshold: float
    chisq_bins: str
    sg_chisq: SingleDetSGChisq
    maxelements: int
    tolerance: float
    miss_probability: float


@dataclass(frozen=True)
class Peaks:
    """Some templates' peaks above the threshold, valid until their next block."""

    #: ``snr``, ``coa_phase``, ``end_time``, ``template_id`` and ``sigmasq``.
    columns: Columns
    #: Gives ``chisq``, ``chisq_dof`` and ``sg_chisq`` for the peaks at some rising positions.
    vetoes: Callable[[NDArray[np.int64]], Columns]


class DirectPeaks:
    """Full templates of one length, filtered by PyCBC."""

    def __init__(self, templates: Sequence[FrequencySeries], settings: LiveSettings) -> None:
        self._batches = DirectBatches(
            templates,
            settings.snr_threshold,
            settings.chisq_bins,
            settings.sg_chisq,
            settings.maxelements,
        )

    def find(self, reader: StrainBuffer) -> Peaks:
        columns, peaks = self._batches.peaks(reader)
        return Peaks(columns, lambda chosen: self._batches.vetoes([peaks[at] for at in chosen]))


@dataclass
class GroupPeaks:
    """One group on its buffer."""

    group: RatioGroup
    templates: Templates
    grid: Grid
    settings: LiveSettings
    shared: SharedVetoes
    #: For each row of ``templates``: its row in the file, and its value at Nyquist.
    ids: NDArray[np.int64]
    at_nyquist: NDArray[np.complex64]
    #: Its own, so that the vetoes can wait until the cap has chosen among all groups' peaks.
    _workspace: Workspace = field(default_factory=Workspace)
    #: For each detector, since an engine keeps only what follows from its latest PSD.
    _engines: dict[str, tuple[LoudestSamples, GroupVetoes]] = field(default_factory=dict)

    def find(self, reader: StrainBuffer, segment: Segment) -> Peaks:
        is_first = reader.detector not in self._engines
        loudest, vetoes = self._engine(reader.detector, segment)
        triggers = loudest.triggers(segment, self._workspace)
        if is_first:
            check_group(loudest.engine, triggers.series, segment.data, segment.noise)
        triggers = triggers.take(np.abs(triggers.snr) >= self.settings.snr_threshold)
        snr, offsets = triggers.snr, triggers.indices - segment.analyze.start
        columns = {
            "snr": np.abs(snr),
            "coa_phase": np.angle(snr),
            "end_time": reader.start_time + offsets / reader.sample_rate,
            "template_id": self.ids[triggers.rows].astype(np.uint64),
            "sigmasq": triggers.sigmasq.astype(np.float32),
        }
        return Peaks(columns, partial(_vetoes, vetoes, triggers, segment))

    def _engine(self, detector: str, segment: Segment) -> tuple[LoudestSamples, GroupVetoes]:
        # One cluster window over the whole block leaves each member its largest sample.
        window, known = segment.analyze.stop - segment.analyze.start, self._engines.get(detector)
        if known is None or known[0].engine.settings.cluster_window != window:
            settings = FilterSettings(
                snr_threshold=self.settings.snr_threshold,
                clustering="symmetric",
                cluster_window=window,
                miss_probability=self.settings.miss_probability,
            )
            last_bins = self.at_nyquist[self.group.members]
            engine = GroupFilter(
                self.group, self.templates, self.grid, settings, None, last_bins, like=segment
            )
            vetoes = GroupVetoes(engine, self.shared.settings, self.shared)
            self._engines[detector] = LoudestSamples(engine), vetoes
        return self._engines[detector]


def _vetoes(
    vetoes: GroupVetoes, triggers: SegmentTriggers, segment: Segment, chosen: NDArray[np.int64]
) -> Columns:
    columns = vetoes.columns(triggers.take(chosen), segment)
    return {
        "chisq": np.divide(columns["chisq"], columns["chisq_dof"]),
        "chisq_dof": np.asarray(columns["chisq_dof"]),
        "sg_chisq": np.asarray(columns.get("sg_chisq", np.zeros(len(chosen)))),
    }
