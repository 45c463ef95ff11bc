"""Ratio-filtered triggers' sine-Gaussian, auto- and bank chi-squared against pycbc_inspiral's."""

import h5py
import numpy as np
import pytest
from searches import (
    assert_agreement,
    dense_masses,
    read_datasets,
    run_both,
    search_attributes,
    write_bank,
    write_injections,
)

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.vetoes import SineGaussianSettings, VetoSettings

COUNT = 24
MASSES = dense_masses(COUNT)
#: Heavy enough to end inside the band, each at its own frequency.
ENDING = dense_masses(COUNT, mchirp=4.4, spread=0.02)
TAYLOR = {"approximant": "TaylorF2", "masses": ENDING}
SPA = {"approximant": "SPAtmplt", "masses": MASSES}
PHENOM = {
    "approximant": "IMRPhenomD",
    "masses": {**ENDING, "f_lower": np.linspace(47, 50, COUNT)},
    "enable_bank_start_frequency": True,
}
#: Two PSDs, one of which two segments share.
VETOES = {
    "psd_num_segments": 50,
    "sgchisq_snr_threshold": 4.2,
    "sgchisq_locations": ["mtotal>0:20-15,20-30,8-60"],
    "autochi_stride": 3,
    "autochi_number_points": 20,
}
COMPUTED = ("chisq", "sg_chisq", "cont_chisq", "bank_chisq")


def search(folder, masses, **options):
    """Both searches, with one member injected loudly and another among the veto templates."""
    mass1, mass2 = masses["mass1"], masses["mass2"]
    veto_bank = write_bank(
        folder / "veto.hdf",
        mass1=[mass1[3], mass1[9] * 1.004, 9.0],
        mass2=[mass2[3], mass2[9], 7.0],
    )
    injections = write_injections(
        folder / "injections.hdf", [70.3], 12 * mass1[5], mass1[5], mass2[5]
    )
    stock, ours = run_both(
        folder,
        **{
            "bank_file": write_bank(folder / "bank.hdf", **masses),
            "bank_veto_bank_file": veto_bank,
            "injection_file": injections,
            # Stock's HDF injections crash without a rejector.
            "injection_filter_rejector_chirp_time_window": 1000,
            **VETOES,
            **options,
        },
    )
    assert search_attributes(ours)["direct_filters"] == 0
    return assert_agreement(stock, ours), read_datasets(stock)


def assert_close(comparison, names=COMPUTED):
    """Tighter than `assert_agreement`, which allows for each trigger's SNR error."""
    for name in names:
        difference = comparison.columns[name]
        assert 0 < difference.median < 2e-3, name
        assert difference.rms < 1e-2, name


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (TAYLOR, {"autochi_two_phase": True}),
        (TAYLOR, {"autochi_reverse_template": True, "autochi_onesided": "left"}),
        (SPA, {"autochi_stride": 1, "autochi_onesided": "right", "chisq_snr_threshold": 4.4}),
        (SPA, {"autochi_reverse_template": True, "autochi_two_phase": True}),
        (PHENOM, {"autochi_max_valued": True, "autochi_max_valued_dof": 7}),
        (PHENOM, {"autochi_reverse_template": True, "ratio_design": "paper"}),
        # Lags that wrap around a segment whose length is no power of two.
        (PHENOM, {"autochi_stride": 2047, "autochi_number_points": 12, "segment_length": 60}),
    ],
    ids=lambda value: value.get("approximant") or "+".join(value).replace("autochi_", ""),
)
@pytest.mark.usefixtures("always_worth_filtering")
def test_every_veto_agrees(tmp_path, model, options):
    comparison, stock = search(tmp_path, **model, **options)
    assert stock["snr"].max() > 30
    assert 10 < np.sum(stock["sg_chisq"] != 1) < len(stock["snr"])
    assert_close(comparison)


def test_regions_and_approximants_by_expression(tmp_path):
    """The last region wins, a tile near Nyquist cancels all, and tiles never start lower."""
    low, middle, high = np.quantile(ENDING["mass1"], [0.25, 0.5, 0.75])
    comparison, stock = search(
        tmp_path,
        ENDING,
        approximant=["SPAtmplt:mtotal<15", "IMRPhenomD:else"],
        sgchisq_snr_threshold=0,
        sgchisq_locations=[
            f"mass1>{low}:20-60,3-15",
            f"mass1>{middle}:20-15,20-400",
            f"mass1>{high}:5-0",
        ],
        chisq_bins="params.mass1 * 2",
    )
    tested = np.unique(stock["template_hash"][stock["sg_chisq"] != 1])
    assert len(tested) == COUNT // 2
    assert_close(comparison)


def test_vetoes_without_power_chisq(tmp_path):
    off = dict.fromkeys(["sgchisq_snr_threshold", "sgchisq_locations"])
    comparison, stock = search(tmp_path, **TAYLOR, **off, chisq_bins=0)
    assert not stock["chisq"].any()
    assert_close(comparison, ["cont_chisq", "bank_chisq"])


def test_the_sine_gaussian_veto_is_refused_without_bins():
    with pytest.raises(InputError, match="chisq_bins"):
        VetoSettings(sine_gaussian=SineGaussianSettings(6, ("mtotal>30:20-15",)))


def test_real_bank_with_its_own_start_frequencies(tmp_path, shared):
    with h5py.File(shared / "data/banks/BANK_SPLIT0.hdf") as file:
        columns = {
            name: file[name][()] for name in ("mass1", "mass2", "spin1z", "spin2z", "f_lower")
        }
    mass1, mass2 = columns["mass1"], columns["mass2"]
    rows = np.argsort((mass1 * mass2) ** 3 / (mass1 + mass2))[100:124]
    stock, ours = run_both(
        tmp_path,
        bank_file=write_bank(tmp_path / "bank.hdf", **{k: v[rows] for k, v in columns.items()}),
        bank_veto_bank_file=shared / "data/banks/bank_veto_bank.xml",
        approximant="IMRPhenomD",
        enable_bank_start_frequency=True,
        low_frequency_cutoff=22,
        strain_high_pass=18,
        gps_end_time=1_000_000_256,
        segment_length=256,
        segment_start_pad=144,
        **{**VETOES, "psd_num_segments": None},
    )
    assert search_attributes(ours)["designed_filters"] == len(rows)
    assert_close(assert_agreement(stock, ours))
