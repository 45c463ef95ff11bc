"""Filtering one group: reference, scan, refinement, strips and clustering, in that order."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering.band_edges import Strips
from pycbc_ratiofilter.filtering.dense import DenseStretches
from pycbc_ratiofilter.filtering.guard import Watch, cell_count
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.filtering.reference import Reference, ReferenceSeries
from pycbc_ratiofilter.filtering.scan import Scanner, ScanNoise, SegmentScan
from pycbc_ratiofilter.filtering.scan_plan import plan_scan
from pycbc_ratiofilter.kernels import active_kernels, cluster
from pycbc_ratiofilter.kernels.records import Floors, Indices, Samples, Span, Values, join_samples
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import NoiseWeights
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.waveforms.templates import Templates

#: The parts of the scan band, at its bottom and top, that are watched too. The two ends meet in
#: the scan's samples, so its short filters and its interpolation are poor there.
_WATCHED_BOTTOM, _WATCHED_TOP = 0.03, 0.12
#: From this SNR on, it pays to look whether a burst reaches the strips at all.
_LOOSE_SLACK = 0.5
#: Members are taken so many at a time, and fewer if they might yield more samples than this.
_CHUNK_MEMBERS, _CHUNK_SAMPLES = 256, 4_000_000


@dataclass(frozen=True)
class FilterSettings:
    """What decides a job's triggers, apart from its bank and data."""

    snr_threshold: float
    #: The matched filter's first bin, and the bin after its last.
    band: tuple[int, int]
    clustering: Literal["symmetric", "findchirp"] | None
    #: In samples.
    cluster_window: int
    miss_probability: float = 1e-4


@dataclass(frozen=True)
class MemberSeries:
    """The members' unnormalised SNR series in some data, to be read at any samples."""

    reference: ReferenceSeries
    strips: Strips

    def at(self, members: Indices, indices: Indices) -> Values:
        """Exact values at indices from the segment's start, which wrap around as stock's do."""
        values = active_kernels().evaluate(
            self.reference.planes, self.reference.members.filters, members, indices
        )
        self.strips.add_to(Samples(members, indices, values), self.reference.spectrum)
        return values


@dataclass(frozen=True)
class SegmentTriggers:
    """A group's triggers in one segment."""

    #: By member and time, with indices from the segment's start and unnormalised values.
    samples: Samples
    #: For each member.
    sigmasq: NDArray[np.float64]
    norm: NDArray[np.float64]
    #: Valid until the workspace is used again.
    series: MemberSeries
    #: How many of the analysed samples were computed for every member, and not only scanned.
    dense_samples: int

    @property
    def snr(self) -> Values:
        return self.samples.values * self.norm[self.samples.members].astype(np.float32)


class GroupFilter:
    """Finds the triggers of a group's members in segments like ``planned_for``.

    A segment is overwhitened and has ``psd`` and ``analyze``, as in ``pycbc_inspiral``. The plan
    made for one decides only the speed on the others.
    """

    def __init__(
        self,
        group: RatioGroup,
        templates: Templates,
        settings: FilterSettings,
        planned_for: Any,
        stopwatch: Stopwatch | None = None,
    ) -> None:
        self.settings, self._stopwatch = settings, stopwatch or Stopwatch()
        self.members = members = Members(group, templates, settings.band)
        self._reference, self._strips = Reference(members), Strips(members)
        weights = NoiseWeights.of(planned_for.psd)
        samples = planned_for.analyze.stop - planned_for.analyze.start
        plan = plan_scan(
            members, weights, settings.snr_threshold, settings.miss_probability, samples
        )
        self.scanner = plan and Scanner(members, plan, weights)

        lowest, highest = members.band
        below = int(members.first.max())
        above = int(np.min(self._strips.upper_first, where=self._strips.at_end, initial=highest))
        self._watch = self._strip_watch = Watch(members, [(lowest, below), (above, highest)])
        if plan:
            width = members.length / plan.decimation
            below = min(plan.first + int(_WATCHED_BOTTOM * width), highest)
            top = plan.first + int((1 - _WATCHED_TOP) * width)
            above = min(above, top, highest - (below - plan.first))
            self._watch = Watch(members, [(lowest, below), (above, highest)])

    def series(self, data: NDArray[np.complex64], workspace: Workspace) -> MemberSeries:
        """The members' correlation with any overwhitened data."""
        return MemberSeries(self._reference.correlate(data, workspace), self._strips)

    def triggers(
        self, segment: Any, sigmasq: NDArray[np.float64], workspace: Workspace
    ) -> SegmentTriggers:
        """What ``matched_filter_and_cluster`` would find for each member, given its sigmasq."""
        members, settings, timed = self.members, self.settings, self._stopwatch.stage
        weights, variances = NoiseWeights.of(segment.psd), members.variances(segment.psd)
        norm = 4 * members.delta_f / np.sqrt(sigmasq)
        with timed("reference"):
            series = self.series(segment.numpy(), workspace)
            planes = series.reference.planes
        with timed("watch"):
            strip_slack = slack = self._watch.slack(series.reference, weights, variances)
            if self.scanner and slack.max() > _LOOSE_SLACK:
                strip_slack = self._strip_watch.slack(series.reference, weights, variances)
        lower, upper = self._strips.variances(weights)
        floors = self._floors(norm, variances, (lower + upper) / variances, strip_slack)

        scan = None
        everything = np.ones(cell_count(members), dtype=np.uint8)
        span = Span(members.length, segment.analyze.start, segment.analyze.stop, everything)
        with timed("gates"):
            if self.scanner:
                threshold = settings.snr_threshold * np.sqrt(np.min(sigmasq / variances))
                noise = ScanNoise(
                    weights,
                    variances,
                    upper / variances,
                    threshold,
                    settings.miss_probability,
                    slack,
                )
                scan = self.scanner.prepare(series.reference, segment.analyze, noise)
                span = scan.span
            dense = DenseStretches(series.reference, span)

        step = int(np.clip(_CHUNK_SAMPLES // max(dense.samples, 1) // 16 * 16, 16, _CHUNK_MEMBERS))
        thresholds = np.square(floors.floor)
        found = []
        for begin in range(0, len(members), step):
            end = min(begin + step, len(members))
            samples = self._loud_samples(begin, end, planes, scan, dense, floors)
            samples.members[:] += begin
            with timed("strips"):
                if settings.clustering == "symmetric":
                    samples = self._strips.contenders(
                        samples, floors, span, settings.cluster_window
                    )
                self._strips.add_to(samples, series.reference.spectrum)
            with timed("cluster"):
                window = settings.cluster_window
                kept = cluster(samples, thresholds, settings.clustering, span.begin, window)
                found.append(samples.take(kept))
        return SegmentTriggers(join_samples(found), sigmasq, norm, series, dense.samples)

    def _floors(
        self, norm: NDArray, variances: NDArray, strip_shares: NDArray, slack: NDArray
    ) -> Floors:
        """How far under the threshold a sample may be before its strips are added."""
        threshold, share = self.settings.snr_threshold, strip_shares.max()
        deviations = -ndtri(np.clip(self.settings.miss_probability / 100, 1e-15, 1e-6))
        margin = deviations * np.sqrt(share) + 2 * threshold * share
        unit = np.sqrt(variances) / (4 * self.members.delta_f)
        return Floors(
            (threshold / norm).astype(np.float32),
            (unit * self._strips.present).astype(np.float32),
            (margin + slack).astype(np.float32),
        )

    def _loud_samples(
        self,
        begin: int,
        end: int,
        planes: Values,
        scan: SegmentScan | None,
        dense: DenseStretches,
        floors: Floors,
    ) -> Samples:
        parts, timed = [], self._stopwatch.stage
        if scan:
            with timed("scan"):
                candidates = scan.candidates(begin, end)
            with timed("refine"):
                filters = self.members.filters.between(begin, end)
                parts.append(
                    active_kernels().refine(
                        planes, filters, *candidates, scan.span, floors.between(begin, end)
                    )
                )
        if dense.samples:
            with timed("dense"):
                symmetric = self.settings.clustering == "symmetric"
                window = self.settings.cluster_window if symmetric else 0
                parts.append(dense.filter(begin, end, floors, window))
        return join_samples(parts)
