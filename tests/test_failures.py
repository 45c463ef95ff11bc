"""A failure that is the machine's is not blamed on an input, in any command."""

import errno
import os
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest
from pycbc.waveform import FilterBank
from searches import arguments, in_child, write_bank, write_injections
from trigger_files import noise_triggers, write_triggers

from pycbc_ratiofilter.cli import build_bank, compare, group_bank, inspect_bank, inspiral
from pycbc_ratiofilter.errors import InputError, MachineError
from pycbc_ratiofilter.workers import map_in_order

WAVEFORMS = ["--bank-file", "bank.hdf", "--approximant", "TaylorF2", "--low-frequency-cutoff", "45"]
COMMANDS = {
    "search": (inspiral, arguments(bank_file="bank.hdf", output="out.hdf")),
    "build": (build_bank, [*WAVEFORMS, "--output", "out.hdf"]),
    "group": (group_bank, [*WAVEFORMS, "--output-filenames", "out.hdf"]),
    "inspect": (inspect_bank, ["--bank-file", "bank.hdf"]),
    "compare": (compare, ["triggers.hdf", "triggers.hdf", "--bank-file", "bank.hdf"]),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bank("bank.hdf")
    write_triggers("triggers.hdf", noise_triggers(40))


def message(capfd, command, *extra):
    module, words = COMMANDS[command]
    assert module.main([*words, *extra]) == 2
    assert not os.path.exists("out.hdf")
    return capfd.readouterr().err.splitlines()[-1]


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize("command", COMMANDS)
def test_a_locked_bank_is_not_called_damaged(command, capfd):
    hold = "import h5py; file = h5py.File('bank.hdf', 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as writer:
        writer.stdout.readline()
        text = message(capfd, command)
        writer.communicate(b"\n")
    assert "bank.hdf" in text
    assert "HDF5_USE_FILE_LOCKING" in text


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("error", "cure"),
    [
        (MemoryError(), "more memory"),
        (RuntimeError("std::bad_alloc"), "more memory"),
        (OSError(errno.EMFILE, "no more"), "ulimit -n"),
    ],
)
def test_exhaustion_is_not_blamed_on_a_file(command, error, cure, capfd, monkeypatch):
    monkeypatch.setattr(h5py.File, "__init__", raising(error))
    text = message(capfd, command)
    assert cure in text
    assert "damaged" not in text
    assert "truncated" not in text


@pytest.mark.parametrize("step", ["strain.from_cli", "psd.associate_psds_to_segments"])
def test_memory_that_runs_out_on_the_data_is_named(step, capfd, monkeypatch):
    monkeypatch.setattr(f"pycbc.{step}", lambda *_, **__: np.ones(2**56))
    assert "out of memory (Unable to allocate" in message(capfd, "search")


def test_memory_that_runs_out_in_a_worker_is_named():
    def blames_its_input(_):
        raise InputError("The bank is bad.") from MemoryError()

    for work in (lambda _: np.ones(2**56), blames_its_input):
        with pytest.raises(MachineError, match=r"worker process .* out of memory"):
            list(map_in_order(work, [0, 1], 2))


@pytest.mark.parametrize(
    "options",
    [{"psd_output": "saved.txt"}, {"psd_estimation": None, "asd_file": "asd.txt"}],
)
def test_a_temporary_file_that_does_not_fit_is_named(options, capfd):
    np.savetxt("asd.txt", np.column_stack([np.arange(1, 600, 0.1), np.full(5990, 1e-23)]))

    def search():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        sys.exit(inspiral.main(arguments(bank_file="bank.hdf", output="out.hdf", **options)))

    (child := in_child(search)).join()
    assert child.exitcode == 2
    assert "set TMPDIR" in capfd.readouterr().err


def test_an_injection_that_cannot_be_made_is_named(capfd):
    write_injections("signals.hdf", [50], mass1=5.0, mass2=5.0, approximant="SEOBNRv2")
    text = message(capfd, "search", "--injection-file", "signals.hdf")
    assert "An injection of --injection-file signals.hdf" in text


@pytest.mark.parametrize("command", ["build", "group"])
def test_an_approximant_without_its_data_makes_no_bank(command, capfd, monkeypatch):
    monkeypatch.setattr(FilterBank, "__getitem__", raising(RuntimeError("I/O error")))
    assert "LAL_DATA_PATH" in message(capfd, command)


def test_a_long_time_domain_template_passes_the_trial_of_its_approximant():
    module, words = COMMANDS["group"]
    assert module.main([*words, "--approximant", "TaylorT4", "--low-frequency-cutoff", "40"]) == 0
