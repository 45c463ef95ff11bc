"""What makes two runs the same job, so that one may resume the other's checkpoint."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pycbc
from numpy.typing import NDArray

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.options.checks import INPUT_FILES, STRAIN_FILES, file_names

#: Options that start like this do not shape the triggers, and may change between runs.
_INCIDENTAL = (
    "checkpoint_",
    "cpu_affinity",
    "fft",
    "multiprocessing_",
    "output",
    "processing_",
    "psd_output",
    "require_valid_checkpoint",
    "update_progress",
    "user_tag",
    "verbose",
)
_PROBES_PER_SEGMENT = 32
#: In standard deviations of the noise. Another FFT library moves a probe by far less.
_PROBE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class JobIdentity:
    #: SHA-256 of the versions, the options, the small input files and the batches.
    digest: bytes
    #: Sums of the whitened data. A hash would not do: FFTW rounds differently in each run.
    probes: NDArray[np.float64]

    def has_same_data(self, probes: NDArray[np.float64]) -> bool:
        return bool(np.allclose(probes, self.probes, rtol=1e-4, atol=_PROBE_TOLERANCE))


def identify(job: Job, batches: list[NDArray[np.int64]]) -> JobIdentity:
    """The identity of ``job`` when it filters ``batches`` in that order."""
    opt = job.options
    settings = {
        name: value for name, value in vars(opt).items() if not name.startswith(_INCIDENTAL)
    }
    # A resumed job may find its files in another folder.
    for name in INPUT_FILES:
        settings[name] = [_file_digest(path) for path in file_names(opt, name)]
    for name in STRAIN_FILES:
        settings[name] = [Path(path).name for path in file_names(opt, name)]
    described = [__version__, pycbc.__version__, settings, [len(rows) for rows in batches]]
    digest = hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode())
    digest.update(np.concatenate(batches).astype("<i8").tobytes())
    return JobIdentity(digest.digest(), _probes(job))


def _file_digest(path: str) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _probes(job: Job) -> NDArray[np.float64]:
    # Random signs spread a change at any time or frequency over the sums.
    random = np.random.default_rng(0)
    signs = random.choice(np.array([-1, 1], dtype=np.float32), job.segment_samples // 2)
    probes = []
    for segment in job.segments:
        white = job.whitened_spectrum(segment)[: len(signs)] * signs
        for band in np.array_split(white, _PROBES_PER_SEGMENT):
            probes.append(band.sum(dtype=np.complex128) / np.sqrt(max(len(band), 1)))
    return np.array(probes).view(np.float64)
