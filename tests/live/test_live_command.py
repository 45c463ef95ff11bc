"""pycbc_ratio_live beside pycbc_live, under MPI on loopback."""

import os
import sys
from importlib.util import find_spec

import h5py
import numpy as np
import pytest

from benchmarks.common.runs import arguments
from benchmarks.live import mpi
from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.cli import live
from pycbc_ratiofilter.live import program
from pycbc_ratiofilter.stock import live_script

SCENE = mpi.Scene(120, (2.0, 2.02), f_lower=45, rate=512, seconds=48, psd_samples=11)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mpi")


@pytest.fixture(scope="module")
def options(folder):
    return SCENE.write(folder)


@pytest.fixture(scope="module")
def pycbc_output(options, folder):
    if not find_spec("mpi4py"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs MPI: make environment-live")
    return mpi.search("pycbc_live", 1, options, folder)


@pytest.mark.parametrize(("workers", "added"), [(1, {}), (2, {"ratio_cap_workers": 1})])
def test_the_coincidence_and_triggers_are_pycbc_lives(
    pycbc_output, options, folder, workers, added
):
    output = mpi.search(live.NAME, workers, options | added | {"verbose": True}, folder)
    log = (folder / f"{output.name}.log").read_text()
    assert log.count("1 groups, and 0 templates directly") == workers
    with h5py.File(next(output.glob("*.hdf"))) as file:
        assert file.attrs["pycbc_version"].endswith(__version__)
    ours = mpi.loudest_coincidence(output)
    assert ours["H1/end_time"] == pytest.approx(SCENE.signal_time, abs=0.1)
    assert mpi.same_coincidence(ours, mpi.loudest_coincidence(pycbc_output))
    for detector in mpi.DETECTORS:
        ours, pycbc = (mpi.read_triggers(each, detector) for each in (output, pycbc_output))
        assert ours.keys() == pycbc.keys()
        for name in ("template_id", "end_time", "mass1", "template_duration", "approximant"):
            np.testing.assert_array_equal(ours[name], pycbc[name])
        np.testing.assert_allclose(ours["snr"], pycbc["snr"], rtol=2e-4)
        np.testing.assert_allclose(ours["chisq"], pycbc["chisq"], rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "Give that number, its ranks less one, as --ratio-cap-workers"),
        ({"size_override": 1}, "Give at least 2 ranks"),
        ({"ratio_cap_workers": 3}, "pip install 'pycbc_ratiofilter[live]'"),
        ({"chisq_bins": None}, "--chisq-bins is None"),
        ({"ratio_cap_workers": 0}, "Give at least 1"),
        ({"ratio_cap_workers": 4, "max_triggers_in_batch": None}, "no effect without a cap"),
    ],
)
def test_what_cannot_run_gets_one_message(options, monkeypatch, capsys, change, message):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert live.main(arguments(options | {"output_path": "unused"} | change)) == 2
    assert message in capsys.readouterr().err


def test_size_override_takes_the_templates_of_pycbc_lives_first_workers(options, folder):
    bank = program._SharedBank(
        folder / options["bank_file"], SCENE.rate, 9, "TaylorF2", low_frequency_cutoff=45
    )
    bank.table.sort(order="mchirp")
    bank.workers = 2
    ours = np.concatenate([bank[worker::7].ids() for worker in range(2)])
    assert sorted(ours) == sorted([*bank.ids()[0::7], *bank.ids()[1::7]])


def test_a_script_that_has_changed_is_refused(tmp_path, monkeypatch, capsys):
    with open(live_script.find_command("pycbc_live")) as script:
        changed = script.read().replace("evnt.gather_results()", "evnt.gather()")
    (tmp_path / "pycbc_live").write_text(changed)
    monkeypatch.setattr(live_script, "find_command", lambda name: str(tmp_path / name))
    assert live.main(["--help"]) == 2
    assert "it lacks `evnt.gather_results()`" in capsys.readouterr().err
