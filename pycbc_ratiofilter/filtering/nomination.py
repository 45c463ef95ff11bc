"""Finding, with filters that miss the tolerance, the samples at which a full template is needed.

A rough filter's SNR is its template's, less a residual of known rms. So the threshold is lowered
by what that residual can reach. ``docs/waveforms.md`` derives the allowance.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.accuracy import error_powers, expected_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering.engine import GroupFilter, Measured
from pycbc_ratiofilter.filtering.floors import Floors
from pycbc_ratiofilter.filtering.reference.whitened import Excess, whitened_excess
from pycbc_ratiofilter.kernels.records import Indices, runs
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Grid, Segment
from pycbc_ratiofilter.planning.budget import ROUGH_SHARE, deviations
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.planning.ways import LOWEST_SNR, lowered_threshold
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.waveforms.templates import Templates


@dataclass(frozen=True)
class Nominations:
    """Where in one segment each member's template may be above the threshold.

    Attributes
    ----------
    samples : dict of int to ndarray
        By member, the rising samples from the segment's start.
    unknown : ndarray of int64
        The members for which the data are too disturbed to rule out any sample.
    scanned_samples, slow_samples : int
        As in `SegmentTriggers`.
    """

    samples: dict[int, Indices]
    unknown: Indices
    scanned_samples: int = 0
    slow_samples: int = 0


class Nominator:
    """`GroupFilter` for a rough group. It finds candidates only.

    Parameters
    ----------
    group, templates, grid, settings, stopwatch, like
        As for `GroupFilter`.
    """

    def __init__(
        self,
        group: RatioGroup,
        templates: Templates,
        grid: Grid,
        settings: FilterSettings,
        stopwatch: Stopwatch | None = None,
        *,
        like: Segment | None = None,
    ) -> None:
        self._settings = settings
        probability = (1 - ROUGH_SHARE) * settings.miss_probability
        own = FilterSettings(LOWEST_SNR, settings.band, miss_probability=probability)
        errors = expected_errors(group, templates, like.noise if like else group.design_noise)
        lowered = Floors.level(lowered_threshold(errors, settings).min())
        self.engine = GroupFilter(group, templates, grid, own, stopwatch, like=like, floors=lowered)

    def nominate(
        self, segment: Segment, workspace: Workspace, wanted: NDArray[np.bool_]
    ) -> Nominations:
        """Find the samples at which a full template is needed.

        Parameters
        ----------
        segment, workspace
            As for `GroupFilter.triggers`.
        wanted : ndarray of bool, shape (members,)
            Which members to filter.

        Returns
        -------
        Nominations
        """
        engine = self.engine
        with engine.stopwatch.stage("filters"):
            errors = engine.expected_errors(segment.noise)
        measured = engine.measure(segment, workspace)
        with engine.stopwatch.stage("watch"):
            margins = self._margins(segment, measured, errors)
            thresholds = lowered_threshold(errors, self._settings) - margins
        unknown = wanted & ~(thresholds > LOWEST_SNR)
        chosen = np.flatnonzero(wanted & ~unknown)
        if not len(chosen):
            return Nominations({}, np.flatnonzero(unknown))
        wanted_snr = np.maximum(engine.wanted_snr(segment.analyze), thresholds[chosen].min())
        found = engine.search(measured, chosen, wanted_snr)
        loud = found.samples.take(np.abs(found.snr) > thresholds[found.samples.members])
        samples = {m: loud.indices[run] for m, run in (runs(loud.members) if len(loud[0]) else [])}
        return Nominations(
            samples, np.flatnonzero(unknown), found.scanned_samples, found.slow_samples
        )

    def _margins(
        self, segment: Segment, measured: Measured, errors: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """For each member, the SNR that the segment's excess may add to its residual.

        The residual is as long as the template, so it gathers bursts from any time. Parts of it
        follow the reference's chirp, and others ring at once, also below the group's start. So the
        excess is measured both after the reference and in the data itself.
        """
        engine, disturbance = self.engine, measured.seen.disturbance
        members, workspace = engine.members, measured.series.reference.workspace
        edges, powers = error_powers(members.group, members.templates, segment.noise)
        powers = powers / measured.seen.norms.band_sigmasq[:, None]
        chirping = Excess(
            engine.guard.edges * members.delta_f,
            np.square(disturbance.amplitude).sum(axis=1),
            disturbance.variance.max(axis=1),
        )
        first = int((members.templates.bank.f_lower or 0) / members.delta_f)
        sudden = whitened_excess(
            segment, min(first, members.band[0]), engine.guard.cells, workspace
        )
        allowed = deviations(ROUGH_SHARE * self._settings.miss_probability)

        def margins(excess: Excess) -> NDArray[np.float64]:
            # All of the error in one of its own bands may lie in any measured band that it meets.
            meets = (edges[:-1, None] < excess.edges[1:]) & (excess.edges[:-1] < edges[1:, None])
            shares, roots = powers @ meets, np.sqrt(excess.energy)
            bursts = np.minimum(np.sqrt(shares) @ roots, errors * np.linalg.norm(roots))
            return bursts + allowed * (np.sqrt(errors**2 + shares @ excess.variance) - errors)

        return np.maximum(margins(chirping), margins(sudden))
