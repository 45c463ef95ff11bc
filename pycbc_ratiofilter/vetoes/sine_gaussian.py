"""Sine-Gaussian chi-squared: the power in tiles above a template's end, from their band alone."""

import numpy as np
from numpy.typing import NDArray
from pycbc.events.ranking import newsnr
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.filtering.engine import SegmentTriggers
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels.records import runs
from pycbc_ratiofilter.noise import Segment
from pycbc_ratiofilter.stock.sine_gaussian import Tile, TileLayout
from pycbc_ratiofilter.vetoes.power import PowerChisq


class SineGaussianChisq:
    """``pycbc.vetoes.sgchisq.SingleDetSGChisq`` for the members of one group."""

    def __init__(
        self, members: Members, power: PowerChisq, layout: TileLayout, threshold: float
    ) -> None:
        self._members, self._power = members, power
        self._layout, self._threshold = layout, threshold

    def values(
        self, triggers: SegmentTriggers, segment: Segment, reduced_chisq: NDArray
    ) -> NDArray[np.float32]:
        """Each trigger's reduced chi-squared, or 1 if it is not tested."""
        samples, members, layout = triggers.samples, self._members, self._layout
        chisq = np.ones(len(samples.members), dtype=np.float32)
        tested = np.flatnonzero(newsnr(np.abs(triggers.snr), reduced_chisq) >= self._threshold)
        tested = tested[layout.covers(members.group.members[samples.members[tested]])]
        if not len(tested):
            return chisq
        member_runs = runs(samples.members[tested])
        edges = self._power.bin_edges(
            np.array([member for member, _ in member_runs]), segment.noise
        )
        delta_t = 1 / (members.length * members.delta_f)
        for (member, run), own_edges in zip(member_runs, edges, strict=True):
            row = int(members.group.members[member])
            if tiles := layout.tiles(row, members.start_index[member], own_edges):
                times = layout.epoch(row) + delta_t * samples.indices[tested[run]]
                chisq[tested[run]] = self._mean_powers(tiles, segment, times)
        return chisq

    def _mean_powers(self, tiles: list[Tile], segment: Segment, times: NDArray) -> list[float]:
        """At each time, the tiles' squared SNR for each degree of freedom."""
        first, stop = min(tile.first for tile in tiles), max(tile.stop for tile in tiles)
        filters = [_unit_filter(tile, segment.noise.psd) for tile in tiles]
        powers = []
        for time in times:
            data = self._layout.centred(segment.series, time, first, stop)
            parts = data.view(np.float32).reshape(-1, 2)
            snrs = [
                weights @ parts[tile.first : tile.stop]
                for tile, weights in zip(tiles, filters, strict=True)
            ]
            powers.append(float(np.mean(np.square(snrs))))
        return powers


def _unit_filter(tile: Tile, psd: FrequencySeries) -> NDArray[np.float32]:
    """The weights that turn the tile's bins of overwhitened data into its SNR."""
    amplitudes = tile.amplitudes(psd.delta_f)
    variance = np.sum(amplitudes**2 / psd.numpy()[tile.first : tile.stop])
    return (amplitudes * np.sqrt(4 * psd.delta_f / variance)).astype(np.float32)
