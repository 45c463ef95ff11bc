"""A workflow that places its own bank."""

import os
from pathlib import Path

import h5py
import pytest
from workflows import SHORT, generate, jobs_of, run_forked, run_small, values

from pycbc_ratiofilter.placement import strips
from pycbc_ratiofilter.workflow import placement
from pycbc_ratiofilter.workflow.graph import with_ancestors

LIMITS = {"min-mass1": 1.4, "max-mass1": 1.5, "min-mass2": 1.3, "max-mass2": 1.35}
RANGES = [f"ratio_place_bank:{name}:{value}" for name, value in LIMITS.items()]
NO_BANK = ["--config-delete", "workflow-tmpltbank"]


def test_parts_are_joined_verified_and_searched(tmp_path, monkeypatch):
    monkeypatch.setattr(placement, "TEMPLATES_PER_JOB", 200)
    monkeypatch.setattr(strips, "STRIP_TEMPLATES", 100)
    graph = generate(tmp_path, *RANGES, "ratio_verify_bank:signals:20", options=NO_BANK)
    *parts, joining = jobs_of(graph, "ratio_place_bank")
    (verifying,), (group,) = jobs_of(graph, "ratio_verify_bank"), jobs_of(graph, "ratio_group_bank")
    assert len(parts) > 1
    assert set(joining.parents) == set(parts)
    assert verifying.parents == group.parents == [joining]
    assert verifying in with_ancestors(jobs_of(graph, "results_page"))
    search = jobs_of(graph, "inspiral")[0]
    for option in ("--approximant", "--low-frequency-cutoff", "--sample-rate"):
        assert values(joining, option) == values(verifying, option) == values(search, option)
    assert values(joining, "--psd-model") == values(search, "--fake-strain")

    os.mkdir(scratch := tmp_path / "scratch")
    assert not any(run_forked(job, scratch) for job in (*parts, joining, verifying))
    with h5py.File(scratch / values(verifying, "--output")[0]) as file:
        assert len(file["fitting_factor"]) == 20
        assert file.attrs["lowest_fitting_factor"] > 0.96
    assert "results/" in str(Path(graph.places[values(verifying, "--plot")[0]]))


def test_a_named_bank_outranks_the_ranges(tmp_path, caplog):
    assert not jobs_of(generate(tmp_path, SHORT, *RANGES), "ratio_place_bank")
    assert "[ratio_place_bank] is not read" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("ratio_place_bank:max-mass1:1", "[ratio_place_bank]: The range is empty"),
        ("ratio_place_bank:max-spin:1", "[ratio_place_bank]: unrecognized arguments: --max-spin"),
        ("ratio_place_bank:sample-rate:512", "sample-rate is taken from [inspiral]"),
        ("ratio_place_bank:max-template-length:8", "Add enable-bank-start-frequency"),
        ("ratio_verify_bank:plot:a.png", "[ratio_verify_bank] plot is set by the workflow"),
    ],
)
def test_mistakes_are_found_at_generation(tmp_path, capsys, change, message):
    assert run_small(tmp_path, SHORT, *RANGES, change, options=NO_BANK) == 2
    assert message in capsys.readouterr().err
