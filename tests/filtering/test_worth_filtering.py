"""A template whose band edges would cost more than PyCBC's matched filter is left to that."""

import numpy as np
import pytest
from searches import assert_agreement, dense_masses, run_both, search_attributes, write_bank


@pytest.mark.parametrize(("ends", "direct"), [([62, 66, 72, 80], True), ([300, 340, 420], False)])
def test_low_end_frequencies_are_filtered_directly(tmp_path, ends, direct):
    bank = write_bank(tmp_path / "bank.hdf", **dense_masses(12), f_final=np.resize(ends, 12))
    theirs, ours = run_both(tmp_path, bank_file=bank, snr_threshold=3.5, cluster_window=0.25)
    assert_agreement(theirs, ours)
    assert (search_attributes(ours)["direct_filters"] > 6) == direct
