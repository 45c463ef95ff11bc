"""Telling from the injection file alone that a job has nothing to filter."""

import argparse
from types import SimpleNamespace
from typing import Any

import numpy as np
from pycbc.inject import InjFilterRejector
from pycbc.types import TimeSeries
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.search import data
from pycbc_ratiofilter.stock.rejector import chirp_time_gaps, injections_within_reach


def stand_in_strain(
    opt: argparse.Namespace, bank: FilterBank, rejector: InjFilterRejector
) -> TimeSeries | None:
    """Zeros with the strain's times and injections, if the output cannot depend on its samples.

    That is so if no segment or no template is due, unless the output lists gates.
    """
    gated = opt.gating_file is not None or opt.autogating_threshold is not None
    if not opt.injection_file or gated or opt.psd_output:
        return None
    found = injections_within_reach(opt)
    if found is None:
        return None
    injections, times = found
    samples = int((opt.gps_end_time - opt.gps_start_time) * opt.sample_rate)
    zeros = np.zeros(samples, dtype=np.float32)
    strain = TimeSeries(zeros, 1 / opt.sample_rate, epoch=opt.gps_start_time, copy=False)
    strain.gating_info, strain.injections = {}, SimpleNamespace(end_times=lambda: times)
    if data.segment_layout(opt, strain).segment_slices and _may_keep(bank, rejector, injections):
        return None
    return strain


def _may_keep(bank: FilterBank, rejector: InjFilterRejector, injections: list[Any]) -> bool:
    """Whether thinning by chirp time may leave any template."""
    if not rejector.enabled or rejector.chirp_time_window is None:
        return True
    masses = {name: bank.table[name] for name in ("mass1", "mass2")}
    for injection in injections:
        gaps, doubt = chirp_time_gaps(masses, [injection], rejector.f_lower)
        if (gaps <= rejector.chirp_time_window + doubt).any():
            return True
    return False
