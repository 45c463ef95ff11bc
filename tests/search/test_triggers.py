"""Clustering, cuts and the written file, against PyCBC's EventManager on made-up events."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.events import EventManager
from pycbc.io import WaveformArray
from pycbc.psd import find_trigger_value
from pycbc.types import TimeSeries
from searches import START, arguments, assert_identical

from pycbc_ratiofilter.batch.results import EVENT_DTYPE
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.search.output.cuts import TriggerStore
from pycbc_ratiofilter.search.output.tables import stable_order
from pycbc_ratiofilter.search.output.trigger_file import write_triggers

TEMPLATES, SAMPLES = 12, 20_000
PARSER = inspiral.parser()


def made_up_job(opt, random):
    table = WaveformArray.from_kwargs(
        mass1=random.uniform(1, 3, TEMPLATES),
        mass2=random.uniform(1, 3, TEMPLATES),
        template_hash=random.integers(-(2**62), 2**62, TEMPLATES),
        template_duration=random.uniform(1, 30, TEMPLATES),
    )
    opt.psdvar_segment = 8
    return SimpleNamespace(
        options=opt,
        bank=type("Bank", (), {"table": table, "__len__": lambda _: TEMPLATES})(),
        cluster_window=int(opt.cluster_window * opt.sample_rate),
        injection_times=START + np.array([9.0, 3.0, 3.5]),
        psd_variation=TimeSeries(random.uniform(0.5, 2, 15), delta_t=1.0, epoch=START),
        gating_info={"auto": [[START + 1.5, 0.1, 0.2]], "file": []},
    )


def made_up_events(job, random, tied):
    places = random.choice(TEMPLATES * SAMPLES, random.integers(1, 400), replace=False)
    events = np.zeros(len(places), EVENT_DTYPE)
    events["template_id"], events["time_index"] = np.divmod(places, SAMPLES)
    size = random.uniform(4, 6, len(events))
    phase = random.choice([1, -1, 1j, -1j], len(events))
    events["snr"] = (size.round() if tied else size) * phase
    computed = random.random(len(events)) < 0.6
    events["chisq"] = computed * random.chisquare(14, len(events))
    events["chisq_dof"] = np.where(computed, 14, random.choice([14, -100], len(events)))
    events["bank_chisq"] = random.integers(0, 3, len(events))
    events["sg_chisq"] = random.choice([1, 6], len(events))
    events["sigmasq"] = 100 + events["time_index"] // 8000
    events["template_duration"] = job.bank.table["template_duration"][events["template_id"]]
    return events


def write_with_event_manager(job, events, path):
    opt = job.options
    names = sorted({*EVENT_DTYPE.names, "psd_var_val"} - {"template_id", "template_duration"})
    kinds = [EVENT_DTYPE[name] if name in EVENT_DTYPE.names else np.float32 for name in names]
    manager = EventManager(
        opt,
        names,
        [int if kind == np.int32 else kind for kind in kinds],
        gating_info=job.gating_info,
    )
    strain = SimpleNamespace(injections=SimpleNamespace(end_times=lambda: job.injection_times))
    for row in range(TEMPLATES):
        own = np.sort(events[events["template_id"] == row], order="time_index")
        if len(own):
            variation = find_trigger_value(job.psd_variation, own["time_index"], START, 1024.0)
            manager.new_template(tmplt=job.bank.table[row])
            manager.add_template_events(
                names, [variation if name == "psd_var_val" else own[name] for name in names]
            )
            manager.cluster_template_events("time_index", "snr", job.cluster_window)
            manager.finalize_template_events()
        if (row + 1) % (opt.finalize_events_template_rate or TEMPLATES) == 0:
            manager.consolidate_events(opt, gwstrain=strain)
    manager.consolidate_events(opt, gwstrain=strain)
    manager.write_events(str(path))


CUTS = st.fixed_dictionaries(
    {
        "cluster_window": st.sampled_from([0, 0.1, 1, 30]),
        "newsnr_threshold": st.sampled_from([None, 4.5]),
        "chisq_threshold": st.sampled_from([None, 1.0]),
        "chisq_delta": st.sampled_from([0, 0.1]),
        "keep_loudest_interval": st.sampled_from([None, 2.072]),
        "keep_loudest_num": st.sampled_from([1, 5, 1000]),
        "keep_loudest_stat": st.sampled_from(["snr", "newsnr", "newsnr_sgveto_psdvar"]),
        "keep_loudest_log_chirp_window": st.sampled_from([None, 0.3]),
        "injection_window": st.sampled_from([None, 0.7]),
        "finalize_events_template_rate": st.sampled_from([None, 1, 5]),
    }
)


@pytest.mark.filterwarnings("ignore:Casting complex values")
@pytest.mark.parametrize("pile_limit", [5, 10**6])
@given(cuts=CUTS, seed=st.integers(0, 2**32))
def test_file_is_the_event_managers(pile_limit, cuts, seed, tmp_path, monkeypatch):
    monkeypatch.setattr("pycbc_ratiofilter.search.output.cuts._PILE_LIMIT", pile_limit)
    random = np.random.default_rng(seed)
    opt = PARSER.parse_args(arguments(output=tmp_path / "ours.hdf", **cuts))
    job = made_up_job(opt, random)
    # PyCBC breaks ties in the ranking arbitrarily.
    events = made_up_events(job, random, tied=not opt.keep_loudest_interval)
    store = TriggerStore(job)
    for rows in np.array_split(random.permutation(TEMPLATES), 5):
        store.add(events[np.isin(events["template_id"], rows)])
    write_triggers(job, store.finish(), None, {}, [])
    write_with_event_manager(job, events, tmp_path / "stock.hdf")
    assert_identical(tmp_path / "stock.hdf", opt.output)


@given(st.lists(st.tuples(st.floats(width=32), st.integers(-3, 3), st.sampled_from([0.0, -0.0]))))
def test_stable_order_is_lexsort(rows):
    keys = [np.array([row[k] for row in rows], kind) for k, kind in enumerate(["f4", "i4", "f4"])]
    np.testing.assert_array_equal(stable_order(keys, len(rows)), np.lexsort(keys))
