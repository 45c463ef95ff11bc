"""What is to be searched, and on which settings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.noise import Grid, Segment
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.vetoes import SharedVetoes
from pycbc_ratiofilter.waveforms.templates import Rows, Templates


@dataclass(frozen=True)
class Task:
    """One bank, and one detector's segments. It knows no command line."""

    #: On the segments' grid. Its bank's ``out`` is the buffer for full templates.
    templates: Templates
    #: In order of time. Each one's series carries PyCBC's ``psd`` and ``cumulative_index``.
    segments: list[Segment]
    settings: FilterSettings
    vetoes: SharedVetoes
    design: DesignOptions
    #: For each of some rows and each segment, whether that pair is to be filtered.
    wanted: Callable[[Rows], NDArray[np.bool_]]
    #: A trigger that a cut on newSNR will drop may get an infinite chi-squared, and no other veto.
    #: So may one whose newSNR is under its floor, if the floors hold for that as for the SNR.
    newsnr_threshold: float = 0.0
    floors_hold_for_newsnr: bool = False

    @property
    def grid(self) -> Grid:
        return self.segments[0].noise.grid

    @property
    def band(self) -> slice:
        """The frequency bins that are filtered."""
        return slice(*(self.settings.band or (0, self.grid.nyquist_bin)))


def time_origin(segment: Segment) -> int:
    """The ``time_index`` of a segment's first sample."""
    return segment.series.cumulative_index - segment.analyze.start
