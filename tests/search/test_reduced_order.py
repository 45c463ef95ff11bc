"""LAL's SEOBNRv4_ROM against pycbc_inspiral, with a stand-in for its data file."""

import h5py
import numpy as np
import pytest
from searches import assert_agreement, in_child, run_ours, run_stock, search_attributes, write_bank

COUNT = 12
#: The model's three patches of the dimensionless frequency, and their nodes.
PATCHES = {"sub1": (9.85e-5, 0.04, 200), "sub2": (0.003, 0.3, 100), "sub3": (0.003, 0.3, 100)}
#: Spline coefficients of a patch that has two knots along each of its three parameters.
COEFFICIENTS = 4**3


def write_stand_in(folder):
    """One chirp of 1.5 post-Newtonian order, whatever the mass ratio and spins."""
    name = "SEOBNRv4ROM_v3.0.hdf5"
    with h5py.File(folder / name, "w") as file:
        file.attrs.update({"CANONICAL_FILE_BASENAME": name, "Description": "test", "Email": "none"})
        for part, number in zip(("major", "minor", "micro"), (3, 0, 0), strict=True):
            file.attrs[f"version_{part}"] = np.int32(number)
        for patch, limits in PATCHES.items():
            nodes = np.geomspace(*limits)
            speed = (np.pi * nodes) ** (1 / 3)
            curves = {
                "Phase": -3 / 32 * (1 + 6.4 * speed**2 - 50 * speed**3) / speed**5,
                "Amp": nodes ** (-7 / 6) * np.exp(-((nodes / 0.1) ** 4)),
            }
            contents = {
                f"{kind}_ciall": curve.repeat(COEFFICIENTS) for kind, curve in curves.items()
            }
            contents |= dict.fromkeys(("Mf_grid_Amp", "Mf_grid_Phi"), nodes)
            contents |= dict.fromkeys(("Bamp", "Bphase"), np.identity(len(nodes)))
            contents |= dict.fromkeys(("chi1vec", "chi2vec"), (-1.0, 1.0))
            file.create_group(patch).update(contents | {"etavec": (0.01, 0.25)})


@pytest.mark.parametrize("f_final", [None, 300.0, 300.007], ids=["own end", "on a bin", "between"])
def test_its_templates_are_ratio_filtered(tmp_path, monkeypatch, f_final):
    write_stand_in(tmp_path)
    monkeypatch.setenv("LAL_DATA_PATH", str(tmp_path))
    masses = np.linspace(2.5, 2.52, COUNT)
    ends = {"f_final": f_final} if f_final else {}
    bank = write_bank(tmp_path / "bank.hdf", mass1=masses, mass2=masses, **ends)
    options = {"bank_file": bank, "approximant": "SEOBNRv4_ROM"}
    # In a fork, since LAL keeps the first data that it reads.
    child = in_child(lambda: run_ours(tmp_path / "ours.hdf", **options))
    child.join()
    assert child.exitcode == 0
    recorded = search_attributes(tmp_path / "ours.hdf")
    assert (recorded["designed_filters"], recorded["finished_filters"]) == (COUNT, 0)
    expected = run_stock(tmp_path / "pycbc.hdf", **options)
    assert assert_agreement(expected, tmp_path / "ours.hdf").snr_rms < 1e-4
