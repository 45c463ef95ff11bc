"""The programs in the manual."""

import importlib
import re
from pathlib import Path

import numpy as np
import pytest
from pycbc.events import ThresholdCluster
from pycbc.filter import matched_filter
from pycbc.vetoes import power_chisq

ROOT = Path(__file__).parents[1]
NEXT_EXAMPLE = "\n# ----\n"
RELEASED_NAMES = {
    "": "DesignOptions GroupSNR InputError RatioFilter RatioFilterBank RatioFilterControl "
    "TemplateGroup TemplateGroups ratio_filter template_groups",
    ".cli.workflow_checks": "check_workflow",
}


def run(program, folder, monkeypatch):
    names = {}
    for number, block in enumerate(program.split(NEXT_EXAMPLE)):
        (folder / str(number)).mkdir()  # some write a bank of the same name
        monkeypatch.chdir(folder / str(number))
        exec(block, names)
    return names


def examples(page):
    return NEXT_EXAMPLE.join(
        re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    )


def test_the_examples_run(tmp_path, monkeypatch):
    names = run(examples("docs/python-api.md"), tmp_path, monkeypatch)
    assert len(names["peaks"]) == names["control"].ratio_pairs == 10
    assert sorted(names["by_group"]) == sorted(names["triggers"]) != []
    prepared = names["prepared"]
    assert (prepared.stored, prepared.designed) == (0, 10)
    assert 0 < prepared.largest_error < 1e-4


def test_released_names_are_where_they_were():
    for module, names in RELEASED_NAMES.items():
        assert set(names.split()) <= set(dir(importlib.import_module(f"pycbc_ratiofilter{module}")))


def test_the_engines_program_finds_pycbcs_triggers(tmp_path, monkeypatch):
    names = run(examples("docs/engine.md"), tmp_path, monkeypatch)
    data, psd, analyze = names["data"], names["psd"], names["segment"].analyze
    expected = []
    for row in range(len(names["bank"])):
        template = names["bank"][row]
        snr = matched_filter(template, data, psd, 30)
        chisq = power_chisq(template, data, 16, psd, 30)
        _, indices = ThresholdCluster(snr[analyze]).threshold_and_cluster(4, 1024)
        expected += [(row, n, abs(snr[n]), chisq[n]) for n in (indices + analyze.start).tolist()]
    assert len(expected) > 5
    found, expected = np.array(sorted(names["found"])), np.array(expected)
    np.testing.assert_array_equal(found[:, :2], expected[:, :2])
    np.testing.assert_allclose(found[:, 2], expected[:, 2], atol=5e-4)
    np.testing.assert_allclose(found[:, 3], expected[:, 3], rtol=1e-2)

    engine, segment, triggers = (names[name] for name in ("engine", "segment", "triggers"))
    engine.series(2 * segment.data, names["workspace"])
    for use in (
        lambda: names["tests"].columns(triggers, segment),
        lambda: triggers.series.whole(0),
    ):
        with pytest.raises(ValueError, match="has been used again"):
            use()
