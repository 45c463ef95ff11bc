"""A random search: its bank, options and disturbed strain all follow from one number."""

from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc import DYN_RANGE_FAC
from pycbc.conversions import mass1_from_mchirp_eta, mass2_from_mchirp_eta, tau0_from_mass1_mass2
from pycbc.psd import from_string
from pycbc.types import FrequencySeries
from scipy import fft

from benchmarks.common.banks import compress_bank
from benchmarks.common.runs import Options, arguments
from benchmarks.losses.disturbances import KINDS, Stretch
from pycbc_ratiofilter.cli import build_bank, inspiral
from pycbc_ratiofilter.filtering import (
    BankFilters,
    GroupFilter,
    Noise,
    Segment,
    Templates,
    Workspace,
)
from pycbc_ratiofilter.search.options.settings import filter_settings
from pycbc_ratiofilter.waveforms.loading import bank_from_cli

START, PAD, CHANNEL = 1_000_000_000, 4, "H1:DRAWN"
MODELS = ("aLIGOZeroDetHighPower", "aLIGOLateHighSensitivityP1200087", "AdvVirgo")
#: Each kind of bank: its approximant, and the range of its chirp masses.
BANKS = {
    "sub-solar": ("TaylorF2", 0.3, 0.8),
    "neutron stars": ("SPAtmplt", 0.9, 1.8),
    "ending in band": ("TaylorF2", 2, 6),
    "light mergers": ("IMRPhenomD", 1.2, 8),
    "heavy mergers": ("IMRPhenomD", 8, 50),
    "compressed": ("IMRPhenomD", 1.2, 8),
    "time-domain": ("TaylorT4", 1.5, 5),
    "eccentric": ("EccentricFD", 1.5, 5),
    "higher modes": ("IMRPhenomXHM", 3, 10),
}
#: No short filter follows these. Their complete job makes every template, so their banks are small.
ROUGH = ("compressed", "time-domain", "eccentric", "higher modes")
_ROUGH_SHARE, _ROUGH_TEMPLATES = 0.3, 16
_WAVEFORM_OPTIONS = (
    "approximant",
    "low_frequency_cutoff",
    "enable_bank_start_frequency",
    "sample_rate",
    "use_compressed_waveforms",
)
_AIMED_SHARE, _SECONDS = 0.4, 512


@dataclass(frozen=True)
class Draw:
    number: int
    kind: str
    bank: str
    description: str
    options: Options


def kind_of(number: int) -> str:
    return list(KINDS)[number % len(KINDS)]


def draw_search(number: int, folder: Path, templates: int) -> Draw:
    """Write the files of draw ``number`` into ``folder``."""
    rng, kind = np.random.default_rng(number), kind_of(number)
    rate = int(rng.choice([1024, 2048, 4096], p=[0.5, 0.45, 0.05]))
    length = int(rng.choice([64, 120, 128, 256]))
    rough = rng.random() < _ROUGH_SHARE
    name = str(rng.choice([name for name in BANKS if (name in ROUGH) == rough]))
    count = min(templates, _ROUGH_TEMPLATES) if rough else templates
    columns, f_lower = _bank(rng, name, count, length, rate)
    write_bank(folder / "bank.hdf", columns)
    if name == "compressed":
        compress_bank(folder / "bank.hdf", BANKS[name][0], rate, length, f_lower)
    # Low thresholds give most triggers, and high ones leave the most out of the scan.
    thresholds = (4.6, 5.6) if rough else [(3.5, 4.1), (4.1, 6.5)][rng.random() < 0.4]
    model, seconds = str(rng.choice(MODELS)), _SECONDS - 2 * PAD
    options: Options = {
        "bank_file": folder / "ratio.hdf",
        "approximant": BANKS[name][0],
        "low_frequency_cutoff": f_lower,
        "enable_bank_start_frequency": True if "f_lower" in columns else None,
        "use_compressed_waveforms": True if name == "compressed" else None,
        "hdf_store": folder / "strain.hdf",
        "channel_name": CHANNEL,
        "gps_start_time": START,
        "gps_end_time": START + seconds,
        "pad_data": PAD,
        "sample_rate": rate,
        "strain_high_pass": round(0.7 * f_lower),
        "segment_length": length,
        "segment_start_pad": length // 4,
        "segment_end_pad": 4,
        "psd_inverse_length": 4,
        "snr_threshold": round(rng.uniform(*thresholds), 2),
        "cluster_window": rng.choice([0.02, 0.1, 1], p=[0.5, 0.3, 0.2]),
        "cluster_function": rng.choice(["symmetric", "findchirp"], p=[0.8, 0.2]),
    }
    samples = (seconds + 2 * PAD) * rate
    asd = np.sqrt(from_string(model, samples // 2 + 1, rate / samples, 0.5 * f_lower).numpy())
    masses = np.column_stack([columns["mass1"], columns["mass2"]])
    data = Stretch(rng, rng.standard_normal(samples), rate, f_lower, asd, masses, [])
    _build_ratio_bank(options, model)
    if rng.random() < _AIMED_SHARE:
        options["hdf_store"].touch()  # the options are checked before the strain is made
        data.aims = _weakest_frequencies(options, model)
    KINDS[kind](data)
    _write_strain(folder / "strain.hdf", data)
    options |= _psd_options(data, model, folder)
    description = (
        f"{name} from {f_lower} Hz at {rate} Hz, threshold {options['snr_threshold']}"
        f"{', aimed' if data.aims else ''}"
    )
    return Draw(number, kind, name, description, options)


def write_bank(path: Path, columns: dict[str, NDArray]) -> None:
    with h5py.File(path, "w") as file:
        file.update(columns)
        file.attrs["parameters"] = list(columns)


def _bank(
    rng: np.random.Generator, name: str, count: int, length: int, rate: int
) -> tuple[dict[str, NDArray], int]:
    """Neighbours that fill one group or a few, and the lowest frequency that they start at."""
    mchirp = np.exp(rng.uniform(*np.log(BANKS[name][1:])))
    f_lower = int(rng.integers(15, 45))
    # Templates may outlast the pad and wrap around, as in real searches, but not the segment.
    while (duration := tau0_from_mass1_mass2(*[mchirp * 2**0.2] * 2, f_lower)) > length / 2:
        f_lower += 2
    spread = min(np.exp(rng.uniform(np.log(0.1), np.log(2))) / duration, 0.3)
    chirp = mchirp * (1 + spread * rng.uniform(-0.5, 0.5, count))
    eta, spin = rng.uniform(rng.uniform(0.12, 0.24), 0.25, count), rng.choice([0, 0.05, 0.4])
    columns = {
        "mass1": mass1_from_mchirp_eta(chirp, eta),
        "mass2": mass2_from_mchirp_eta(chirp, eta),
        "spin1z": spin * rng.uniform(-1, 1, count),
        "spin2z": np.zeros(count),
    }
    if name in ("time-domain", "eccentric"):
        columns["spin1z"] *= 0
    if name == "eccentric":
        columns["eccentricity"] = np.full(count, rng.uniform(0.005, 0.05))
    if name == "higher modes":
        columns["inclination"] = np.full(count, rng.uniform(0.2, 1.5))
    if name in ROUGH:
        columns["template_hash"] = np.arange(count)
    elif rng.random() < 0.4:
        starts = f_lower * rng.uniform(1, rng.choice([1.07, 1.6]), rng.choice([2, count]))
        columns["f_lower"] = np.resize(starts, count)
    if rng.random() < 0.25 and name in ("sub-solar", "neutron stars", "light mergers"):
        columns["f_final"] = rng.uniform(5 * f_lower, max(rate / 2, 6 * f_lower), count)
    return columns, f_lower


def _write_strain(path: Path, data: Stretch) -> None:
    strain = fft.irfft(fft.rfft(data.white) * data.asd * np.sqrt(data.rate / 2)) * data.window
    with h5py.File(path, "w") as file:
        file[f"{CHANNEL}/0"] = strain
        file[f"{CHANNEL}/segments/start"] = [START - PAD]
        file[f"{CHANNEL}/segments/end"] = [START - PAD + round(data.seconds)]


def _psd_options(data: Stretch, model: str, folder: Path) -> Options:
    if data.asd_error is not None:
        table = np.column_stack([data.frequencies, data.asd * data.asd_error])
        table = table[table[:, 1] > 0][:: round(data.seconds / 8)]
        np.savetxt(folder / "asd.txt", np.vstack([table, [data.rate, table[-1, 1]]]))
        return {"asd_file": folder / "asd.txt"}
    if data.rng.random() < 0.5:
        return {"psd_model": model}
    return {"psd_estimation": "median", "psd_segment_length": 4, "psd_segment_stride": 2}


def _build_ratio_bank(options: Options, model: str) -> None:
    """Design the filters once for both jobs, under the model that the data then depart from."""
    waveforms = {name: options.get(name) for name in _WAVEFORM_OPTIONS}
    output = options["bank_file"]
    files = {"bank_file": output.with_name("bank.hdf"), "output": output, "psd_model": model}
    with redirect_stdout(None):
        assert build_bank.main(arguments(waveforms | files)) == 0


def _weakest_frequencies(options: Options, model: str) -> list[float]:
    """In Hz: the first group's band edges, and where its scan ends or interpolates worst."""
    opt = inspiral.parse(arguments(options | {"output": "unused.hdf", "psd_model": model}))
    bins, delta_f = int(opt.segment_length * opt.sample_rate) // 2 + 1, 1 / opt.segment_length
    templates = Templates(bank_from_cli(opt, bins, delta_f))
    noise = Noise(from_string(model, bins, delta_f, 10) * DYN_RANGE_FAC**2)
    groups = BankFilters(templates, opt.bank_file).load(0, [noise]).groups
    if not groups:
        return templates.bands(np.array([0, -1])).ravel().tolist()
    silence = FrequencySeries(np.zeros(bins, np.complex64), delta_f)
    engine = GroupFilter(groups[0], templates, noise.grid, filter_settings(opt))
    engine.triggers(Segment(silence, noise, slice(0, bins)), Workspace())
    aims = groups[0].bands[[0, -1]].ravel().tolist()
    if engine.scanner:
        plan = engine.scanner.plan
        places = np.array([0, 0.5, 0.65, 0.8, 0.95, 1, 1.1])
        aims += ((plan.first + places * (plan.stop - plan.first)) * delta_f).tolist()
    return aims
