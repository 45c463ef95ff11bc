"""Finding, with filters that miss the tolerance, the samples at which a full template is needed.

A rough filter's SNR is its template's, less a residual of known rms. So the threshold is lowered
by what that residual can reach. ``docs/waveforms.md`` derives the allowance.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pycbc_ratiofilter.design.accuracy import error_powers
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering.engine import GroupFilter, Measured
from pycbc_ratiofilter.kernels.records import Indices, runs
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Grid, Segment
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.planning.ways import LOWEST_SNR, lowered_threshold
from pycbc_ratiofilter.stopwatch import Stopwatch
from pycbc_ratiofilter.waveforms.templates import Templates


@dataclass(frozen=True)
class Nominations:
    """Where in one segment each member's template may be above the threshold."""

    #: By member, the rising samples from the segment's start.
    samples: dict[int, Indices]
    #: The members for which the data are too disturbed to rule out any sample.
    unknown: Indices
    #: As in `SegmentTriggers`.
    scanned_samples: int = 0
    slow_samples: int = 0


class Nominator:
    """`GroupFilter` for a rough group, with the same parameters. It finds candidates only."""

    def __init__(
        self,
        group: RatioGroup,
        templates: Templates,
        grid: Grid,
        settings: FilterSettings,
        stopwatch: Stopwatch | None = None,
    ) -> None:
        self._settings = settings
        own = FilterSettings(LOWEST_SNR, settings.band)
        own = replace(own, miss_probability=settings.miss_probability / 2)
        self._engine = GroupFilter(group, templates, grid, own, stopwatch)

    def nominate(
        self, segment: Segment, workspace: Workspace, wanted: NDArray[np.bool_]
    ) -> Nominations:
        """The candidates of the ``wanted`` members."""
        engine = self._engine
        with engine.stopwatch.stage("filters"):
            errors = engine.expected_errors(segment.noise)
            in_noise = lowered_threshold(errors, self._settings)
        analysed = engine.wanted_snr(segment.analyze)
        measured = engine.measure(segment, workspace, np.maximum(analysed, in_noise[wanted].min()))
        with engine.stopwatch.stage("watch"):
            thresholds = in_noise - self._margins(measured, errors)
        unknown = wanted & ~(thresholds > LOWEST_SNR)
        chosen = np.flatnonzero(wanted & ~unknown)
        if not len(chosen):
            return Nominations({}, np.flatnonzero(unknown))
        found = engine.search(measured, chosen, np.maximum(analysed, thresholds[chosen].min()))
        loud = found.samples.take(np.abs(found.snr) > thresholds[found.samples.members])
        samples = {m: loud.indices[run] for m, run in (runs(loud.members) if len(loud[0]) else [])}
        return Nominations(
            samples, np.flatnonzero(unknown), found.scanned_samples, found.slow_samples
        )

    def _margins(self, measured: Measured, errors: NDArray[np.float64]) -> NDArray[np.float64]:
        """For each member, the SNR that the segment's excess may add to its residual.

        The residual is as long as the template, so it gathers bursts from any time.
        """
        members, disturbance = self._engine.members, measured.disturbance
        edges, powers = error_powers(members.group, members.templates, measured.norms.noise)
        # All of the error in one of its own bands may lie in any band of the guard that it meets.
        bands = measured.guard.edges * members.delta_f
        bands[0], bands[-1] = 0, np.inf
        meets = (edges[:-1, None] < bands[1:]) & (bands[:-1] < edges[1:, None])
        shares = powers @ meets / measured.norms.band_sigmasq[:, None]
        energy = np.square(disturbance.amplitude).sum(axis=1)
        bursts = np.minimum(np.sqrt(shares) @ np.sqrt(energy), errors * np.sqrt(energy.sum()))
        wider = np.sqrt(errors**2 + shares @ disturbance.variance.max(axis=1)) - errors
        return bursts - ndtri(self._settings.miss_probability / 2) * wider
