"""The behaviour of PyCBC on which the search's data handling and direct filtering rely."""

import numpy as np
import pycbc.scheme
import pytest
from pycbc.types import zeros
from searches import dense_masses, prepared_job, write_bank, write_injections

from pycbc_ratiofilter.batch.direct import DirectFilter
from pycbc_ratiofilter.search.run import task_of
from pycbc_ratiofilter.stock.schemes import one_thread_scheme
from pycbc_ratiofilter.vetoes.direct import DirectVetoes


def test_a_second_scheme_can_follow_while_the_first_ones_arrays_live():
    arrays = []
    for _ in range(2):
        with one_thread_scheme(use_mkl=False):
            arrays.append(zeros(4))
            assert type(pycbc.scheme.mgr.state) is pycbc.scheme.CPUScheme
    assert arrays[0]._scheme is not arrays[1]._scheme


@pytest.mark.parametrize("match_threshold", [None, 0.5])
def test_pairs_are_those_of_the_rejector(match_threshold, tmp_path):
    with prepared_job(
        tmp_path,
        bank_file=write_bank(tmp_path / "bank.hdf", **dense_masses(spread=0.03)),
        injection_file=write_injections(tmp_path / "inj.hdf", [30, 130], mass1=[1.68, 1.72]),
        injection_filter_rejector_chirp_time_window=0.3,
        injection_filter_rejector_match_threshold=match_threshold,
    ) as job:
        rows = np.arange(len(job.bank))
        checker = job.rejector.template_segment_checker
        expected = [[checker(job.bank, row, segment) for segment in job.segments] for row in rows]
        np.testing.assert_array_equal(job.pairs_to_filter(rows), expected)
    assert 0 < np.mean(expected) < 1


def test_running_sums_are_those_that_pycbc_would_make(tmp_path):
    path = write_bank(tmp_path / "bank.hdf")
    with prepared_job(tmp_path, bank_file=path, approximant="SPAtmplt") as job:
        psd = job.segments[0].psd
        fresh = psd.copy()
        assert job.bank[0].sigmasq(psd) == job.bank[0].sigmasq(fresh)
    np.testing.assert_array_equal(psd.sigmasq_vec["SPAtmplt"], fresh.sigmasq_vec["SPAtmplt"])


def test_forgetting_a_template_defeats_the_caches_keyed_on_id(tmp_path, monkeypatch):
    path = write_bank(tmp_path / "bank.hdf", mass1=[1.5, 12.0], mass2=[1.4, 9.0])
    vetoes = {"bank_veto_bank_file": path, "autochi_stride": 2, "autochi_number_points": 5}
    with prepared_job(tmp_path, bank_file=path, snr_threshold=3, **vetoes) as job:
        expected = DirectFilter(task_of(job)).filter([1], [0])

        def second_after_first():
            events = DirectFilter(task_of(job)).filter([0, 1], [0])
            return events[events["template_id"] == 1]

        # As if each template took the address of the last.
        for module in ("bank_chisq", "autochisq"):
            monkeypatch.setattr(f"pycbc.vetoes.{module}.id", lambda _: 0, raising=False)
        with monkeypatch.context() as patched:
            patched.setattr(DirectVetoes, "forget_template", lambda _: None)
            stale = second_after_first()
        np.testing.assert_array_equal(second_after_first(), expected)
    for column in ("bank_chisq", "cont_chisq"):
        assert not np.allclose(stale[column], expected[column], rtol=0.01)
