"""Run each shipped search to its results page, scaled down and with gaps in its data.

Segment lengths, pads and job lengths stay as shipped. The bank's ranges are tiny, the sample rate
and the thresholds are lower, and simulated frames, with a gap, stand in for the data. The files go
to results/rehearsal, and running it again resumes. PyCBC's sensitivity plots need the FFTW library.
"""

import argparse
import configparser
import os
import runpy
import subprocess
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path

import h5py
from pycbc.frame import write_frame
from pycbc.noise import noise_from_string

HERE = Path(__file__).resolve().parent
GAP_SECONDS = 100
#: The curves of the plot of sensitive distance.
SENSITIVITY = "sensitivity.hdf"
#: Noise that jobs simulate for themselves can have no gaps.
SIMULATION = [
    f"{section}:fake-strain{option}"
    for section in ("inspiral", "calculate_psd")
    for option in ("", "-flow", "-sample-rate")
]


@dataclass(frozen=True)
class Rehearsal:
    """How one search is scaled down."""

    #: Seconds of each science segment: one too short for a job, and one just long enough.
    stretches: tuple[int, int]
    sample_rate: int
    noise: str
    #: Of each component of the injections and of the lightest template, in solar masses.
    mass: float
    #: Of each component of the heaviest template, for a bank of about fifty.
    heaviest: float
    #: The injections' largest chirp distance, in megaparsecs: some are found, and some missed.
    reach: int
    #: Seconds between the injections.
    injection_step: int
    #: Whether the search, as shipped, simulates its own noise.
    simulated: bool = False


REHEARSALS = {
    "open_data_bns": Rehearsal((450, 528), 1024, "aLIGOZeroDetHighPower", 1.4, 1.403, 400, 35),
    "subsolar": Rehearsal((800, 1040), 1024, "aLIGOZeroDetHighPower", 0.9, 0.9012, 400, 60),
    "einstein_telescope": Rehearsal(
        (1000, 4912), 256, "EinsteinTelescopeP1600143", 1.9, 1.9002, 4000, 150, simulated=True
    ),
}


def write_frames(
    folder: Path, channel: str, science: list[tuple[int, int]], size: Rehearsal
) -> Path:
    """Write a frame of noise for each science segment, and return the file that lists them."""
    ifo, rate, lines = channel[:2], size.sample_rate, []
    for start, end in science:
        path = folder / f"{ifo[0]}-{ifo}_NOISE-{start}-{end - start}.gwf"
        seed = start + zlib.crc32(ifo.encode()) % 10_000
        noise = noise_from_string(size.noise, (end - start) * rate, 1 / rate, seed, 3)
        noise.start_time = start
        write_frame(str(path), channel, noise)
        lines.append(f"{ifo[0]} NOISE {start} {end - start} file://localhost{path}\n")
    (folder / f"{ifo}.lcf").write_text("".join(lines))
    return folder / f"{ifo}.lcf"


def write_inputs(folder: Path, name: str) -> list[str]:
    """Write the data of one search, and return the overrides that scale it down."""
    size = REHEARSALS[name]
    cp = configparser.ConfigParser(interpolation=None)
    cp.read(HERE / f"{name}.ini")
    start = cp.getint("workflow", "start-time")
    resumed = start + size.stretches[0] + GAP_SECONDS
    end = resumed + size.stretches[1]
    science = [(start, resumed - GAP_SECONDS), (resumed, end)]

    settings: dict[str, dict[str, object]] = {
        "workflow": {"end-time": end},
        "workflow-segments": {"segments-science": "ON", "segments-vetoes": "OFF"},
        "ratio_place_bank": {
            **dict.fromkeys(("min-mass1", "min-mass2"), size.mass),
            **dict.fromkeys(("max-mass1", "max-mass2"), size.heaviest),
        },
        "ratio_verify_bank": {"signals": 100},
        "workflow-ratiofilter": {"audit-templates": 6},
        "workflow-coincidence": {"parallelization-factor": 1},
        next(section for section in cp if section.startswith("coinc-full_data")): {
            "loudest-keep-values": "[-6:10]"
        },
        "dtphase": {"sample-size": 20_000, "batch-size": 20_000},
        "plot_sensitivity": {"max-param": size.reach},
        # From the job's own folder. An absolute path would count as an input that has changed.
        "plot_sensitivity-summary_distance": {"hdf-out": f"../../../../{SENSITIVITY}"},
        "workflow-datafind": {
            "datafind-method": "FROM_PREGENERATED_LCF_FILES",
            "datafind-check-segment-gaps": "update_times",
        },
        # So few templates give a background only at a low threshold.
        "inspiral": {"sample-rate": size.sample_rate, "snr-threshold": 4, "newsnr-threshold": 4},
        "calculate_psd": {"sample-rate": size.sample_rate},
        "fit_by_template": {"stat-threshold": 4},
        next(section for section in cp if section.startswith("injections-")): {
            "time-step": size.injection_step,
            "time-interval": 5,
            **dict.fromkeys(("min-mass1", "min-mass2"), size.mass),
            **dict.fromkeys(("max-mass1", "max-mass2"), size.mass * (1 + 2e-5)),
            "min-distance": 1000 * size.reach // 20,
            "max-distance": 1000 * size.reach,
        },
    }
    for ifo in cp["workflow-ifos"]:
        channel = cp[f"inspiral-{ifo}&calculate_psd-{ifo}"]["channel-name"]
        frames = write_frames(folder, channel, science, size)
        settings["workflow-datafind"][f"datafind-pregenerated-cache-file-{ifo}"] = frames
    return [
        f"{section}:{option}:{value}"
        for section, options in settings.items()
        for option, value in options.items()
    ]


def rehearse(folder: Path, name: str, processes: int) -> bool:
    """Run or resume one search. True if its audit agrees and its results page has a sensitivity."""
    folder.mkdir(parents=True, exist_ok=True)
    overrides = folder / "overrides.txt"
    if not overrides.exists():
        overrides.write_text("\n".join(write_inputs(folder, name)))
    command = [
        *("pycbc_make_ratio_search_workflow", "--workflow-name", name, "--output-dir", "search"),
        *("--config-files", *sorted(HERE.glob("common/*.ini")), HERE / f"{name}.ini"),
        *("--config-overrides", *overrides.read_text().splitlines()),
        *(("--config-delete", *SIMULATION) if REHEARSALS[name].simulated else ()),
        *("--run-locally", str(processes)),
    ]
    offline = runpy.run_path(str(HERE / "demo" / "run.py"))["offline_environment"](folder)
    status = subprocess.call(command, cwd=folder, env=os.environ | offline)
    return status == 0 and shows_sensitivity(folder)


def shows_sensitivity(folder: Path) -> bool:
    """Whether the page has the plots, with a curve: too few injections give empty axes."""
    page = (folder / "search" / "html" / "index.html").read_text()
    with h5py.File(folder / SENSITIVITY) as file:
        distances = [curve[0] for curve in file.get("data", {}).values()]
    print(f"Sensitive distance: {', '.join(f'{each:.0f} Mpc' for each in distances) or 'none'}")
    return any(distances) and all(f"SUMMARY_{plot}" in page for plot in ("DISTANCE", "VOLUME_TIME"))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("searches", nargs="*", help=f"Of {', '.join(REHEARSALS)}. Default: all.")
    parser.add_argument("--folder", type=Path, default=Path("results", "rehearsal"))
    parser.add_argument("--jobs", type=int, default=min(4, os.cpu_count() or 1), help="At a time.")
    opt = parser.parse_args()
    if unknown := set(opt.searches) - REHEARSALS.keys():
        parser.error(f"{', '.join(unknown)} is not a search. Choose from {', '.join(REHEARSALS)}.")
    finished = {
        name: rehearse(opt.folder.absolute() / name, name, opt.jobs)
        for name in opt.searches or REHEARSALS
    }
    for name, succeeded in finished.items():
        page = opt.folder / name / "search" / "html" / "index.html"
        print(f"{name}: {page if succeeded else 'FAILED'}")
    return 0 if all(finished.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
