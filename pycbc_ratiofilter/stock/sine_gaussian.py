"""Where ``SingleDetSGChisq`` puts its tiles, and how it brings a trigger to time zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq
from pycbc.waveform import FilterBank
from pycbc.waveform.utils import apply_fseries_time_shift

from pycbc_ratiofilter.errors import InputError

#: In Hz, on each side of a tile's centre.
_TILE_REACH = 50.0
#: If a tile passes this fraction of Nyquist, none of its template's triggers is tested.
_HIGHEST = 0.9
#: Stock's time shift restarts its single-precision phase after this many bins.
_SHIFT_BLOCK = 100


class Tile(NamedTuple):
    quality: float
    centre: float
    #: Its first bin, and the bin after its last.
    first: int
    stop: int

    def amplitudes(self, delta_f: float) -> NDArray[np.float64]:
        """The sine-Gaussian's spectrum in its own bins, at an arbitrary scale."""
        relative = np.arange(self.first, self.stop) * (delta_f / self.centre)
        squared = self.quality**2
        return np.exp(-squared / 4 * (relative - 1) ** 2) * (1 + np.exp(-squared * relative))


class TileLayout:
    """``--sgchisq-locations``, for the templates of one bank."""

    def __init__(self, locations: Sequence[str], bank: FilterBank) -> None:
        self._bank = bank
        self._locations = SingleDetSGChisq(bank, "2", 0.0, locations).params
        self._epochs: dict[str, float] = {}
        self._shifted = np.zeros(bank.filter_length, dtype=np.complex64)

    def covers(self, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which templates lie in some region."""
        hashes = self._bank.table["template_hash"][rows]
        return np.array([each in self._locations for each in hashes], dtype=bool)

    def tiles(self, row: int, start: int, edges: NDArray[np.int64]) -> list[Tile]:
        """A template's tiles, from its first bin and power chi-squared edges: none if too high."""
        if len(edges) < 3:
            raise InputError(
                f"--sgchisq-locations needs two chi-squared bins to place its tiles, but template "
                f"{row} has one. Raise --chisq-bins."
            )
        delta_f = self._bank.delta_f
        location = self._locations[self._bank.table["template_hash"][row]]
        end = int(2 * edges[-2] - edges[-3]) * delta_f
        tiles = []
        for description in location.split(","):
            quality, offset = map(float, description.split("-"))
            centre = end + offset
            if centre + _TILE_REACH > self._bank.filter_length * delta_f * _HIGHEST:
                return []
            lowest = max(start * delta_f, centre - _TILE_REACH)
            # No tile starts below the one before it.
            start, stop = int(lowest / delta_f), int((centre + _TILE_REACH) / delta_f)
            if stop <= start:
                raise InputError(
                    f"The tile {description} of --sgchisq-locations lies wholly below an earlier "
                    "one, which PyCBC cannot evaluate. List the tiles by rising offset."
                )
            tiles.append(Tile(quality, centre, round(lowest / delta_f), stop))
        return tiles

    def epoch(self, row: int) -> float:
        """The template's epoch, which stock adds to a trigger's time."""
        approximant = self._bank.approximant(row)
        if approximant in self._epochs:
            return self._epochs[approximant]
        epoch = float(FilterBank.__getitem__(self._bank, row).epoch)
        # Zero and a whole segment are a model's convention. Anything else is the template's own.
        if epoch == 0 or abs(epoch + 1 / self._bank.delta_f) < 1e-8:
            self._epochs[approximant] = epoch
        return epoch

    def centred(
        self, segment: FrequencySeries, time: float, first: int, stop: int
    ) -> NDArray[np.complex64]:
        """The segment with ``time`` moved to zero: right in bins ``first:stop``, until reused.

        Stock's phase is off by hundredths of a radian. Starting on its blocks repeats that error.
        """
        first -= first % _SHIFT_BLOCK
        self._shifted[first:stop] = segment.numpy()[first:stop]
        band = FrequencySeries(self._shifted[:stop], delta_f=segment.delta_f, copy=False)
        return apply_fseries_time_shift(band, -time, kmin=first, copy=False).numpy()
