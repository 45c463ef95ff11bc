"""Every column that PyCBC hands to a waveform reaches the filters, and their matching."""

import h5py
import numpy as np
import pytest
from groups import model_noise
from ratio_banks import build, open_templates, write_bank

from pycbc_ratiofilter.design.accuracy import measured_error
from pycbc_ratiofilter.filtering import BankFilters


@pytest.mark.parametrize(
    ("approximant", "column", "value", "other"),
    [
        ("SPAtmplt", "spin_order", 4, 6),
        ("TaylorF2", "spin_order", 4, 6),
        ("TaylorF2", "lambda1", 800.0, 300.0),
        ("TaylorF2", "inclination", 1.0, 0.3),
        ("TaylorF2", "dchi3", 1e-3, 2e-3),
        ("IMRPhenomD", "coa_phase", 1.0, 2.0),
        ("IMRPhenomD", "f_ref", 50.0, 70.0),
    ],
)
def test_a_column_shapes_the_filters(tmp_path, approximant, column, value, other):
    columns = {"spin1z": np.full(5, 0.3), column: np.full(5, value)}
    plain = write_bank(tmp_path / "bank.hdf", clusters=(1.9,), size=5, **columns)
    path = build(plain, tmp_path / "ratio.hdf", "--approximant", approximant)
    for changed in (False, True):
        templates = open_templates(path, approximant=[approximant])
        noise = model_noise(templates)
        prepared = BankFilters(templates, path).load(0, [noise])
        assert (prepared.stored, prepared.designed) == ((0, 5) if changed else (5, 0))
        error = measured_error(prepared.groups[0], 0, templates, noise)
        assert error < (2e-3 if approximant == "SPAtmplt" else 1e-4)
        templates.bank.filehandler.close()
        path = path.with_name("changed.hdf")
        path.write_bytes((tmp_path / "ratio.hdf").read_bytes())
        with h5py.File(path, "r+") as file:
            file[column][:] = other
