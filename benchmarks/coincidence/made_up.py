"""Made-up inputs: a bank, the trigger files of Gaussian noise, and signal histograms."""

from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

import h5py
import numpy as np

START = 1_000_000_000
SAMPLE_RATE = 2048
WEEK = 604_800


@dataclass(frozen=True)
class Workload:
    """``triggers`` is the mean for one template and detector, above an SNR of ``threshold``.

    Each template also has a trigger in all detectors for about half of the ``signals``.
    """

    templates: int
    triggers: float
    threshold: float = 5.0
    ifos: tuple[str, ...] = ("H1", "L1")
    seconds: int = WEEK
    files: int = 20
    signals: int = 0
    #: The share of the templates that have no triggers, drawn for each detector.
    silent: float = 0.0
    seed: int = 1

    def write(self, folder: Path) -> tuple[Path, dict[str, list[Path]]]:
        """Return the bank, which depends only on its size, and each detector's files."""
        folder.mkdir(parents=True, exist_ok=True)
        bank = write_bank(folder / "bank.hdf", self.templates)
        random = np.random.default_rng(self.seed)
        signals = START + random.uniform(1, self.seconds - 1, self.signals)
        edges = START + np.linspace(0, self.seconds, self.files + 1).astype(int)
        paths = {}
        for ifo in self.ifos:
            rates = self.triggers / self.files * (random.random(self.templates) >= self.silent)
            paths[ifo] = [folder / f"{ifo}-INSPIRAL-{start}.hdf" for start in edges[:-1]]
            for path, (start, end) in zip(paths[ifo], pairwise(edges), strict=True):
                inside = signals[(signals >= start + 1) & (signals < end - 1)]
                columns = self._columns(random, bank, rates, inside, start, end)
                _write_job(path, ifo, columns, start, end, random.uniform(start, end, 2))
        return folder / "bank.hdf", paths

    def _columns(self, random, bank, rates, signals, start, end):
        noise = np.repeat(np.arange(self.templates), random.poisson(rates))
        hit, which = np.nonzero(
            random.random((self.templates, len(signals))) < 0.5 * (rates > 0)[:, None]
        )
        samples = np.r_[
            random.integers(start * SAMPLE_RATE, end * SAMPLE_RATE, len(noise)),
            np.rint((signals[which] + random.uniform(-0.004, 0.004, len(hit))) * SAMPLE_RATE),
        ]
        power = np.r_[random.exponential(2, len(noise)), random.exponential(30, len(hit))]
        order = np.argsort(np.r_[noise, hit], kind="stable")
        rows, size = np.r_[noise, hit][order], len(order)
        scale = (bank["mass1"][rows] * bank["mass2"][rows]) ** (5 / 6)
        singles = {
            "snr": np.sqrt(self.threshold**2 + power[order]),
            "coa_phase": random.uniform(-np.pi, np.pi, size),
            "chisq": random.chisquare(126, size),
            "psd_var_val": random.normal(1, 0.03, size),
            "sigmasq": 1e7 * scale * random.normal(1, 0.05),
            "template_duration": 30 / scale,
            **dict.fromkeys(["bank_chisq", "cont_chisq", "sg_chisq"], np.zeros(size)),
        }
        return {
            **{name: column.astype(np.float32) for name, column in singles.items()},
            **dict.fromkeys(["bank_chisq_dof", "cont_chisq_dof"], np.zeros(size, np.int64)),
            "chisq_dof": np.full(size, 64),
            "end_time": samples[order] / SAMPLE_RATE,
            "template_hash": bank["template_hash"][rows],
        }


def write_bank(path: Path, size: int) -> dict[str, np.ndarray]:
    """A sub-solar bank in no order, with the density of a real one in chirp mass."""
    random = np.random.default_rng(size)
    chirp_mass = random.uniform(1.2 ** (-5 / 3), 0.18 ** (-5 / 3), size) ** -0.6
    ratio = random.uniform(1, 3, size)
    mass2 = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6
    columns = {
        "mass1": mass2 * ratio,
        "mass2": mass2,
        "spin1z": random.uniform(-0.05, 0.05, size),
        "spin2z": random.uniform(-0.05, 0.05, size),
        "f_lower": np.full(size, 45.0),
        "template_hash": random.integers(-(2**62), 2**62, size),
    }
    with h5py.File(path, "w") as file:
        file.update(columns)
        file.attrs["parameters"] = list(columns)
    return columns


def _write_job(path, ifo, columns, start, end, gates):
    with h5py.File(path, "w") as file:
        group = file.create_group(ifo)
        for name, column in columns.items() if len(columns["snr"]) else ():
            group.create_dataset(name, data=column, compression=1, shuffle=True)
        group["search/start_time"], group["search/end_time"] = [float(start)], [float(end)]
        for name in ("templates_per_core", "filter_rate_per_core", "setup_time_fraction"):
            group[f"search/{name}"] = [1.0]
        group["search/run_time"] = [float(end - start)]
        group["gating/auto/time"], group["gating/auto/width"] = gates, np.full(len(gates), 0.25)


def write_histogram(path: Path, ifos: tuple[str, ...]) -> Path:
    """A file in the format of ``pycbc_dtphase``, with a peak at equal times and amplitudes."""
    fine = len(ifos) == 2
    widths = {"twidth": 0.001, "pwidth": 0.3, "swidth": 0.1}
    if not fine:
        widths = {"twidth": 0.01, "pwidth": 2.1, "swidth": 0.5}
    lags = range(-int(0.02 / widths["twidth"]), int(0.02 / widths["twidth"]) + 1)
    phases, ratios = range(int(6.3 / widths["pwidth"])), range(int(2 / widths["swidth"]))
    bins = np.array(list(product(*[lags, phases, ratios] * (len(ifos) - 1))), np.int8)
    times, angles, sizes = (bins[:, axis::3] * width for axis, width in enumerate(widths.values()))
    exponent = np.cos(angles) - (times / 0.008) ** 2 - 4 * (sizes - 1) ** 2
    with h5py.File(path, "w") as file:
        for ifo in ifos:
            file[f"{ifo}/weights"], file[f"{ifo}/param_bin"] = np.exp(exponent.sum(axis=1)), bins
        file.attrs.update(widths, ifos=ifos, sensitivity_ratios=np.ones(len(ifos)))
        file.attrs.update(srbmin=0, srbmax=int(4 / widths["swidth"]))
        file.attrs["stat"] = f"phasetd_newsnr_{''.join(ifos)}"
    return path
