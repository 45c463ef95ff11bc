"""--ratio-dry-run, against what the same job then does. `make bench-costs` judges its times."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searches import (
    arguments,
    dense_masses,
    prepared_job,
    read_datasets,
    run_stock,
    write_bank,
    write_injections,
)

from pycbc_ratiofilter.cli import build_bank, inspiral
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.search.dry_run import plan_job


@pytest.fixture(scope="module")
def banks(tmp_path_factory):
    """48 neighbours and two strays, as a plain bank and as a ratio bank."""
    folder = tmp_path_factory.mktemp("dry")
    plain, ratio = folder / "plain.hdf", folder / "ratio.hdf"
    write_bank(plain, **{name: np.append(m, [4.0, 1.9]) for name, m in dense_masses().items()})
    options = "--approximant TaylorF2 --low-frequency-cutoff 45 --sample-rate 1024 --psd-model "
    options += f"aLIGOZeroDetHighPower --bank-file {plain} --output {ratio}"
    assert build_bank.main(options.split()) == 0
    return {"plain": plain, "ratio": ratio}


def printed(text, pattern):
    return int(re.search(pattern.replace("N", r"([\d,]+)"), text)[1].replace(",", ""))


@pytest.mark.parametrize(
    ("kind", "cut"), [("plain", {}), ("ratio", {"keep_loudest_interval": 4, "keep_loudest_num": 5})]
)
def test_it_foretells_the_ways_of_filtering_and_the_triggers(banks, tmp_path, capsys, kind, cut):
    options = arguments(bank_file=banks[kind], output=tmp_path / "out.hdf", **cut)
    assert inspiral.main([*options, "--ratio-dry-run"]) == 0
    text = capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    assert inspiral.main(options) == 0
    with h5py.File(tmp_path / "out.hdf") as file:
        done, triggers = dict(file["H1/search"].attrs), len(file["H1/snr"])
    assert printed(text, "N with stored") == done["stored_filters"]
    assert printed(text, "N with filters that") == done["designed_filters"]
    assert printed(text, "N filtered directly") == done["direct_filters"]
    assert printed(text, "Triggers: N") == pytest.approx(triggers, rel=0.4)
    timed = {name.removeprefix("seconds_") for name in done if name.startswith("seconds_")}
    assert timed <= {stage for stages in costs.STAGES.values() for stage in stages}


def test_it_needs_no_frames_and_no_output(banks, capsys):
    frames = {"fake_strain": None, "frame_files": "absent.gwf", "ratio_dry_run": True}
    bins = "max(20 / params.mass1, 4)"
    assert inspiral.main(arguments(bank_file=banks["plain"], chisq_bins=bins, **frames)) == 0
    assert "50 templates on 3 segments, which search 120 s" in capsys.readouterr().out
    assert inspiral.main(arguments(bank_file=banks["plain"], chisq_bins="1 +", **frames)) == 2
    assert inspiral.main(arguments(bank_file="absent.hdf", **frames)) == 2
    assert "absent.hdf" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("kind", ["plain", "ratio"])
def test_it_foretells_what_an_injection_job_skips(banks, tmp_path, capsys, kind):
    options = {
        "bank_file": banks[kind],
        "injection_file": write_injections(tmp_path / "injections.hdf", [30, 45], distance=1e4),
        "filter_inj_only": True,
        "injection_window": 5,
        "injection_filter_rejector_chirp_time_window": 0.5,
    }
    assert inspiral.main(arguments(**options, ratio_dry_run=True)) == 0
    text = capsys.readouterr().out
    stock = read_datasets(run_stock(tmp_path / "stock.hdf", **options))
    assert printed(text, "N templates on") == len(set(stock["template_hash"])) == 48
    assert "on 1 segments, which search 40 s" in text
    assert printed(text, "N% of that time") == 50
    # Neighbours trigger together, so 20 s hold few independent triggers.
    assert 0.4 < printed(text, "Triggers: N") / len(stock["snr"]) < 2.5


def test_it_counts_the_pairs_that_pycbcs_rejector_accepts(banks, tmp_path):
    masses = {"mass1": [1.61, 1.61, 2.5], "mass2": [1.61, 1.61, 2.5]}
    options = {
        "bank_file": banks["plain"],
        "injection_file": write_injections(tmp_path / "injections.hdf", [25, 30, 130], **masses),
        "injection_filter_rejector_match_threshold": 0.4,
    }
    load = plan_job(inspiral.parse(arguments(**options, ratio_dry_run=True))).job.injections
    with prepared_job(tmp_path, **options) as job:
        check, rows = job.rejector.template_segment_checker, range(len(job.bank))
        accepted = np.array([[check(job.bank, row, s) for s in job.segments] for row in rows])
    assert 0.1 < accepted.mean() < 0.9
    assert load.pair_share == pytest.approx(accepted.mean(), rel=0.25)
    assert load.signals == pytest.approx(accepted.mean(axis=0) @ [2, 0, 1], rel=0.25)


def test_injections_that_are_elsewhere_absent_or_unreadable(banks, tmp_path, capsys):
    path = tmp_path / "injections.hdf"
    words = arguments(bank_file=banks["ratio"], injection_file=path, filter_inj_only=True)
    assert inspiral.main([*words, "--ratio-dry-run"]) == 0
    assert "injections.hdf is absent" in capsys.readouterr().out
    write_injections(path, [5000])
    assert inspiral.main([*words, "--ratio-dry-run"]) == 0
    assert capsys.readouterr().out.startswith("0 templates on 0 segments, which search 0 s")
    path.write_text("no injections")
    assert inspiral.main([*words, "--ratio-dry-run"]) == 2
    assert "injections.hdf is not a readable" in capsys.readouterr().err


@given(threshold=st.floats(3, 8), seconds=st.integers(400, 8000), length=st.integers(256, 4096))
def test_a_part_is_sized_by_its_set_up_or_by_its_memory(threshold, seconds, length):
    options = {"segment-length": length, "segment-start-pad": 112, "segment-end-pad": 16}
    options |= {"sample-rate": 2048, "snr-threshold": threshold, "cluster-window": 1}
    job = costs.JobSize.from_options(options, seconds, seconds)
    part, empty = (costs.BankSize.typical(size) for size in (costs.templates_per_part(job), 0))
    share = sum(costs.job_seconds(job, empty).values()) / sum(costs.job_seconds(job, part).values())
    job = replace(job, data_seconds=0)  # so that the memory is that of filtering
    added = costs.job_megabytes(job, part) - costs.job_megabytes(job, empty)
    assert share > 0.049
    assert added < 2900
    assert share < 0.051 or added > 2000
