"""What filtering a batch of templates on every segment yields."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

#: The columns of PyCBC's ``EventManager`` in ``pycbc_inspiral``. ``template_id`` is the bank's
#: row, ``time_index`` counts samples from ``--gps-start-time``, and ``snr`` is normalised.
EVENT_DTYPE = np.dtype(
    [
        ("template_id", np.int64),
        ("time_index", np.int64),
        ("snr", np.complex64),
        ("sigmasq", np.float32),
        ("chisq", np.float32),
        ("chisq_dof", np.int32),
        ("bank_chisq", np.float32),
        ("bank_chisq_dof", np.int32),
        ("cont_chisq", np.float32),
        ("sg_chisq", np.float32),
        ("template_duration", np.float32),
    ]
)


@dataclass
class BatchResult:
    """The triggers of one batch, clustered within each segment, before any cut."""

    events: NDArray[np.void]
    stored_filters: int = 0
    designed_filters: int = 0
    direct_filters: int = 0
    #: The largest expected rms SNR error of its ratio filters.
    largest_error: float = 0.0
    #: The time that each stage of filtering took.
    seconds: dict[str, float] = field(default_factory=dict)
    #: Analysed samples, summed over templates and segments, for which a scan was planned.
    scanned_samples: int = 0
    #: By segment number, how many of those the guard had computed in full instead.
    slow_samples: dict[int, int] = field(default_factory=dict)


class BatchSearch(Protocol):
    """A bank divided into batches that can be filtered in any order, in any process."""

    #: The bank's rows in each batch. Every row is in exactly one.
    batches: list[NDArray[np.int64]]

    def search(self, batch: int) -> BatchResult: ...
