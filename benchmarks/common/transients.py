"""Signals and glitches of known SNR, to add to a search's simulated noise."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.frame import write_frame
from pycbc.psd import from_string
from pycbc.types import TimeSeries

from benchmarks.common.runs import Options

CHANNEL = "H1:TRANSIENTS"
GLITCH_INTERVAL = 100
GLITCH_FREQUENCIES = (40, 600)
GLITCH_QUALITIES = (3, 15)

#: A transient's Fourier transform, to any scale, on frequencies evenly spaced from 0.
Spectrum = Callable[[NDArray[Any]], NDArray[Any]]


def with_transients(
    options: Options, path: Path, transients: Iterable[tuple[Spectrum, float]], snr: float
) -> Options:
    """Write transients, each at its GPS time, to a frame. Returns the options that add them."""
    start = options["gps_start_time"] - options["pad_data"]
    duration = options["gps_end_time"] + options["pad_data"] - start
    rate = options["fake_strain_sample_rate"]
    frequencies = np.fft.rfftfreq(duration * rate, 1 / rate)
    psd = from_string(
        options["fake_strain"], len(frequencies), 1 / duration, options["low_frequency_cutoff"]
    ).numpy()
    weights = np.divide(4 / duration, psd, out=np.zeros(len(psd)), where=psd > 0)

    total = np.zeros(len(frequencies), complex)
    for spectrum, time in transients:
        values = spectrum(frequencies)
        scale = snr / np.sqrt(np.sum(np.abs(values) ** 2 * weights))
        total += scale * values * np.exp(-2j * np.pi * frequencies * (time - start))
    path.parent.mkdir(parents=True, exist_ok=True)
    write_frame(str(path), CHANNEL, TimeSeries(np.fft.irfft(total) * rate, 1 / rate, epoch=start))
    return options | {"injection_frame_files": path, "injection_channel_name": CHANNEL}


def with_glitches(options: Options, path: Path, snr: float) -> Options:
    """Add an ungated sine-Gaussian every 100 s, of varied frequency and quality."""
    rng = np.random.default_rng(0)
    first = options["gps_start_time"] + GLITCH_INTERVAL // 2
    glitches = [
        (_sine_gaussian(rng), time)
        for time in range(first, options["gps_end_time"], GLITCH_INTERVAL)
    ]
    return with_transients(options, path, glitches, snr)


def _sine_gaussian(rng: np.random.Generator) -> Spectrum:
    centre = np.exp(rng.uniform(*np.log(GLITCH_FREQUENCIES)))
    width = centre / rng.uniform(*GLITCH_QUALITIES)
    return lambda frequencies: np.exp(-0.5 * ((frequencies - centre) / width) ** 2)
