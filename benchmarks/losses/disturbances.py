"""What real detectors do to their noise, drawn at random.

Each function changes a `Stretch` in place. Strengths span from barely visible to overwhelming,
since a guard is likeliest to fail on what is just too faint to alarm it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from pycbc.waveform import get_fd_waveform
from scipy import fft
from scipy.signal.windows import tukey


@dataclass
class Stretch:
    """Data in the making: white noise of unit variance, and what will be done to it."""

    rng: np.random.Generator
    white: NDArray[np.float64]
    rate: int
    f_lower: float
    #: The true ASD at each frequency of ``rfft(white)``.
    asd: NDArray[np.float64]
    #: Masses of the bank's templates, of shape (templates, 2).
    masses: NDArray[np.float64]
    #: The search's threshold in SNR.
    threshold: float
    #: Frequencies in Hz to aim at. Without any, the whole band is drawn from.
    aims: list[float] = field(default_factory=list)
    #: The band that is scanned, in Hz, if it is known.
    scan_band: tuple[float, float] | None = None
    #: By row, a few templates as whitened complex time series of unit norm.
    templates: dict[int, NDArray[np.complex128]] = field(default_factory=dict)
    #: The same for what the filters of rough templates make of them.
    approximations: dict[int, NDArray[np.complex128]] = field(default_factory=dict)
    #: Multiplies the coloured strain, sample by sample.
    window: NDArray[np.float64] = field(init=False)
    #: The ASD that the search is told, over the true one, or None to let it choose.
    asd_error: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        self.window = np.ones(len(self.white))

    @property
    def seconds(self) -> float:
        return len(self.white) / self.rate

    @property
    def frequencies(self) -> NDArray[np.float64]:
        return fft.rfftfreq(len(self.white), 1 / self.rate)

    def between(self, low: float, high: float) -> float:
        """Log-uniform."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def several(self, low: float, high: float) -> range:
        return range(round(self.between(low, high)))

    def frequency(self) -> float:
        if self.aims:
            offset = self.rng.choice([-1, 1]) * self.between(1e-3, 0.1)
            return min(self.rng.choice(self.aims) * (1 + offset), 0.499 * self.rate)
        return self.between(0.8 * self.f_lower, 0.49 * self.rate)

    def span(self, seconds: float) -> tuple[slice, NDArray[np.float64]]:
        """Samples at a random time, and their times from the middle."""
        count = int(np.clip(seconds * self.rate, 8, len(self.white)))
        start = int(self.rng.integers(len(self.white) - count + 1))
        return slice(start, start + count), (np.arange(count) - count / 2) / self.rate

    def envelope(self, count: int) -> NDArray[np.float64]:
        """Switched on abruptly, quickly or gently."""
        return tukey(count, self.rng.choice([0, 0.05, 1]))

    def add(self, span: slice, wave: NDArray[np.float64], snr: float) -> None:
        self.white[span] += snr * wave / np.linalg.norm(wave)

    def tone(self, frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        """A unit sinusoid that follows these frequencies, and is silent above Nyquist."""
        phase = 2 * np.pi * (np.cumsum(frequencies) / self.rate + self.rng.random())
        return np.cos(phase) * (np.abs(frequencies) < self.rate / 2)


def gaussian(data: Stretch) -> None:
    """Nothing: the rate of losses that the miss probability allows."""


def lines(data: Stretch) -> None:
    strength = data.between(0.1, 20)
    for _ in data.several(1, 12):
        span, times = data.span(data.between(1, data.seconds))
        wander = data.rng.choice([0, data.between(0.01, 3)]) * np.sin(times / data.between(1, 30))
        wave = data.tone(data.frequency() + wander) * data.envelope(len(times))
        data.white[span] += strength * data.between(0.5, 2) * wave


def combs(data: Stretch) -> None:
    for _ in data.several(1, 3):
        span, times = data.span(data.between(5, data.seconds))
        teeth = data.frequency() + data.between(0.5, 60) * np.arange(-6, 7)
        wave = sum(data.tone(np.full(len(times), tooth)) for tooth in teeth[teeth > 0])
        data.white[span] += data.between(0.03, 3) * wave * data.envelope(len(times))


def whistles(data: Stretch) -> None:
    strength = data.between(6, 200)
    for _ in data.several(3, 60):
        span, times = data.span(seconds := data.between(0.1, 6))
        sweep = data.between(20, 1500) * data.rng.choice([-1, 1]) / seconds
        shape = np.abs(times) if data.rng.random() < 0.5 else times
        wave = data.tone(data.frequency() + sweep * shape) * np.hanning(len(times))
        data.add(span, wave + 1e-30, strength * data.between(0.5, 2))


def band_noise(data: Stretch) -> None:
    excess, seconds = data.between(0.1, 100), data.between(0.3, 100)
    for _ in data.several(1, max(data.seconds / seconds / 2, 2)):
        span, times = data.span(seconds * data.between(0.5, 2))
        centre = data.frequency()
        width = max(centre * data.between(0.02, 2), 2 * data.rate / len(times))
        inside = np.abs(fft.rfftfreq(len(times), 1 / data.rate) - centre) < width / 2
        wave = fft.irfft(fft.rfft(data.rng.standard_normal(len(times))) * inside, len(times))
        data.white[span] += np.sqrt(excess) * wave * data.envelope(len(times))


def bursts(data: Stretch) -> None:
    strength = data.between(4, 1000)
    for _ in data.several(2, np.clip(3000 / strength, 3, 300)):
        centre = data.frequency()
        width = min(data.between(1, 1000) / (2 * np.pi * centre), 3)
        span, times = data.span(8 * width)
        wave = data.tone(np.full(len(times), centre)) * np.exp(-((times / width) ** 2) / 2)
        data.add(span, wave, strength * data.between(0.5, 2))


def arches(data: Stretch) -> None:
    strength = data.between(6, 300)
    for _ in data.several(2, 20):
        span, times = data.span(data.between(2, 30))
        swing = np.abs(np.sin(np.pi * times / data.between(1, 6)))
        top = data.frequency() if data.aims else data.between(data.f_lower, 4 * data.f_lower)
        wave = sum(data.tone(top * order * swing) / order**2 for order in (1, 2, 3))
        data.add(span, wave * np.hanning(len(times)), strength * data.between(0.5, 2))


def holes(data: Stretch) -> None:
    for _ in data.several(1, 12):
        span, times = data.span(data.between(0.01, 20))
        data.window[span] *= 1 - data.envelope(len(times))


def wrong_psd(data: Stretch) -> None:
    frequencies = np.maximum(data.frequencies, 1)
    error = data.between(0.8, 1.15) * (frequencies / 100) ** data.rng.normal(0, 0.1)
    for _ in data.several(1, 5):
        centre = data.frequency()
        inside = np.abs(frequencies - centre) < centre * data.between(0.005, 0.3)
        error[inside] *= data.between(0.25, 2) if data.rng.random() < 0.8 else 1e3
    data.asd_error = error


def loud_signals(data: Stretch) -> None:
    """Near the bank's own masses, and some cut down to one band."""
    frequencies, strength = data.frequencies, data.between(5, 300)
    total = np.zeros(len(frequencies), complex)
    for _ in data.several(1, 4):
        mass1, mass2 = data.rng.choice(data.masses) * (1 + data.rng.normal(0, 1e-3, 2))
        plus = get_fd_waveform(
            approximant="IMRPhenomD",
            mass1=mass1,
            mass2=mass2,
            f_lower=0.9 * data.f_lower,
            f_final=data.rate / 2,
            delta_f=1 / data.seconds,
        )[0]
        plus.resize(len(frequencies))
        wave = np.divide(plus.numpy(), data.asd, out=np.zeros_like(total), where=data.asd > 0)
        if data.rng.random() < 0.3:
            part = np.abs(np.log(np.maximum(frequencies, 1) / data.frequency())) < 0.3
            wave = wave * part if np.any(wave * part) else wave
        wave /= np.linalg.norm(wave) * np.sqrt(2 / len(data.white))
        for _ in data.several(1, np.clip(600 / strength, 2, 30)):
            delay = np.exp(-2j * np.pi * frequencies * data.rng.uniform(0, data.seconds))
            total += strength * data.between(0.5, 2) * wave * delay
    data.white += fft.irfft(total, len(data.white))


def everything(data: Stretch) -> None:
    for number in data.rng.choice(len(_SINGLE), 3, replace=False):
        _SINGLE[number](data)


_SINGLE = (lines, combs, whistles, band_noise, bursts, arches, holes, wrong_psd, loud_signals)
DISTURBANCES: dict[str, Callable[[Stretch], None]] = {
    kind.__name__.replace("_", "-"): kind for kind in (*_SINGLE, everything, gaussian)
}
