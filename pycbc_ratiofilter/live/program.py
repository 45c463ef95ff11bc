"""Running ``pycbc_live`` with the workers' bank and filter replaced."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc import version, waveform

from pycbc_ratiofilter.errors import InputError, RatioFilterError
from pycbc_ratiofilter.files import WRITER
from pycbc_ratiofilter.live.bank import RatioLiveFilterBank
from pycbc_ratiofilter.live.cap import above_newsnr, pycbc_workers, take, under_cap
from pycbc_ratiofilter.live.matched_filter import RatioLiveBatchMatchedFilter, check_settings
from pycbc_ratiofilter.stock.live_bank import WholeBuffers
from pycbc_ratiofilter.stock.live_direct import Columns
from pycbc_ratiofilter.stock.live_script import LiveScript


class _SharedBank(RatioLiveFilterBank):
    """The script's ``bank[worker::stride]`` is that worker's share."""

    #: How many workers run. Only under ``--size-override`` is that not the stride.
    workers: int

    def getslice(self, sindex: slice) -> RatioLiveFilterBank:
        taken = np.flatnonzero(np.arange(len(self)) % sindex.step < self.workers)
        return self.select(taken).share(sindex.start, self.workers)


class _Replacements:
    """What stands in for PyCBC's classes in one process.

    Under a cap, a worker keeps the loudest peaks of each of PyCBC's workers among its own
    templates. Rank 0 caps their union again, and only then may cut on newSNR.
    """

    def __init__(self, opt: argparse.Namespace, workers: int) -> None:
        self._opt, self._workers = opt, workers
        self._cap_sets: NDArray[np.int64] | None = None

    def bank(self, *arguments: Any, **keywords: Any) -> RatioLiveFilterBank:
        bank = _SharedBank(*arguments, **keywords)
        opt, bank.workers = self._opt, self._workers
        if opt.max_triggers_in_batch:
            self._cap_sets = pycbc_workers(bank, opt.ratio_cap_workers or opt.size_override - 1)
        return bank

    def matched_filter(self, *arguments: Any, **keywords: Any) -> RatioLiveBatchMatchedFilter:
        if self._cap_sets is not None:
            keywords["newsnr_threshold"] = None
        return RatioLiveBatchMatchedFilter(
            *arguments,
            **keywords,
            tolerance=self._opt.ratio_tolerance,
            miss_probability=self._opt.ratio_miss_probability,
            cap_sets=self._cap_sets,
        )

    def event_manager(self, original: Any) -> type:
        merge = self._merge

        class EventManager(original):
            def gather_results(self) -> tuple[dict[str, Columns], float]:
                results, end = super().gather_results()
                return {detector: merge(found) for detector, found in results.items()}, end

        return EventManager

    def _merge(self, triggers: Columns) -> Columns:
        if self._cap_sets is None:
            return triggers
        kept = under_cap(triggers, self._opt.max_triggers_in_batch, self._cap_sets)
        return above_newsnr(take(triggers, kept), self._opt.newsnr_threshold)


def verify_options(opt: argparse.Namespace) -> None:
    """Raise `InputError` for options that cannot work, before MPI is started."""
    check_settings(
        opt.snr_threshold,
        opt.chisq_bins,
        opt.max_triggers_in_batch,
        opt.ratio_tolerance,
        opt.ratio_miss_probability,
    )
    if opt.size_override and opt.size_override < 2:
        raise InputError(f"--size-override is {opt.size_override}. Give at least 2 ranks.")
    if opt.max_triggers_in_batch and opt.ratio_cap_workers is None and not opt.size_override:
        raise InputError(
            "--max-triggers-in-batch applies to each worker of pycbc_live, so the triggers and "
            "their background depend on how many it had. Give that number, its ranks less one, "
            "as --ratio-cap-workers."
        )
    if opt.ratio_cap_workers is not None:
        if opt.ratio_cap_workers < 1:
            raise InputError(f"--ratio-cap-workers is {opt.ratio_cap_workers}. Give at least 1.")
        if not opt.max_triggers_in_batch:
            raise InputError(
                "--ratio-cap-workers has no effect without a cap. Add --max-triggers-in-batch, "
                "or leave it out."
            )


def run_live(script: LiveScript, opt: argparse.Namespace) -> None:
    """Run this process's rank of the search until ``--end-time``."""
    verify_options(opt)
    with _mpi_ranks() as ranks:
        if ranks < 2:
            raise InputError(
                "This is the only MPI process, and rank 0 filters nothing. "
                "Start at least two, as in: mpirun -n 2 pycbc_ratio_live ..."
            )
        ours, names = _Replacements(opt, ranks - 1), vars(script.names)
        names["waveform"] = SimpleNamespace(**vars(waveform) | {"LiveFilterBank": ours.bank})
        # The script writes this into each trigger file, as the attribute pycbc_version.
        versions = {"git_verbose_msg": f"{version.git_verbose_msg}\n{WRITER}"}
        names["version"] = SimpleNamespace(**vars(version) | versions)
        names["StrainBuffer"] = WholeBuffers
        names["LiveBatchMatchedFilter"] = ours.matched_filter
        names["LiveEventManager"] = ours.event_manager(names["LiveEventManager"])
        script.run(opt)


@contextmanager
def _mpi_ranks() -> Iterator[int]:
    """The number of ranks. If this one fails, the others end with it, and do not wait for ever."""
    try:
        from mpi4py import MPI, run
    except (ImportError, RuntimeError) as error:  # the latter if mpi4py finds no MPI library
        raise RatioFilterError(
            f"MPI cannot be loaded ({str(error).splitlines()[0]}). Install mpi4py and an MPI "
            "library, as with: pip install 'pycbc_ratiofilter[live]'"
        ) from error
    ranks = MPI.COMM_WORLD.Get_size()
    try:
        yield ranks
    except BaseException as failure:
        if ranks > 1:
            run.set_abort_status(2 if isinstance(failure, RatioFilterError) else failure)
        raise
