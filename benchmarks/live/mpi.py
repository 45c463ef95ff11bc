"""A signal in the frames of two detectors, searched under MPI on this machine alone."""

import os
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pycbc.frame import write_frame
from pycbc.types import TimeSeries

from benchmarks.common import banks
from benchmarks.common.runs import LOG_TAIL, THREAD_VARIABLES, Options, arguments, command
from benchmarks.common.workloads import START
from benchmarks.live.replay import BLOCK, TRIM_PADDING, chirp, random_bank, simulate
from pycbc_ratiofilter.errors import RatioFilterError

#: The seconds by which the signal is late in each, and its SNR there.
DETECTORS = {"H1": (0.0, 12.0), "L1": (0.004, 10.0)}
_TIMEOUT = 1800


@dataclass(frozen=True)
class Scene:
    """A bank, and frames that hold its first template's signal in their last block."""

    templates: int
    chirp_masses: tuple[float, float]
    f_lower: int
    rate: int
    seconds: int
    psd_samples: int

    @property
    def signal_time(self) -> float:
        # A block ends about 4 s before the newest sample.
        return START + self.seconds - BLOCK + 0.3

    def write(self, folder: Path) -> Options:
        """Write the bank and frames. Returns the options of ``pycbc_live``, with no upload."""
        table = random_bank(self.templates, self.chirp_masses)
        signal = chirp(self.f_lower, **{name: values[0] for name, values in table.items()})
        bank, frames = banks.write_bank(folder / "bank.hdf", table), []
        for seed, (detector, (delay, snr)) in enumerate(DETECTORS.items()):
            transient = signal, self.signal_time - START + delay, snr
            strain = simulate(self.seconds, 2 * self.rate, [transient], seed)
            path = folder / f"{detector[0]}-SIM-{START}-{self.seconds}.gwf"
            series = TimeSeries(strain, 0.5 / self.rate, epoch=START)
            write_frame(str(path), f"{detector}:SIM", series)
            frames.append(f"{detector}:{path.name}")
        return {
            "bank_file": bank.name,
            "frame_src": tuple(frames),
            "channel_name": tuple(f"{detector}:SIM" for detector in DETECTORS),
            "start_time": START,
            "end_time": START + self.seconds - BLOCK,
            "frame_read_timeout": 1,
            "sample_rate": self.rate,
            "low_frequency_cutoff": self.f_lower,
            "max_length": self.seconds + BLOCK,
            "pvalue_lookback_time": BLOCK,
            "analysis_chunk": BLOCK,
            "trim_padding": TRIM_PADDING,
            "highpass_frequency": 13,
            "highpass_bandwidth": 5,
            "highpass_reduction": 200,
            "psd_samples": self.psd_samples,
            "psd_segment_length": 4,
            "psd_inverse_length": 3.5,
            "approximant": "TaylorF2",
            "chisq_bins": 16,
            "snr_threshold": 4.5,
            "newsnr_threshold": 4.5,
            "snr_abort_threshold": 500,
            "max_triggers_in_batch": 5,
            "max_batch_size": 2**22,
            "sngl_ranking": "newsnr",
            "ranking_statistic": "quadsum",
            "enable_background_estimation": True,
            "background_ifar_limit": 0.001,
            "timeslide_interval": 0.1,
            "pvalue_combination_livetime": 0.0005,
            "ifar_double_followup_threshold": 1e9,
            "ifar_upload_threshold": 1e9,
            "src_class_mchirp_to_delta": 0.01,
            "src_class_eff_to_lum_distance": 0.749,
            "src_class_lum_distance_to_delta": (-0.5, -0.3),
            "sync": True,
        }


#: Neutron stars from 30 Hz, on buffers of about a minute.
NEUTRON_STARS = Scene(300, (1.2, 1.215), 30, 2048, 144, 30)


def search(name: str, workers: int, options: Options, folder: Path) -> Path:
    """Run ``pycbc_live`` or ours in the ``folder`` of a `Scene`. Returns the output's folder."""
    output = folder / f"{name}-{workers}"
    for stale in output.glob("*.hdf"):
        stale.unlink()
    if name != "pycbc_live" and options.get("max_triggers_in_batch"):
        options = {"ratio_cap_workers": workers} | options
    done = run_ranks(name, workers + 1, options | {"output_path": output.name}, folder)
    log = folder / f"{output.name}.log"
    log.write_text(done.stdout)
    if done.returncode:
        raise RatioFilterError(
            f"{name} failed with status {done.returncode}. {log} ends:\n{done.stdout[-LOG_TAIL:]}"
        )
    return output


def run_ranks(
    name: str, ranks: int, options: Options, folder: Path
) -> subprocess.CompletedProcess[str]:
    """Start a command with MPICH's launcher, on loopback. Errors are in the result's ``stdout``."""
    launcher = [command("mpiexec.hydra"), "-launcher", "fork", "-iface", "lo"]
    launcher += ["-hosts", "127.0.0.1", "-n", str(ranks)]
    # Through mpi4py, a failure of one of PyCBC's ranks ends the others.
    program = [sys.executable, *["-m", "mpi4py"] * (name == "pycbc_live"), command(name)]
    return subprocess.run(
        [*launcher, *program, *arguments(options)],
        cwd=folder,
        env=os.environ | _environment(folder.resolve(), fftw=name == "pycbc_live"),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def _environment(folder: Path, fftw: bool) -> dict[str, str]:
    settings = folder / "settings"
    (settings / "astropy").mkdir(parents=True, exist_ok=True)
    # The search asks Astropy for the time, which might otherwise fetch a table of leap seconds.
    (settings / "astropy" / "astropy.cfg").write_text("[utils.iers.iers]\nauto_download = False\n")
    variables = dict.fromkeys(THREAD_VARIABLES, "1") | {
        "XDG_CONFIG_HOME": str(settings),
        "MPIEXEC_TIMEOUT": str(_TIMEOUT),
        # Waiting ranks sleep, since there may be more of them than cores.
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "UCX_TLS": "self,sm",
        "FI_PROVIDER": "tcp",
        "FI_TCP_IFACE": "lo",
    }
    if fftw and (lal := find_spec("lal")) and lal.origin:
        # pycbc_live cannot start without FFTW. LALSuite's wheel has one, under another name.
        for library in Path(lal.origin).parents[1].glob("lalsuite.libs/libfftw3*"):
            link = settings / f"{library.name.partition('-')[0]}.so"
            link.unlink(missing_ok=True)
            link.symlink_to(library)
        folders = os.environ.get("LD_LIBRARY_PATH"), str(settings)
        variables["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, folders))
    return variables


def read_triggers(output: Path, detector: str) -> dict[str, Any]:
    """A detector's triggers from all blocks, in order of time and template."""
    blocks = []
    for path in sorted(output.glob("*.hdf")):
        with h5py.File(path) as file:
            if f"{detector}/snr" in file and len(file[f"{detector}/snr"]):
                blocks.append({name: data[()] for name, data in file[detector].items()})
    names = set(blocks[0]) - {"gates"}
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in names}
    order = np.lexsort((columns["template_id"], columns["end_time"]))
    return {name: values[order] for name, values in columns.items()}


def loudest_coincidence(output: Path) -> dict[str, float]:
    """Its ``stat`` and ``template_id``, and each detector's ``H1/snr`` and ``H1/end_time``."""
    names = {"stat": "stat", "template_id": "H1/template_id"}
    names |= {f"{d}/{name}": f"{d}/{name}" for d in DETECTORS for name in ("snr", "end_time")}
    found = []
    for path in output.glob("*.hdf"):
        with h5py.File(path) as file:
            if "foreground/stat" in file:
                values = (np.ravel(file["foreground"][key][()])[0] for key in names.values())
                found.append(dict(zip(names, map(float, values), strict=True)))
    if not found:
        raise RatioFilterError(f"The files in {output} hold no coincidence.")
    return max(found, key=lambda coincidence: coincidence["stat"])


def same_coincidence(ours: dict[str, float], pycbc: dict[str, float]) -> bool:
    """The same template and samples, and the statistic to a thousandth."""
    exact = ["template_id", *(f"{detector}/end_time" for detector in DETECTORS)]
    return all(ours[name] == pycbc[name] for name in exact) and bool(
        np.isclose(ours["stat"], pycbc["stat"], rtol=1e-3)
    )
