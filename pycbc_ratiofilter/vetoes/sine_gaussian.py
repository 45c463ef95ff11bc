"""Sine-Gaussian chi-squared: the power in tiles above a template's end, from their band alone."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from pycbc.events.ranking import newsnr

from pycbc_ratiofilter.filtering import SegmentTriggers
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.kernels.records import Tiles
from pycbc_ratiofilter.noise import Segment
from pycbc_ratiofilter.stock.sine_gaussian import Tile, TileLayout, phase_steps
from pycbc_ratiofilter.vetoes.power import PowerChisq


class SineGaussianChisq:
    """``pycbc.vetoes.sgchisq.SingleDetSGChisq`` for the members of one group."""

    def __init__(
        self, members: Members, power: PowerChisq, layout: TileLayout, threshold: float
    ) -> None:
        self._members, self._power = members, power
        self._layout, self._threshold = layout, threshold
        self._covered = layout.covers(members.group.members)

    def values(
        self, triggers: SegmentTriggers, segment: Segment, reduced_chisq: NDArray
    ) -> NDArray[np.float32]:
        """Each trigger's reduced chi-squared, or 1 if it is not tested."""
        samples, members, layout = triggers.samples, self._members, self._layout
        chisq = np.ones(len(samples.members), dtype=np.float32)
        if not self._covered.any():
            return chisq
        snr = np.abs(triggers.snr)
        # newSNR is never above the SNR.
        tested = np.flatnonzero(
            (snr >= np.float64(self._threshold)) & self._covered[samples.members]
        )
        reduced = reduced_chisq[tested]
        tested = tested[(newsnr(snr[tested], reduced) >= self._threshold) & (reduced != np.inf)]
        if not len(tested):
            return chisq
        chosen, which = np.unique(samples.members[tested], return_inverse=True)
        rows, starts = members.group.members[chosen].tolist(), members.start_index[chosen].tolist()
        tiles = list(map(layout.tiles, rows, starts, self._power.bin_edges(chosen, segment.noise)))
        delta_t = 1 / (members.length * members.delta_f)
        times = np.array([layout.epoch(row) for row in rows])[which]
        times += delta_t * samples.indices[tested]
        # Regions of the bank may differ in their number of tiles.
        by_count = defaultdict(list)
        for position, own in enumerate(which.tolist()):
            if tiles[own]:
                by_count[len(tiles[own])].append(position)
        for positions in by_count.values():
            distinct, own = np.unique(which[positions], return_inverse=True)
            table = np.array([tiles[each] for each in distinct.tolist()])[own]
            chisq[tested[positions]] = _mean_powers(table, segment, times[positions])
        return chisq


def _mean_powers(table: NDArray, segment: Segment, times: NDArray) -> NDArray[np.float64]:
    """The tiles' squared SNR for each degree of freedom, from `Tile` fields (times, tiles, 4)."""
    fields = dict(zip(Tile._fields, np.moveaxis(table, -1, 0).copy(), strict=True))
    delta_f = segment.noise.delta_f
    first, stop = (fields[name].astype(np.int64) for name in ("first", "stop"))
    powers = active_kernels().tile_powers(
        segment.data,
        np.asarray(segment.noise.psd.numpy(), dtype=np.float32),
        Tiles(first, stop, fields["centre"] / delta_f, fields["quality"]),
        phase_steps(times, delta_f),
    )
    return 4 * delta_f * powers.mean(axis=1) / 2
