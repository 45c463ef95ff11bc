"""The low-latency front end: the bank and filter of ``pycbc_live``'s workers, on the engine."""

from pycbc_ratiofilter.live.bank import RatioLiveFilterBank
from pycbc_ratiofilter.live.matched_filter import RatioLiveBatchMatchedFilter

__all__ = ["RatioLiveBatchMatchedFilter", "RatioLiveFilterBank"]
