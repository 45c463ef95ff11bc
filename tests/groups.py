"""Groups and segments for tests of the design and the engine, made without a command."""

import numpy as np
import pycbc.psd
from pycbc import DYN_RANGE_FAC
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank
from searches import write_bank

from pycbc_ratiofilter.noise import Noise, Segment
from pycbc_ratiofilter.waveforms.templates import Templates


def make_templates(folder, columns, approximant="TaylorF2", f_lower=30, seconds=64, **options):
    rate = options.pop("sample_rate", 2048)
    bank = FilterBank(
        str(write_bank(folder / "bank.hdf", **columns)),
        int(seconds * rate) // 2 + 1,
        1 / seconds,
        np.complex64,
        approximant=approximant,
        low_frequency_cutoff=f_lower,
        **{"phase_order": -1, **options},
    )
    return Templates(bank)


def model_psd(templates, model="aLIGOZeroDetHighPower", start=None):
    length, delta_f = templates.bank.filter_length, templates.bank.delta_f
    psd = pycbc.psd.from_string(model, length, delta_f, (start or templates.f_lower.min()) - 1)
    values = np.where(psd.numpy() > 0, psd.numpy() * DYN_RANGE_FAC**2, np.inf)
    return FrequencySeries(values.astype(np.float32), delta_f=delta_f)


def model_noise(templates, model="aLIGOZeroDetHighPower"):
    return Noise(model_psd(templates, model))


def overwhitened_noise(psd, rng):
    real, imag = rng.standard_normal((2, len(psd)), dtype=np.float32)
    return (real + 1j * imag) / np.sqrt(4 * psd.delta_f * psd.numpy())


def as_segment(values, noise, analyze):
    return Segment(FrequencySeries(values.astype(np.complex64), noise.delta_f), noise, analyze)


def plain_series(template, data):
    """The unnormalised matched filter, as a double-precision sum at every sample."""
    product = np.conj(np.asarray(template, dtype=complex))[:-1] * np.asarray(data)[:-1]
    return np.fft.ifft(product, 2 * len(product), norm="forward")
