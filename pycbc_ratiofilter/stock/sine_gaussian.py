"""Where ``SingleDetSGChisq`` puts its tiles, and how it brings a trigger to time zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pycbc.vetoes.sgchisq import SingleDetSGChisq
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.errors import InputError

#: In Hz, on each side of a tile's centre.
_TILE_REACH = 50.0
#: If a tile passes this fraction of Nyquist, none of its template's triggers is tested.
_HIGHEST = 0.9


class Tile(NamedTuple):
    quality: float
    #: In Hz.
    centre: float
    #: Its first bin, and the bin after its last.
    first: int
    stop: int


def phase_steps(times: NDArray[np.float64], delta_f: float) -> NDArray[np.float32]:
    """The radians for each bin by which PyCBC moves ``times``, in seconds, to zero."""
    return (2 * np.pi * times * delta_f).astype(np.float32)


class TileLayout:
    """``--sgchisq-locations``, for the templates of one bank."""

    def __init__(self, locations: Sequence[str], bank: FilterBank) -> None:
        self._bank = bank
        self._locations = SingleDetSGChisq(bank, "2", 0.0, locations).params
        self._hashes = np.asarray(bank.table["template_hash"])
        self._approximants = np.asarray(bank.table["approximant"])
        self._epochs: dict[str, float] = {}

    def covers(self, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which templates lie in some region."""
        return np.array([each in self._locations for each in self._hashes[rows].tolist()], bool)

    def tiles(self, row: int, start: int, edges: NDArray[np.int64]) -> list[Tile]:
        """A template's tiles, from its first bin and power chi-squared edges: none if too high."""
        if len(edges) < 3:
            raise InputError(
                f"--sgchisq-locations needs two chi-squared bins to place its tiles, but template "
                f"{row} has one. Raise --chisq-bins."
            )
        delta_f = self._bank.delta_f
        location = self._locations[self._hashes[row]]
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
        """The template's epoch, which PyCBC adds to a trigger's time."""
        approximant = self._approximants[row]
        if approximant in self._epochs:
            return self._epochs[approximant]
        epoch = float(FilterBank.__getitem__(self._bank, row).epoch)
        # Zero and a whole segment are a model's convention. Anything else is the template's own.
        if epoch == 0 or abs(epoch + 1 / self._bank.delta_f) < 1e-8:
            self._epochs[approximant] = epoch
        return epoch
