"""The live bank: its templates, their bins, and the workers' shares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.waveform import LiveFilterBank

from benchmarks.common import banks
from benchmarks.live.replay import Search, random_bank
from pycbc_ratiofilter import InputError, RatioLiveFilterBank
from pycbc_ratiofilter.filtering import Templates
from pycbc_ratiofilter.live.groups import Group
from pycbc_ratiofilter.live.shares import share_out
from pycbc_ratiofilter.stock import live_bank


def test_listing_generates_nothing_and_indexing_gives_pycbcs_template(tmp_path, monkeypatch):
    path = banks.write_bank(tmp_path / "bank.hdf", random_bank(9, (2, 5)))
    search = Search(path, "SPAtmplt", 30, rate=512)
    ours, pycbc = search.bank(), search.bank(LiveFilterBank)
    for bank in (ours, pycbc):
        bank.table.sort(order="mchirp")
    expected = list(pycbc[1::3])
    assert ours[1] == expected[0] == next(iter(ours[1::3])).waveform()
    monkeypatch.setattr(LiveFilterBank, "get_template", None)
    assert [(t.id, t.delta_f, t.params.mass1) for t in ours[1::3]] == [
        (t.id, t.delta_f, t.params.mass1) for t in expected
    ]


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("approximant", ["SPAtmplt", "TaylorF2", "IMRPhenomD"])
def test_bands_have_pycbcs_own_bins_on_every_buffer(tmp_path, approximant, precision):
    table = random_bank(2, (4, 5)) | {"f_lower": np.array([20, 27.3])}
    table["mass1"][0] = 30
    table = {name: values.astype(precision) for name, values in table.items()}
    path = banks.write_bank(tmp_path / "bank.hdf", table)
    bank, rows = Search(path, approximant, None, rate=512).bank(), np.arange(2)
    for seconds in [*range(40, 130, 10), 49, 56, 93, 99, 104, 184, 392]:
        delta_f = 1 / seconds
        templates = Templates(live_bank.BufferBank(bank, delta_f))
        templates.f_lower[:], templates.f_end[:] = live_bank.bands(bank, delta_f).T
        bands = np.transpose(templates.source(rows).band(rows, delta_f))
        for row, (first, stop) in enumerate(bands):
            template = LiveFilterBank.get_template(bank, row, delta_f).numpy()
            filled = np.flatnonzero(template[:-1])
            assert first == filled[0], seconds
            if len(template) % 2 == 0:
                continue  # PyCBC 2.10 rounds this length down, to one that fits no buffer
            # IMRPhenomD ends by itself, long after its ringdown.
            assert stop == filled[-1] + 1 or (approximant, row) == ("IMRPhenomD", 0), seconds
            assert live_bank.sketch(bank, row, delta_f).at_nyquist == pytest.approx(
                template[-1], rel=1e-4
            )


def test_the_reader_is_asked_for_the_whole_buffer():
    for seconds in range(8, 1200, 8):
        assert int(1 / live_bank.reader_delta_f(2048 / (2048.0 * seconds))) == seconds


def test_shares_hold_neighbours_on_few_lengths(tmp_path):
    path = banks.write_bank(tmp_path / "bank.hdf", random_bank(600, (1.2, 1.5)))
    bank = Search(path, "SPAtmplt", 25).bank()
    shares = [bank.share(worker, 3) for worker in range(3)]
    assert sorted(np.concatenate([share.ids() for share in shares])) == list(range(600))
    lengths = [{template.delta_f for template in share} for share in shares]
    assert sum(map(len, lengths)) <= len(set.union(*lengths)) + 2
    with pytest.raises(InputError, match="at most one worker for each template"):
        bank.share(0, 601)


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 50)), min_size=1), st.data())
def test_every_worker_gets_a_fair_share_of_whole_groups(shapes, data):
    bounds = np.cumsum([0, *(size for _, size in sorted(shapes))])
    groups = [
        Group(np.arange(start, start + size), length, 1e4 + 1e4 * size)
        for (length, size), start in zip(sorted(shapes), bounds, strict=False)
    ]
    workers = data.draw(st.integers(1, min(int(bounds[-1]), 12)))
    shares = share_out(groups, workers)
    assert len(shares) == workers
    assert all(map(len, shares))
    assert list(np.concatenate(shares)) == list(range(bounds[-1]))
    if workers <= len(groups):
        assert {share[0] for share in shares} <= set(bounds)
        costs = [sum(g.cost for g in groups if g.rows[0] in share) for share in shares]
        assert max(costs) <= 1.05 * sum(costs) / workers + max(g.cost for g in groups)


@pytest.mark.parametrize(
    ("change", "approximant", "message"),
    [
        ({"mass1": np.array([2.0, np.nan])}, "TaylorF2", "NaN"),
        ({"template_hash": np.array([1, 2]), "mass1": np.ones(2)}, "TaylorF2", "Rows 0 and 1"),
        ({"spin2z": None}, "TaylorF2", "no column spin2z"),
        ({}, "IMRPhenomXAS", "cannot estimate how long"),
    ],
)
def test_a_bank_that_cannot_be_searched_live_is_refused(tmp_path, change, approximant, message):
    table = {"mass1": np.array([2.0, 3.0]), "mass2": np.ones(2)}
    table |= {"spin1z": np.zeros(2), "spin2z": np.zeros(2)} | change
    path = banks.write_bank(tmp_path / "b.hdf", {k: v for k, v in table.items() if v is not None})
    with pytest.raises(InputError, match=message):
        RatioLiveFilterBank(path, 2048, 9, approximant, low_frequency_cutoff=30)
