"""Replaying simulated strain through PyCBC's live conditioning, and comparing two filters on it."""

from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import mass1_from_mchirp_q
from pycbc.filter import LiveBatchMatchedFilter
from pycbc.frame import DataBuffer
from pycbc.psd import from_string
from pycbc.strain import StrainBuffer
from pycbc.types import TimeSeries
from pycbc.vetoes.sgchisq import SingleDetSGChisq
from pycbc.waveform import LiveFilterBank, get_fd_waveform

from benchmarks.common.banks import Table
from benchmarks.common.transients import Spectrum
from benchmarks.common.workloads import ADVANCED_LIGO, START
from pycbc_ratiofilter import RatioLiveBatchMatchedFilter, RatioLiveFilterBank
from pycbc_ratiofilter.stock.live_direct import can_batch_ffts

BLOCK = 8
TRIM_PADDING = 0.5
#: As in ``pycbc_ratio_compare``, SNRs tie within so many errors, which grow with any SNR above 8.
TIE_ERRORS, LOUDEST_NOISE = 6, 8
_NOISE_FROM = 12

Triggers = dict[str, NDArray[Any]]


def random_bank(count: int, chirp_masses: tuple[float, float], seed: int = 0) -> Table:
    """Templates of mass ratios up to 1.5 and small spins."""
    rng = np.random.default_rng(seed)
    ratio = rng.uniform(1, 1.5, count)
    mass1 = mass1_from_mchirp_q(rng.uniform(*chirp_masses, count), ratio)
    spin1, spin2 = rng.uniform(-0.05, 0.05, (2, count))
    return {"mass1": mass1, "mass2": mass1 / ratio, "spin1z": spin1, "spin2z": spin2}


def chirp(f_lower: float, approximant: str = "TaylorF2", **parameters: float) -> Spectrum:
    def spectrum(frequencies: NDArray[Any]) -> NDArray[Any]:
        strain, _ = get_fd_waveform(
            approximant=approximant, delta_f=frequencies[1], f_lower=f_lower, **parameters
        )
        strain.resize(len(frequencies))
        return strain.numpy()

    return spectrum


def burst(centre: float, width: float) -> Spectrum:
    """A sine-Gaussian, with both in Hz."""
    return lambda frequencies: np.exp(-0.5 * ((frequencies - centre) / width) ** 2)


def simulate(
    seconds: int,
    rate: int,
    transients: list[tuple[Spectrum, float, float]],
    seed: int = 0,
    model: str = ADVANCED_LIGO,
) -> NDArray[np.float64]:
    """Periodic Gaussian noise, with transients: each a spectrum, its second and its SNR."""
    frequencies = np.fft.rfftfreq(seconds * rate, 1 / rate)
    psd = from_string(model, len(frequencies), 1 / seconds, _NOISE_FROM).numpy()
    psd[-1] = psd[-2]
    parts = np.random.default_rng(seed).normal(size=(2, len(psd)))
    total = (parts[0] + 1j * parts[1]) * np.sqrt(psd * seconds) / 2
    weights = np.divide(4 / seconds, psd, out=np.zeros(len(psd)), where=psd > 0)
    for spectrum, second, snr in transients:
        values = spectrum(frequencies) * (psd > 0)
        scale = snr / np.sqrt(np.sum(np.abs(values) ** 2 * weights))
        total += scale * values * np.exp(-2j * np.pi * frequencies * second)
    return np.fft.irfft(total) * rate


class _Frames(DataBuffer):
    """Stands in for frame files: ``samples`` over and over, but for the ``missing`` blocks."""

    samples: NDArray[np.float64]
    rate: int
    missing: Container[int]

    def update_cache(self) -> None:
        self.stream = None

    def _retrieve_metadata(self, *_: Any) -> tuple[None, int]:
        return None, self.rate

    def _read_frame(self, blocksize: int) -> TimeSeries:
        indices = (self.read_pos - START) * self.rate + np.arange(blocksize * self.rate)
        return TimeSeries(self.samples.take(indices, mode="wrap"), 1 / self.rate)

    def attempt_advance(self, blocksize: int, timeout: float = 0) -> TimeSeries | None:
        if (self.read_pos - START) // blocksize in self.missing:
            DataBuffer.null_advance(self, blocksize)
            return None
        return DataBuffer.advance(self, blocksize)


class Replay(StrainBuffer, _Frames):
    """PyCBC's ``StrainBuffer``, with the settings of its live search, on samples in memory."""

    def __init__(
        self,
        samples: NDArray[np.float64],
        rate: int,
        max_buffer: int,
        missing: Container[int] = (),
        detector: str = "H1",
        **settings: Any,
    ) -> None:
        self.samples, self.rate, self.missing = samples, rate, missing
        usual = {
            "highpass_frequency": 13,
            "trim_padding": TRIM_PADDING,
            "psd_recalculate_difference": 0.01,
            "autogating_threshold": 50,
            "autogating_cluster": 1,
            "autogating_pad": 0.5,
            "autogating_width": 0.25,
            "autogating_taper": 0.25,
            "autogating_duration": 16,
            "autogating_psd_segment_length": 2,
            "autogating_psd_stride": 1,
        }
        super().__init__([], f"{detector}:REPLAY", START, max_buffer, rate, **usual | settings)
        #: How many PSDs have been adopted, and how many blocks have had a gate.
        self.psd_updates = self.gated_blocks = 0

    def blocks(self, count: int, psd_every: int = 1, seconds: int = BLOCK) -> Iterator[int]:
        """Advance until ``count`` blocks could be filtered, and pause at each."""
        adopted = None
        for number in range(count):
            while not self.advance(seconds):
                pass
            if number % psd_every == 0:
                self.recalculate_psd()
            self.psd_updates += self.psd is not adopted
            self.gated_blocks += bool(self.gate_params)
            adopted = self.psd
            yield number


@dataclass(frozen=True)
class Search:
    """What both filters are built from."""

    bank_file: Path
    approximant: str | list[str]
    #: None takes each template's own from the bank.
    f_lower: float | None
    rate: int = 2048
    increment: int = 8
    block: int = BLOCK
    snr_threshold: float = 4.5
    chisq_bins: str = "16"
    sg_locations: list[str] | None = None

    def bank(self, kind: type = RatioLiveFilterBank) -> Any:
        return kind(
            str(self.bank_file),
            self.rate,
            self.block + 2 * TRIM_PADDING,
            approximant=self.approximant,
            increment=self.increment,
            low_frequency_cutoff=self.f_lower,
        )

    def ours(self, templates: Any = None, **keywords: Any) -> RatioLiveBatchMatchedFilter:
        templates = self.bank() if templates is None else templates
        return RatioLiveBatchMatchedFilter(list(templates), *self._arguments(), **keywords)

    def pycbc(self, rows: Any = slice(None), **keywords: Any) -> "PyCBCFilter":
        bank = self.bank(LiveFilterBank)
        return PyCBCFilter(list(bank.getslice(rows)), self._arguments(), keywords)

    def _arguments(self) -> tuple[float, str, SingleDetSGChisq]:
        threshold = self.snr_threshold if self.sg_locations else None
        bank = self.bank(LiveFilterBank)
        sg_chisq = SingleDetSGChisq(bank, self.chisq_bins, threshold, self.sg_locations)
        return self.snr_threshold, self.chisq_bins, sg_chisq


class PyCBCFilter:
    """``LiveBatchMatchedFilter``. With NumPy's FFT, which cannot batch, one for each length."""

    def __init__(self, templates: list[Any], arguments: Any, keywords: dict[str, Any]) -> None:
        self.delta_fs = {template.delta_f for template in templates}
        lots: dict[int, list[Any]] = defaultdict(list)
        for template in templates:
            lots[2**24 if can_batch_ffts() else 2 * (len(template) - 1)].append(template)
        self._filters = [
            LiveBatchMatchedFilter(lot, *arguments, maxelements=batch, **keywords)
            for batch, lot in lots.items()
        ]

    def process_data(self, reader: StrainBuffer) -> Any:
        results = [each.process_data(reader) for each in self._filters]
        return all(results) and self._filters[0].combine_results(results)


@dataclass
class Agreement:
    """How our peaks compare with PyCBC's, over any number of blocks without a cap."""

    snr_threshold: float
    #: The expected rms error of each component of the SNR in noise.
    snr_error: float
    same_sample: int = 0
    #: At another sample of nearly the same SNR, or in one result only and at the threshold.
    ties: int = 0
    unexplained: int = 0
    #: Between the peaks at the same sample. Those of sigmasq and the vetoes are relative.
    differences: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def add(self, ours: Triggers, pycbc: Triggers, glitch: bool = False) -> None:
        """With a ``glitch`` anywhere in the buffer, the SNR's error is kept apart from noise's."""
        _, mine, theirs = np.intersect1d(
            ours["template_id"], pycbc["template_id"], return_indices=True
        )
        width = TIE_ERRORS * self.snr_error
        alone = np.append(np.delete(ours["snr"], mine), np.delete(pycbc["snr"], theirs))
        ours = {name: values[mine] for name, values in ours.items()}
        pycbc = {name: values[theirs] for name, values in pycbc.items()}
        same = ours["end_time"] == pycbc["end_time"]
        scale = np.maximum(pycbc["snr"] / LOUDEST_NOISE, 1)
        gaps = np.abs(ours["snr"] - pycbc["snr"]) / scale
        tied = np.append(gaps[~same], alone - self.snr_threshold) <= width
        self.same_sample += int(same.sum())
        self.ties += int(tied.sum())
        self.unexplained += int((~tied).sum() + (ours["chisq_dof"] != pycbc["chisq_dof"]).sum())
        snrs = [each["snr"] * np.exp(1j * each["coa_phase"]) for each in (ours, pycbc)]
        errors = np.abs(snrs[0] - snrs[1]) / scale / np.sqrt(2)
        self.differences["snr by glitches" if glitch else "snr"] += list(errors[same])
        for name in ("sigmasq", "chisq", "sg_chisq"):
            relative = np.abs(ours[name] - pycbc[name]) / np.maximum(pycbc[name], 1)
            self.differences[name] += list(relative[same])

    @property
    def peaks(self) -> int:
        return self.same_sample + self.ties + self.unexplained

    def rms(self, name: str) -> float:
        return float(np.sqrt(np.mean(np.square(self.differences[name]))))

    @property
    def agrees(self) -> bool:
        return (
            self.same_sample >= 0.99 * self.peaks > 0
            and not self.unexplained
            and self.rms("snr") <= self.snr_error
        )
