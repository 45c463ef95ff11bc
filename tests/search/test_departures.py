"""The cases in which pycbc_inspiral is wrong: the job's result, and the comparison's verdict."""

import re
import shutil

import h5py
import numpy as np
import pytest
from searches import (
    PSD_VARIATION,
    START,
    arguments,
    assert_agreement,
    dense_masses,
    prepared_job,
    read_datasets,
    run_ours,
    run_stock,
    search_attributes,
    write_bank,
)

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.report.comparison import compare_files
from pycbc_ratiofilter.stock.spa import SINE_GAIN


def spoiled(path, change):
    """A copy of a trigger file, with ``change`` applied to each column by its name."""
    copy = shutil.copy(path, path.with_name("spoiled.hdf"))
    with h5py.File(copy, "r+") as file:
        for name in set(file["H1"]) - {"search", "gating"}:
            file["H1"][name] = change(name, file["H1"].pop(name)[()])
    return copy


def assert_told_from_faults(stock, ours, cause):
    comparison = compare_files(stock, ours)
    assert comparison.agrees, comparison.problems
    assert not comparison.unexplained
    assert cause in comparison.allowed_for[0]
    snr = read_datasets(ours)["snr"]
    for fault in (
        lambda name, values: values * 1.01 if name == "snr" else values,
        lambda name, values: values * {"snr": 0.5, "sigmasq": 4}.get(name, 1),
        lambda name, values: values + 0.1 if name == "coa_phase" else values,
        lambda name, values: values[snr < np.quantile(snr, 0.7)],
    ):
        assert not compare_files(stock, spoiled(ours, fault)).agrees


def test_zeros_in_f_final_give_the_triggers_of_the_bank_without_it(tmp_path):
    masses, options = dense_masses(24, mchirp=5), {"approximant": "SPAtmplt", "snr_threshold": 3.8}
    zeros = write_bank(tmp_path / "zeros.hdf", **masses, f_final=0.0)
    clean = write_bank(tmp_path / "clean.hdf", **masses)
    ours = run_ours(tmp_path / "ours.hdf", bank_file=zeros, **options)
    right = assert_agreement(run_stock(tmp_path / "right.hdf", bank_file=clean, **options), ours)
    assert not right.notes
    assert search_attributes(ours)["direct_filters"] == 0
    wrong = run_stock(tmp_path / "wrong.hdf", bank_file=zeros, **options)
    assert_told_from_faults(wrong, ours, "f_final of zero")


def test_sums_are_exact_where_float32_would_bias_them(tmp_path):
    options = {
        "bank_file": write_bank(tmp_path / "bank.hdf", **dense_masses(4, spread=1e-4)),
        "approximant": "SPAtmplt",
        "gps_end_time": START + 1024,
        "segment_length": 1024,
        "segment_start_pad": 160,
        "sample_rate": 2048,
        "fake_strain_sample_rate": 2048,
        "strain_high_pass": 15,
        "low_frequency_cutoff": 20,
        "newsnr_threshold": 4,
    }
    stock = run_stock(tmp_path / "stock.hdf", **options)
    ours = run_ours(tmp_path / "ours.hdf", **options)
    assert_told_from_faults(stock, ours, "summed exactly")
    with prepared_job(tmp_path, **options, ratio_pycbc_sums=True) as job:
        psd, template = job.segments[0].psd, job.bank[0]
        power = np.abs(template.numpy()[job.band].astype(complex)) ** 2 / psd.numpy()[job.band]
        true = 4 * job.delta_f * power.sum() / SINE_GAIN**2
        assert job.departures.accepted_sigmasq_bias
        assert not job.filter_settings.exact_sums
        assert template.sigmasq(psd) == pytest.approx(read_datasets(stock)["sigmasq"][0], rel=1e-6)
        bias = template.sigmasq(psd) / true - 1
    assert read_datasets(ours)["sigmasq"][0] == pytest.approx(true, rel=1e-4)
    assert search_attributes(ours)["float32_sigmasq_bias"] == pytest.approx(bias, abs=1e-4)
    assert bias < -0.005


def test_wrapping_is_refused_with_the_pad_that_would_do(inputs, capsys):
    options = {"bank_file": "veto.hdf", "output": "out.hdf"}
    assert inspiral.main(arguments(**options, segment_start_pad=5)) == 2
    needed = int(re.search(r"of 3 .* Give --segment-start-pad (\d+)", capsys.readouterr().err)[1])
    assert inspiral.main(arguments(**options, segment_start_pad=needed - 1)) == 2
    assert inspiral.main(arguments(**options, segment_start_pad=needed)) == 0
    accepted = {"bank_file": "veto.hdf", "segment_start_pad": 5, "ratio_accept_wrapping": True}
    with prepared_job(inputs, **accepted) as job:
        psd, whitened = job.segments[0].psd.numpy(), np.zeros(job.segment_samples, complex)
        whitened[job.band] = job.bank[0].numpy()[job.band] / np.sqrt(psd[job.band])
    power = np.abs(np.fft.ifft(whitened)) ** 2
    share = power[job.sample_rate : -5 * job.sample_rate].sum() / power.sum()
    ours = run_ours("ours.hdf", **accepted)
    assert search_attributes(ours)["wrapped_power"] == pytest.approx(share, rel=0.05)
    assert "wraps around" in compare_files(ours, ours).notes[0]


@pytest.mark.parametrize(("high_pass", "biased"), [(5, False), (30, True)])
def test_a_biased_psd_variation_is_pycbcs_and_is_named(high_pass, biased, inputs, caplog):
    options = PSD_VARIATION | {
        "bank_file": "veto.hdf",
        "fake_strain_flow": 5,
        "strain_high_pass": high_pass,
        "psdvar_low_freq": 30,
    }
    stock = read_datasets(run_stock("stock.hdf", **options))["psd_var_val"]
    ours = read_datasets(run_ours("ours.hdf", **options))["psd_var_val"]
    assert np.median(ours) == pytest.approx(np.median(stock), rel=1e-3)
    assert (abs(np.median(stock) - 1) > 0.3) == biased
    assert ("PSD variation is typically" in caplog.text) == biased
