"""From the job's options to the typed settings of the engine and the vetoes."""

import argparse

from pycbc_ratiofilter.filtering import FilterSettings
from pycbc_ratiofilter.vetoes import (
    AutoChisqSettings,
    BankChisqSettings,
    SineGaussianSettings,
    VetoSettings,
)


def filter_settings(opt: argparse.Namespace) -> FilterSettings:
    window = int(opt.cluster_window * opt.sample_rate)
    first = int(opt.low_frequency_cutoff / (1.0 / opt.segment_length))
    return FilterSettings(
        snr_threshold=opt.snr_threshold,
        band=(first, int(opt.segment_length * opt.sample_rate) // 2),
        clustering=opt.cluster_function if window else None,
        cluster_window=window,
        miss_probability=opt.ratio_miss_probability,
        exact_sums=opt.ratio_exact_sums,
    )


def veto_settings(opt: argparse.Namespace) -> VetoSettings:
    sine_gaussian = auto = bank = None
    if opt.sgchisq_snr_threshold is not None:
        sine_gaussian = SineGaussianSettings(
            opt.sgchisq_snr_threshold, tuple(opt.sgchisq_locations)
        )
    if opt.autochi_stride > 0:
        auto = AutoChisqSettings(
            stride=opt.autochi_stride,
            points=opt.autochi_number_points,
            onesided=opt.autochi_onesided,
            two_phase=opt.autochi_two_phase,
            reverse_template=opt.autochi_reverse_template,
            max_valued=opt.autochi_max_valued,
            max_valued_dof=opt.autochi_max_valued_dof,
        )
    if opt.bank_veto_bank_file:
        approximant = tuple(opt.approximant) if opt.approximant else None
        bank = BankChisqSettings(opt.bank_veto_bank_file, approximant, opt.order)
    return VetoSettings(
        opt.chisq_bins, opt.chisq_snr_threshold, opt.low_frequency_cutoff, sine_gaussian, auto, bank
    )
