"""PyCBC's own live filter, with its peaks and its vetoes as separate steps."""

from collections.abc import Sequence
from copy import copy
from typing import Any

from numpy.typing import NDArray
from pycbc.fft.backend_support import get_backend
from pycbc.filter import LiveBatchMatchedFilter
from pycbc.strain import StrainBuffer
from pycbc.types import FrequencySeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq

from pycbc_ratiofilter.stock.live_bank import reader_delta_f

Columns = dict[str, NDArray]


def can_batch_ffts() -> bool:
    """PyCBC's NumPy backend takes a batch for one long series, which gives wrong SNRs."""
    return not get_backend().__name__.endswith("npfft")


class DirectBatches:
    """Full templates of one length. The other arguments are `LiveBatchMatchedFilter`'s."""

    def __init__(
        self,
        templates: Sequence[FrequencySeries],
        snr_threshold: float,
        chisq_bins: str,
        sg_chisq: SingleDetSGChisq,
        maxelements: int,
    ) -> None:
        length = 2 * (len(templates[0]) - 1)
        batch = max(maxelements, length) if can_batch_ffts() else length
        self._filter = LiveBatchMatchedFilter(
            list(templates), snr_threshold, chisq_bins, sg_chisq, maxelements=batch
        )

    def peaks(self, reader: StrainBuffer) -> tuple[Columns, list[Any]]:
        """The columns of the peaks above threshold, and for each what `vetoes` needs."""
        whole = copy(reader)  # which shares its samples and its caches
        whole.overwhitened_data = lambda delta_f: reader.overwhitened_data(reader_delta_f(delta_f))
        self._filter.set_data(whole)
        batches = [self._filter._process_batch() for _ in self._filter.tgroups]
        names = "snr", "coa_phase", "end_time", "template_id", "sigmasq"
        columns = [{name: found[name] for name in names} for found, _ in batches]
        return self._filter.combine_results(columns), [p for _, peaks in batches for p in peaks]

    def vetoes(self, peaks: list[Any]) -> Columns:
        """``chisq``, ``chisq_dof`` and ``sg_chisq`` of some of the latest peaks."""
        return self._filter._process_vetoes({}, peaks)
