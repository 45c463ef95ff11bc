"""A template whose band edges would cost more than PyCBC's matched filter is left to that."""

import numpy as np
import pytest
from searches import assert_agreement, dense_masses, run_both, search_attributes, write_bank


@pytest.mark.parametrize(
    ("approximant", "ends", "direct"),
    [
        ("TaylorF2", np.linspace(62, 80, 12), True),
        ("TaylorF2", [300, 340, 420], False),
        ("TaylorF2", [53.5, 66, 80], False),
        ("PreTaylorF2", [53, 57.3, 72], False),
    ],
)
def test_early_ends_are_filtered_directly_unless_they_are_shared(
    tmp_path, approximant, ends, direct
):
    masses = dense_masses(12, spread=0.05)
    bank = write_bank(tmp_path / "bank.hdf", **masses, f_final=np.resize(ends, 12))
    options = {"approximant": approximant, "snr_threshold": 3.5, "cluster_window": 0.25}
    theirs, ours = run_both(tmp_path, bank_file=bank, **options)
    assert_agreement(theirs, ours)
    count = search_attributes(ours)["direct_filters"]
    assert count > 6 if direct else count == 0
