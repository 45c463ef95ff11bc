"""A search with the paper's design, held against pycbc_inspiral."""

import numpy as np
from searches import assert_agreement, dense_masses, run_both, search_attributes, write_bank

COUNT = 8


def test_templates_with_their_own_band_edges_give_stocks_triggers(tmp_path, always_worth_filtering):
    edges = {"f_lower": np.linspace(45, 47, COUNT), "f_final": np.linspace(250, 480, COUNT)}
    bank = write_bank(tmp_path / "bank.hdf", **dense_masses(COUNT, spread=0.05), **edges)
    stock, ours = run_both(
        tmp_path, bank_file=bank, enable_bank_start_frequency=True, ratio_design="paper"
    )
    assert search_attributes(ours)["designed_filters"] == COUNT
    assert assert_agreement(stock, ours).snr_rms < 1e-4
