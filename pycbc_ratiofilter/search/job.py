"""Everything that filtering needs, prepared from the options."""

import argparse
import copy
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.inject import InjFilterRejector
from pycbc.types import Array, FrequencySeries, TimeSeries, zeros
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import FilterSettings
from pycbc_ratiofilter.noise import Segment, distinct_noises, segments_of
from pycbc_ratiofilter.search import data
from pycbc_ratiofilter.search.departures import Departures, find_departures, refuse_holes
from pycbc_ratiofilter.search.idle import stand_in_strain
from pycbc_ratiofilter.search.options.processing import Processing, fft_settings, one_thread
from pycbc_ratiofilter.search.options.settings import filter_settings, veto_settings
from pycbc_ratiofilter.stock.chisq_bins import bin_counts
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.stock.rejector import AcceptedPairs, thin_bank
from pycbc_ratiofilter.stock.schemes import one_thread_scheme
from pycbc_ratiofilter.stock.spa import lend_running_sigmasq
from pycbc_ratiofilter.vetoes import SharedVetoes
from pycbc_ratiofilter.waveforms.loading import bank_from_cli, generate_template, load_bank
from pycbc_ratiofilter.waveforms.table import TemplateTable
from pycbc_ratiofilter.waveforms.templates import Templates

logger = logging.getLogger(__name__)


@dataclass
class Job:
    """One detector's data, ready to be searched with one bank."""

    options: argparse.Namespace
    design: DesignOptions
    #: Thinned by the rejector. ``bank[row]`` overwrites `template_buffer`.
    bank: FilterBank
    templates: Templates
    template_buffer: Array
    #: Overwhitened, each with PyCBC's ``psd``, ``analyze`` and ``cumulative_index``.
    #: None are made if no template is left.
    segments: list[FrequencySeries]
    #: How many segments the data are divided into, whether or not they are made.
    segment_count: int
    #: The same segments, each with the `Noise` of its PSD.
    engine_segments: list[Segment]
    filter_settings: FilterSettings
    departures: Departures
    vetoes: SharedVetoes
    rejector: InjFilterRejector
    sample_rate: int
    #: In samples; 0 for no clustering.
    cluster_window: int
    #: The gates that were applied, by kind.
    gating_info: dict[str, list[Any]]
    #: GPS times of the injections in the strain, or None without an injection file.
    injection_times: NDArray[np.float64] | None
    psd_variation: TimeSeries | None
    #: How many processes share the filtering.
    processes: int

    @property
    def segment_samples(self) -> int:
        return len(self.template_buffer)

    @property
    def delta_f(self) -> float:
        return self.bank.delta_f

    @property
    def band(self) -> slice:
        """The frequency bins that are filtered."""
        first = int(self.options.low_frequency_cutoff / self.delta_f)
        return slice(first, self.segment_samples // 2)

    def whitened_spectrum(self, segment: FrequencySeries) -> NDArray[np.complex64]:
        """The segment within `band`, scaled so that each part of a bin has unit variance."""
        psd = segment.psd.numpy()[self.band]
        white = np.zeros(len(segment), dtype=np.complex64)
        scale = np.sqrt(4 * self.delta_f * np.where(np.isfinite(psd), psd, 0))
        white[self.band] = segment.numpy()[self.band] * scale
        return white

    def pairs_to_filter(self, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
        """For each of ``rows`` and each segment, whether the rejector lets it be filtered."""
        return self._accepted_pairs(rows)

    @cached_property
    def _accepted_pairs(self) -> AcceptedPairs:
        return AcceptedPairs(self.rejector, self.bank, self.segments)


@contextmanager
def open_job(opt: argparse.Namespace, shared: data.SharedData | None = None) -> Iterator[Job]:
    """Prepare the job of verified options, and hold PyCBC's scheme while it is in use."""
    design = DesignOptions.from_cli(opt)
    processing = Processing.from_cli(opt)
    with one_thread(), fft_settings(opt):
        # The bank comes first, so that a fault in it is reported without waiting for the data.
        bank = _read_bank(opt)
        # Before thinning, so that injections are sought with the sums of the full-data job.
        whole_bank = TemplateTable(bank)
        rejector = InjFilterRejector.from_cli(opt)
        if (strain := stand_in_strain(opt, bank, rejector)) is not None:
            logger.info("Not reading the strain, since there is nothing to filter")
            conditioned = data.Conditioned(opt, strain, rejector)
            if conditioned.segment_count:
                bank.table = bank.table[:0]
        else:
            # As in pycbc_inspiral, the strain is conditioned before the scheme applies.
            conditioned = (shared or data.SharedData()).conditioned(opt, rejector)
            # A copy, since it remembers its latest template by the row.
            rejector = copy.copy(conditioned.rejector)
            thin_bank(bank, rejector)
        logger.info("Template bank size after thinning: %d", len(bank))
        with one_thread_scheme(processing.use_mkl):
            if needed := len(bank) or opt.psd_output:
                conditioned.make_segments()
            segments = conditioned.segments if needed else []
            templates = Templates(bank)
            engine_segments = segments_of(segments)
            departures = find_departures(opt, whole_bank, engine_segments)
            refuse_holes(opt, templates, engine_segments)
            opt = copy.copy(opt)
            opt.ratio_exact_sums = departures.exact_sums
            if SPA in templates.approximant:
                # Made now, or PyCBC would start each sum where the first bank to ask starts.
                for noise in distinct_noises(engine_segments):
                    running = noise.spa_running_sum(bank.min_f_lower, opt.ratio_exact_sums)
                    lend_running_sigmasq(noise.psd, running)
            bank.out = zeros(int(opt.segment_length * conditioned.sample_rate), dtype=np.complex64)
            job = Job(
                options=opt,
                design=design,
                bank=bank,
                templates=templates,
                template_buffer=bank.out,
                segments=segments,
                segment_count=conditioned.segment_count,
                engine_segments=engine_segments,
                filter_settings=filter_settings(opt),
                departures=departures,
                vetoes=SharedVetoes(veto_settings(opt), bank),
                rejector=rejector,
                sample_rate=conditioned.sample_rate,
                cluster_window=int(opt.cluster_window * conditioned.sample_rate),
                gating_info=conditioned.gating_info,
                injection_times=conditioned.injection_times,
                psd_variation=conditioned.psd_variation if len(bank) else None,
                processes=processing.processes,
            )
            del whole_bank
            yield job


def _read_bank(opt: argparse.Namespace) -> FilterBank:
    length = int(opt.segment_length * opt.sample_rate) // 2 + 1
    delta_f = 1.0 / opt.segment_length
    logger.info("Read in template bank")
    bank = bank_from_cli(opt, length, delta_f)
    logger.info("Full template bank size: %d", len(bank))
    if opt.bank_veto_bank_file:
        load_bank(
            opt.bank_veto_bank_file,
            length,
            delta_f,
            approximant=opt.approximant,
            low_frequency_cutoff=opt.low_frequency_cutoff,
        )
    _check_veto_expressions(opt, bank)
    return bank


def _check_veto_expressions(opt: argparse.Namespace, bank: FilterBank) -> None:
    """Evaluate now the Python expressions that would otherwise fail at the first trigger."""
    if not str(opt.chisq_bins).isdecimal():
        try:
            bin_counts(opt.chisq_bins, bank.table, partial(generate_template, bank), np.arange(1))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"--chisq-bins {opt.chisq_bins!r} cannot be evaluated. Give a number, or an "
                "expression in the bank's columns such as 'max(100 / params.mass1, 11)'."
            ) from error
    for location in opt.sgchisq_locations or []:
        try:
            bank.table.parse_boolargs([(1, location.split(":")[0]), (0, "else")])
        except Exception as error:
            raise InputError(
                f"--sgchisq-locations {location!r} cannot be evaluated for this bank ({error}). "
                "Write it like 'mtotal>30:20-15,20-30'."
            ) from error
