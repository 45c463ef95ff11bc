import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.events.ranking import get_newsnr
from trigger_files import (
    CHISQ_SNR_THRESHOLD,
    SAMPLE,
    START,
    THRESHOLD,
    noise_triggers,
    rows,
    with_snr_error,
    write_triggers,
)

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.report.comparison import compare_files

CUTS = {"snr_threshold": THRESHOLD, "cluster_window": 1, "chisq_snr_threshold": CHISQ_SNR_THRESHOLD}


@pytest.fixture
def stock():
    return noise_triggers()


@pytest.fixture
def ours(stock):
    return with_snr_error(stock, 1e-4)


@pytest.fixture
def compare(tmp_path):
    def compare(stock, ours, layout=None, **settings):
        return compare_files(
            write_triggers(tmp_path / "stock.hdf", stock),
            write_triggers(tmp_path / "ours.hdf", ours, **(layout or {})),
            **settings,
        )

    return compare


def counts(comparison):
    return comparison.identical, comparison.ties, comparison.at_threshold, comparison.unexplained


def without(triggers, unwanted):
    return {name: np.delete(values, unwanted) for name, values in triggers.items()}


def test_files_agree_in_any_row_order_and_the_error_is_measured(compare, stock, ours):
    comparison = compare(stock, rows(ours, np.random.default_rng(0).permutation(4000)))
    assert comparison.agrees, comparison.problems
    assert counts(comparison) == (4000, 0, 0, 0)
    assert comparison.snr_rms == pytest.approx(np.sqrt(2) * 1e-4, rel=0.05)


@pytest.mark.parametrize(
    ("column", "spoil"),
    [
        ("snr", lambda x: x * 1.0001),
        ("coa_phase", lambda x: x + 1e-4),
        ("coa_phase", np.negative),
        ("coa_phase", lambda x: x * np.nan),
        ("chisq", lambda x: x * 1.01),
        ("chisq", np.zeros_like),
        ("chisq", lambda x: np.where(x == 0, 30, x)),
        ("chisq", lambda x: x * np.nan),
        ("chisq_dof", lambda x: 2 * x - 2),
        ("chisq_dof", lambda x: np.full_like(x, -49)),
        ("bank_chisq", np.zeros_like),
        ("bank_chisq_dof", lambda x: x + 1),
        ("cont_chisq", lambda x: x * 1.02),
        ("cont_chisq_dof", np.zeros_like),
        ("sg_chisq", np.ones_like),
        ("sg_chisq", lambda x: np.where(x == 1, 1, x * 1.03)),
        ("sigmasq", lambda x: x * 1.001),
        ("template_duration", lambda x: x * 1.001),
        ("template_duration", lambda x: x * np.nan),
        ("psd_var_val", lambda x: x * 1.1),
    ],
)
def test_a_spoiled_column_is_named(compare, stock, ours, column, spoil):
    ours[column] = spoil(ours[column])
    assert any(problem.startswith(column + " ") for problem in compare(stock, ours).problems)


@pytest.mark.parametrize("column", ["snr", "coa_phase", "chisq", "bank_chisq", "sigmasq"])
def test_one_badly_spoiled_value_is_enough(compare, stock, ours, column):
    ours[column][np.argmax(stock["snr"])] *= 2
    assert compare(stock, ours).columns[column].problem


@pytest.mark.parametrize("shift", [SAMPLE, -SAMPLE / 4, 0.5, 3])
@pytest.mark.parametrize("share", [1, 0.01])
def test_shifted_times_disagree(compare, stock, ours, shift, share):
    ours["end_time"][: int(4000 * share)] += shift
    assert not compare(stock, ours, **CUTS).agrees


def test_shifted_times_disagree_even_with_new_phases(compare, stock, ours):
    ours["end_time"] += SAMPLE
    ours["coa_phase"] += 0.3
    assert "too many for chance" in compare(stock, ours, **CUTS).problems[0]


@pytest.mark.parametrize(
    ("layout", "message"),
    [({"end": START + 199}, "analysed times differ"), ({"detector": "L1"}, "detectors differ")],
)
def test_other_data_disagree(compare, stock, ours, layout, message):
    assert message in compare(stock, ours, layout).problems[0]


def test_other_gates_disagree(compare, stock, ours):
    gated = ours | {"gating/auto/time": np.array([START + 5.0])}
    assert compare(stock, gated).problems == ["The gates differ in gating/auto/time."]


def test_a_missing_column_disagrees(compare, stock, ours):
    del ours["cont_chisq"]
    assert compare(stock, ours).problems == ["ours.hdf lacks the column cont_chisq."]


def test_a_repeated_trigger_disagrees(compare, stock, ours):
    assert "repeated" in compare(stock, rows(ours, np.r_[0:4000, 7])).problems[0]


def test_one_in_a_thousand_quiet_triggers_may_be_unexplained(compare, stock, ours):
    quiet = np.flatnonzero((stock["snr"] > 5.3) & (stock["snr"] < 5.9))
    allowed = compare(stock, without(ours, quiet[:4]), **CUTS)
    assert allowed.agrees
    assert counts(allowed) == (3996, 0, 0, 4)
    assert not compare(stock, without(ours, quiet[:5]), **CUTS).agrees


@pytest.mark.parametrize("lost_by_stock", [False, True])
def test_one_loud_trigger_in_one_file_disagrees(compare, stock, ours, lost_by_stock):
    files = [stock, without(ours, np.argmax(stock["snr"]))]
    comparison = compare(*(files[::-1] if lost_by_stock else files))
    assert "A loud trigger" in comparison.problems[0]
    assert comparison.loudest_unexplained == stock["snr"].max()


def test_a_lone_trigger_is_not_taken_for_the_threshold(compare, stock):
    assert counts(compare(rows(stock, [0]), rows(stock, []))) == (0, 0, 0, 1)


def test_two_empty_files_agree(compare, stock):
    assert compare(rows(stock, []), rows(stock, [])).agrees


@pytest.mark.parametrize(("margin", "expected"), [(5e-4, (0, 1, 0)), (7e-4, (0, 0, 1))])
def test_the_allowance_at_the_threshold_is_six_errors(compare, stock, ours, margin, expected):
    stock["snr"][0] = THRESHOLD + margin
    assert counts(compare(stock, without(ours, 0), **CUTS))[1:] == expected


@pytest.mark.parametrize(
    ("delay", "change", "ties"), [(SAMPLE, 5e-4, 2), (2, -5e-4, 2), (2.01, 0, 0), (SAMPLE, 7e-4, 0)]
)
def test_a_tie_is_within_the_allowance_and_two_windows(compare, stock, ours, delay, change, ties):
    stock["snr"][0], ours["snr"][0] = 5.5, 5.5 + change
    ours["end_time"][0] += delay
    ours["coa_phase"][0] += 0.3
    assert counts(compare(stock, ours, **CUTS)) == (3999, ties, 0, 2 - ties)


def test_the_newsnr_cut_excuses_only_triggers_at_it(compare, stock, ours):
    newsnr = get_newsnr(stock)
    order = np.argsort(newsnr)
    cut = {"newsnr_threshold": float(newsnr[order[0]]) - 1e-3, **CUTS}
    assert counts(compare(stock, without(ours, order[[0, 50]]), **cut)) == (3998, 0, 1, 1)


def test_the_chisq_cut_excuses_only_triggers_at_it(compare, stock, ours):
    order = np.argsort(-stock["chisq"])
    cut = {"chisq_threshold": float(stock["chisq"].max()) / 30 * 1.001, **CUTS}
    assert counts(compare(stock, without(ours, order[[0, 50]]), **cut)) == (3998, 0, 1, 1)


def test_chisq_may_switch_on_only_at_its_threshold(compare):
    stock = noise_triggers(20)
    stock["snr"][:], stock["chisq"][:], stock["chisq_dof"][:] = 5.1, 0, -49
    stock["snr"][0] = CHISQ_SNR_THRESHOLD - 1e-4
    ours = rows(stock, slice(None))
    ours["chisq"][0], ours["chisq_dof"][:] = 31, 16
    assert compare(stock, ours, **CUTS).agrees
    assert len(compare(stock, ours, **CUTS | {"chisq_snr_threshold": 5.3}).problems) == 2


def test_the_sine_gaussian_veto_may_switch_on_only_at_its_threshold(compare, stock, ours):
    row = np.flatnonzero((stock["sg_chisq"] == 1) & (stock["chisq"] > 0))[0]
    ours["sg_chisq"][row] = 3
    newsnr = float(get_newsnr(stock)[row])
    assert compare(stock, ours, sgchisq_snr_threshold=newsnr, **CUTS).agrees
    assert not compare(stock, ours, sgchisq_snr_threshold=newsnr + 0.2, **CUTS).agrees


@pytest.mark.parametrize(("change", "agrees"), [(1.013, True), (1.045, False)])
def test_a_moved_bin_edge_may_carry_a_trigger_across_the_sine_gaussian_threshold(
    compare, stock, ours, change, agrees
):
    row = np.argmax(stock["chisq"])
    stock["sg_chisq"][row], ours["sg_chisq"][row] = 3, 1
    ours["chisq"][row] *= change
    threshold = float(get_newsnr(ours)[row]) + 1e-3
    assert compare(stock, ours, sgchisq_snr_threshold=threshold, **CUTS).agrees == agrees


def test_errors_may_grow_near_a_loud_trigger_and_nowhere_else(compare, stock):
    stock["snr"][0], stock["chisq"][0] = 100, 30
    near = stock["end_time"] < stock["end_time"][0] + 25
    ours = with_snr_error(stock, 1e-4)
    ours["chisq"][0] *= 1.23  # Stock's own largest error at this SNR.
    ours["snr"][near] += 2e-3
    assert compare(stock, ours, **CUTS).agrees
    ours["snr"][stock["end_time"] > START + 150] += 2e-3
    assert not compare(stock, ours, **CUTS).agrees


def test_keep_loudest_excuses_a_swap_at_the_bottom_of_an_interval(compare, stock):
    first = rows(stock, stock["end_time"] < START + 10)
    first = rows(first, np.argsort(-first["snr"]))
    first["snr"][50] = first["snr"][49] - 1e-4
    kept = {"keep_loudest_interval": 10, "keep_loudest_num": 50, "keep_loudest_stat": "snr", **CUTS}
    stock = rows(first, np.r_[0:50])
    swapped = compare(stock, rows(first, np.r_[0:49, 50]), gps_start_time=START, **kept)
    assert counts(swapped) == (49, 0, 2, 0)
    lost = compare(stock, rows(first, np.r_[1:51]), gps_start_time=START, **kept)
    assert lost.unexplained == 1
    with pytest.raises(InputError, match="needs the search's --gps-start-time"):
        compare(stock, stock, **kept)


def write_bank(path, hashes, mass):
    with h5py.File(path, "w") as bank:
        bank["template_hash"] = hashes
        bank["mass1"] = bank["mass2"] = np.asarray(mass, float)
        bank.attrs["parameters"] = list(bank)
    return path


def test_keep_loudest_bins_by_chirp_mass(compare, stock, tmp_path):
    triggers = rows(stock, [0, 20, 40])
    triggers["snr"][:] = 9, 7, 6
    kept = {"keep_loudest_interval": 10, "keep_loudest_num": 1, "keep_loudest_stat": "snr"}
    kept |= {"gps_start_time": START, "keep_loudest_log_chirp_window": 0.5}
    bank = write_bank(tmp_path / "bank.hdf", triggers["template_hash"], [1.4, 1.41, 5])
    files = triggers, rows(triggers, [0])
    assert counts(compare(*files, bank_file=bank, **kept)) == (1, 0, 1, 1)
    with pytest.raises(InputError, match="Give its --bank-file"):
        compare(*files, **kept)


def test_a_sample_of_the_bank_can_be_compared(compare, stock, ours, tmp_path):
    sample = rows(stock, slice(0, 200))
    hashes = np.unique(sample["template_hash"])
    bank = write_bank(tmp_path / "bank.hdf", hashes, np.linspace(1, 2, 10))
    assert not compare(sample, ours).agrees
    assert counts(compare(sample, ours, template_hashes=hashes)) == (200, 0, 0, 0)
    assert counts(compare(sample, ours, bank_file=bank)) == (200, 0, 0, 0)
    assert "chosen templates" in compare(sample, ours, template_hashes=[1]).problems[0]


def test_settings_are_given_else_recorded_else_inferred(compare, stock):
    ours = with_snr_error(stock, 1.5e-3)
    inferred = compare(stock, ours)
    assert not inferred.agrees
    assert inferred.origins["snr_threshold"] == "inferred"
    assert inferred.settings.snr_threshold == pytest.approx(THRESHOLD, abs=0.01)
    assert inferred.settings.chisq_snr_threshold == pytest.approx(CHISQ_SNR_THRESHOLD, abs=0.01)
    assert inferred.settings.cluster_window == 1
    recorded = {"expected_snr_error": 1.5e-3, **CUTS}
    assert compare(stock, ours, recorded).agrees
    assert not compare(stock, ours, recorded, snr_error=1e-4).agrees


trigger_lists = st.lists(
    st.tuples(
        st.integers(0, 2), st.sampled_from([0, 2, 4, 6]), st.sampled_from([5.0, 5.5, 5.5004, 5.501])
    ),
    unique_by=lambda trigger: trigger[:2],
)


@given(trigger_lists, trigger_lists)
def test_counts_follow_the_definition(compare, first, second):
    expected = [0, 0, 0, 0]
    for own, other in ((first, second), (second, first)):
        for template, time, snr in own:
            rivals = [(t, s) for h, t, s in other if h == template]
            lone = [(t, s) for t, s in rivals if (template, t) not in [each[:2] for each in own]]
            if any(t == time for t, _ in rivals):
                expected[0] += 0.5
            elif any(abs(t - time) <= 2 and abs(s - snr) <= 6e-4 for t, s in lone):
                expected[1] += 1
            else:
                expected[2 if snr - THRESHOLD <= 6e-4 else 3] += 1

    def columns(triggers):
        template, time, snr = np.reshape(triggers, (-1, 3)).T
        return {"template_hash": template.astype(int), "end_time": START + time, "snr": snr}

    assert counts(compare(columns(first), columns(second), **CUTS)) == tuple(expected)
