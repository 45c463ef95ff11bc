"""A job that finds coincidences: its templates and time, its blocks, and its file."""

import argparse
import logging
import pickle
import shutil
import tempfile
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing
from functools import partial, reduce
from operator import and_
from pathlib import Path

import numpy as np

from pycbc_ratiofilter.coincidence import runs
from pycbc_ratiofilter.coincidence.clustering import clustered
from pycbc_ratiofilter.coincidence.inputs import (
    Bank,
    bank_columns,
    blame_statistic_files,
    template_range,
)
from pycbc_ratiofilter.coincidence.merged import MergedFile
from pycbc_ratiofilter.coincidence.output import ColumnWriter, Output, new_hdf
from pycbc_ratiofilter.coincidence.pairing import Block, Detector, Search
from pycbc_ratiofilter.coincidence.runs import Columns, Indices
from pycbc_ratiofilter.coincidence.thinning import MOST_SLIDES, parse_bands
from pycbc_ratiofilter.coincidence.times import Vetoes, edges_of, searched_time, within
from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.stock.statistic import Cuts, Ranking
from pycbc_ratiofilter.workers import map_in_order

#: Of all the detectors together.
TRIGGERS_AT_ONCE = 2**17
#: Their columns alone take 3 GB.
MANY_COINCIDENCES = 50_000_000

logger = logging.getLogger(__name__)


def find_coincidences(opt: argparse.Namespace, vetoes: Vetoes) -> None:
    """Write the file of ``pycbc_coinc_findtrigs``, given its options."""
    with ExitStack() as stack:
        job = _Job(opt, vetoes, stack)
        with atomic_output(opt.output_file) as draft, new_hdf(draft) as output:
            with closing(job.pieces(draft.parent)) as found:
                window = opt.cluster_window
                pieces = clustered(found, job.search, window, draft.parent) if window else found
                _write_coincidences(output, pieces)
            job.describe(output)


def _write_coincidences(output: Output, pieces: Iterable[Columns]) -> None:
    writers: dict[str, ColumnWriter] = {}
    rows = unranked = 0
    for piece in pieces:
        for name, values in piece.items():
            if name not in writers:
                writers[name] = ColumnWriter(output, name, values.dtype)
            writers[name].append(values)
        rows += len(piece["stat"])
        unranked += int(np.count_nonzero(~(piece["stat"] < np.inf)))
    for writer in writers.values():
        writer.finish()
    logger.info("Kept %d coincidences", rows)
    if rows > MANY_COINCIDENCES:
        logger.warning(
            "This job kept %d coincidences, and pycbc_coinc_statmap holds those of all jobs in "
            "memory. Thin the background with --loudest-keep-values.",
            rows,
        )
    if unranked:
        logger.warning(
            "%d zero-lag coincidences have a statistic that is NaN or infinite, and their like is "
            "missing from the background. Look for NaN or zero in the fits: "
            "pycbc_ratio_smooth_fits leaves none.",
            unranked,
        )


def _open_triggers(opt: argparse.Namespace, bank: Bank, stack: ExitStack) -> dict[str, MergedFile]:
    files: dict[str, MergedFile] = {}
    for name in opt.trigger_files:
        path = _staged(name, opt.stage_input_dir, stack) if opt.stage_input else name
        file = stack.enter_context(closing(MergedFile(path, bank, name)))
        if file.ifo in files:
            raise InputError(
                f"{files[file.ifo].name} and {name} both have triggers of {file.ifo}. Give one "
                "merged file for each detector."
            )
        files[file.ifo] = file
    if opt.pivot_ifo == opt.fixed_ifo or not {opt.pivot_ifo, opt.fixed_ifo} <= files.keys():
        raise InputError(
            f"--pivot-ifo {opt.pivot_ifo} and --fixed-ifo {opt.fixed_ifo} must be two of the "
            f"detectors of --trigger-files, which are: {' '.join(files)}."
        )
    return files


def _staged(path: str, folder: str, stack: ExitStack) -> str:
    try:
        return shutil.copy(path, stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
    except OSError as error:
        failure = f"{path} cannot be copied to --stage-input-dir {folder}"
        blame_machine(error, failure)
        raise InputError(f"{failure}: {error.strerror}. Choose another folder.") from error


class _Job:
    def __init__(self, opt: argparse.Namespace, vetoes: Vetoes, stack: ExitStack) -> None:
        self._opt = opt
        bands = parse_bands(opt.loudest_keep_values)
        bank = Bank(opt.template_bank)
        part = template_range(opt.template_fraction_range, len(bank))
        self._files = files = _open_triggers(opt, bank, stack)
        times = [searched_time(file) - vetoes.time(file) for file in files.values()]
        self._time = reduce(and_, times).coalesce()
        self._edges = edges_of(self._time)
        try:
            ranking = Ranking(opt, list(files), len(bank), partial(bank_columns, bank.path))
        except InputError:
            blame_statistic_files(opt.statistic_files)
            raise
        self._cuts = Cuts(opt, ranking.statistic)
        others = [ifo for ifo in files if ifo not in (opt.pivot_ifo, opt.fixed_ifo)]
        step = opt.timeslide_interval or 0.0
        self.search = Search(
            opt.pivot_ifo, opt.fixed_ifo, others, step, bands, ranking, opt.batch_singles
        )
        self._check_step()
        templates = self._templates(bank, part)
        sizes = sum(file.counts[templates] for file in files.values())
        # Several blocks for each process, even if the triggers are few and their pairs many.
        share = int(np.sum(sizes)) // (4 * opt.nprocesses) + 1
        limit = TRIGGERS_AT_ONCE if opt.nprocesses == 1 else min(TRIGGERS_AT_ONCE, share)
        self._blocks = [templates[block] for block in runs.batches(np.asarray(sizes), limit)]
        logger.info("Searching %d templates in %d blocks", len(templates), len(self._blocks))

    def _check_step(self) -> None:
        search = self.search
        if not search.step or not len(self._edges):
            return
        window = search.ranking.window(search.pivot, search.fixed)
        shortest = max(2 * window, (self._edges[-1] - self._edges[0]) / MOST_SLIDES)
        if search.step <= shortest:
            raise InputError(
                f"--timeslide-interval {search.step} must exceed {shortest:.3g} s, so that the "
                "slides do not overlap and can be numbered. Raise it, or lower --coinc-threshold."
            )

    def _templates(self, bank: Bank, part: slice) -> Indices:
        """This job's templates that have triggers in every detector, in the order of the files."""
        templates = np.arange(len(bank))
        if self._opt.randomize_template_order:
            np.random.RandomState(0).shuffle(templates)
        templates = templates[part]
        for file in self._files.values():
            templates = templates[file.counts[templates] > 0]
        templates = self._cuts.passing_templates(bank.path, np.sort(templates))
        return templates[np.argsort(self._files[self.search.pivot].starts[templates])]

    def pieces(self, folder: Path) -> Generator[Columns, None, None]:
        """The coincidences of each block in turn. Workers hand theirs over through ``folder``."""
        if self._opt.nprocesses == 1:
            for templates in self._blocks:
                yield from self._coincidences(templates)
            return
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            work = partial(self._save_block, Path(scratch))
            tasks = range(len(self._blocks))
            with closing(map_in_order(work, tasks, self._opt.nprocesses)) as saved:
                for path in saved:
                    with path.open("rb") as stream:
                        while stream.peek(1):
                            yield pickle.load(stream)
                    path.unlink()

    def _save_block(self, folder: Path, block: int) -> Path:
        path = folder / str(block)
        with path.open("wb") as stream:
            for piece in self._coincidences(self._blocks[block]):
                pickle.dump(piece, stream)
        return path

    def _coincidences(self, templates: Indices) -> Iterable[Columns]:
        detectors, ranking = {}, self.search.ranking
        for ifo, file in self._files.items():
            triggers = file.triggers(templates)
            kept = within(self._edges, triggers["end_time"])
            if self._cuts.on_triggers:
                kept &= self._cuts.passing_triggers(triggers)
            if not kept.any():
                return []
            groups = np.repeat(np.arange(len(templates)), file.counts[templates])
            if not kept.all():
                triggers, groups = triggers.select(kept), groups[kept]
            singles = ranking.singles(triggers)
            detectors[ifo] = Detector(groups, triggers["end_time"], singles, triggers.rows, ranking)
        return Block(self.search, templates, detectors).coincidences()

    def describe(self, output: Output) -> None:
        """Write the time that was searched, and how."""
        search, ifos, seconds = self.search, sorted(self._files), float(abs(self._time))
        output.write(f"segments/{''.join(ifos)}/start", self._edges[::2])
        output.write(f"segments/{''.join(ifos)}/end", self._edges[1::2])
        output.file.attrs.update(
            {f"{ifo}_foreground_time": seconds for ifo in ifos},
            timeslide_interval=search.step,
            coinc_time=seconds,
            num_of_ifos=len(ifos),
            pivot=search.pivot,
            fixed=search.fixed,
            ifos=" ".join(ifos),
            num_slides=int(seconds / search.step) if search.step else 0,
        )
