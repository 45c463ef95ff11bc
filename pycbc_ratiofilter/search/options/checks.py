"""Refusing, before any work, the options that cannot give a right result."""

import argparse
import glob
import logging
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pycbc.fft
import pycbc.opt
import pycbc.psd
import pycbc.strain
from pycbc.waveform.bank import TemplateBank

from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import check_writable
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.search.options.parser import FFTW_OPTIONS
from pycbc_ratiofilter.search.options.processing import Processing
from pycbc_ratiofilter.search.options.searches import searches_of

logger = logging.getLogger(__name__)

#: Options that name one small input file each.
INPUT_FILES = (
    "bank_file",
    "bank_veto_bank_file",
    "psd_file",
    "asd_file",
    "fake_strain_from_file",
    "injection_file",
    "gating_file",
    "witness_tf_file",
)
#: Options that name the strain's files.
STRAIN_FILES = ("frame_files", "frame_cache", "hdf_store", "injection_frame_files")

#: Of a sine-Gaussian tile, in Hz.
_TILE_WIDTH = 100
_REQUIRED = (
    "bank_file",
    "output",
    "snr_threshold",
    "low_frequency_cutoff",
    "segment_length",
    "segment_start_pad",
    "segment_end_pad",
)
_POSITIVE = (
    "snr_threshold",
    "low_frequency_cutoff",
    "sample_rate",
    "segment_length",
    "keep_loudest_num",
    "finalize_events_template_rate",
    "psd_segment_length",
    "psd_segment_stride",
)
_NOT_NEGATIVE = (
    "cluster_window",
    "segment_start_pad",
    "segment_end_pad",
    "newsnr_threshold",
    "chisq_threshold",
    "chisq_snr_threshold",
    "keep_loudest_interval",
    "keep_loudest_log_chirp_window",
    "injection_window",
    "autochi_stride",
    "autochi_number_points",
    "update_progress",
    "checkpoint_interval",
    "checkpoint_exit_maxtime",
    "multiprocessing_nprocesses",
)
_PSD_VARIATION = tuple(
    f"psdvar_{part}"
    for part in (
        "segment",
        "short_segment",
        "long_segment",
        "psd_duration",
        "psd_stride",
        "low_freq",
        "high_freq",
    )
)
#: Each option on the left crashes pycbc_inspiral without all those on the right.
_NEEDS = {
    "keep_loudest_interval": ("keep_loudest_num",),
    "sgchisq_snr_threshold": ("chisq_bins", "sgchisq_locations"),
    "autochi_stride": ("autochi_number_points",),
    "autochi_max_valued": ("autochi_max_valued_dof",),
    "psdvar_segment": (*_PSD_VARIATION, "psd_estimation"),
    "psdvar_short_segment": ("psdvar_segment",),
}
#: Each option on the left is silently ignored by pycbc_inspiral without the one on the right.
_IDLE_WITHOUT = {
    "newsnr_threshold": "chisq_bins",
    "chisq_threshold": "chisq_bins",
    "chisq_snr_threshold": "chisq_bins",
    "chisq_delta": "chisq_threshold",
    "keep_loudest_num": "keep_loudest_interval",
    "keep_loudest_log_chirp_window": "keep_loudest_interval",
    "ratio_keep_loudest_column": "keep_loudest_interval",
    "sgchisq_locations": "sgchisq_snr_threshold",
    "autochi_number_points": "autochi_stride",
    "waveform_decompression_method": "use_compressed_waveforms",
}
_ALWAYS_IDLE = {
    "cluster_method": "PyCBC has retired it, and always clusters by window",
    "upsample_threshold": "it belongs to --downsample-factor",
    "upsample_method": "it belongs to --downsample-factor",
    "injection_filter_rejector_trigger_window": "pycbc_inspiral ignores it. See --injection-window",
}


def verify_options(opt: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse options that can work on no machine, and warn of those that do nothing."""
    _refuse_unsupported(opt)
    required = [name for name in _REQUIRED if not (opt.ratio_dry_run and name == "output")]
    if missing := [flag(name) for name in required if getattr(opt, name) is None]:
        raise InputError(f"These options are required: {', '.join(missing)}.")
    pycbc.psd.verify_psd_options(opt, parser)
    pycbc.strain.verify_strain_options(opt, parser)
    _check_ranges(opt)
    _check_times(opt)
    _check_companions(opt)
    _check_sine_gaussian_tiles(opt)
    DesignOptions.from_cli(opt)
    Processing.from_cli(opt)
    searches_of(opt)


def verify_environment(opt: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Check the options against this machine's files and libraries, and apply the affinity."""
    inputs = {path for search in searches_of(opt) for path in _existing_inputs(search)}
    for search in searches_of(opt):
        _check_outputs(search, inputs)
        check_keep_loudest_column(search)
    _replace_missing_ffts(opt)
    pycbc.fft.verify_fft_options(opt, parser)
    _check_affinity(opt)
    pycbc.opt.verify_optimization_options(opt, parser)


def file_names(opt: argparse.Namespace, name: str) -> list[str]:
    """The files that an option names, whether it takes one or many."""
    value = getattr(opt, name) or []
    return [value] if isinstance(value, str) else value


def _refuse_unsupported(opt: argparse.Namespace) -> None:
    crashes = "PyCBC 2.11 crashes on it"
    no_gpu = "ratio filtering runs on CPUs only"
    for name, allowed, reason in (
        ("enable_q_transform", False, crashes),
        ("sgburst_injection_file", None, crashes),
        ("downsample_factor", 1, f"{crashes}, and ratio filtering already scans at a lower rate"),
        ("gpu_callback_method", "none", no_gpu),
        ("processing_device_id", 0, no_gpu),
    ):
        if getattr(opt, name) != allowed:
            raise InputError(f"{flag(name)} is not supported: {reason}. Drop the option.")


def _check_ranges(opt: argparse.Namespace) -> None:
    for name in (*_POSITIVE, *_NOT_NEGATIVE):
        value = getattr(opt, name)
        if value is None:
            continue
        if not math.isfinite(value) or value < 0 or (value == 0 and name in _POSITIVE):
            bound = "above zero" if name in _POSITIVE else "of zero or more"
            raise InputError(f"{flag(name)} {value:g} is out of range. Give a number {bound}.")
    if not 0 <= opt.ratio_miss_probability < 1:
        raise InputError(
            f"--ratio-miss-probability {opt.ratio_miss_probability:g} is out of range. "
            "Give a probability below 1, or 0 to compute every sample."
        )
    if not 0 <= opt.checkpoint_exit_code <= 255:
        raise InputError("--checkpoint-exit-code must lie between 0 and 255.")
    if opt.sample_rate % 1:
        raise InputError(f"--sample-rate {opt.sample_rate:g} must be a whole number of Hz.")
    if opt.low_frequency_cutoff >= opt.sample_rate / 2:
        raise InputError(
            f"--low-frequency-cutoff {opt.low_frequency_cutoff:g} must lie below Nyquist, "
            f"half of --sample-rate {opt.sample_rate:g}."
        )
    if 0 < opt.cluster_window * opt.sample_rate < 1:
        raise InputError("--cluster-window is shorter than a sample. Give 0 for no clustering.")


def _check_times(opt: argparse.Namespace) -> None:
    if opt.gps_end_time <= opt.gps_start_time:
        raise InputError("--gps-end-time must come after --gps-start-time.")
    length = opt.segment_length
    if opt.segment_start_pad + opt.segment_end_pad >= length:
        raise InputError(
            f"--segment-start-pad {opt.segment_start_pad} and --segment-end-pad "
            f"{opt.segment_end_pad} leave nothing of a {length} s segment. "
            "Shorten the pads or raise --segment-length."
        )
    start = opt.trig_start_time or opt.gps_start_time + opt.segment_start_pad
    end = opt.trig_end_time or opt.gps_end_time - opt.segment_end_pad
    if end <= start:
        raise InputError(
            f"No time is left to search: triggers would start at {start} and end at {end}. "
            "Check the GPS times, the trigger times and the segment pads."
        )


def _is_set(opt: argparse.Namespace, name: str) -> bool:
    return getattr(opt, name) not in (None, 0, "0")


def _check_companions(opt: argparse.Namespace) -> None:
    for name, needed in _NEEDS.items():
        if _is_set(opt, name) and (absent := [flag(n) for n in needed if not _is_set(opt, n)]):
            raise InputError(f"{flag(name)} needs {' and '.join(absent)} as well.")
    for name, needed_name in _IDLE_WITHOUT.items():
        if _is_set(opt, name) and not getattr(opt, needed_name):
            logger.warning("%s has no effect without %s.", flag(name), flag(needed_name))
    if opt.ratio_checkpoint_dir and not (opt.checkpoint_interval or opt.checkpoint_exit_maxtime):
        logger.warning("--ratio-checkpoint-dir has no effect without --checkpoint-interval.")
    if opt.max_template_length is not None and opt.enable_bank_start_frequency:
        logger.warning("--max-template-length has no effect with --enable-bank-start-frequency.")
    for name, reason in _ALWAYS_IDLE.items():
        if getattr(opt, name) is not None:
            logger.warning("%s has no effect: %s.", flag(name), reason)


def _check_sine_gaussian_tiles(opt: argparse.Namespace) -> None:
    if opt.sgchisq_snr_threshold is not None and opt.chisq_bins == "1":
        raise InputError("--sgchisq-snr-threshold needs --chisq-bins of 2 or more.")
    for location in opt.sgchisq_locations or []:
        try:
            _, tiles = location.split(":")
            _, offsets = np.array([tile.split("-") for tile in tiles.split(",")], dtype=float).T
        except ValueError:
            raise InputError(
                f"--sgchisq-locations {location!r} is malformed. "
                "Write REGION:Q-OFFSET,Q-OFFSET, such as 'mtotal>30:20-15,20-30'."
            ) from None
        # PyCBC starts each tile no lower than the last, which would leave this one empty.
        if (np.maximum.accumulate(offsets) - offsets).max() >= _TILE_WIDTH:
            raise InputError(
                f"--sgchisq-locations {location!r} has a tile {_TILE_WIDTH} Hz or more below an "
                "earlier one, on which PyCBC crashes. List the tiles by rising offset."
            )


def _existing_inputs(opt: argparse.Namespace) -> Iterator[Path]:
    for name in (*INPUT_FILES, *STRAIN_FILES):
        for path in file_names(opt, name):
            if not (os.path.exists(path) or (name in STRAIN_FILES and glob.glob(path))):
                raise InputError(f"{flag(name)} {path} does not exist. Check the path.")
            yield Path(path).resolve()


def _check_outputs(opt: argparse.Namespace, inputs: set[Path]) -> None:
    if not opt.output.endswith((".hdf", ".h5")):
        raise InputError(f"--output {opt.output} must be named .hdf or .h5.")
    outputs = ["output", "psd_output", *(name for name in FFTW_OPTIONS if "output" in name)]
    if opt.update_progress:
        outputs.append("update_progress_file")
    for name in outputs:
        for path in file_names(opt, name):
            if Path(path).resolve() in inputs:
                raise InputError(f"{flag(name)} {path} would overwrite an input. Rename it.")
            check_writable(path, flag(name))


def check_keep_loudest_column(opt: argparse.Namespace) -> None:
    """Refuse a column that the bank lacks."""
    if not (column := opt.ratio_keep_loudest_column):
        return
    try:
        columns = TemplateBank(opt.bank_file).table.fieldnames
    except Exception:  # The job reads the bank next, and says what is wrong with it.
        return
    if column not in columns:
        raise InputError(
            f"--ratio-keep-loudest-column {column}: {opt.bank_file} has no such column. "
            f"Choose from {', '.join(sorted(columns))}."
        )


def _replace_missing_ffts(opt: argparse.Namespace) -> None:
    if opt.processing_scheme.startswith("mkl") and not pycbc.HAVE_MKL:
        logger.warning("--processing-scheme mkl: MKL is not installed, so cpu is used.")
    for name in sorted({"mkl", "fftw"} & set(opt.fft_backends)):
        if name not in pycbc.fft.get_backend_names():
            logger.warning("--fft-backends %s is not installed: using the next choice.", name)
            opt.fft_backends = [other for other in opt.fft_backends if other != name]


def _check_affinity(opt: argparse.Namespace) -> None:
    # PyCBC hands this text to a shell.
    cpus = opt.cpu_affinity or os.environ.get(opt.cpu_affinity_from_env or "")
    if cpus and not re.fullmatch(r"[\d,:-]+", cpus):
        raise InputError(f"The CPU affinity {cpus!r} is not a list of CPUs such as 0,2-3.")
