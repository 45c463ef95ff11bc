"""SNR, sigmasq and chi-squared are pycbc_inspiral's for every mass that searches use."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pycbc.conversions import tau0_from_mass1_mass2
from searches import assert_agreement, read_datasets, run_both, search_attributes, write_bank

RATE, LONGEST = 1024, 18.0


def by_trigger(path):
    found = read_datasets(path)
    keys = zip(found["template_hash"], np.rint(found["end_time"] * RATE), strict=True)
    snr = found["snr"] * np.exp(1j * found["coa_phase"])
    return dict(zip(keys, np.transpose([snr, found["sigmasq"], found["chisq"]]), strict=True))


@settings(max_examples=5)
@given(
    log_total=st.floats(np.log(0.2), np.log(1000)),
    ratio=st.floats(0.25, 1),
    spin=st.floats(-0.6, 0.6),
    approximant=st.sampled_from(["IMRPhenomD", "IMRPhenomXAS"]),
)
@example(log_total=np.log(0.2), ratio=1, spin=0, approximant="TaylorF2")
@example(log_total=np.log(170), ratio=0.67, spin=0, approximant="IMRPhenomD")
@example(log_total=np.log(400), ratio=0.67, spin=0, approximant="IMRPhenomD")
@example(log_total=np.log(1000), ratio=0.67, spin=0, approximant="IMRPhenomD")
def test_columns_agree_within_the_stated_error(tmp_path, log_total, ratio, spin, approximant):
    mass1 = np.exp(log_total) / (1 + ratio)
    f_lower = 20
    while (duration := tau0_from_mass1_mass2(mass1, ratio * mass1, f_lower)) > LONGEST:
        f_lower += 5
    mass1 *= 1 - min(0.3 / duration, 0.15) * np.linspace(0, 1, 8)
    bank = write_bank(tmp_path / "bank.hdf", mass1=mass1, mass2=ratio * mass1, spin1z=spin)
    theirs, ours = run_both(
        tmp_path,
        bank_file=bank,
        approximant=approximant,
        low_frequency_cutoff=f_lower,
        strain_high_pass=15,
        fake_strain_flow=10,
        snr_threshold=3,
    )
    assert_agreement(theirs, ours)
    stated = search_attributes(ours)
    assert stated["designed_filters"] == 8 or np.exp(log_total) > 300
    expected, found = by_trigger(theirs), by_trigger(ours)
    shared = expected.keys() & found.keys()
    expected, found = (np.array([side[key] for key in shared]).T for side in (expected, found))
    # At a trigger, the error of the norm counts with the SNR.
    error = np.sqrt(np.mean(np.abs(found[0] - expected[0]) ** 2) / 2)
    assert error < min(2.5 * stated["largest_filter_error"] + 5e-6, 1.5e-4)
    np.testing.assert_allclose(found[1].real, expected[1].real, rtol=2e-4)
    assert np.mean(np.abs(found[2] / expected[2] - 1) > 1e-2) <= 0.03
