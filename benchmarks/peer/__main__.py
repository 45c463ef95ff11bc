"""Time the three-level search of matchedfilter beside our engine, in CPU seconds.

Both get the same neighbouring templates of the bns workload, the same overwhitened segments,
threshold and miss probability, on one core, in turns. Each side's quickest turn counts.

Ours includes: sigmasq for each PSD, the references, the guard against glitches, the scan, exact
samples, band edges and PyCBC's clustering. Its filters err by 1e-4 in SNR.
The peer's includes: its root, middle and leaf filters, and the loudest sample in each second. It
takes one norm for all templates, and has no guard. Its filters err by 1.4e-2, as its authors' do.
Neither includes: reading and conditioning data, filter design, planning or tuning, and vetoes.
"""

import argparse
import json
import sys
import time
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import banks
from benchmarks.common.runs import ROOT, arguments, processor
from benchmarks.common.tables import markdown
from benchmarks.common.workloads import BNS
from benchmarks.peer.filters import Tree
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable
from pycbc_ratiofilter.filtering import BankFilters, FilterSettings, GroupFilter, Workspace
from pycbc_ratiofilter.kernels import active_kernels
from pycbc_ratiofilter.noise import distinct_noises
from pycbc_ratiofilter.search.job import Job, open_job

#: Thresholds, each with its miss probability.
CASES = ((6, 1e-3), (5.5, 1e-4), (4, 1e-4))
#: The peer tunes itself during its first searches.
WARM_UP_TURNS = 8
#: Our triggers this far above the threshold are looked for among the peer's peaks.
CLEARLY_ABOVE = 0.1

#: For each peak: its segment, template, sample and SNR.
Peaks = NDArray[np.float64]


class Side(Protocol):
    def search(self) -> None: ...

    def peaks(self) -> Peaks:
        """Those of the latest search."""


class Ours:
    def __init__(self, job: Job, groups: list[RatioGroup], threshold: float, miss: float) -> None:
        band = job.band.start, job.band.stop
        settings = FilterSettings(threshold, band, "symmetric", job.cluster_window, miss)
        self._segments, self._workspace = job.engine_segments, Workspace()
        like = self._segments[len(self._segments) // 2]
        self._engines = [
            GroupFilter(group, job.templates, like.noise.grid, settings, like=like)
            for group in groups
        ]

    def search(self) -> None:
        self._found = [
            (number, engine.triggers(segment, self._workspace))
            for engine in self._engines
            for number, segment in enumerate(self._segments)
        ]

    def peaks(self) -> Peaks:
        return np.vstack([_table(n, t.rows, t.indices, t.snr) for n, t in self._found])


class Peer:
    def __init__(self, job: Job, tree: Tree, threshold: float, miss: float, block: int) -> None:
        from matchedfilter import search

        segments, band = job.engine_segments, job.band
        bins = np.arange(len(segments[0].data))
        inner = [
            search.Inner(b.middle_taps, children=[search.Leaf(b.taps, b.counts, node_id=number)])
            for number, b in enumerate(tree.branches)
        ]
        profile = segments[0].noise.weights(bins) * (bins >= band.start), job.delta_f
        spectrum = tree.root(np.maximum(bins, 1) * job.delta_f)
        root = search.Root(spectrum, (band.start, band.stop), inner, profile)
        leaf_options = {"engine": "hier", "false_dismissal": miss, "binsize": job.cluster_window}
        if block:
            leaf_options["fft_lengths"] = [block]
        self._search = search.HierarchicalSearch([root], threshold, leaf_options=leaf_options)
        norms = [
            4 * job.delta_f / np.sqrt(s.noise.between(band.start, band.stop)) for s in segments
        ]
        spans = [(s.analyze.start, s.analyze.stop) for s in segments]
        self._input = search.BlockInput([s.data for s in segments], spans, lambda _, n: norms[n])
        self._branches = tree.branches

    def search(self) -> None:
        self._found: list[tuple[int, int, Any]] = []
        self._search.run(
            {"H1": self._input},
            on_peaks=lambda at: self._found.append((at.chunk, at.leaf.node_id, at.peaks["H1"])),
        )

    def peaks(self) -> Peaks:
        tables = [np.empty((0, 4))]
        for number, leaf, found in self._found:
            branch, own = self._branches[leaf], found.template_indices
            samples = found.sample_indices - branch.lags[own]
            tables.append(_table(number, branch.rows[own], samples, found.snr))
        return np.vstack(tables)


def _table(segment: int, rows: NDArray, samples: NDArray, snr: NDArray) -> Peaks:
    return np.column_stack([np.full(len(rows), segment), rows, samples, np.abs(snr)])


def quickest_seconds(sides: Sequence[Side], turns: int) -> list[float]:
    """Each side's least CPU time for a search, once all are warm."""
    seconds = np.empty((WARM_UP_TURNS + turns, len(sides)))
    for turn, number in np.ndindex(seconds.shape):
        start = time.process_time()
        sides[number].search()
        seconds[turn, number] = time.process_time() - start
    return seconds[WARM_UP_TURNS:].min(axis=0).tolist()


def recovery(ours: Peaks, theirs: Peaks, threshold: float, window: int) -> dict[str, Any]:
    """How many of our clear triggers have a peak of the peer's nearby, and its error in SNR."""
    clear = ours[ours[:, 3] > threshold + CLEARLY_ABOVE]
    # One line of time for all segments and templates, with more than a window between any two.
    templates, samples = np.vstack([ours, theirs])[:, 1:3].max(axis=0, initial=0) + 1
    scales = np.array([templates, 1, 0]) * 2 * (samples + window) + [0, 0, 1]
    theirs = theirs[np.argsort(theirs[:, :3] @ scales)]
    places, wanted = theirs[:, :3] @ scales, clear[:, :3] @ scales
    firsts, stops = places.searchsorted([wanted - window, wanted + window + 1])
    errors = [
        theirs[first:stop, 3].max() - snr
        for first, stop, snr in zip(firsts, stops, clear[:, 3], strict=True)
        if stop > first
    ]
    median = float(np.median(np.abs(errors))) if errors else None
    return {"triggers": len(clear), "recovered": len(errors), "median_snr_error": median}


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.peer",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--templates", type=int, default=1200, help="how many, about the median chirp mass")
    add("--segments", type=int, default=5, help="how many segments of 512 s")
    add("--leaves", type=int, default=208, help="the peer's templates for each middle waveform")
    add(
        "--blocks",
        type=int,
        nargs="+",
        default=[0, 2048],
        help="the peer's FFT lengths, of which the quickest counts; 0 is its own choice",
    )
    add("--turns", type=int, default=3, help="timed searches of each side")
    add("--bank-folder", type=Path, default=ROOT / "results" / "banks", help="holds bns.hdf")
    add("--output-folder", type=Path, default=ROOT / "results" / "peer", help="gets peer.json")
    return parser


def main(argv: list[str] | None = None) -> int:
    options = parser().parse_args(argv)
    return run_command("benchmarks.peer", lambda: _measure(options))


def _measure(options: argparse.Namespace) -> None:
    for name in ("templates", "segments", "leaves", "turns"):
        if getattr(options, name) < 1:
            raise InputError(f"--{name} must be at least 1.")
    if not find_spec("matchedfilter"):
        raise InputError("matchedfilter is not installed. Run `pip install '.[bench]'`.")
    path = options.output_folder / "peer.json"
    check_writable(path, "--output-folder")
    table = banks.read_bank(BNS.placement.place(options.bank_folder))
    bank = banks.write_bank(path.with_name("bank.hdf"), banks.middle(table, options.templates))
    search = BNS.options | {"bank_file": bank, "output": path.with_name("unwritten.hdf")}
    padding = search["segment_start_pad"] + search["segment_end_pad"]
    analysed = options.segments * (search["segment_length"] - padding)
    search["gps_end_time"] = search["gps_start_time"] + analysed + padding
    with open_job(inspiral.parse(arguments(search))) as job:
        records = _race(job, options, len(job.bank) * analysed)
    machine = {"processor": processor(), "kernels": active_kernels().name}
    with atomic_output(path) as draft:
        draft.write_text(json.dumps({"machine": machine, "results": records}, indent=2))
    rows = [
        {
            "Threshold": f"{record['threshold']:g}",
            "Miss probability": f"{record['miss_probability']:g}",
            "Ours": f"{record['ours'] / 1e6:.3g}",
            "Three-level search": f"{record['peer'] / 1e6:.3g}",
            "Our lead": f"{record['ours'] / record['peer']:.2f}",
            "Our triggers that it finds": "{recovered} of {triggers}".format(**record),
        }
        for record in records
    ]
    print(f"{__doc__}\nMillions of templates in real time on {processor()}:\n\n{markdown(rows)}")


def _race(job: Job, options: argparse.Namespace, template_seconds: float) -> list[dict[str, Any]]:
    noises, filters = distinct_noises(job.engine_segments), BankFilters(job.templates, None)
    batches = [filters.load(batch, noises) for batch in range(len(filters.batches))]
    if any(len(batch.direct) for batch in batches):
        raise InputError("Some templates have too few neighbours for a group. Raise --templates.")
    groups = [group for batch in batches for group in batch.groups]
    tree = Tree(job.templates, noises[0], options.leaves)
    counts = np.concatenate([branch.counts for branch in tree.branches])
    print(f"The peer's leaves have {counts.mean():.0f} taps on average.", file=sys.stderr)
    blocks = [block for block in options.blocks if not block or block > 1.3 * counts.max()] or [0]
    records = []
    for threshold, miss in CASES:
        ours = Ours(job, groups, threshold, miss)
        peers = [Peer(job, tree, threshold, miss, block) for block in blocks]
        own, *others = quickest_seconds([ours, *peers], options.turns)
        best = int(np.argmin(others))
        speeds = {"ours": template_seconds / own, "peer": template_seconds / others[best]}
        found = recovery(ours.peaks(), peers[best].peaks(), threshold, job.cluster_window)
        case = {"threshold": threshold, "miss_probability": miss, "peer_block": blocks[best]}
        records.append(case | speeds | found)
    return records


if __name__ == "__main__":
    sys.exit(main())
