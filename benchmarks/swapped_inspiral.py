"""The installed ``pycbc_inspiral``, unedited, with its bank and its filter swapped for ours.

Usage: python swapped_inspiral.py PATH_OF_PYCBC_INSPIRAL [its options]
"""

import runpy
import sys

import pycbc.filter
import pycbc.waveform

from pycbc_ratiofilter import RatioFilterBank, RatioFilterControl

if __name__ == "__main__":
    pycbc.waveform.FilterBank = RatioFilterBank
    pycbc.filter.MatchedFilterControl = RatioFilterControl
    sys.argv = sys.argv[1:]
    runpy.run_path(sys.argv[0], run_name="__main__")
