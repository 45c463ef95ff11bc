"""Direct filtering beyond what stock does: chosen pairs, exact sums, and its warnings."""

import numpy as np
import pytest
from searches import START, prepared_job, run_ours

from pycbc_ratiofilter.batch.direct import DirectFilter
from pycbc_ratiofilter.search.cautions import sigmasq_bias, warn_of_stock_errors
from pycbc_ratiofilter.search.run import task_of
from pycbc_ratiofilter.stock.spa import SINE_GAIN, running_sigmasq


def one_long_segment(seconds):
    """Options under which float32 sums drift."""
    return {
        "bank_file": "veto.hdf",
        "gps_end_time": START + seconds,
        "segment_length": seconds,
        "strain_high_pass": None,
        "psd_estimation": None,
        "psd_inverse_length": None,
        "psd_model": "aLIGOZeroDetHighPower",
    }


def test_any_pairs_in_any_order_give_the_same_events(inputs):
    vetoes = {"bank_veto_bank_file": "veto.hdf", "autochi_stride": 2, "autochi_number_points": 5}
    with prepared_job(inputs, bank_file="bank.hdf", **vetoes) as job:
        direct = DirectFilter(task_of(job))
        together = direct.filter(range(12))
        apart = [direct.filter([row], [number]) for number in (2, 0, 1) for row in range(12)]
        assert len(direct.filter([])) == 0
    assert together["bank_chisq"].all()
    np.testing.assert_array_equal(np.sort(np.concatenate(apart)), np.sort(together))


def plain_chisq(job, samples, bins=8):
    (segment,), band = job.segments, job.band
    template = job.bank[0].numpy()[band].astype(complex)
    power = np.cumsum(4 * job.delta_f * np.abs(template) ** 2 / segment.psd.numpy()[band])
    edges = np.searchsorted(power, np.arange(bins) / bins * power[-1], side="right")
    turns = np.outer(samples, np.arange(band.start, band.stop)) / job.segment_samples
    terms = template.conj() * segment.numpy()[band] * np.exp(2j * np.pi * turns)
    parts = np.add.reduceat(terms, edges, axis=1) * 4 * job.delta_f / np.sqrt(power[-1])
    return bins * np.sum(np.abs(parts) ** 2, axis=1) - np.abs(parts.sum(axis=1)) ** 2


@pytest.mark.parametrize("approximant", ["SPAtmplt", "IMRPhenomD"])
def test_exact_sums_give_the_chisq_of_plain_float64_sums(approximant, inputs):
    errors = {}
    for exact in (True, None):
        options = {"approximant": approximant, "ratio_exact_sums": exact, "snr_threshold": 4.2}
        with prepared_job(inputs, **options, **one_long_segment(256)) as job:
            events = DirectFilter(task_of(job)).filter([0])[:9]
            expected = plain_chisq(job, events["time_index"])
        errors[exact] = np.median(np.abs(events["chisq"] / expected - 1))
    assert errors[True] < 2e-3 < errors[None]


def test_warns_of_the_float32_bias_that_exact_sums_remove(inputs, caplog):
    options = {
        **one_long_segment(1024),
        "approximant": "SPAtmplt",
        "fake_strain": "zeroNoise",
        "sample_rate": 2048,
        "fake_strain_sample_rate": 2048,
        "low_frequency_cutoff": 20,
    }
    with prepared_job(inputs, **options) as job:
        warn_of_stock_errors(job)
        psd = job.segments[0].psd
        template = job.bank[0]
        power = np.abs(template.numpy()[job.band].astype(complex)) ** 2 / psd.numpy()[job.band]
        bias = template.sigmasq(psd) / (4 * job.delta_f * power.sum() / SINE_GAIN**2) - 1
        assert f"sigmasq by up to {100 * bias:+.1f}%" in caplog.text
        psd.sigmasq_vec["SPAtmplt"] = running_sigmasq(psd, 20, exact=True)
        assert sigmasq_bias(job) == 0


@pytest.mark.parametrize(("pad", "warned"), [(10, True), (30, False)])
def test_warns_of_templates_that_outlast_the_pad(pad, warned, inputs, capsys):
    run_ours("ours.hdf", bank_file="veto.hdf", segment_start_pad=pad)
    assert ("1 of 3 templates outlast --segment-start-pad" in capsys.readouterr().err) == warned
