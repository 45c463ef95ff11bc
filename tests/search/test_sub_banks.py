"""--ratio-keep-loudest-column, against PyCBC's EventManager run once for each sub-bank."""

import copy

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.events.eventmgr import findchirp_cluster_over_window
from search.test_triggers import (
    CUTS,
    PARSER,
    TEMPLATES,
    made_up_events,
    made_up_job,
    write_with_event_manager,
)
from searches import START, arguments

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.search.output.cuts import TriggerStore, cluster_across_segments


def triggers_of_sub_bank(job, events, rows, path):
    """The hashes and sample numbers that PyCBC keeps of a bank of ``rows`` alone."""
    own = events[np.isin(events["template_id"], rows)]
    own["template_id"] = np.searchsorted(rows, own["template_id"])
    alone = copy.copy(job)
    alone.bank = copy.copy(job.bank)
    alone.bank.table = job.bank.table[rows]
    write_with_event_manager(alone, own, path)
    with h5py.File(path) as file:
        (group,) = file.values()
        if "snr" not in group:
            return set()
        samples = np.rint((group["end_time"][:] - START) * job.options.sample_rate)
        return set(zip(group["template_hash"][:], samples, strict=True))


@pytest.mark.filterwarnings("ignore:Casting complex values")
@given(cuts=CUTS, seed=st.integers(0, 2**32))
def test_each_sub_bank_keeps_what_it_would_alone(cuts, seed, tmp_path):
    random = np.random.default_rng(seed)
    cuts |= {"keep_loudest_interval": 2.072, "ratio_keep_loudest_column": "part"}
    cuts["keep_loudest_num"] = min(cuts["keep_loudest_num"], 2)
    job = made_up_job(PARSER.parse_args(arguments(output=tmp_path / "x.hdf", **cuts)), random)
    part = random.choice([7, -2, 300], TEMPLATES)
    job.bank.table = job.bank.table.add_fields(part, "part")
    events = made_up_events(job, random, tied=False)
    store = TriggerStore(job)
    for rows in np.array_split(random.permutation(TEMPLATES), 3):
        store.add(events[np.isin(events["template_id"], rows)])
    hashes = job.bank.table["template_hash"]
    ours = {
        pair
        for table in store.finish()
        for pair in zip(hashes[table["template_id"]], table["time_index"], strict=True)
    }
    theirs = [
        triggers_of_sub_bank(job, events, np.flatnonzero(part == value), tmp_path / "part.hdf")
        for value in np.unique(part)
    ]
    assert ours == set().union(*theirs)


def test_clustering_tells_magnitudes_apart_exactly_as_pycbc_does():
    random = np.random.default_rng(0)
    size = np.float32(7.9) + random.integers(0, 3, 5000) * np.spacing(np.float32(7.9))
    snr = (size * np.exp(2j * np.pi * random.random(5000))).astype(np.complex64)
    time = np.cumsum(random.integers(1, 9, 5000))
    table = {"template_id": np.full(5000, 3), "time_index": time, "snr": snr}
    np.testing.assert_array_equal(
        cluster_across_segments(table, 10), findchirp_cluster_over_window(time, snr, 10)
    )


def test_an_absent_column_is_refused(tmp_path, capsys):
    with h5py.File(tmp_path / "bank.hdf", "w") as file:
        file.update(mass1=[1.4], mass2=[1.4])
        file.attrs["parameters"] = list(file)
    options = {"keep_loudest_interval": 1, "keep_loudest_num": 1}
    options |= {"bank_file": tmp_path / "bank.hdf", "output": tmp_path / "out.hdf"}
    assert inspiral.main(arguments(ratio_keep_loudest_column="part", **options)) == 2
    assert "has no such column. Choose from mass1, mass2" in capsys.readouterr().err
