"""What makes two runs the same job, so that one may resume the other's checkpoint."""

import argparse
import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pycbc
from numpy.typing import NDArray

from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.options.checks import INPUT_FILES, file_names
from pycbc_ratiofilter.search.options.parser import add_search_options

#: Options that may change between runs. Those that only say where the strain is are among them,
#: since the data themselves are compared. A job's ``ratio_exact_sums`` says which sums it takes.
INCIDENTAL_OPTIONS = frozenset(
    """
    checkpoint_exit_code checkpoint_exit_maxtime checkpoint_interval cluster_method cpu_affinity
    cpu_affinity_from_env fft_backends fftw_import_system_wisdom fftw_input_double_wisdom_file
    fftw_input_float_wisdom_file fftw_measure_level fftw_output_double_wisdom_file
    fftw_output_float_wisdom_file fftw_threads_backend frame_cache frame_files frame_sieve
    frame_type gpu_callback_method hdf_store injection_frame_files injection_frame_type
    multiprocessing_nprocesses output processing_device_id processing_scheme psd_output
    ratio_accept_holes ratio_accept_wrapping ratio_pycbc_sums
    ratio_more_bank_files ratio_more_injection_files ratio_more_outputs
    ratio_checkpoint_dir ratio_dry_run ratio_no_self_check require_valid_checkpoint update_progress
    update_progress_file upsample_method upsample_threshold user_tag verbose
""".split()  # noqa: SIM905
)
_PROBES_PER_SEGMENT = 32
#: In standard deviations of the noise. Another FFT library moves a probe by far less.
_PROBE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class JobIdentity:
    #: SHA-256 of PyCBC's version, the `changed_options` and the small input files.
    digest: bytes
    #: Sums of the whitened data. A hash would not do: FFTW rounds differently in each run.
    probes: NDArray[np.float64]

    def has_same_data(self, probes: NDArray[np.float64]) -> bool:
        return probes.shape == self.probes.shape and bool(
            np.allclose(probes, self.probes, rtol=1e-4, atol=_PROBE_TOLERANCE)
        )

    def is_introduced_by(self, text: bytes, content: bytes) -> bool:
        """Whether a run's first record, given as its description and arrays, is this job's."""
        same_job = json.loads(text)["job"] == self.digest.hex()
        return same_job and self.has_same_data(np.frombuffer(content, "<f8"))


def changed_options(opt: argparse.Namespace) -> dict[str, Any]:
    """The options that shape the triggers and are not at their defaults.

    Leaving out defaults lets a later release add options without orphaning a checkpoint.
    """
    parser = argparse.ArgumentParser()
    add_search_options(parser)
    defaults = vars(parser.parse_args([]))
    return {
        name: value
        for name, value in vars(opt).items()
        if name not in INCIDENTAL_OPTIONS and value != defaults.get(name)
    }


def identify(job: Job) -> JobIdentity:
    """What shapes the triggers of ``job``, however its bank is divided into batches."""
    settings = changed_options(job.options)
    # A resumed job may find its files in another folder.
    for name in settings.keys() & INPUT_FILES:
        settings[name] = [_file_digest(path) for path in file_names(job.options, name)]
    if job.departures.unfilled_end_frequencies:
        # Releases that took those zeros for frequencies saved wrong triggers.
        settings["unfilled_end_frequencies"] = True
    described = json.dumps([pycbc.__version__, settings], sort_keys=True, default=str)
    return JobIdentity(hashlib.sha256(described.encode()).digest(), _probes(job))


def _file_digest(path: str) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _probes(job: Job) -> NDArray[np.float64]:
    """Released checkpoints of every version hold these sums, so the recipe must stay."""
    # Random signs spread a change at any time or frequency over the sums.
    random = np.random.default_rng(0)
    signs = random.choice(np.array([-1, 1], dtype=np.float32), job.segment_samples // 2)
    probes = []
    for segment in job.segments:
        white = job.whitened_spectrum(segment)[: len(signs)] * signs
        for band in np.array_split(white, _PROBES_PER_SEGMENT):
            probes.append(band.sum(dtype=np.complex128) / np.sqrt(max(len(band), 1)))
    return np.array(probes).view(np.float64)
