"""Direct filtering beyond what stock does: chosen pairs and exact sums."""

import numpy as np
import pytest
from searches import START, prepared_job

from pycbc_ratiofilter.batch.direct import DirectFilter
from pycbc_ratiofilter.search.run import task_of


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
        options = {
            "approximant": approximant,
            ("ratio_exact_sums" if exact else "ratio_pycbc_sums"): True,
            "snr_threshold": 4.2,
        }
        with prepared_job(inputs, **options, **one_long_segment(256)) as job:
            events = DirectFilter(task_of(job)).filter([0])[:9]
            expected = plain_chisq(job, events["time_index"])
        errors[exact] = np.median(np.abs(events["chisq"] / expected - 1))
    assert errors[True] < 2e-3 < errors[None]
