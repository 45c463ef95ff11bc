"""The live filter against PyCBC's, block by block."""

import gc
import logging
import weakref
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from pycbc.events.ranking import newsnr
from pycbc.vetoes.sgchisq import SingleDetSGChisq
from pycbc.waveform import LiveFilterBank

from benchmarks.common import banks
from benchmarks.common.workloads import SPATMPLT_SCATTER
from benchmarks.live.replay import Agreement, Replay, Search, burst, chirp, random_bank, simulate
from pycbc_ratiofilter import InputError, RatioLiveBatchMatchedFilter, RatioLiveFilterBank
from pycbc_ratiofilter.bank.reader import RatioBank
from pycbc_ratiofilter.cli import build_bank
from pycbc_ratiofilter.filtering.exact.band_edges import BandEdges
from pycbc_ratiofilter.live import buffer
from pycbc_ratiofilter.live.cap import above_newsnr, pycbc_workers, take, under_cap
from pycbc_ratiofilter.vetoes import GroupVetoes

RATE, COUNT = 1024, 24
#: On buffers of 24 s. The light ones reach Nyquist, and the heavy ones end at their own ISCO.
LIGHT, HEAVY = random_bank(COUNT, (1.70, 1.72)), random_bank(COUNT, (5.0, 5.1))


def search_of(folder, table, approximant="TaylorF2", f_lower=48, **settings):
    path = banks.write_bank(folder / "bank.hdf", table)
    return Search(path, approximant, f_lower, rate=RATE, snr_threshold=3.8, **settings)


def replay(transients=(), seed=0, **settings):
    return Replay(simulate(160, RATE, list(transients), seed), RATE, 64, psd_samples=15, **settings)


def compare(ours, pycbc, reader, blocks, error=1e-4, **settings):
    found = Agreement(3.8, error)
    for _ in reader.blocks(blocks, **settings):
        found.add(ours.process_data(reader), pycbc.process_data(reader))
    return found


def assert_agrees(found):
    assert found.agrees, found
    assert found.rms("sigmasq") < 2e-5
    assert found.rms("chisq") < 3e-3
    assert found.rms("sg_chisq") < 3e-3


def assert_same_triggers(ours, pycbc):
    assert len(pycbc["snr"])
    for name in ("template_id", "end_time", "chisq_dof"):
        np.testing.assert_array_equal(ours[name], pycbc[name])
    np.testing.assert_allclose(ours["snr"], pycbc["snr"], atol=1e-3)


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    return search_of(tmp_path_factory.mktemp("live"), LIGHT)


@pytest.fixture(scope="module")
def block():
    """A reader at a block with a signal of SNR 12."""
    reader = replay([(chirp(45, **{name: row[0] for name, row in LIGHT.items()}), 24.3, 12)])
    for _ in reader.blocks(1):
        return reader


@pytest.mark.parametrize("approximant", ["TaylorF2", "SPAtmplt", "IMRPhenomD"])
def test_peaks_and_vetoes_through_new_psds_a_gate_and_missing_frames(tmp_path, approximant):
    if approximant == "IMRPhenomD":
        table = HEAVY | {"f_lower": np.linspace(23, 24.5, COUNT)}
        table["mass1"] = np.append(40, table["mass1"][1:])  # alone on its buffer
        settings = {"f_lower": None, "sg_locations": ["mass1>6:20-15,20-30"]}
        settings["chisq_bins"] = "max(params.mass1*2,4)"
    else:
        table, settings = LIGHT, {}
    single = {name: values.astype(np.float32) for name, values in table.items()}
    search = search_of(tmp_path, single, approximant, **settings)
    ours, reader = search.ours(), replay([(burst(120, 60), 50.2, 3000)], missing={9})
    direct = sum(len(each.direct) for each in ours.buffers)
    assert direct == (approximant == "IMRPhenomD")
    error = SPATMPLT_SCATTER if approximant == "SPAtmplt" else 1e-4
    found = compare(ours, search.pycbc(), reader, 8, error)
    assert reader.psd_updates > 2
    assert reader.gated_blocks
    assert found.peaks > 100
    assert_agrees(found)
    assert any(found.differences["sg_chisq"]) == (approximant == "IMRPhenomD")


def test_keys_types_and_columns_are_pycbcs(search, block):
    ours, pycbc = search.ours().process_data(block), search.pycbc().process_data(block)
    assert {k: v.dtype for k, v in ours.items()} == {k: v.dtype for k, v in pycbc.items()}
    ours, pycbc = (take(each, each["template_id"].argsort()) for each in (ours, pycbc))
    for name in search.bank().table.dtype.names:
        np.testing.assert_array_equal(ours[name], pycbc[name])
    empty = replace(search, snr_threshold=50).ours(newsnr_threshold=4, max_triggers_in_batch=3)
    shapes = {k: (v.dtype, len(v)) for k, v in empty.process_data(block).items()}
    assert shapes == {k: (v.dtype, 0) for k, v in pycbc.items()}


def test_the_cap_comes_before_the_vetoes_and_the_newsnr_cut(search, block, monkeypatch):
    tested, columns = [], GroupVetoes.columns
    monkeypatch.setattr(
        GroupVetoes, "columns", lambda *a: tested.append(len(a[1].rows)) or columns(*a)
    )
    capped = search.pycbc(max_triggers_in_batch=8).process_data(block)
    middle = np.median(newsnr(capped["snr"], capped["chisq"]))
    cuts = {"max_triggers_in_batch": 8, "newsnr_threshold": middle}
    ours = search.ours(**cuts).process_data(block)
    assert_same_triggers(ours, search.pycbc(**cuts).process_data(block))
    assert len(ours["snr"]) < sum(tested) == 8


def test_shares_give_the_triggers_of_pycbcs_workers(search, block):
    bank, sets = search.bank(LiveFilterBank), pycbc_workers(search.bank(), 3)
    bank.table.sort(order="mchirp")
    ids = np.array([bank.id_from_param(tuple(row[name] for name in LIGHT)) for row in bank.table])
    cuts = {"max_triggers_in_batch": 3, "newsnr_threshold": 5.5}
    pycbc = [search.pycbc(ids[rank::3], **cuts).process_data(block) for rank in range(3)]
    workers = [
        search.ours(search.bank().share(worker, 2), max_triggers_in_batch=3, cap_sets=sets)
        for worker in range(2)
    ]
    gathered = workers[0].combine_results([worker.process_data(block) for worker in workers])
    ours = above_newsnr(take(gathered, under_cap(gathered, 3, sets)), 5.5)
    assert_same_triggers(ours, workers[0].combine_results(pycbc))


def test_a_block_is_given_up_if_too_loud_or_not_finite(search, block, caplog):
    ours = search.ours(snr_abort_threshold=9)
    assert ours.process_data(block) is False
    reader = replay(autogating_threshold=None)
    for number in reader.blocks(2):
        if number:
            reader.strain[len(reader.strain) - RATE] = np.nan
        assert (ours.process_data(reader) is False) == bool(number)
    assert "not finite" in caplog.text


@pytest.mark.parametrize(
    ("approximant", "glitch", "increment"),
    [("IMRPhenomD", (24, 1), 8), ("TaylorF2", (372, 3), 8), ("IMRPhenomD", (24, 1), 13)],
)
def test_a_glitch_at_a_band_edge_makes_no_flood_of_corrections(
    tmp_path, monkeypatch, approximant, glitch, increment
):
    table = HEAVY | {"f_lower": np.linspace(23, 24.5, COUNT)}
    search = search_of(tmp_path, table, approximant, None, increment=increment)
    corrected, correct = [0], BandEdges.correct
    monkeypatch.setattr(
        BandEdges, "correct", lambda *a: corrected.append(len(a[1].members)) or correct(*a)
    )
    reader = replay([(burst(*glitch), 40.5, 300)], autogating_threshold=None)
    ours, pycbc, found = search.ours(), search.pycbc(), Agreement(3.8, 3e-4)
    for _ in reader.blocks(4, psd_every=9):
        found.add(ours.process_data(reader), pycbc.process_data(reader))
    assert found.agrees, found
    assert max(corrected) < 0.2 * COUNT * 8 * RATE


def test_two_detectors_share_a_filter_and_old_psds_are_freed(search):
    ours, pycbc, found = search.ours(), search.pycbc(), Agreement(3.8, 1e-4)
    readers = [
        replay(seed=seed, detector=name, psd_recalculate_difference=None)
        for seed, name in enumerate(["H1", "L1"])
    ]
    readers[1].samples = 3 * readers[1].samples
    psds = []
    for _ in zip(*(reader.blocks(4) for reader in readers), strict=True):
        for reader in readers:
            found.add(ours.process_data(reader), pycbc.process_data(reader))
            psds += map(weakref.ref, reader.psds.values())
    assert_agrees(found)
    gc.collect()
    assert [psd() is not None for psd in psds] == [False] * 6 + [True] * 2


def test_filters_that_a_psd_finds_wanting_are_designed_once_more(search, caplog, monkeypatch):
    generic_noise = buffer.generic_noise
    monkeypatch.setattr(buffer, "generic_noise", lambda _, rate: generic_noise(60, rate))
    reader = replay(psd_recalculate_difference=None)
    found = compare(search.ours(), search.pycbc(), reader, 3)
    assert found.agrees, found
    assert caplog.text.count("Designing them afresh") == 1


def test_stored_filters_are_read_and_not_designed(search, block, tmp_path, monkeypatch, caplog):
    options = f"--approximant TaylorF2 --low-frequency-cutoff 48 --sample-rate {RATE}"
    options += " --psd-model aLIGOZeroDetHighPower --ratio-tolerance 3e-5"
    stored = replace(search, bank_file=tmp_path / "ratio.hdf")
    files = ["--bank-file", str(search.bank_file), "--output", str(stored.bank_file)]
    assert build_bank.main([*files, *options.split()]) == 0
    with caplog.at_level(logging.WARNING):
        replace(stored, f_lower=49).ours()
    assert "start frequency differs" in caplog.text
    monkeypatch.setattr(buffer, "design_filters", None)
    ours = stored.ours(stored.bank().share(0, 1), max_triggers_in_batch=9)
    assert not ours.buffers[0].direct
    pycbc = stored.pycbc(max_triggers_in_batch=9)
    assert_same_triggers(ours.process_data(block), pycbc.process_data(block))


def test_full_templates_are_filtered_directly_beside_the_rest(search, block, caplog):
    bank = search.bank()
    ours = search.ours([bank[0], bank[1], *bank[2:]], max_triggers_in_batch=12)
    assert "2 templates were given in full" in caplog.text
    pycbc = search.pycbc(max_triggers_in_batch=12).process_data(block)
    assert_same_triggers(ours.process_data(block), pycbc)


def test_a_direct_template_keeps_its_snr_on_a_buffer_that_pycbc_truncates(tmp_path):
    path = search_of(tmp_path, random_bank(1, (1.70, 1.72))).bank_file
    reader, peaks = Replay(simulate(160, RATE, []), RATE, 128, psd_samples=15), []
    for _ in reader.blocks(1):
        for seconds in (92, 93):
            bank = RatioLiveFilterBank(path, RATE, 9, "TaylorF2", seconds, low_frequency_cutoff=48)
            ours = RatioLiveBatchMatchedFilter(list(bank), 1, 8, SingleDetSGChisq(bank))
            peaks.append(ours.process_data(reader))
    assert peaks[1]["end_time"] == pytest.approx(peaks[0]["end_time"], abs=2e-3, rel=0)
    assert peaks[1]["snr"] == pytest.approx(peaks[0]["snr"], abs=0.05)


def test_stored_rough_filters_neither_warn_nor_delay_the_first_block(tmp_path, block, caplog):
    search = search_of(tmp_path, random_bank(6, (1.70, 1.701)), "TaylorF2_INTERP")
    stored = replace(search, bank_file=tmp_path / "ratio.hdf")
    options = f"--approximant TaylorF2_INTERP --low-frequency-cutoff 48 --sample-rate {RATE}"
    files = ["--bank-file", str(search.bank_file), "--output", str(stored.bank_file)]
    assert build_bank.main([*files, *options.split()]) == 0
    with closing(RatioBank(stored.bank_file)) as built:
        assert built.is_rough.all()
    ours = stored.ours()
    assert len(ours.buffers[0].direct) == 6
    ours.process_data(block)
    assert "new PSD" not in caplog.text


def test_early_warning_templates_in_blocks_of_one_second(tmp_path):
    table = LIGHT | {"f_final": np.full(COUNT, 80.0)}
    search = replace(search_of(tmp_path, table, "PreTaylorF2", 45, block=1), snr_threshold=2)
    ours, pycbc, reader = search.ours(), search.pycbc(), replay()
    found = Agreement(2, 1e-4)
    for _ in reader.blocks(3, seconds=1):
        results = ours.process_data(reader), pycbc.process_data(reader)
        found.add(*results)
    assert found.agrees, found
    offsets = [dict(zip(r["template_id"], r["time_offset"], strict=True)) for r in results]
    assert offsets[0] == pytest.approx(offsets[1])


@pytest.mark.parametrize(
    ("settings", "keywords", "message"),
    [
        ({"chisq_bins": "0"}, {}, "--chisq-bins is 0"),
        ({"chisq_bins": "params.nonsense"}, {}, "cannot be evaluated"),
        ({"snr_threshold": None}, {}, "--snr-threshold is None"),
        ({}, {"tolerance": 1e-9}, "unreachable"),
        ({}, {"miss_probability": 2}, "--ratio-miss-probability is 2"),
        ({}, {"templates": []}, "no templates"),
    ],
)
def test_bad_settings_are_refused_before_any_data(search, settings, keywords, message):
    with pytest.raises(InputError, match=message):
        replace(search, **settings).ours(**keywords)


def test_a_strain_buffer_that_is_too_short_is_named(search):
    reader = Replay(simulate(64, RATE, []), RATE, 28, psd_samples=9)
    for _ in reader.blocks(1):
        with pytest.raises(InputError, match="raise --max-length"):
            search.ours().process_data(reader)
