"""Search simulated noise for neutron-star injections with the whole workflow, on this machine.

The files go to results/demo-workflow. Running it again resumes an interrupted search.
"""

import argparse
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from pycbc.conversions import mass1_from_mchirp_q, mass2_from_mchirp_q, mchirp_from_mass1_mass2
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray

HERE = Path(__file__).resolve().parent
CONFIG_FILES = [*sorted((HERE.parent / "common").glob("*.ini")), HERE / "search.ini"]
START_TIME = 1_000_000_000
#: The last jobs of the search proper, the bank's summary and the audit. No plots are among them.
SEARCH_JOBS = ["hdfinjfind", "ratio_inspect_bank", "ratio_compare", "ratio_compare_coincs"]


@dataclass(frozen=True)
class Size:
    """How much to search. The templates lie on a grid fine enough to catch any signal within it."""

    chirp_masses: np.ndarray
    mass_ratios: tuple[float, ...]
    injection_times: range
    overrides: tuple[str, ...] = ()


FULL = Size(np.arange(1.20, 1.26, 2e-4), (1.0, 1.2, 1.35), range(150, 1450, 110))
SMALL = Size(
    np.arange(1.20, 1.24, 5e-4),
    (1.0,),
    range(70, 290, 70),
    overrides=(
        f"workflow:end-time:{START_TIME + 300}",
        "workflow-matchedfilter:min-analysis-length:300",
        "workflow-ratiofilter:audit-templates:20",
        *(
            f"{section}:{setting}"
            for section in ("inspiral", "calculate_psd")
            for setting in (
                "sample-rate:1024",
                "low-frequency-cutoff:40",
                "segment-length:128",
                "segment-start-pad:32",
            )
        ),
    ),
)


def write_inputs(folder: Path, size: Size) -> None:
    """Write bank.hdf and injections.hdf, unless an earlier run has."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, write in (("bank.hdf", _write_bank), ("injections.hdf", _write_injections)):
        if not (folder / name).exists():
            write(folder / f"draft-{name}", size)
            (folder / f"draft-{name}").rename(folder / name)


def _write_bank(path: Path, size: Size) -> None:
    mchirp, ratio = (grid.ravel() for grid in np.meshgrid(size.chirp_masses, size.mass_ratios))
    columns = {
        "mass1": mass1_from_mchirp_q(mchirp, ratio),
        "mass2": mass2_from_mchirp_q(mchirp, ratio),
        "spin1z": np.zeros_like(mchirp),
        "spin2z": np.zeros_like(mchirp),
        "f_lower": np.full_like(mchirp, 30),
    }
    with h5py.File(path, "w") as file:
        file.update(columns)
        file.attrs["parameters"] = list(columns)


def _write_injections(path: Path, size: Size) -> None:
    random, count = np.random.default_rng(1), len(size.injection_times)
    mchirp = random.uniform(size.chirp_masses[5], size.chirp_masses[-5], count)
    ratio = random.uniform(min(size.mass_ratios), max(size.mass_ratios), count)
    times = START_TIME + np.array(size.injection_times) + random.uniform(0, 1, count)
    samples = FieldArray.from_kwargs(
        mass1=mass1_from_mchirp_q(mchirp, ratio),
        mass2=mass2_from_mchirp_q(mchirp, ratio),
        tc=times,
        distance=random.uniform(130, 230, count),
        inclination=random.uniform(0, 0.6, count),
        polarization=random.uniform(0, 2 * np.pi, count),
        coa_phase=random.uniform(0, 2 * np.pi, count),
        # High over North America at these times, so that both detectors see every signal.
        ra=random.uniform(4.5, 5.1, count),
        dec=random.uniform(0.4, 0.9, count),
    )
    shared = {"approximant": "TaylorF2", "f_lower": 28.0, "f_ref": 28.0, "taper": "start"}
    path.unlink(missing_ok=True)
    InjectionSet.write(str(path), samples, static_args=shared, injtype="cbc")


def offline_environment(folder: Path) -> dict[str, str]:
    """Variables that keep Astropy, which PyCBC uses for times, from fetching newer tables."""
    settings = folder.absolute() / "settings"
    (settings / "astropy").mkdir(parents=True, exist_ok=True)
    (settings / "astropy" / "astropy.cfg").write_text("[utils.iers.iers]\nauto_download = False\n")
    return {"XDG_CONFIG_HOME": str(settings), "ASTROPY_CONFIG_DIR": str(settings / "astropy")}


def search_options(size: Size, name: str = "demo") -> list[str]:
    """The generator's options, for a run in the folder of the inputs."""
    return [
        *("--workflow-name", name, "--output-dir", name),
        *("--config-files", *map(str, CONFIG_FILES)),
        *("--config-overrides", *size.overrides),
    ]


def report(workflow: Path) -> bool:
    """Print what the search found. True if that is every injection, and the audit agrees."""
    with (
        h5py.File(next(workflow.glob("allinj/*HDFINJFIND*.hdf"))) as results,
        h5py.File(next(workflow.glob("bank/*BANK2HDF*.hdf"))) as bank,
    ):
        # found_after_vetoes would drop an injection that lies beside a chance coincidence of noise.
        injected, found = results["injections"], results["found"]
        rows = {index: row for row, index in enumerate(found["injection_index"])}
        mchirp = mchirp_from_mass1_mass2(injected["mass1"][:], injected["mass2"][:])
        bank_mchirp = mchirp_from_mass1_mass2(bank["mass1"][:], bank["mass2"][:])
        print(f"\nSearched H1 and L1 with {len(bank_mchirp)} templates.\n")
        print("  time (s)  distance (Mpc)  chirp mass   found at  statistic  false alarms a year")
        for index, time in enumerate(injected["tc"]):
            line = f"{time - START_TIME:10.2f}{injected['distance'][index]:16.0f}"
            line += f"{mchirp[index]:12.4f}"
            if (row := rows.get(index)) is None:
                print(f"{line}     missed")
                continue
            line += f"{bank_mchirp[found['template_id'][row]]:11.4f}{found['stat'][row]:11.1f}"
            print(f"{line}{1 / found['ifar_exc'][row]:21.3g}")
        print(
            "\nA signal louder than all the background gets the lowest rate that can be measured."
        )
        print(f"Found {len(rows)} of {len(mchirp)} injections.")

    page = workflow / "results" / "ratio_filtering"
    verdicts = []
    for folder, program in (("audit", "inspiral"), ("coincidence_audit", "coinc_findtrigs")):
        verdict = next(page.glob(f"{folder}/*RATIO_COMPARE*.html")).read_text()
        verdicts.append(verdict.partition("<h3>")[2].partition("</h3>")[0])
        print(f"Audit by pycbc_{program}: {verdicts[-1]}")
    print(f"The bank's plots and the audit are in {page}")
    return len(rows) == len(mchirp) and all(
        each.startswith("The files agree.") for each in verdicts
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="Search less, as the tests do.")
    parser.add_argument(
        "--pages", action="store_true", help="Also make the results page. Needs FFTW."
    )
    parser.add_argument("--folder", type=Path, help="Where to keep the files.")
    opt = parser.parse_args()
    size = SMALL if opt.small else FULL
    folder = opt.folder or Path("results", "demo-workflow-small" if opt.small else "demo-workflow")
    write_inputs(folder, size)
    command = [
        "pycbc_make_ratio_search_workflow",
        *search_options(size),
        *("--run-locally", str(min(4, os.cpu_count() or 1))),
        *(() if opt.pages else ("--run-until", *SEARCH_JOBS)),
    ]
    if status := subprocess.call(command, cwd=folder, env=os.environ | offline_environment(folder)):
        return status
    succeeded = report(folder / "demo")
    if opt.pages:
        print(f"The results page is {folder / 'demo' / 'html' / 'index.html'}")
    return 0 if succeeded else 1


if __name__ == "__main__":
    sys.exit(main())
