"""Estimates of the memory that jobs need, in megabytes. They err on the large side."""

import math

#: Python with PyCBC and LAL loaded.
PROGRAM_MEGABYTES = 600
#: The work space of one process that designs or applies ratio filters.
_WORKER_MEGABYTES = 500
#: Copies, in double precision, of the strain as read, while it is made or filtered.
_BYTES_PER_RAW_SAMPLE = 48
#: A segment's strain, PSD and running sums, which last for the whole job.
_BYTES_PER_SEGMENT_SAMPLE = 16
#: The buffers of one process that are as long as a segment.
_BYTES_PER_WORK_SAMPLE = 120
#: A row of the bank, with its delays and bookkeeping.
_BYTES_PER_TEMPLATE = 1000
#: A trigger, with the copies made while it is cut and written.
_BYTES_PER_TRIGGER = 300


def _megabytes(size: float, workers: int = 0) -> int:
    total = PROGRAM_MEGABYTES + workers * _WORKER_MEGABYTES + size / 2**20
    return 100 * math.ceil(total / 100)


def bank_megabytes(templates: int, workers: int = 1) -> int:
    """For a job that groups, builds or summarises this many templates."""
    return _megabytes(templates * _BYTES_PER_TEMPLATE, workers)


def trigger_rate(snr_threshold: float) -> float:
    """Clustered triggers per template and second in Gaussian noise: 0.2 at a threshold of 4."""
    return min(1.0, 630 * math.exp(-(snr_threshold**2) / 2))


def inspiral_megabytes(
    *,
    raw_samples: float,
    segments: int,
    segment_samples: float,
    templates: int,
    triggers: float,
    workers: int,
) -> int:
    """For a filtering job that holds ``triggers`` at once."""
    conditioning = raw_samples * _BYTES_PER_RAW_SAMPLE
    filtering = (
        segment_samples * (segments * _BYTES_PER_SEGMENT_SAMPLE + workers * _BYTES_PER_WORK_SAMPLE)
        + templates * _BYTES_PER_TEMPLATE
        + triggers * _BYTES_PER_TRIGGER
    )
    return _megabytes(max(conditioning, filtering), workers)
