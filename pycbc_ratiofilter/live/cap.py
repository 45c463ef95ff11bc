"""The cuts on a block's peaks: ``--max-triggers-in-batch``, and after it the newSNR threshold.

PyCBC applies the cap in each worker, so its triggers depend on how it split the bank.
"""

from copy import copy

import numpy as np
from numpy.typing import NDArray
from pycbc.events.ranking import newsnr

from pycbc_ratiofilter.live.bank import RatioLiveFilterBank
from pycbc_ratiofilter.stock.live_direct import Columns


def pycbc_workers(bank: RatioLiveFilterBank, workers: int) -> NDArray[np.int64]:
    """For each ``template_id`` of a whole, unsorted bank, its worker in ``pycbc_live``."""
    ordered = copy(bank)
    ordered.table = bank.table.copy()
    ordered.table.sort(order="mchirp")
    return np.argsort(ordered.ids()) % workers


def take(columns: Columns, chosen: NDArray) -> Columns:
    return {name: values[chosen] for name, values in columns.items()}


def under_cap(peaks: Columns, cap: int | None, sets: NDArray[np.int64] | None) -> NDArray[np.int64]:
    """The positions of the ``cap`` loudest peaks of each set, by set and then loudest first.

    ``sets`` has a number for each ``template_id``. Without it, all peaks are in one set.
    """
    positions = np.arange(len(peaks["snr"]))
    if not cap:
        return positions
    labels = np.zeros_like(positions) if sets is None else sets[peaks["template_id"]]
    order = np.lexsort((-peaks["snr"], labels))
    return order[positions - np.searchsorted(labels[order], labels[order]) < cap]


def above_newsnr(triggers: Columns, threshold: float | None) -> Columns:
    if not (threshold and len(triggers["snr"])):
        return triggers
    return take(triggers, np.atleast_1d(newsnr(triggers["snr"], triggers["chisq"])) >= threshold)
