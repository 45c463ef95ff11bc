"""Injections that are made only up to Nyquist are PyCBC's to the bit."""

import numpy as np
import pycbc.waveform.waveform as generators
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pycbc.fft import backend_cpu
from pycbc.waveform import get_td_waveform

from pycbc_ratiofilter.stock.injections import POINTWISE, injecting_up_to_nyquist
from pycbc_ratiofilter.stock.patching import replaced


def make(**parameters):
    """Both polarisations and their start. FFTW's rounding would vary from call to call."""
    with replaced(backend_cpu, cpu_backend="numpy"):
        plus, cross = get_td_waveform(**parameters)
    return plus.numpy(), cross.numpy(), float(plus.start_time)


@pytest.mark.parametrize("approximant", [*POINTWISE, "IMRPhenomXPHM", "TaylorF2"])
@settings(max_examples=5)
@given(st.integers(0, 2**32), st.sampled_from([512, 2048, 8192]), st.sampled_from([0, 0, 200]))
def test_every_sample_keeps_its_bits(approximant, seed, rate, f_final):
    rng = np.random.default_rng(seed)
    mass = np.exp(rng.uniform(0.5, 1 if "Tidal" in approximant else 3))
    parameters = {"mass1": mass, "mass2": mass * rng.uniform(0.6, 1), "f_ref": rng.choice([0, 50])}
    parameters |= {name: rng.uniform(-0.6, 0.6) for name in ("spin1z", "spin2z", "inclination")}
    if "Pv2" in approximant:
        parameters["spin1x"] = rng.uniform(-0.6, 0.6)
    if "Tidal" in approximant:
        parameters["lambda1"], parameters["lambda2"] = rng.uniform(0, 5000, 2)
    parameters |= {"approximant": approximant, "delta_t": 1 / rate, "f_final": f_final}
    expected = make(f_lower=50, **parameters)
    with injecting_up_to_nyquist():
        np.testing.assert_equal(make(f_lower=50, **parameters), expected)


def test_an_injection_that_starts_above_nyquist_fails_as_in_pycbc():
    binary = {"approximant": "IMRPhenomPv2_NRTidal", "mass1": 1.4, "mass2": 1.3, "lambda1": 400}
    with pytest.raises(ValueError, match="at least one sample"):
        make(delta_t=1 / 256, f_lower=200, **binary)
    with injecting_up_to_nyquist(), pytest.raises(ValueError, match="at least one sample"):
        make(delta_t=1 / 256, f_lower=200, **binary)


def test_a_light_binary_is_not_made_past_nyquist(monkeypatch):
    ends, original = [], generators.get_fd_waveform

    def spectra(*arguments, **keywords):
        plus, cross = original(*arguments, **keywords)
        ends.append(np.flatnonzero(plus.numpy())[-1] * plus.delta_f)
        return plus, cross

    monkeypatch.setattr(generators, "get_fd_waveform", spectra)
    binary = {"approximant": "IMRPhenomD", "mass1": 3, "mass2": 2, "f_lower": 60}
    make(delta_t=1 / 1024, **binary)
    with injecting_up_to_nyquist():
        make(delta_t=1 / 1024, **binary)
    assert ends[0] > 8000
    assert 512 <= ends[1] < 513
