"""PyCBC's conditioning of the strain into overwhitened segments, with its failures explained."""

import argparse
import logging
import shutil
import traceback
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pycbc.psd
import pycbc.strain
from pycbc import DYN_RANGE_FAC
from pycbc.inject import InjectionSet, InjFilterRejector
from pycbc.types import FrequencySeries, TimeSeries

from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.files import atomic_output, temporary_folder
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.noise import distinct_noises, segments_of
from pycbc_ratiofilter.search.options.checks import STRAIN_FILES, file_names
from pycbc_ratiofilter.stock.conditioning import (
    StrainBeforeInjections,
    reading_frames_once,
    resampling_directly,
    reusing_mkl_descriptors,
)
from pycbc_ratiofilter.stock.injections import injecting_up_to_nyquist
from pycbc_ratiofilter.stock.spectra import associate_psds, quicker_welch
from pycbc_ratiofilter.waveforms.psd_files import (
    check_psd,
    cleaned_fake_strain_options,
    cleaned_psd_options,
)

logger = logging.getLogger(__name__)

#: The PSD variation compares the noise with its own average. Past this, ranks are off by a tenth.
_TYPICAL_VARIATION_FACTOR = 1.25


class Conditioned:
    """The data of one injection file. Its segments are made only when a search needs them."""

    def __init__(
        self, opt: argparse.Namespace, strain: TimeSeries, rejector: InjFilterRejector
    ) -> None:
        self._options, self._layout = opt, segment_layout(opt, strain)
        self.injection_file, self.rejector = opt.injection_file, rejector
        self.sample_rate, self.gating_info = int(strain.sample_rate), strain.gating_info
        self.segment_count = len(self._layout.segment_slices)
        injected = hasattr(strain, "injections")
        self.injection_times = np.array(strain.injections.end_times(), float) if injected else None
        self.segments: list[FrequencySeries] = []
        self.psd_variation: TimeSeries | None = None

    def make_segments(self) -> None:
        if self.segment_count and not self.segments:
            self.segments = overwhitened_segments(self._options, self._layout)
            self.psd_variation = psd_variation(self._options, self._layout.strain)
            del self._layout  # its strain is as large as all the segments


class SharedData:
    """What a job's searches, which come in order of their injection files, have in common."""

    def __init__(self, searches: Sequence[argparse.Namespace] = ()) -> None:
        files = [search.injection_file for search in searches]
        self._last_file = files[-1] if files else None
        self._before = StrainBeforeInjections() if len(set(files)) > 1 else None
        self._latest: Conditioned | None = None

    def conditioned(self, opt: argparse.Namespace, rejector: InjFilterRejector) -> Conditioned:
        """The data with the injections of ``opt``, which ``rejector`` learns if they are new."""
        if self._latest is None or self._latest.injection_file != opt.injection_file:
            self._latest = None  # so that two are never in memory
            self._latest = Conditioned(opt, read_strain(opt, rejector, self._before), rejector)
            if opt.injection_file == self._last_file:
                self._before = None
        return self._latest


def read_strain(
    opt: argparse.Namespace,
    rejector: InjFilterRejector,
    before: StrainBeforeInjections | None = None,
) -> TimeSeries:
    """The conditioned strain, with injections added and gates applied."""
    with (
        cleaned_fake_strain_options(opt) as cleaned,
        reading_frames_once(),
        injecting_up_to_nyquist(),
        reusing_mkl_descriptors(),
        quicker_welch(),
        # Those who ask for NumPy's FFT get PyCBC's strain to the bit.
        nullcontext() if opt.fft_backends[:1] == ["numpy"] else resampling_directly(),
        before.kept_or_reused(cleaned) if before else nullcontext(),
    ):
        try:
            strain = pycbc.strain.from_cli(
                cleaned,
                dyn_range_fac=DYN_RANGE_FAC,
                # PyCBC's HDF injections crash on a rejector that is not enabled.
                inj_filter_rejector=rejector if rejector.enabled else None,
            )
        except Exception as error:  # LAL, h5py and PyCBC each raise their own kinds
            blame_machine(error, f"{_subject(opt, error)} cannot be used")
            raise InputError(f"{_blame(opt, error)} ({type(error).__name__}: {error}).") from error
    if opt.injection_file and strain.injections is None:
        raise InputError(
            f"--injection-file {opt.injection_file} holds ringdowns or recorded strain, which "
            "pycbc_inspiral cannot search either. Give binaries, or add the signals to the frames."
        )
    if not np.isfinite(strain.numpy()).all():
        raise InputError(
            f"The strain {_strain_source(opt)} holds NaN or infinite samples. Choose times at "
            "which the data are valid, allowing for --pad-data on each side."
        )
    return strain


def _strain_source(opt: argparse.Namespace) -> str:
    files = [
        f"{flag(name)} {paths[0]}{' ...' * (len(paths) > 1)}"
        for name in STRAIN_FILES
        if (paths := file_names(opt, name))
    ]
    span = f"from {opt.gps_start_time - opt.pad_data} to {opt.gps_end_time + opt.pad_data}"
    return " ".join([opt.channel_name, span, *(f"in {source}" for source in files)])


def _arose_in_injections(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(f.f_globals.get("__name__", "").startswith("pycbc.inject") for f, _ in frames)


def _subject(opt: argparse.Namespace, error: Exception) -> str:
    if _arose_in_injections(error):
        return f"--injection-file {opt.injection_file}"
    return f"The strain {_strain_source(opt)}"


def _blame(opt: argparse.Namespace, error: Exception) -> str:
    """Which input made the conditioning fail, as far as reading each alone can tell."""
    try:
        InjectionSet.from_cli(opt)
    except Exception:
        return f"--injection-file {opt.injection_file} is not a readable injection file"
    if _arose_in_injections(error):
        return (
            f"An injection of --injection-file {opt.injection_file} cannot be made. Check that "
            "its approximant covers its parameters and has its data files, and that the sample "
            "rate holds its ringdown: --injection-sample-rate makes it at a higher one"
        )
    try:
        usable_gates = not opt.gating_file or np.loadtxt(opt.gating_file, ndmin=2).shape[1] == 3
    except (OSError, ValueError):
        usable_gates = False
    if not usable_gates:
        return f"--gating-file {opt.gating_file} must hold rows of time, width and taper"
    return (
        f"The strain {_strain_source(opt)} could not be read and conditioned. "
        "Check the files, the channel and the times"
    )


def segment_layout(opt: argparse.Namespace, strain: TimeSeries) -> pycbc.strain.StrainSegments:
    """Where the segments lie. There are none if ``--filter-inj-only`` finds no injection."""
    try:
        layout = pycbc.strain.StrainSegments.from_cli(opt, strain)
    except ValueError as error:
        raise InputError(f"{error} Move the trigger times or --allow-zero-padding.") from error
    for span in layout.segment_slices:
        if span.start < 0 and span.stop > len(strain):
            raise InputError(
                f"A segment of --segment-length {opt.segment_length} overhangs both ends of the "
                f"{strain.duration:g} s of data, which PyCBC cannot pad. Shorten it."
            )
    return layout


@reusing_mkl_descriptors()
@quicker_welch()
def overwhitened_segments(
    opt: argparse.Namespace, layout: pycbc.strain.StrainSegments
) -> list[FrequencySeries]:
    """The segments to search, each divided by its ``psd``."""
    logger.info("Making frequency-domain data segments")
    segments = layout.fourier_segments()
    if not segments:
        return []
    _attach_psds(opt, segments, layout.strain)
    logger.info("Overwhitening frequency-domain data segments")
    for segment in segments:
        with np.errstate(divide="ignore", invalid="ignore"):
            segment /= segment.psd
        # PSD models are zero at Nyquist, outside the band.
        values = segment.numpy()
        values[~np.isfinite(values)] = 0
    return segments


def _attach_psds(
    opt: argparse.Namespace, segments: list[FrequencySeries], strain: TimeSeries
) -> None:
    flow, length, delta_f = opt.low_frequency_cutoff, len(segments[0]), segments[0].delta_f
    with temporary_folder() as folder:
        saved = folder / Path(opt.psd_output or "").name
        with cleaned_psd_options(opt, flow, strain.sample_rate / 2) as cleaned:
            cleaned.psd_output = opt.psd_output and str(saved)
            associate_psds(
                cleaned, segments, strain, length, delta_f, flow, DYN_RANGE_FAC, "single"
            )
        for noise in distinct_noises(segments_of(segments)):
            check_psd(noise.psd, length, flow, opt)
        if opt.psd_output:
            with atomic_output(opt.psd_output) as draft:
                shutil.copyfile(saved, draft)


@reusing_mkl_descriptors()
@quicker_welch()
def psd_variation(opt: argparse.Namespace, strain: TimeSeries) -> TimeSeries | None:
    """The series from which ``psd_var_val`` is interpolated, if the options ask for it."""
    if opt.psdvar_segment is None:
        return None
    logger.info("Calculating PSD variation")
    try:
        variation = pycbc.psd.calc_filt_psd_variation(
            strain,
            opt.psdvar_segment,
            opt.psdvar_short_segment,
            opt.psdvar_long_segment,
            opt.psdvar_psd_duration,
            opt.psdvar_psd_stride,
            opt.psd_estimation,
            opt.psdvar_low_freq,
            opt.psdvar_high_freq,
        )
    except (ValueError, IndexError, ZeroDivisionError) as error:
        raise InputError(
            f"The PSD variation could not be computed ({error}). Check the --psdvar-* options "
            "against the data's length and Nyquist frequency."
        ) from error
    typical = np.median(variation.numpy())
    if not 1 / _TYPICAL_VARIATION_FACTOR < typical < _TYPICAL_VARIATION_FACTOR:
        logger.warning(
            "PyCBC's PSD variation is typically %.2f here and should be 1, which biases the "
            "rankings that use it. The usual cause is a nearly empty band at low frequencies: "
            "lower --strain-high-pass, and any --fake-strain-flow.",
            typical,
        )
    return variation
