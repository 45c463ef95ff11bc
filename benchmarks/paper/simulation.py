"""The simulation of Murakami, Ghosh and Morisaki: its noise, waveforms and injections."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pycbc import DYN_RANGE_FAC
from pycbc.conversions import mass1_from_mchirp_q
from pycbc.filter import sigma
from pycbc.noise import frequency_noise_from_psd
from pycbc.psd import aLIGOZeroDetHighPower
from pycbc.types import FrequencySeries, TimeSeries
from pycbc.waveform import get_fd_waveform

from pycbc_ratiofilter.design.options import LEAST_SQUARES, PAPER
from pycbc_ratiofilter.design.paper.window import LARGEST_LOWER_WIDTH

APPROXIMANT = "TaylorF2"
INJECTED_SNR = 8
DESIGN_NAMES = {PAPER: "paper's design", LEAST_SQUARES: "default design"}
#: Hertz of zeros added above Nyquist, to hold the window's roll-off.
PADDING = 64
#: A peak is sought this many seconds to either side of the injection.
PEAK_WINDOW = 0.1

Masses = tuple[float, float]


@dataclass(frozen=True)
class Simulation:
    """A stretch of Advanced LIGO design noise. The defaults are the paper's."""

    duration: int = 512
    sample_rate: int = 4096
    f_lower: float = 20.0

    @property
    def delta_f(self) -> float:
        return 1 / self.duration

    @property
    def f_upper(self) -> int:
        return self.sample_rate // 2

    @property
    def merger_time(self) -> float:
        return 0.875 * self.duration

    @cached_property
    def psd(self) -> FrequencySeries:
        length = self.f_upper * self.duration + 1
        return aLIGOZeroDetHighPower(length, self.delta_f, self.f_lower) * DYN_RANGE_FAC**2

    def padded(self, series: FrequencySeries) -> FrequencySeries:
        """A copy that reaches past the end of the window."""
        copy = series.copy()
        copy.resize((self.f_upper + PADDING) * self.duration + 1)
        return copy

    def waveform(self, masses: Masses) -> FrequencySeries:
        """TaylorF2 on the padded grid, carried past its last stable orbit under all the window."""
        plus, _ = get_fd_waveform(
            approximant=APPROXIMANT,
            mass1=masses[0],
            mass2=masses[1],
            delta_f=self.delta_f,
            f_lower=self.f_lower - LARGEST_LOWER_WIDTH,
            f_final=self.f_upper + PADDING,
        )
        return self.padded(plus * DYN_RANGE_FAC)

    def injection(self, masses: Masses, seed: int) -> FrequencySeries:
        """Noise with one signal in it, of optimal SNR `INJECTED_SNR`."""
        signal = self.waveform(masses)[: len(self.psd)]
        shift = np.exp(-2j * np.pi * self.merger_time * signal.sample_frequencies.numpy())
        scale = INJECTED_SNR / sigma(signal, self.psd, self.f_lower)
        noise = frequency_noise_from_psd(self.psd, seed=seed).numpy()
        return FrequencySeries(noise + scale * shift * signal.numpy(), self.delta_f, epoch=0)

    def peak(self, snr: TimeSeries) -> int:
        """The loudest sample near the injection."""
        first, stop = (
            round((self.merger_time + side * PEAK_WINDOW) / snr.delta_t) for side in (-1, 1)
        )
        return first + int(np.abs(snr.numpy()[first:stop]).argmax())


def masses_of(chirp_mass: float, mass_ratio: float) -> Masses:
    """Component masses, for a mass ratio of at most 1."""
    heavier = float(mass1_from_mchirp_q(chirp_mass, 1 / mass_ratio))
    return heavier, heavier * mass_ratio


def relative_error(ours: complex, standard: complex) -> float:
    """The paper's measure: the fractional difference between two magnitudes of SNR."""
    return float(abs(abs(ours) - abs(standard)) / abs(standard))
