"""RatioFilterBank and RatioFilterControl, call by call against the classes they stand in for."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import ratio_banks
from pycbc import DYN_RANGE_FAC
from pycbc.filter import MatchedFilterControl
from pycbc.psd import aLIGOZeroDetHighPower
from pycbc.types import FrequencySeries, TimeSeries, zeros
from pycbc.vetoes import SingleDetAutoChisq, SingleDetPowerChisq
from pycbc.waveform import FilterBank

from pycbc_ratiofilter import InputError, RatioFilterBank, RatioFilterControl
from pycbc_ratiofilter.filtering.engine import GroupFilter

TLEN, DELTA_F, WINDOW = 65536, 1 / 64, 512
FLEN = TLEN // 2 + 1


@pytest.fixture(scope="module")
def bank_file(tmp_path_factory):
    """Two groups of twelve."""
    return str(ratio_banks.write_bank(tmp_path_factory.mktemp("control") / "bank.hdf", (1.4, 1.9)))


@pytest.fixture
def segments():
    """Two segments of overwhitened noise, under different PSDs."""
    random, made = np.random.default_rng(1), []
    for scale in (1, 1.5):
        psd = (ratio_banks.design_psd() * scale).astype(np.float32)
        psd.numpy()[psd.numpy() == 0] = np.inf
        white = random.normal(size=2 * FLEN).view(complex)
        values = white / np.sqrt(4 * DELTA_F * psd.numpy())
        segment = FrequencySeries(values, delta_f=DELTA_F, dtype=np.complex64)
        segment.psd, segment.analyze = psd, slice(20_000, 60_000)
        made.append(segment)
    return made


@pytest.fixture
def program(bank_file, segments):
    def make(banks=RatioFilterBank, controls=RatioFilterControl, bank=(), **changes):
        """A bank and a control, made in the order of pycbc_inspiral."""
        buffer = zeros(TLEN, dtype=np.complex64)
        arguments = {
            "low_frequency_cutoff": 30,
            "high_frequency_cutoff": None,
            "snr_threshold": 4,
            "tlen": TLEN,
            "delta_f": DELTA_F,
            "dtype": np.complex64,
            "segment_list": segments,
            "template_output": buffer,
            "use_cluster": True,
        }
        control = controls(**arguments | changes)
        keywords = {"approximant": "TaylorF2", "low_frequency_cutoff": 30.0, **dict(bank)}
        path = keywords.pop("path", bank_file)
        made = banks(path, FLEN, DELTA_F, np.complex64, out=buffer, **keywords)
        return SimpleNamespace(bank=made, control=control, buffer=buffer, segments=segments)

    return make


@pytest.fixture
def both(program):
    def make(**changes):
        plain = {name: value for name, value in changes.items() if not name.startswith("ratio_")}
        return program(FilterBank, MatchedFilterControl, **plain), program(**changes)

    return make


@pytest.fixture
def counts(monkeypatch):
    """How often templates are generated, correlations made and groups filtered."""
    counts = Counter()

    def count(owner, name, label):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: counts.update([label]) or original(*a))

    count(FilterBank, "__getitem__", "templates")
    count(RatioFilterControl, "_correlation", "correlations")
    count(GroupFilter, "triggers", "groups")
    return counts


def search(side, rows, scale=1.0, window=WINDOW, meddle=lambda side, template: None):
    """Each trigger's SNR, by row, segment and index."""
    found = {}
    for row in rows:
        template = side.bank[row]
        norms = [template.sigmasq(segment.psd) * scale for segment in side.segments]
        meddle(side, template)
        for number, sigmasq in enumerate(norms):
            result = side.control.matched_filter_and_cluster(number, sigmasq, window)
            _, norm, _, indices, values = result
            found |= {(row, number, i): v * norm for i, v in zip(indices, values, strict=True)}
    return found


def assert_same(stock, ours, rows=range(24), error=1e-3, **keywords):
    expected, found = search(stock, rows, **keywords), search(ours, rows, **keywords)
    assert expected
    for key in expected.keys() ^ found.keys():
        assert abs((expected | found)[key]) < stock.control.snr_threshold + error
    assert max(abs(expected[key] - found[key]) for key in expected.keys() & found.keys()) < error


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"cluster_function": "findchirp"},
        {"use_cluster": False},
        {"high_frequency_cutoff": 200},
        {"low_frequency_cutoff": 41.3},
        {"bank": {"approximant": "IMRPhenomD", "max_template_length": 20}},
    ],
    ids=str,
)
def test_a_shuffled_bank_gives_stocks_triggers_from_one_pass_of_each_group(both, counts, changes):
    stock, ours = both(snr_threshold=3.7, **changes)
    assert_same(stock, ours, np.random.default_rng(0).permutation(24).tolist())
    assert (ours.control.ratio_pairs, ours.control.direct_pairs) == (48, 0)
    assert counts["groups"] == 2 * len(ours.control.batches) < 12
    assert (counts["templates"], counts["correlations"]) == (24, 0)  # all of them stock's


@pytest.mark.parametrize("clustering", ["symmetric", "findchirp"])
def test_the_callers_norm_and_window_are_honoured(both, clustering):
    stock, ours = both(cluster_function=clustering)
    for scale, window in [(1, WINDOW), (1.1, WINDOW), (0.8, WINDOW), (0.9, 3000)]:
        assert_same(stock, ours, scale=scale, window=window)
    assert ours.control.direct_pairs == 0
    assert_same(stock, ours, [3], scale=0.1)
    assert ours.control.direct_pairs == 2


@pytest.mark.parametrize("approximant", ["SPAtmplt", "TaylorF2", "IMRPhenomXAS", "SpinTaylorT4"])
def test_templates_and_results_are_stocks(both, approximant):
    sides = both(bank={"approximant": approximant}, snr_threshold=3.5)
    expected, template = (side.bank[-1] for side in sides)
    assert isinstance(template, FrequencySeries)
    for name in {name for name in vars(expected) if name[0] != "_"} - {"sigmasq", "params"}:
        assert getattr(template, name) == pytest.approx(getattr(expected, name)), name
    np.testing.assert_equal(template.params.item(), expected.params.item())
    psd = sides[0].segments[1].psd
    sigmasq = expected.sigmasq(psd)
    assert template.sigmasq(psd) == pytest.approx(sigmasq, rel=1e-4)

    wanted, results = (s.control.matched_filter_and_cluster(1, sigmasq, WINDOW, 7) for s in sides)
    snr, norm, correlation, indices, values = results
    assert isinstance(snr, TimeSeries)
    assert (snr.start_time, snr.delta_t, correlation.delta_f) == (7, 1 / 1024, DELTA_F)
    assert (norm, indices.dtype, values.dtype) == (wanted[1], wanted[3].dtype, wanted[4].dtype)
    scatter = 1e-2 if approximant == "SPAtmplt" else 1e-4
    np.testing.assert_allclose(snr.numpy() * norm, wanted[0].numpy() * norm, atol=scatter)
    np.testing.assert_allclose(correlation.numpy(), wanted[2].numpy(), rtol=scatter)
    np.testing.assert_allclose(snr.numpy()[indices + 20_000] * norm, values * norm, atol=5e-4)
    np.testing.assert_array_equal(sides[1].control.htilde.numpy(), sides[0].buffer.numpy())
    sides[1].bank[0]
    assert template == expected


@pytest.mark.parametrize("use_cluster", [True, False])
def test_no_triggers_look_like_stocks(both, use_cluster):
    lengths = []
    for side in both(snr_threshold=9, use_cluster=use_cluster):
        sigmasq = side.bank[0].sigmasq(side.segments[0].psd)
        results = side.control.matched_filter_and_cluster(0, sigmasq, WINDOW)
        lengths.append([np.shape(result) for result in results])
    assert lengths[0] == lengths[1]


def test_stocks_vetoes_make_only_what_they_use(program, counts):
    ours = program(bank={"approximant": "SPAtmplt"})
    power, auto = SingleDetPowerChisq("8", snr_threshold=4.8), SingleDetAutoChisq(0, 0)
    loud = []
    for row, template in enumerate(ours.bank):
        for number, segment in enumerate(ours.segments):
            snr, norm, correlation, indices, values = ours.control.matched_filter_and_cluster(
                number, template.sigmasq(segment.psd), WINDOW
            )
            if len(indices):
                samples = indices + segment.analyze.start
                chisq, _ = power.values(correlation, values, norm, segment.psd, samples, template)
                auto.values(snr, samples, template, segment.psd, norm)
                loud += [row] * int(chisq.any())
    assert 0 < counts["correlations"] == len(loud) < 24
    assert counts["templates"] == 0


def test_results_outlast_later_calls_and_keep_to_their_own_band(both):
    bank = {"approximant": "SPAtmplt", "max_template_length": 20}
    stock, ours = both(bank=bank, snr_threshold=3.5, high_frequency_cutoff=400)
    expected, held = [], []
    for row in (23, 0, 22, 1):
        for side, kept in ((stock, expected), (ours, held)):
            sigmasq = side.bank[row].sigmasq(side.segments[0].psd)
            correlation = side.control.matched_filter_and_cluster(0, sigmasq, WINDOW)[2]
            # The first is dropped, so that its memory serves a template that starts higher.
            kept.append(correlation.numpy().copy() if side is stock or row == 23 else correlation)
            correlation.numpy()
    assert ours.control.direct_pairs == 0
    for correlation, wanted in zip(held, expected, strict=True):
        np.testing.assert_allclose(correlation[:], wanted, rtol=1e-2)


def test_sparse_requests_are_filtered_directly_once_groups_stop_paying(both, counts, tmp_path):
    path = ratio_banks.write_bank(tmp_path / "wide.hdf", np.geomspace(1.3, 2.6, 10), size=12)
    stock, ours = both(bank={"path": str(path)}, snr_threshold=3.5)
    rows = [int(rows[0]) for rows in ours.control.batches]
    assert_same(stock, ours, rows)
    assert ours.control.direct_pairs > 0
    assert counts["groups"] < 2 * len(rows)


def test_a_small_cache_costs_time_but_no_triggers(both):
    stock, ours = both(ratio_cache_bytes=0)
    assert_same(stock, ours, [row + 12 * group for row in range(8) for group in range(2)])
    (store,) = ours.control._stores
    assert len(store._batches) == 1
    assert ours.control.ratio_pairs > 0 < ours.control.direct_pairs


def test_stored_filters_serve_a_thinned_and_edited_bank(both, bank_file, tmp_path):
    path = str(ratio_banks.build(bank_file, tmp_path / "ratio.hdf"))
    sides = both(bank={"path": path, "phase_order": -1, "taper": None})
    assert_same(*sides, [0, 1])
    for side in sides:
        side.bank.table = side.bank.table[np.arange(1, 24, 2)]
    assert_same(*sides, range(12))
    assert (sides[1].control.direct_pairs, sides[1].control.prepare(0).designed) == (0, 0)
    for side in sides:
        side.bank.table["mass1"][2] += 0.2
    assert_same(*sides, [2])
    assert sides[1].control.direct_pairs == 2


def test_a_band_that_barely_holds_the_templates_is_filtered_directly(both):
    stock, ours = both(high_frequency_cutoff=38, snr_threshold=1)
    assert_same(stock, ours, [0, 20])
    assert len(ours.control.prepare(0).direct) == len(ours.control.batches[0])


@pytest.mark.parametrize(
    "classes", [(FilterBank, RatioFilterControl), (RatioFilterBank, MatchedFilterControl)]
)
def test_either_class_works_with_stocks_other(program, classes):
    expected = search(program(FilterBank, MatchedFilterControl), range(4))
    assert search(program(*classes), range(4)) == expected != {}


def test_a_stock_control_may_share_the_buffer_with_ours(both):
    stock, ours = both()
    beside = MatchedFilterControl(
        30, None, 4, TLEN, DELTA_F, np.complex64, ours.segments, ours.buffer, True
    )
    assert_same(stock, SimpleNamespace(**vars(ours) | {"control": beside}), range(4))
    assert_same(stock, ours, range(4))
    assert ours.control.direct_pairs == 0


def notch_buffer(side, template):
    side.buffer[4000:5000].clear()


def turn_template(side, template):
    template *= 1j


def read_both(side, template):
    assert side.buffer[5000] == template[5000] != 0


@pytest.mark.parametrize("approximant", ["SPAtmplt", "TaylorF2"])
@pytest.mark.parametrize("meddle", [notch_buffer, turn_template, read_both])
def test_what_the_caller_does_to_a_template_counts_as_in_stock(both, meddle, approximant):
    stock, ours = both(bank={"approximant": approximant})
    assert_same(stock, ours, range(4), error=8e-3, meddle=meddle)
    assert meddle is not read_both or ours.control.direct_pairs == 0


def test_segments_may_change_between_calls(both, segments, caplog):
    stock, ours = both()
    assert_same(stock, ours, range(12))
    segments[0].numpy()[4001:4030] *= 3
    np.conjugate(segments[1].numpy(), out=segments[1].numpy())
    assert_same(stock, ours, range(12))
    assert ours.control.direct_pairs == 0
    segments[0].numpy()[:2500] *= 30
    assert_same(stock, ours, range(2))
    assert ours.control.direct_pairs == 2
    assert "Segment 0 has no psd attribute, or is much louder" in caplog.text


def test_changes_that_cannot_be_followed_are_refused(program, segments):
    ours = program(snr_threshold=3.5)
    sigmasq = ours.bank[0].sigmasq(segments[0].psd)
    snr, *_ = ours.control.matched_filter_and_cluster(0, sigmasq, WINDOW)
    segments[0] *= 2
    with pytest.raises(InputError, match="changed between its filtering and the first use"):
        snr.numpy()
    segments[0] = segments[1]
    with pytest.raises(InputError, match=r"Segment 0.* was replaced"):
        ours.control.matched_filter_and_cluster(0, sigmasq, WINDOW)
    with pytest.raises(InputError, match="cluster window must be at least one sample"):
        ours.control.matched_filter_and_cluster(1, sigmasq, 0)
    with pytest.raises(InputError, match="Segment 0 is complex128"):
        program(segment_list=[segments[1].astype(np.complex128)])


@pytest.mark.parametrize(
    "changes",
    [
        {"dtype": np.complex128},
        {"downsample_factor": 2},
        {"cluster_function": "window"},
        {"ratio_design": "paper"},
        {"ratio_miss_probability": 1},
        {"ratio_cache_bytes": -1},
    ],
    ids=str,
)
def test_unusable_arguments_are_named(program, changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        program(**changes)


def test_the_group_call_gives_stocks_triggers(both, program):
    stock, ours = both()
    expected, found = search(stock, range(24)), {}
    for batch in range(len(ours.control.batches)):
        for group in ours.control.prepare(batch).groups:
            for part in ours.control.filter_group(group, WINDOW):
                for row, index, snr in zip(part.rows, part.indices, part.snr, strict=True):
                    found[row, part.segment, index] = snr
    assert found == pytest.approx(expected, abs=1e-3)
    with pytest.raises(InputError, match="needs a complex64 RatioFilterBank"):
        program(FilterBank).control.prepare(0)


def test_sigmasq_is_summed_exactly_where_pycbcs_is_biased(bank_file):
    tlen, flen, delta_f = 2**21, 2**20 + 1, 1 / 1024
    psds = [aLIGOZeroDetHighPower(flen, delta_f, 15) * DYN_RANGE_FAC**2 for _ in range(2)]
    buffer, sigmasqs = zeros(tlen, dtype=np.complex64), []
    control = RatioFilterControl(20, None, 5, tlen, delta_f, np.complex64, [], buffer, True)
    keywords = {"out": buffer, "approximant": "SPAtmplt", "low_frequency_cutoff": 20}
    for kind, psd in zip((RatioFilterBank, FilterBank), psds, strict=True):
        template = kind(bank_file, flen, delta_f, np.complex64, **keywords)[0]
        sigmasqs.append(template.sigmasq(psd.astype(np.float32)))
    band = slice(control.kmin, control.kmax)
    power = np.abs(template.numpy()[band].astype(complex)) ** 2 / psds[0].numpy()[band]
    ours, pycbc = np.abs(np.array(sigmasqs) / (4 * delta_f * power.sum()) - 1)
    assert ours < 1e-3 < 5e-3 < pycbc
