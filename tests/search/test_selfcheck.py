"""The self-check passes right triggers and fails wrong ones."""

from dataclasses import replace

import numpy as np
import pytest
from search_inputs import FRAME_SECONDS, FRAME_START
from searches import DirectSearch, arguments, prepared_job, run_ours, search_attributes

from pycbc_ratiofilter.batch.check import CheckError
from pycbc_ratiofilter.batch.direct import DirectFilter
from pycbc_ratiofilter.batch.results import EVENT_DTYPE, BatchResult
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.search import data, run
from pycbc_ratiofilter.search.run import task_of
from pycbc_ratiofilter.search.selfcheck import SelfCheck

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
        def search(self, batch, floors=None):
            result = super().search(batch, floors)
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
        events, check = DirectFilter(task_of(job)).filter([0, 20]), SelfCheck(job)
        size = np.abs(events["snr"])
        assert size.max() > 20
        for row in (0, 20):
            check.check_template(row, range(3), shifted(events, 1e-4 * size))
        with pytest.raises(CheckError, match="off by"):
            check.check_template(0, range(3), shifted(events, 2e-3 * (events["time_index"] < 5e4)))
        with pytest.raises(CheckError, match="is missing"):
            check.check_template(0, range(3), quiet(events))
        with pytest.raises(CheckError):
            check.check_template(0, range(3), shifted(events, np.nan))


def test_a_long_job_spends_a_hundredth_on_checks(inputs):
    with prepared_job(inputs, bank_file="bank.hdf", approximant="SPAtmplt") as job:
        rows = np.arange(8)
        result, check = (
            BatchResult(DirectFilter(task_of(job)).filter(rows), direct_filters=8),
            SelfCheck(job),
        )
        check.inspect(rows, result)
        assert check.summary.pairs == 0
        for _ in range(200):
            check.inspect(rows, replace(result, stored_filters=1000))
    assert check.summary.pairs * 125 == pytest.approx(0.01 * 200 * 1000 * 3, rel=0.15)


def disturb(monkeypatch, kind, loudness=1.0):
    """Add something to the conditioned strain. What is brief lies in the last segment alone."""

    def read_disturbed(*given, read=data.read_strain):
        strain = read(*given)
        t, values = np.arange(len(strain)) / strain.sample_rate, strain.numpy()
        shape = {
            "burst": 100 * np.exp(-(((t - 118) / 0.1) ** 2)) * np.cos(2 * np.pi * 47 * t),
            "slow burst": 10 * np.exp(-(((t - 125) / 4) ** 2)) * np.cos(2 * np.pi * 70 * t),
            "line": 5 * np.cos(2 * np.pi * 50.3 * t),
            "wrong PSD": 20 * values / values.std(),
        }[kind]
        values += (loudness * values.std() * shape).astype(values.dtype)
        return strain

    monkeypatch.setattr(data, "read_strain", read_disturbed)


MODEL_PSD = {"psd_estimation": None, "psd_model": "aLIGOZeroDetHighPower", "chisq_bins": 0}


@pytest.mark.parametrize("approximant", ["SPAtmplt", "TaylorF2"])
@pytest.mark.parametrize("kind", ["burst", "slow burst", "line", "wrong PSD"])
def test_a_healthy_job_passes_in_disturbed_data(kind, approximant, inputs, monkeypatch):
    disturb(monkeypatch, kind)
    options = {"approximant": approximant, "ratio_miss_probability": 0, **MODEL_PSD}
    with prepared_job(inputs, bank_file="bank.hdf", **options) as job:
        search, check = run.make_search(job), SelfCheck(job)
        result = search.search(0)
        assert result.designed_filters
        for row in search.batches[0][::16]:
            check.check_template(row, range(3), result.events)
    assert check.summary.triggers
    assert not check.summary.losses


@pytest.mark.parametrize("sign", ["slow_samples", "excess"])
def test_the_first_check_goes_where_the_data_are_disturbed(sign, inputs, monkeypatch):
    if sign == "excess":
        disturb(monkeypatch, "slow burst", 0.1)
    with prepared_job(inputs, bank_file="bank.hdf", **MODEL_PSD) as job:
        slow = {0: 10, 2: 900} if sign == "slow_samples" else {}
        result = BatchResult(np.zeros(0, EVENT_DTYPE), slow_samples=slow)
        choices = [SelfCheck(job)._choose(np.array([row]), result)[1] for row in range(20)]
    assert all(2 in numbers for numbers in choices)
    assert set(np.concatenate(choices)) == {0, 1, 2}


def test_quiet_losses_warn_and_then_end_the_job(inputs, caplog):
    with prepared_job(inputs, bank_file="bank.hdf", chisq_bins=0) as job:
        events = DirectFilter(task_of(job)).filter([0])
        size = np.abs(events["snr"])
        gaps = np.diff(np.sort(events["time_index"]), prepend=-9999, append=10**9) / 1024
        alone = np.minimum(gaps[:-1], gaps[1:]) > 4

        def check_without(lowest, highest, check):
            lost = np.flatnonzero(alone & (size > lowest) & (size < highest))[0]
            check.check_template(0, range(3), np.delete(events, lost))

        with pytest.raises(CheckError, match=r"SNR 4\.[5-9]\d is missing\. No"):
            check_without(4.51, 5, SelfCheck(job))
        check_without(4.01, 4.3, check := SelfCheck(job))
        assert check.summary.losses == 1
        assert "is missing" in caplog.text
        check.summary.losses = 3
        with pytest.raises(CheckError, match="beyond --ratio-miss-probability"):
            check_without(4.01, 4.3, check)
