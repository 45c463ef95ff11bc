"""How much an injection job will filter, found by making its injections in silence."""

import argparse
import time
from dataclasses import replace

import numpy as np
from pycbc.inject import InjFilterRejector
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.filtering import Floors
from pycbc_ratiofilter.planning.costs import InjectionLoad, JobSize
from pycbc_ratiofilter.search.data import Conditioned, read_strain
from pycbc_ratiofilter.search.options.checks import STRAIN_FILES
from pycbc_ratiofilter.search.output.cuts import injection_windows
from pycbc_ratiofilter.stock.rejector import AcceptedPairs, thin_bank

#: The rejector judges about so many templates, spread evenly over the bank.
_JUDGED_TEMPLATES = 1000
#: The options that only noise needs.
_OF_NOISE = (
    *STRAIN_FILES,
    "frame_type",
    "injection_frame_type",
    "fake_strain_from_file",
    "zpk_z",
    "strain_high_pass",
    "autogating_threshold",
    "gating_file",
    "psdvar_segment",
    "psd_output",
)


def try_injections(
    opt: argparse.Namespace, job: JobSize, bank: FilterBank, slowness: float
) -> JobSize:
    """The ``job`` with only the work that its injections call for. It thins the ``bank``."""
    silent, rejector = _in_silence(opt), InjFilterRejector.from_cli(opt)
    start = time.process_time()
    strain = read_strain(silent, rejector)
    making = (time.process_time() - start) / slowness
    data = Conditioned(silent, strain, rejector)
    thin_bank(bank, rejector)
    if not (len(bank) and data.segment_count):
        bank.table = bank.table[:0]
        return replace(job, segments=0, trigger_seconds=0, injections=InjectionLoad(making))
    data.make_segments()
    rows = np.arange(0, len(bank), -(-len(bank) // _JUDGED_TEMPLATES))
    accepted = AcceptedPairs(rejector, bank, data.segments)(rows).mean(axis=0)

    firsts = np.array([segment.cumulative_index for segment in data.segments])
    lengths = np.array([segment.analyze.stop - segment.analyze.start for segment in data.segments])
    times = np.sort(data.injection_times - opt.gps_start_time) * opt.sample_rate
    signals = np.diff(times.searchsorted([firsts, firsts + lengths]), axis=0)[0]
    windows = injection_windows(opt, data.injection_times, 0) or Floors.level(0)
    steps = np.clip([-np.inf, *windows.steps, np.inf], firsts[:, None], (firsts + lengths)[:, None])
    wanted = np.diff(steps) @ np.isfinite(windows.levels)
    load = InjectionLoad(
        making_seconds=making,
        matches=bool(rejector.enabled and rejector.match_threshold),
        pair_share=accepted.mean(),
        time_share=wanted.sum() / lengths.sum(),
        signals=accepted @ signals,
    )
    seconds = lengths.sum() / opt.sample_rate
    return replace(job, segments=len(lengths), trigger_seconds=seconds, injections=load)


def _in_silence(opt: argparse.Namespace) -> argparse.Namespace:
    changes = dict.fromkeys(_OF_NOISE)
    changes |= {"fake_strain": "zeroNoise", "fake_strain_sample_rate": int(opt.sample_rate)}
    if opt.psd_estimation:
        # The match test needs a PSD, and silence gives none.
        simulated = opt.fake_strain not in (None, "zeroNoise")
        changes["psd_model"] = opt.fake_strain if simulated else "aLIGOZeroDetHighPower"
        changes["psd_estimation"] = None
    return argparse.Namespace(**vars(opt) | changes)
