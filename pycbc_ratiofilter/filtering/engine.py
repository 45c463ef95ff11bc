"""Filtering one group: reference, guard, scan, exact samples, band edges and clustering."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import expected_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering.exact.band_edges import BandEdges
from pycbc_ratiofilter.filtering.exact.peaks import Peaks
from pycbc_ratiofilter.filtering.exact.series import MemberSeries
from pycbc_ratiofilter.filtering.floors import Floors
from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.reference.correlation import Reference
from pycbc_ratiofilter.filtering.reference.guard import Guard, Residual, cell_count
from pycbc_ratiofilter.filtering.scan.levels import Seen, typical_snr
from pycbc_ratiofilter.filtering.scan.plan import Search, plan_scan
from pycbc_ratiofilter.filtering.scan.scanner import Scanner
from pycbc_ratiofilter.filtering.triggers import SegmentTriggers
from pycbc_ratiofilter.kernels.records import (
    ComplexArray,
    Cuts,
    Indices,
    Span,
    join_candidates,
)
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Grid, Noise, Segment
from pycbc_ratiofilter.planning.budget import edge_deviations
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.waveforms.templates import Templates


class Measured(NamedTuple):
    """One segment, as the reference and the guard see it."""

    series: MemberSeries
    analyze: slice
    seen: Seen
    #: What the last bin adds to each member's even samples, and takes from its odd ones.
    last_terms: ComplexArray


class GroupFilter:
    """A plan for filtering one group of templates: made once, and executed on many segments.

    Parameters
    ----------
    group : RatioGroup
        The reference and the filters, from `BankFilters.load`.
    templates : Templates
        The bank whose rows are ``group.members``.
    grid : Grid
        The length and frequency spacing of the segments.
    settings : FilterSettings
        The threshold, band and clustering.
    stopwatch : Stopwatch, optional
        Where to add the time of each stage.
    at_nyquist : ndarray of complex64, shape (members,), optional
        Each template's last bin, if triggers are to include it. PyCBC's live filter does, and its
        offline one does not.
    like : Segment, optional
        The scan is chosen for this segment's PSD and analysed time. By default it is for a whole
        segment under the PSD that the filters were designed for. That decides only its speed,
        since the thresholds are set anew for each segment.
    floors : Floors, optional
        Those that the scan is chosen for, as in `triggers`.
    """

    def __init__(
        self,
        group: RatioGroup,
        templates: Templates,
        grid: Grid,
        settings: FilterSettings,
        stopwatch: Stopwatch | None = None,
        at_nyquist: ComplexArray | None = None,
        *,
        like: Segment | None = None,
        floors: Floors | None = None,
    ) -> None:
        if grid.sample_rate != group.sample_rate:
            raise InputError(
                f"The filters are for {group.sample_rate} Hz, but the segments have "
                f"{grid.sample_rate} Hz. Load the bank at the segments' sample rate."
            )
        self.settings, self.stopwatch = settings, stopwatch or Stopwatch()
        self.members = members = Members(group, templates, grid, settings.band)
        self._reference, self._edges = Reference(members), BandEdges(members)
        self._at_nyquist = np.zeros(len(group), np.complex64) if at_nyquist is None else at_nyquist
        self._norms: Norms | None = None
        #: None if computing every sample is cheaper than a scan.
        self.scanner = self._plan(like, floors) if settings.miss_probability else None
        self.guard = self.scanner.leveller.guard if self.scanner else Guard(members, [])
        self._edge_gains = self._edges.gains(self.guard.edges)

    def norms(self, noise: Noise) -> Norms:
        """The members' normalisations.

        Parameters
        ----------
        noise : Noise
            On this filter's grid.

        Returns
        -------
        Norms
            Each member's ``sigmasq``, and the ``norm`` that turns its series into an SNR.
        """
        if self._norms is None or self._norms.noise is not noise:
            self._check_grid(noise.grid)
            self._norms = self.members.norms(noise, self.settings.exact_sums)
        return self._norms

    def expected_errors(self, noise: Noise) -> NDArray[np.float64]:
        """A bound on the rms error in noise of each component of the members' SNR.

        Parameters
        ----------
        noise : Noise
            On this filter's grid.

        Returns
        -------
        ndarray, shape (members,)
        """
        return expected_errors(self.members.group, self.members.templates, noise)

    def series(self, data: ComplexArray, workspace: Workspace) -> MemberSeries:
        """The members' unnormalised SNR series in any data.

        Parameters
        ----------
        data : ndarray of complex64, shape (bins,)
            Overwhitened, from zero frequency to Nyquist.
        workspace : Workspace
            Holds the result until it is used again.

        Returns
        -------
        MemberSeries
        """
        return MemberSeries(self._reference.correlate(data, workspace), self._edges)

    def triggers(
        self,
        segment: Segment,
        workspace: Workspace,
        wanted: NDArray[np.bool_] | None = None,
        floors: Floors | None = None,
    ) -> SegmentTriggers:
        """What PyCBC's ``matched_filter_and_cluster`` finds for each member.

        Parameters
        ----------
        segment : Segment
            The data, on this filter's grid.
        workspace : Workspace
            Memory for the reference's series. One serves any number of filters in turn.
        wanted : ndarray of bool, shape (members,), optional
            Which members to filter. The default is all.
        floors : Floors, optional
            By sample of the segment. Samples under them may be taken for under the threshold.

        Returns
        -------
        SegmentTriggers
        """
        analyze, witness_snr = segment.analyze, self.settings.witness_snr
        chosen = np.arange(len(self.members)) if wanted is None else np.flatnonzero(wanted)
        wanted_snr = self.wanted_snr(analyze, floors)
        measured = self.measure(segment, workspace)
        found = self.search(measured, chosen, wanted_snr)

        unseen = (wanted_snr > witness_snr) & np.isfinite(self.wanted_snr(analyze))
        if unseen.any():
            members = found.samples.members
            lacking = np.setdiff1d(members, members[np.abs(found.snr) > witness_snr])
            if len(lacking):
                witnesses = self.search(measured, lacking, np.where(unseen, witness_snr, np.inf))
                both = join_candidates([found.samples, witnesses.samples])
                found = replace(found, samples=both.take(np.lexsort([both.indices, both.members])))
        return found

    def measure(self, segment: Segment, workspace: Workspace) -> Measured:
        """The first half of `triggers`: the reference, and what the guard finds in it.

        :meta private:
        """
        timed, probability = self.stopwatch.stage, self.settings.miss_probability
        with timed("filters"):
            norms = self.norms(segment.noise)
            self._require(norms.sigmasq * norms.band_sigmasq > 0, "has no power under the PSD")
            self._require(np.isfinite(norms.sigmasq), "has an infinite sigmasq")
        with timed("reference"):
            series = self.series(segment.data, workspace)
            # One bad bin spoils every sample.
            self._require(np.isfinite(series.reference.phases[0, :1]), "has no finite SNR series")
        # Trigger files have always named the guard's stage so.
        with timed("watch"):
            shares, gains = self._edges.shares(norms), self._edge_gains
            rms = float(np.sqrt(shares.max()))
            residual = Residual(gains, gains, rms, rms, edge_deviations(probability))
            everywhere = bool(self.scanner) or self.members.group.rough is not None
            needed = ((gains > 0) | everywhere) & (probability > 0)
            disturbance = self.guard.measure(series.reference, norms, needed)
            terms = self.last_terms(segment)
            disturbance.ringing[:] += np.max(np.abs(terms) / norms.noise_level)
        seen = Seen(norms, probability, disturbance, shares, residual)
        return Measured(series, segment.analyze, seen, terms)

    def last_terms(self, segment: Segment) -> ComplexArray:
        """What the bin at Nyquist adds to each member's first sample. Its sign alternates.

        :meta private:
        """
        return self._at_nyquist.conj() * segment.data[-1]

    def search(
        self, measured: Measured, chosen: Indices, wanted_snr: NDArray[np.float64]
    ) -> SegmentTriggers:
        """The second half: the chosen members' triggers above each time cell's ``wanted_snr``.

        :meta private:
        """
        (series, analyze, seen, terms), scan = measured, None
        # Trigger files have always named the stage that sets thresholds so.
        with self.stopwatch.stage("gates"):
            cuts = self.cuts(measured, chosen, wanted_snr)
            searched = np.isfinite(wanted_snr).astype(np.uint8)
            span = Span(self.members.length, analyze.start, analyze.stop, searched)
            if self.scanner:
                scan = self.scanner.prepare(series.reference, seen, span, wanted_snr)
            levels = np.hstack([*cuts, *(scan.thresholds[4:] if scan else ())])
            self._require(~np.isnan(levels.max(keepdims=True)), "has a threshold that is no number")
        span, suspects = (scan.span, scan.candidates) if scan else (span, None)
        peaks = Peaks(series, seen.norms, terms, self.settings, cuts, span, self.stopwatch)
        samples, ties = peaks.find(chosen, suspects)
        scanned, slow = (span.end - span.begin, peaks.dense.samples) if scan else (0, 0)
        return SegmentTriggers(samples, seen.norms, series, scanned, slow, ties)

    def cuts(self, measured: Measured, chosen: Indices, wanted_snr: NDArray[np.float64]) -> Cuts:
        """Each cell's threshold, and how far under it a sample may be before its correction.

        :meta private:
        """
        norms, probability, disturbance, _, residual = measured.seen
        snr, reference = self.settings.snr_threshold, measured.series.reference
        if probability:
            finite = np.where(np.isfinite(wanted_snr), wanted_snr, snr)
            bound = self._edges.likely_bound(residual, disturbance, finite, probability)
        else:
            bound = self._edges.certain_bound(reference, chosen, norms, len(wanted_snr))
            # The guard has measured nothing, so this is only the bin at Nyquist.
            bound += disturbance.ringing
        return Cuts(
            (snr / norms.norm).astype(np.float32),
            (norms.noise_level * (self._edges.present | measured.last_terms.any())).astype("f4"),
            bound.astype(np.float32),
            (wanted_snr / snr if snr > 0 else np.ones(len(wanted_snr))).astype(np.float32),
        )

    def _require(self, holds: NDArray[np.bool_], failing: str) -> None:
        """A comparison with a NaN is false, so without this the members would just go silent."""
        if not holds.all():
            raise InputError(
                f"The template in row {self.members.group.members[holds.argmin()]} of the bank "
                f"{failing}, so it could give no triggers. Check that the strain and the PSD are "
                "finite, and that the PSD covers the template's band."
            )

    def _check_grid(self, grid: Grid) -> None:
        own = self.members.grid
        if grid.length != own.length or not np.isclose(grid.delta_f, own.delta_f):
            raise InputError(
                f"The PSD is for segments of {grid.length} samples and {1 / grid.delta_f:g} s, but "
                f"the filter is for {own.length} and {1 / own.delta_f:g}. Make them on one grid."
            )

    def wanted_snr(self, analyze: slice, floors: Floors | None = None) -> NDArray[np.float64]:
        """For each time cell, the SNR from which its samples matter.

        :meta private:
        """
        cells, length = cell_count(self.members), self.members.length
        bounds = np.clip(-(-np.arange(cells + 1) * length // cells), analyze.start, analyze.stop)
        wanted = np.where(np.diff(bounds) > 0, float(self.settings.snr_threshold), np.inf)
        if floors is None:
            return wanted
        return np.maximum(wanted, floors.lowest(bounds[:-1], bounds[1:]))

    def _plan(self, like: Segment | None, floors: Floors | None) -> Scanner | None:
        members, settings = self.members, self.settings
        norms = self.norms(like.noise if like else members.group.design_noise.on(members.grid))
        self._require(norms.band_sigmasq > 0, "has no power under the PSD")
        wanted_snr = self.wanted_snr(like.analyze if like else slice(0, members.length), floors)
        searched = wanted_snr[np.isfinite(wanted_snr)]
        samples = max(len(searched), 1) * members.length // len(wanted_snr)
        snr, edge_share = typical_snr(searched), float(self._edges.shares(norms).max())
        search = Search(
            norms, max(snr, settings.snr_threshold), settings.miss_probability, samples, edge_share
        )
        plan = plan_scan(members, search)
        return Scanner(members, plan, norms) if plan else None
