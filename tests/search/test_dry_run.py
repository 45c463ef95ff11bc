"""--ratio-dry-run, against what the same job then does. `make bench-costs` judges its times."""

import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from searches import arguments, dense_masses, write_bank

from pycbc_ratiofilter.cli import build_bank, inspiral
from pycbc_ratiofilter.planning import costs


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
