"""The installed pycbc_inspiral with the two classes swapped in, and the package's exports."""

import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
import searches
from pycbc.filter import MatchedFilterControl

import pycbc_ratiofilter
from pycbc_ratiofilter import RatioFilterBank, RatioFilterControl


def run_swapped(output, **options):
    """Without stock's filter to fall back on, so that every trigger is a ratio filter's."""
    with (
        patch("pycbc.waveform.FilterBank", RatioFilterBank),
        patch("pycbc.filter.MatchedFilterControl", RatioFilterControl),
        patch.object(MatchedFilterControl, "__init__", side_effect=AssertionError),
    ):
        return searches.run_stock(output, **options)


@pytest.mark.parametrize(("approximant", "error"), [("SPAtmplt", 2e-3), ("TaylorF2", 1e-4)])
def test_swapping_two_names_gives_stocks_triggers_and_vetoes(tmp_path, approximant, error):
    shuffle = np.random.default_rng(0).permutation(24)
    masses = {name: values[shuffle] for name, values in searches.dense_masses(24).items()}
    options = {
        "bank_file": searches.write_bank(tmp_path / "bank.hdf", **masses),
        "approximant": approximant,
        "bank_veto_bank_file": searches.write_bank(
            tmp_path / "veto.hdf", mass1=np.array([2.0, 3.0]), mass2=np.array([1.5, 2.0])
        ),
        "chisq_bins": "max(12 / params.mass1, 4)",
        "autochi_number_points": 10,
        "autochi_stride": 3,
        "sgchisq_snr_threshold": 4.3,
        "sgchisq_locations": "mtotal>1:20-15,20-30",
    }
    stock = searches.run_stock(tmp_path / "stock.hdf", **options)
    swapped = run_swapped(tmp_path / "swapped.hdf", **options)
    comparison = searches.assert_agreement(
        stock, swapped, snr_threshold=4, cluster_window=1, snr_error=error
    )
    assert comparison.identical > 200
    columns = searches.read_datasets(swapped)
    for name in ("chisq", "bank_chisq", "cont_chisq", "sg_chisq"):
        assert np.ptp(columns[name]) > 0
        assert comparison.columns[name].median < 5e-3


def test_importing_the_package_imports_nothing_heavy():
    code = "import sys, pycbc_ratiofilter; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_exported_name_resolves():
    for name in pycbc_ratiofilter.__all__:
        assert getattr(pycbc_ratiofilter, name).__name__ == name
    assert not hasattr(pycbc_ratiofilter, "FilterBank")
