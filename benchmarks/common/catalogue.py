"""One job of a broad search, with the options of the O3 runs: its frames, bank and injections."""

import shutil
from pathlib import Path

import h5py
import numpy as np
from pycbc.conversions import mass1_from_mchirp_q, mass2_from_mchirp_q, mchirp_from_mass1_mass2
from pycbc.events.ranking import get_sngls_ranking_from_trigs
from pycbc.frame import write_frame
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray
from pycbc.psd import from_string
from pycbc.types import TimeSeries
from scipy import fft, signal

from benchmarks.common import banks
from benchmarks.common.banks import Table
from benchmarks.common.runs import Options
from benchmarks.common.workloads import BNS_OPTIONS, START

NOISE = "aLIGOaLIGOO3LowT1800545"
FRAME_RATE = 4096
#: Templates that ``pycbc_inspiral`` is timed and compared on.
SAMPLE = 201

OPTIONS: Options = {
    **{name: value for name, value in BNS_OPTIONS.items() if not name.startswith("fake_")},
    "channel_name": "H1:SIM",
    "gps_end_time": START + 3680,
    "allow_zero_padding": True,
    "psdvar_segment": 8,
    "psdvar_short_segment": 0.25,
    "psdvar_long_segment": 512,
    "psdvar_psd_duration": 8,
    "psdvar_psd_stride": 4,
    "psdvar_low_freq": 20,
    "psdvar_high_freq": 480,
    "autogating_threshold": 50,
    "autogating_cluster": 0.1,
    "autogating_width": 0.25,
    "autogating_taper": 0.25,
    "autogating_pad": 16,
    "autogating_max_iterations": 5,
    "approximant": ("SPAtmplt:mtotal<4", "IMRPhenomD:else"),
    "enable_bank_start_frequency": True,
    "snr_threshold": 4,
    "newsnr_threshold": 4,
    "chisq_bins": "0.72*get_freq('fSEOBNRv4Peak',"
    "params.mass1,params.mass2,params.spin1z,params.spin2z)**0.7",
    "sgchisq_snr_threshold": 6,
    "sgchisq_locations": "mtotal>30:" + ",".join(f"20-{offset}" for offset in range(15, 121, 15)),
    "finalize_events_template_rate": 500,
    "filter_inj_only": True,
    "injection_window": 4.5,
}
FULL_DATA: Options = {
    "keep_loudest_interval": 1.072,
    "keep_loudest_num": 100,
    "keep_loudest_stat": "newsnr_sgveto",
}
REJECTOR: Options = {
    "injection_filter_rejector_chirp_time_window": 5,
    "injection_filter_rejector_match_threshold": 0.5,
}
#: Neutron stars, mixed binaries and black holes: the ranges of their chirp mass and start
#: frequency in Hz, their largest mass ratio, and the largest spins of a black hole and a star.
SLICES = (
    ((1.2, 1.245), (22.4, 21.9), 2, (0.05, 0.05)),
    ((2.75, 3.35), (24, 21.2), 10, (0.99, 0.4)),
    ((6, 60), (20, 20), 4, (0.95, 0.95)),
)
#: This gives the slices about 23,000 templates. A denser bank would only favour ratio filters.
MIN_MATCH = 0.94
#: How far two programs may rank a trigger apart: by its SNR, and by a share if it has chi-squared.
SNR_ALLOWANCE, CHISQ_ALLOWANCE = 0.01, 0.02


def bank(folder: Path) -> Table:
    """``catalogue.hdf`` in ``folder``, placed now unless it is there."""
    path = folder / "catalogue.hdf"
    if not path.exists():
        parts = [_place(folder, f"catalogue-{n}", *each) for n, each in enumerate(SLICES)]
        banks.write_bank(
            path, {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
        )
    return banks.read_bank(path)


def _place(
    folder: Path,
    name: str,
    chirp_masses: tuple[float, float],
    f_lowers: tuple[float, float],
    largest_ratio: float,
    spins: tuple[float, float],
) -> Table:
    options = {
        "max_mass_ratio": largest_ratio,
        "max_bh_spin_mag": spins[0],
        "min_match": MIN_MATCH,
        # The search's IMRPhenomD matches it closely, and is slower to make.
        "approximant": ("SPAtmplt:mtotal<4", "IMRPhenomXAS:else"),
    }
    region = banks.Placement(name, (1, 200), chirp_masses, spins[1], min(f_lowers), NOISE, options)
    table = banks.read_bank(region.place(folder))
    chirp_mass = mchirp_from_mass1_mass2(table["mass1"], table["mass2"])
    return table | {"f_lower": np.interp(chirp_mass, chirp_masses, f_lowers).round(1)}


def _draw_mixed_binaries(rng: np.random.Generator, count: int) -> Table:
    chirp_masses, _, largest_ratio, spins = SLICES[1]
    # A placed bank is roughly even in chirp time.
    chirp_mass = rng.uniform(*np.power(chirp_masses[::-1], -5 / 3), count) ** (-3 / 5)
    ratio = rng.uniform(1, largest_ratio, count)
    return {
        "mass1": mass1_from_mchirp_q(chirp_mass, ratio),
        "mass2": mass2_from_mchirp_q(chirp_mass, ratio),
        "spin1z": spins[0] * rng.uniform(-1, 1, count),
        "spin2z": spins[1] * rng.uniform(-1, 1, count),
    }


def with_frames(options: Options, path: Path) -> Options:
    """Add noise with a blip a minute, scattered light and passing lines, written unless it is."""
    if path.exists():
        return options | {"frame_files": path}
    start = options["gps_start_time"] - options["pad_data"]
    seconds = options["gps_end_time"] + options["pad_data"] - start
    rng = np.random.default_rng(0)
    whitened = rng.standard_normal(seconds * FRAME_RATE)
    # Each kind of glitch: the seconds between two, how long it lasts, and its range of SNR.
    for shape, interval, duration, snrs in (
        (_blip, 60, 0.5, (6, 45)),
        (_arches, 600, 12, (15, 15)),
        (_line, 1200, 30, (150, 150)),
    ):
        times = np.arange(duration * FRAME_RATE) / FRAME_RATE - duration / 2
        for first in rng.integers(0, len(whitened) - len(times), round(seconds / interval)):
            glitch = shape(times, rng) * signal.windows.hann(len(times))
            snr = np.exp(rng.uniform(*np.log(snrs)))
            whitened[first : first + len(times)] += glitch * snr / np.sqrt(glitch @ glitch)
    spectrum = fft.rfft(whitened)
    spectrum *= np.sqrt(from_string(NOISE, len(spectrum), 1 / seconds, 10).numpy() * FRAME_RATE / 2)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_stem("draft")
    strain = TimeSeries(fft.irfft(spectrum), 1 / FRAME_RATE, epoch=start)
    write_frame(str(draft), options["channel_name"], strain)
    return options | {"frame_files": draft.replace(path)}


def _blip(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return signal.gausspulse(times, fc=rng.uniform(50, 250), bw=0.55)


def _arches(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Light off a surface that swings every 4 s, with fringes of up to about 30 Hz."""
    return np.sin(4 * rng.uniform(28, 32) * np.sin(2 * np.pi * times / 4))


def _line(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.sin(2 * np.pi * rng.uniform(300, 520) * times)


def with_injections(options: Options, path: Path) -> Options:
    """Add a mixed binary every 100 s, and the rejector that an injection run uses."""
    times = np.arange(options["gps_start_time"] + 130, options["gps_end_time"] - 50, 100.0)
    rng, count = np.random.default_rng(1), len(times)
    columns = _draw_mixed_binaries(rng, count)
    for angle in ("ra", "polarization", "coa_phase"):
        columns[angle] = rng.uniform(0, 2 * np.pi, count)
    columns["dec"], columns["inclination"] = rng.uniform(-1, 1, count), rng.uniform(0, 1, count)
    samples = FieldArray.from_kwargs(tc=times, distance=rng.uniform(60, 200, count), **columns)
    common = {"approximant": "IMRPhenomD", "f_lower": 18.0, "f_ref": 20.0, "taper": "start"}
    path.unlink(missing_ok=True)
    InjectionSet.write(str(path), samples, static_args=common)
    return options | REJECTOR | {"injection_file": path}


def without_outranked(options: Options, sample: Path, whole: Path) -> Path:
    """A copy of a sample's trigger file, less what the rest of the ``whole`` bank pushed out.

    A trigger goes only if ``whole`` lacks it, and holds a full interval of louder ones.
    """
    copy = Path(shutil.copyfile(sample, sample.with_stem(f"{sample.stem}-loudest")))
    with h5py.File(copy, "r+") as own_file, h5py.File(whole) as other_file:
        (group,), (other_group,) = own_file.values(), other_file.values()
        if "snr" not in group or "snr" not in other_group:
            return copy
        own, other = (
            {name: item[()] for name, item in each.items() if isinstance(item, h5py.Dataset)}
            for each in (group, other_group)
        )
        (rank, interval), (other_rank, other_interval) = (_places(options, t) for t in (own, other))
        size = max(interval.max(), other_interval.max()) + 1
        quietest = np.full(size, np.inf)
        np.minimum.at(quietest, other_interval, other_rank)
        quietest[
            np.bincount(other_interval, minlength=size) < options["keep_loudest_num"]
        ] = -np.inf
        held = set(zip(other["template_hash"].tolist(), other["end_time"].tolist(), strict=True))
        keys = zip(own["template_hash"].tolist(), own["end_time"].tolist(), strict=True)
        kept = np.array([key in held for key in keys])
        kept |= (
            rank * (1 - CHISQ_ALLOWANCE * (own["chisq"] > 0)) - SNR_ALLOWANCE > quietest[interval]
        )
        for name, column in own.items():
            del group[name]
            group[name] = column[kept]
    return copy


def _places(options: Options, triggers: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each trigger's rank, and the interval in which it competes."""
    rate = options["sample_rate"]
    samples = np.rint((triggers["end_time"] - options["gps_start_time"]) * rate)
    rank = get_sngls_ranking_from_trigs(triggers, options["keep_loudest_stat"])
    return rank, (samples / (options["keep_loudest_interval"] * rate)).astype(np.int64)
