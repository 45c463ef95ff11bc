"""The self-check passes right triggers and fails wrong ones."""

from dataclasses import replace

import numpy as np
import pytest
from search_inputs import FRAME_SECONDS, FRAME_START
from searches import DirectSearch, arguments, prepared_job, run_ours, search_attributes

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.search import run
from pycbc_ratiofilter.search.direct import DirectFilter
from pycbc_ratiofilter.search.results import BatchResult
from pycbc_ratiofilter.search.selfcheck import SelfCheck, SelfCheckError

SIGNALS = {"bank_file": "bank.hdf", "injection_file": "injections.hdf"}
FRAME = f"H-TEST-{FRAME_START}-{FRAME_SECONDS}.gwf"


def shifted(events, error):
    events = events.copy()
    events["snr"] += error
    return events


def quiet(events):
    return events[np.abs(events["snr"]) < 5]


def pass_off_as_ratio_filtered(monkeypatch, spoil):
    class Spoiled(DirectSearch):
        def search(self, batch):
            result = super().search(batch)
            return BatchResult(spoil(result.events), designed_filters=result.direct_filters)

    monkeypatch.setattr(run, "make_search", Spoiled)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda events: shifted(events, 0.02), "its SNR is off by 0.02"), (quiet, "is missing")],
)
def test_a_wrong_job_fails_and_writes_nothing(spoil, message, inputs, monkeypatch, capsys):
    pass_off_as_ratio_filtered(monkeypatch, spoil)
    assert inspiral.main(arguments(output="out.hdf", injection_scale_factor=0.3, **SIGNALS)) == 2
    assert message in capsys.readouterr().err
    assert not (inputs / "out.hdf").exists()


def test_can_be_turned_off(inputs, monkeypatch):
    pass_off_as_ratio_filtered(monkeypatch, lambda events: shifted(events, 0.02))
    run_ours("out.hdf", ratio_no_self_check=True, **SIGNALS)
    assert "self_check_pairs" not in search_attributes("out.hdf")


@pytest.mark.parametrize(
    ("options", "error"),
    [({}, 3e-4), ({"approximant": "SPAtmplt"}, 4e-3), ({"ratio_design": "paper"}, 0.02)],
)
def test_an_allowed_error_is_recorded(options, error, inputs, monkeypatch):
    pass_off_as_ratio_filtered(monkeypatch, lambda events: shifted(events, error))
    recorded = search_attributes(run_ours("out.hdf", **SIGNALS, **options))
    assert recorded["self_check_largest_error"] == pytest.approx(error, rel=0.02)
    assert recorded["self_check_triggers"] >= recorded["self_check_pairs"] >= 2


@pytest.mark.parametrize(
    "clustering",
    [{}, {"cluster_function": "findchirp"}, {"cluster_window": 0}, {"cluster_window": 0.01}],
)
def test_right_triggers_pass_near_a_glitch_and_errors_scale_with_it(clustering, inputs):
    glitchy = {"injection_frame_files": FRAME, "injection_channel_name": "H1:GLITCH"}
    with prepared_job(inputs, bank_file="bank.hdf", chisq_bins=0, **glitchy, **clustering) as job:
        events, check = DirectFilter(job).filter([0, 20]), SelfCheck(job)
        size = np.abs(events["snr"])
        assert size.max() > 20
        for row in (0, 20):
            check.check_template(row, range(3), shifted(events, 1e-4 * size))
        with pytest.raises(SelfCheckError, match="off by"):
            check.check_template(0, range(3), shifted(events, 2e-3 * (events["time_index"] < 5e4)))
        with pytest.raises(SelfCheckError, match="is missing"):
            check.check_template(0, range(3), quiet(events))
        with pytest.raises(SelfCheckError):
            check.check_template(0, range(3), shifted(events, np.nan))


def test_a_long_job_spends_a_hundredth_on_checks(inputs):
    with prepared_job(inputs, bank_file="bank.hdf", approximant="SPAtmplt") as job:
        rows = np.arange(8)
        result, check = (
            BatchResult(DirectFilter(job).filter(rows), direct_filters=8),
            SelfCheck(job),
        )
        check.inspect(rows, result)
        assert check.summary.pairs == 0
        for _ in range(200):
            check.inspect(rows, replace(result, stored_filters=1000))
    assert check.summary.pairs * 125 == pytest.approx(0.01 * 200 * 1000 * 3, rel=0.15)
