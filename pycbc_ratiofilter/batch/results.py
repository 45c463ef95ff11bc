"""What filtering a batch of templates on every segment yields."""

from dataclasses import dataclass, field, replace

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

#: A peak whose fate in the clustering hung on a near tie, or a trigger beside one. ``margin`` is
#: its SNR less that of its loudest rival, and ``kept`` says whether it became a trigger.
TIE_DTYPE = np.dtype(
    [
        ("template_id", np.int64),
        ("time_index", np.int64),
        ("snr", np.float32),
        ("margin", np.float32),
        ("kept", np.bool_),
    ]
)


def join_events(parts: list[NDArray[np.void]]) -> NDArray[np.void]:
    """``np.concatenate``, which is several times quicker on bytes than on records."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(EVENT_DTYPE)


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
    #: The near ties of the clustering, of `TIE_DTYPE`.
    ties: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, TIE_DTYPE))
    #: Those with a stored or designed filter whose candidates are finished with a full template.
    finished_filters: int = 0
    #: How many are direct for each `planning.ways.Reason`, by its key.
    reasons: dict[str, int] = field(default_factory=dict)

    def part(self, rows: NDArray[np.int64], batch_size: int) -> "BatchResult":
        """The result of some ``rows`` of the batch. They get their share of each count."""
        if len(rows) == batch_size:
            return self
        share = len(rows) / batch_size
        stored = round(share * self.stored_filters)
        ratio = round(share * (self.stored_filters + self.designed_filters))
        return replace(
            self,
            events=self.events[np.isin(self.events["template_id"], rows)],
            ties=self.ties[np.isin(self.ties["template_id"], rows)],
            stored_filters=stored,
            designed_filters=ratio - stored,
            direct_filters=len(rows) - ratio,
            finished_filters=min(round(share * self.finished_filters), ratio),
            reasons={key: round(share * count) for key, count in self.reasons.items()},
            scanned_samples=round(share * self.scanned_samples),
            slow_samples={n: round(share * count) for n, count in self.slow_samples.items()},
        )
