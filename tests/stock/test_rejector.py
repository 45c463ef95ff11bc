"""The batched injection rejector against PyCBC's own, pair by pair."""

import numpy as np
import pytest
from pycbc.filter import match
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank
from searches import dense_masses, prepared_job, write_bank, write_injections

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.coarse_templates import CoarseTemplates
from pycbc_ratiofilter.stock.rejector import AcceptedPairs


def open_bank(path, approximant):
    return FilterBank(
        str(path), 1025, 0.5, np.complex64, approximant=approximant, low_frequency_cutoff=30
    )


@pytest.mark.parametrize("approximant", ["SPAtmplt", "IMRPhenomD", "IMRPhenomXHM", "TaylorT4"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_coarse_templates_are_pycbcs_to_the_bit(approximant, dtype, tmp_path):
    columns = {"mass1": [9.1, 14.3], "mass2": [7.7, 6.1], "inclination": [0.4, 1]}
    if approximant != "TaylorT4":
        columns["spin1z"] = [0.3, -0.2]
    if approximant == "SPAtmplt":
        columns["lambda2"] = [0, 900]
    path = write_bank(tmp_path / "bank.hdf", **{k: np.array(v, dtype) for k, v in columns.items()})
    bank = open_bank(path, approximant)
    for row, found in enumerate(CoarseTemplates(bank, 256.0, 0.125).generate(np.arange(2))):
        expected = bank.generate_with_delta_f_and_max_freq(row, 256.0, 0.125, np.float32(30))
        assert found.any()
        # A time-domain template goes through an FFT, whose rounding FFTW may vary between calls.
        rounding = 1e-5 * np.abs(found).max() if approximant == "TaylorT4" else 0
        np.testing.assert_allclose(found, expected.numpy(), rtol=0, atol=rounding)


def test_a_time_domain_template_that_does_not_fit_is_refused(tmp_path):
    bank = open_bank(write_bank(tmp_path / "bank.hdf", mass1=[5.0], mass2=[4.0]), "TaylorT4")
    with pytest.raises(InputError, match=r"masses 5 and 4 .* drop --injection-filter"):
        CoarseTemplates(bank, 256.0, 1.0).generate(np.arange(1))


def test_pycbc_is_asked_only_at_the_threshold_and_all_its_answers_are_kept(tmp_path, monkeypatch):
    with prepared_job(
        tmp_path,
        bank_file=write_bank(tmp_path / "bank.hdf", **dense_masses(40, spread=0.02)),
        injection_file=write_injections(
            tmp_path / "inj.hdf", [30, 45, 130], mass1=[1.68, 1.7, 1.72]
        ),
        injection_filter_rejector_match_threshold=0.5,
    ) as job:
        rejector, rows, asked = job.rejector, np.arange(len(job.bank)), []
        checker = rejector.template_segment_checker
        monkeypatch.setattr(
            rejector, "template_segment_checker", lambda *pair: asked.append(1) or checker(*pair)
        )
        psd = FrequencySeries(job.segments[2].psd.numpy()[: 256 * 64 + 1 : 64], delta_f=1.0)
        template = job.bank.generate_with_delta_f_and_max_freq(30, 256.0, 1.0, 45)
        tie = match(template, rejector.short_injections[2], psd, 45)[0]
        for threshold in (0.3, 0.6, 0.8, tie, np.nextafter(tie, 0)):
            rejector.match_threshold, asked[:] = threshold, []
            expected = [[checker(job.bank, row, each) for each in job.segments] for row in rows]
            pairs = AcceptedPairs(rejector, job.bank, job.segments)
            np.testing.assert_array_equal(pairs(rows[::2]), expected[::2])
            np.testing.assert_array_equal(pairs(rows), expected)
            assert 0 < np.mean(expected) < 1
            assert len(asked) == (abs(threshold - tie) < 1e-6)
