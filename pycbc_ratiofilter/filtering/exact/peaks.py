"""From the scan's suspects and the dense stretches of one segment to clustered triggers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.exact.dense import DenseStretches
from pycbc_ratiofilter.filtering.exact.series import MemberSeries
from pycbc_ratiofilter.filtering.exact.ties import NEAR_TIE, near_ties
from pycbc_ratiofilter.filtering.members import Norms
from pycbc_ratiofilter.kernels import active_kernels, cluster
from pycbc_ratiofilter.kernels.records import (
    TEAM,
    Candidates,
    ComplexArray,
    Cuts,
    Indices,
    Span,
    Suspects,
    join_candidates,
)
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.stopwatch import Stopwatch

#: Members are taken so many at a time, and fewer if they might yield more samples than this.
_CHUNK_MEMBERS, _CHUNK_SAMPLES = 256, 4_000_000


@dataclass(frozen=True)
class Peaks:
    """The exact values that decide one segment's triggers."""

    series: MemberSeries
    norms: Norms
    #: What the last bin adds to each member's even samples, and takes from its odd ones.
    last_terms: ComplexArray
    settings: FilterSettings
    cuts: Cuts
    span: Span
    stopwatch: Stopwatch

    @cached_property
    def dense(self) -> DenseStretches:
        """Where every sample is computed."""
        with self.stopwatch.stage("dense"):
            return DenseStretches(self.series.reference, self.span)

    def find(
        self, chosen: Indices, suspects: Callable[[Indices], Suspects] | None
    ) -> tuple[Candidates, NDArray[np.void]]:
        """The chosen members' triggers and near ties. ``suspects`` scans the rest of the span."""
        step = _CHUNK_SAMPLES // max(self.dense.samples, 1) // TEAM * TEAM
        step = int(np.clip(step, TEAM if suspects else TEAM // 2, _CHUNK_MEMBERS))
        found, ties = [], [np.zeros(0, NEAR_TIE)]
        for begin in range(0, len(chosen), step):
            samples = self._loud_samples(chosen[begin : begin + step], suspects)
            if len(samples.members):
                kept, tied = self._cluster(self._corrected(samples))
                found.append(kept)
                ties.append(tied)
        return join_candidates(found), np.concatenate(ties)

    @property
    def _window(self) -> int:
        """That of which only the loudest sample matters, or 0."""
        return self.settings.cluster_window if self.settings.clustering == "symmetric" else 0

    def _loud_samples(
        self, chosen: Indices, suspects: Callable[[Indices], Suspects] | None
    ) -> Candidates:
        """Every sample of the chosen members that may be above threshold, before band edges."""
        parts, timed, reference = [], self.stopwatch.stage, self.series.reference
        if suspects:
            with timed("scan"):
                passed = suspects(chosen)
            with timed("refine"):
                series = reference.phases, reference.members.filters
                parts.append(
                    active_kernels().refine(*series, passed, self.span, self.cuts, self._window)
                )
        if self.dense.samples:
            with timed("dense"):
                parts.append(self.dense.filter(chosen, self.cuts, self._window))
        return join_candidates(parts)

    def _corrected(self, samples: Candidates) -> Candidates:
        with self.stopwatch.stage("strips"):
            if self._window:
                samples = self.series.edges.possible_peaks(
                    samples, self.cuts, self.span, self._window
                )
            self.series.edges.correct(samples, self.series.reference.spectrum)
            if self.last_terms.any():
                signs = 1 - 2 * (samples.indices % 2)
                samples.values[:] += self.last_terms[samples.members] * signs
            return samples

    def _cluster(self, samples: Candidates) -> tuple[Candidates, NDArray[np.void]]:
        clustering, window = self.settings.clustering, self.settings.cluster_window
        with self.stopwatch.stage("cluster"):
            begin, norms = self.span.begin, self.norms.norm.astype(np.float32)
            kept = cluster(samples, np.square(self.cuts.threshold), clustering, begin, window)
            ties = near_ties(
                samples.members,
                samples.indices,
                np.abs(samples.values) * norms[samples.members],
                kept,
                threshold=self.settings.snr_threshold,
                clustering=clustering,
                begin=begin,
                window=window,
                error=self.settings.tie_error,
            )
            return samples.take(kept), ties
