"""A random search: its bank, options and disturbed strain all follow from one number."""

from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc import DYN_RANGE_FAC
from pycbc.conversions import tau0_from_mass1_mass2
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray
from pycbc.psd import from_string
from pycbc.waveform import FilterBank
from scipy import fft

from benchmarks.common.banks import compress_bank, write_bank
from benchmarks.common.runs import Options, arguments
from benchmarks.losses import insides
from benchmarks.losses.banks import random_bank, source_count
from benchmarks.losses.disturbances import DISTURBANCES, Stretch
from benchmarks.losses.rows import BANKS, INJECTION_WINDOWS, KEEP_LOUDEST, Recipe, recipe_of
from benchmarks.losses.signals import SIGNALS, faint_signals, residual_bursts
from pycbc_ratiofilter.cli import build_bank
from pycbc_ratiofilter.filtering import FilterSettings, Noise, Templates

START, PAD, CHANNEL = 1_000_000_000, 4, "H1:DRAWN"
MODELS = ("aLIGOZeroDetHighPower", "aLIGOLateHighSensitivityP1200087", "AdvVirgo")
_WAVEFORM_OPTIONS = (
    "approximant",
    "low_frequency_cutoff",
    "enable_bank_start_frequency",
    "sample_rate",
    "use_compressed_waveforms",
)
_AIMED_SHARE = 0.4
#: Every rough template is made in full three times, so their banks are this much smaller.
_ROUGH_SHRINKAGE, _FEWEST_TEMPLATES = 3, 12


@dataclass(frozen=True)
class Size:
    templates: int = 96
    #: Of data.
    seconds: int = 512


@dataclass(frozen=True)
class Draw:
    recipe: Recipe
    description: str
    options: Options


def draw_search(number: int, folder: Path, size: Size) -> Draw:
    """Write the files of draw ``number`` into ``folder``."""
    rng, recipe = np.random.default_rng([number, 1]), recipe_of(number)
    rate = int(rng.choice([1024, 2048, 4096], p=[0.55, 0.4, 0.05]))
    length = 64 if recipe.rough else min(int(rng.choice([64, 120, 128, 256])), size.seconds // 2)
    # Low thresholds give most triggers, and high ones leave the most out of the scan.
    of_signals = recipe.data in SIGNALS
    high = of_signals or recipe.rough or rng.random() < 0.3
    threshold = round(rng.uniform(*(4.8, 6.5) if high else (3.5, 4.3)), 2)
    count = max(size.templates // (_ROUGH_SHRINKAGE if recipe.rough else 1), _FEWEST_TEMPLATES)
    table, f_lower = random_bank(rng, recipe, count, length / 3, rate, clumped=high)
    approximant, model = BANKS[recipe.bank][0], str(rng.choice(MODELS))
    write_bank(folder / "bank.hdf", table)
    if recipe.bank == "compressed":
        compress_bank(folder / "bank.hdf", approximant, rate, length, f_lower)
    longest = tau0_from_mass1_mass2(table["mass1"], table["mass2"], f_lower).max()
    options: Options = {
        "bank_file": folder / "ratio.hdf",
        "approximant": approximant,
        "low_frequency_cutoff": f_lower,
        "enable_bank_start_frequency": recipe.own_starts or None,
        "use_compressed_waveforms": recipe.bank == "compressed" or None,
        "hdf_store": folder / "strain.hdf",
        "channel_name": CHANNEL,
        "gps_start_time": START,
        "gps_end_time": START + size.seconds - 2 * PAD,
        "pad_data": PAD,
        "sample_rate": rate,
        "strain_high_pass": round(0.7 * f_lower),
        "segment_length": length,
        "segment_start_pad": int(1.05 * longest) + 4,
        "segment_end_pad": 4,
        "psd_inverse_length": 4,
        "snr_threshold": threshold,
        # Without clustering, every sample of a signal's peak must be found.
        "cluster_window": rng.choice([0, 0.02, 0.1, 1], p=_window_chances(of_signals)),
        "cluster_function": rng.choice(["symmetric", "findchirp"], p=[0.8, 0.2]),
    } | _cut_options(rng, recipe, folder, size.seconds)
    _build_ratio_bank(options, model)

    samples = size.seconds * rate
    asd = np.sqrt(from_string(model, samples // 2 + 1, rate / samples, 0.5 * f_lower).numpy())
    masses = np.column_stack([table["mass1"], table["mass2"]])
    data = Stretch(rng, rng.standard_normal(samples), rate, f_lower, asd, masses, threshold)
    disturb = (DISTURBANCES | SIGNALS)[recipe.data]
    aimed = disturb is residual_bursts or (not of_signals and rng.random() < _AIMED_SHARE)
    _study_bank(data, options, model, recipe.rough, aimed)
    if high and not of_signals:
        faint_signals(data)
    disturb(data)
    _write_strain(folder / "strain.hdf", data)
    description = (
        f"{', '.join(recipe.rows)}; from {f_lower} Hz at {rate} Hz, threshold {threshold}, "
        f"cluster window {options['cluster_window']}{', aimed' * aimed}"
    )
    return Draw(recipe, description, options | _psd_options(data, model, folder))


def _window_chances(of_signals: bool) -> list[float]:
    return [0.7, 0.1, 0.1, 0.1] if of_signals else [0, 0.5, 0.3, 0.2]


def _cut_options(rng: np.random.Generator, recipe: Recipe, folder: Path, seconds: int) -> Options:
    if recipe.cut == KEEP_LOUDEST:
        ranked = {"keep_loudest_stat": "newsnr", "chisq_bins": 4, "chisq_snr_threshold": 5.25}
        return {
            "keep_loudest_interval": round(rng.uniform(0.5, 2), 3),
            "keep_loudest_num": rng.choice([5, 20, 50]),
            **(ranked if rng.random() < 0.5 else {"keep_loudest_stat": "snr"}),
        }
    if recipe.cut == INJECTION_WINDOWS:
        # Short and faint, since they are there to open the windows.
        times = START + rng.uniform(0, seconds - 2 * PAD, seconds // 20)
        fixed = {"approximant": "IMRPhenomD", "mass1": 30.0, "mass2": 30.0, "distance": 5000.0}
        fixed |= dict.fromkeys(["ra", "dec", "inclination", "polarization", "coa_phase"], 0.5)
        fixed |= {"f_lower": 30.0, "taper": "start"}
        path = folder / "injections.hdf"
        InjectionSet.write(str(path), FieldArray.from_kwargs(tc=times), static_args=fixed)
        return {
            "injection_file": path,
            "injection_window": round(rng.uniform(1, 6), 2),
            # pycbc_inspiral takes HDF injections only with a rejector. This one rejects nothing.
            "injection_filter_rejector_chirp_time_window": 1000,
        }
    return {}


def _study_bank(data: Stretch, options: Options, model: str, rough: bool, aimed: bool) -> None:
    """Give ``data`` the templates of its signals and, if ``aimed``, the engine's weak places."""
    bins, delta_f = options["segment_length"] * data.rate // 2 + 1, 1 / options["segment_length"]
    bank = FilterBank(
        str(options["bank_file"]),
        bins,
        delta_f,
        np.complex64,
        approximant=[options["approximant"]],
        low_frequency_cutoff=None if options["enable_bank_start_frequency"] else data.f_lower,
        enable_compressed_waveforms=bool(options["use_compressed_waveforms"]),
        phase_order=-1,
    )
    psd = from_string(model, bins, delta_f, 10) * DYN_RANGE_FAC**2
    asd = np.sqrt(np.where(psd.numpy() > 0, psd.numpy(), np.inf))

    def whitened(spectrum: NDArray) -> NDArray[np.complex128]:
        series = np.roll(fft.ifft(spectrum / asd, 2 * (bins - 1)), -data.rate)
        series = series[-(options["segment_start_pad"] + 1) * data.rate :]
        return series / np.linalg.norm(series)

    sources = np.flatnonzero(bank.table["template_hash"] < source_count(rough)).tolist()
    data.templates = {row: whitened(bank[row].numpy()) for row in sources}
    if not aimed:
        return
    templates = Templates(bank)
    data.aims = templates.bands(np.array([0, len(bank) - 1])).ravel().tolist()
    band = (int(data.f_lower / delta_f), bins - 1)
    settings = FilterSettings(snr_threshold=data.threshold, band=band)
    if planned := insides.first_engine(templates, options["bank_file"], Noise(psd), settings):
        engine, rows = planned
        data.scan_band = insides.scan_band(engine, delta_f)
        if data.scan_band:
            data.aims += np.interp([0, 0.5, 0.65, 0.8, 0.95, 1], [0, 1], data.scan_band).tolist()
        data.approximations = {
            row: whitened(insides.waveform_of_filter(engine, member, bins))
            for member, row in enumerate(rows.tolist())
            if rough and row in sources
        }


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
