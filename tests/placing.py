"""Small ranges, and PyCBC's own waveforms and matches to hold the placement against."""

import functools

import h5py
import numpy as np
import pycbc.filter
import pycbc.psd
import pycbc.waveform
from pycbc import DYN_RANGE_FAC
from pycbc.types import zeros

F_LOWER, RATE, DELTA_F = 40, 1024, 1 / 16
LENGTH = round(RATE / 2 / DELTA_F) + 1
PSD_MODEL = "aLIGOZeroDetHighPower"
NOISE = f"--psd-model {PSD_MODEL} --low-frequency-cutoff {F_LOWER} --sample-rate {RATE}".split()
MASSES = ["--min-mass1", "1.4", "--max-mass1", "1.5", "--min-mass2", "1.3", "--max-mass2", "1.35"]
SMALL = [*MASSES, "--max-ns-spin-mag", "0.05", "--approximant", "TaylorF2", *NOISE]


@functools.cache
def psd():
    return pycbc.psd.from_string(PSD_MODEL, LENGTH, DELTA_F, F_LOWER) * DYN_RANGE_FAC**2


def waveform(points, row):
    """As a FilterBank makes it."""
    own = {name: values[row].item() for name, values in points.items() if "template" not in name}
    own["approximant"] = str(points["approximant"].astype(str)[row])
    end = pycbc.waveform.get_waveform_end_frequency(**own) or RATE / 2
    steps = {"delta_f": DELTA_F, "delta_t": 1 / RATE, "distance": 1 / DYN_RANGE_FAC}
    out = zeros(LENGTH, np.complex64)
    made = pycbc.waveform.get_waveform_filter(out, f_final=min(end, RATE / 2), **steps, **own)
    precise = made.astype(np.complex128)
    precise.chirp_length = made.chirp_length
    return precise


def match(first, second):
    return pycbc.filter.match(first, second, psd(), F_LOWER)[0]


def read(path, group="/"):
    with h5py.File(path) as file:
        return {name: item[()] for name, item in file[group].items() if hasattr(item, "shape")}
