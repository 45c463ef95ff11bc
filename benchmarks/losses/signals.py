"""Signals made from the bank's own templates, with SNRs near the threshold.

Noise alone gives few triggers at a high threshold, which is where the scan leaves out the most.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from benchmarks.losses.disturbances import Stretch

Wave = NDArray[np.complex128]
#: Turns a whitened template of unit norm, given with its row, into the signal to be planted.
Shape = Callable[[Stretch, int, Wave, float], Wave]

#: Seconds between signals. Any closer, and the guard would take them for louder noise.
_SPACING = (3, 8)
#: A signal's SNR in its template, less the threshold.
_EXCESS = (-0.5, 2)
RESIDUAL_SNRS = (4, 12)


def _plant(data: Stretch, shape: Shape, rarity: float = 1) -> None:
    """Add a signal every few seconds. Each template's series ends one second after its merger."""
    spacing = rarity * data.between(*_SPACING)
    for time in np.arange(spacing, data.seconds - spacing, spacing):
        row = data.rng.choice(list(data.templates))
        snr = data.threshold + data.rng.uniform(*_EXCESS)
        wave = shape(data, row, data.templates[row], snr) * np.exp(2j * np.pi * data.rng.random())
        end = int((time + data.rng.random()) * data.rate)
        data.white[max(end - len(wave), 0) : end] += np.sqrt(2) * wave.real[-end:]
        if shape is _gated and data.rng.random() < 0.3:
            # The noise is gated too, for up to a second before the signal comes back.
            back = end - len(wave) + np.flatnonzero(wave)[0]
            gate = slice(max(back - int(data.between(0.5, 1) * data.rate), 0), max(back, 0))
            data.window[gate] *= 1 - np.hanning(gate.stop - gate.start) ** 0.5


def _whole(data: Stretch, row: int, template: Wave, snr: float) -> Wave:
    return snr * template


def _with_snr(part: Wave, template: Wave, snr: float) -> Wave:
    return part * snr / np.abs(np.vdot(template, part))


def _step(values: Wave, share: float, width: float) -> NDArray[np.float64]:
    """Rises from 0 to 1 over ``width`` samples, up to where ``share`` of the power has passed."""
    power = np.cumsum(np.abs(values) ** 2)
    top = np.searchsorted(power, share * power[-1])
    return np.sin(np.pi / 2 * np.clip(1 + (np.arange(len(values)) - top) / width, 0, 1)) ** 2


def _gated(data: Stretch, row: int, template: Wave, snr: float) -> Wave:
    opening = _step(template, 1 - data.between(0.05, 0.7), data.between(0.01, 0.25) * data.rate)
    return _with_snr(template * opening, template, snr)


def _cut(data: Stretch, row: int, template: Wave, snr: float) -> Wave:
    kept, width = data.between(0.1, 0.9), data.between(0.002, 0.25) * data.rate
    start = data.rng.choice([0, data.rng.uniform(0, 1 - kept)])
    window = _step(template, start, width) * _step(template[::-1], 1 - start - kept, width)[::-1]
    return _with_snr(template * window, template, snr)


def _against_residual(data: Stretch, row: int, template: Wave, snr: float) -> Wave:
    """The template, and a burst that adds nothing to its SNR but takes from the scan's value."""
    seen = data.approximations.get(row)
    if seen is None or data.rng.random() < 0.3:
        spectrum = fft.fft(template)
        if data.scan_band and data.rng.random() < 0.7:
            first, stop = np.multiply(data.scan_band, len(spectrum) / data.rate)
        else:
            power = np.cumsum(np.abs(spectrum) ** 2)
            shares = np.array([data.between(0.001, 0.2), 1 - data.between(0.02, 0.4)])
            first, stop = np.searchsorted(power, shares * power[-1]) + np.array([0, 1])
        bins = np.arange(len(spectrum))
        fade = np.sin(np.pi / 2 * np.clip(4 * (stop - bins) / (stop - first), 0, 1)) ** 2
        seen = fft.ifft(spectrum * fade * (bins >= first))
    residual = seen - np.vdot(template, seen) * template
    size = data.rng.uniform(*RESIDUAL_SNRS) / (np.linalg.norm(residual) + 1e-30)
    return snr * template - size * residual


def faint_signals(data: Stretch) -> None:
    _plant(data, _whole)


def gated_signals(data: Stretch) -> None:
    """Gone until shortly before the merger."""
    _plant(data, _gated)


def cut_signals(data: Stretch) -> None:
    """Ending early, and some also starting late."""
    _plant(data, _cut, rarity=2.5)


def residual_bursts(data: Stretch) -> None:
    """The worst that can be done to a trigger with a burst of that SNR."""
    _plant(data, _against_residual)


SIGNALS: dict[str, Callable[[Stretch], None]] = {
    kind.__name__.replace("_", "-"): kind
    for kind in (faint_signals, gated_signals, cut_signals, residual_bursts)
}
