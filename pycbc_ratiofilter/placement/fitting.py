"""Each signal's fitting factor in a bank, by real waveforms and PyCBC's ``match``.

Coarse matches only choose which templates are tried. A fitting factor is the real match with one
template of the bank, so it is never overstated.
"""

import math
from dataclasses import dataclass

import numpy as np
import pycbc.filter
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pycbc_ratiofilter.placement.bank_file import ALIGNED, OPTIONAL
from pycbc_ratiofilter.placement.coordinates import Chart
from pycbc_ratiofilter.placement.models import TYPICAL_MERGER, Model
from pycbc_ratiofilter.placement.points import Points, chirp_masses, count, take
from pycbc_ratiofilter.placement.signals import real_waveform
from pycbc_ratiofilter.placement.suitability import has_tides, obstacle
from pycbc_ratiofilter.workers import map_in_order

#: A block of the bank has at most so many templates, and spans at most this in ln(chirp mass).
_BLOCK, _BLOCK_WIDTH = 10_000, 0.3
#: A signal meets the blocks that are this near to it in ln(chirp mass), and one more each way.
#: The distance grows with the chirp mass, in solar masses, since short signals pin it down less.
_NEAR, _NEAR_GROWTH = 0.002, 0.01
#: Templates that get a coarse match in each block, and that may get a real one in all.
CANDIDATES = 40
#: A template is tried while it could win if its coarse match were wrong by this, and by twice the
#: largest error seen for that signal.
_DOUBT = 1e-3
_PILOTS, _TASK = 256, 25


@dataclass(frozen=True)
class Fits:
    """What was found for each signal."""

    fitting_factors: NDArray[np.float64]
    #: The bank's row that gave it.
    templates: NDArray[np.int64]
    #: Real matches that were taken.
    matches: NDArray[np.int64]


def fit(model: Model, bank: Points, signals: Points, processes: int = 1) -> Fits:
    """Both ``bank`` and ``signals`` have the columns ``approximant`` and ``f_lower``."""
    rows, coarse = _nominate(model, _describable(model, bank), _describable(model, signals))

    def work(start: int) -> list[tuple[float, int, int]]:
        own = range(start, min(start + _TASK, len(rows)))
        return [_best(model, bank, signals, each, rows[each], coarse[each]) for each in own]

    tasks = map_in_order(work, range(0, len(rows), _TASK), processes)
    found = [result for task in tasks for result in task]
    return Fits(*map(np.array, zip(*found, strict=True)))


def _best(
    model: Model, bank: Points, signals: Points, which: int, rows: NDArray, coarse: NDArray
) -> tuple[float, int, int]:
    band = model.band
    noise = {"psd": band.psd, "low_frequency_cutoff": band.f_lower}
    signal = real_waveform(model, signals, which, "signal")
    norm = pycbc.filter.sigmasq(signal, **noise)
    best, winner, error, tried = 0.0, int(rows[0]), 0.0, 0
    for row, expected in zip(rows.tolist(), coarse.tolist(), strict=True):
        if not norm > 0 or expected < 0 or expected + _DOUBT + 2 * error < best:
            break
        template = real_waveform(model, bank, row, "template")
        if (own_norm := pycbc.filter.sigmasq(template, **noise)) > 0:
            found = pycbc.filter.match(template, signal, v1_norm=own_norm, v2_norm=norm, **noise)[0]
            best, winner = max((best, winner), (float(found), row))
            error, tried = max(error, abs(found - expected)), tried + 1
    return best, winner, tried


def _describable(model: Model, points: Points) -> Points:
    """The binaries' aligned part, with a stand-in for any model that cannot be described."""
    kept = (*ALIGNED, *OPTIONAL, "f_lower", "f_final")
    aligned = {name: values.astype(float) for name, values in points.items() if name in kept}
    tides = {name: aligned.get(name, np.zeros(count(points))) for name in ("lambda1", "lambda2")}
    aligned |= {name: values.copy() for name, values in tides.items()}
    names, frequencies = points["approximant"].astype(object), model.band.frequencies
    for name in np.unique(points["approximant"]).tolist():
        rows = points["approximant"] == name
        own = take(aligned, rows)
        if obstacle(name, own, frequencies):
            inspiral = "Taylor" in name or "Eccentric" in name
            names[rows] = name = "TaylorF2" if inspiral else TYPICAL_MERGER
        if not (own["lambda2"].any() and has_tides(name, own, frequencies)):
            aligned["lambda1"][rows] = aligned["lambda2"][rows] = 0
    return aligned | {"approximant": names.astype(str)}


def _block_starts(log_masses: NDArray[np.float64]) -> list[int]:
    starts = [0]
    while starts[-1] < len(log_masses):
        widest = np.searchsorted(log_masses, log_masses[starts[-1]] + _BLOCK_WIDTH, "right")
        starts.append(min(int(widest), starts[-1] + _BLOCK))
    return starts


def _nominate(model: Model, bank: Points, signals: Points) -> tuple[NDArray, NDArray]:
    """Each signal's likeliest rows of the bank, best first, and their coarse matches or -1."""
    masses = chirp_masses(bank)
    order = np.argsort(masses, kind="stable")
    log_masses = np.log(masses[order])
    starts = _block_starts(log_masses)
    own = chirp_masses(signals)
    near = _NEAR + _NEAR_GROWTH * own
    first, last = (
        np.searchsorted(log_masses[starts[1:-1]], np.log(own) + side * near) + side
        for side in (-1, 1)
    )
    rows = np.zeros((len(own), CANDIDATES), np.int64)
    coarse = np.full(rows.shape, -1, np.float32)
    for block in range(len(starts) - 1):
        if not len(meeting := np.flatnonzero((first <= block) & (block <= last))):
            continue
        members = order[starts[block] : starts[block + 1]]
        shapes = model.describe(take(bank, members))
        chart = Chart(model.band, shapes[:: math.ceil(len(members) / _PILOTS)])
        templates = chart.locate(shapes)
        tree, ranks = KDTree(templates.positions), range(1, min(CANDIDATES, len(members)) + 1)
        for some in np.array_split(meeting, math.ceil(len(meeting) / _BLOCK)):
            located = chart.locate(model.describe(take(signals, some)))
            nearest = tree.query(located.positions, ranks)[1]
            each = np.repeat(np.arange(len(some)), len(ranks))
            found = chart.matches(located, each, templates, nearest.ravel())
            all_rows = np.hstack([rows[some], members[nearest]])
            all_coarse = np.hstack([coarse[some], found.reshape(nearest.shape)])
            leading = np.argsort(-all_coarse, axis=1, kind="stable")[:, :CANDIDATES]
            rows[some] = np.take_along_axis(all_rows, leading, 1)
            coarse[some] = np.take_along_axis(all_coarse, leading, 1)
    return rows, coarse


def late_start_shares(model: Model, signals: Points) -> NDArray[np.float64]:
    """The share of each signal's SNR that is left once it starts at its own ``f_lower``."""
    band, aligned = model.band, _describable(model, signals)
    whole = aligned | {"f_lower": np.full(count(signals), band.f_lower)}
    overlaps = model.describe(aligned).weights(model.describe(whole))
    return overlaps.sum(axis=1, dtype=np.float64)
