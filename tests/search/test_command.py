"""The installed command: what it shows, and what it leaves when the disk is full."""

import os
import pty
import re
import resource
import shutil
import subprocess
import sys
import termios
from contextlib import suppress
from pathlib import Path

import pytest
from searches import arguments, in_child, read_datasets, run_ours, search_attributes

from pycbc_ratiofilter.cli import inspiral

WAYS = ("stored_filters", "designed_filters", "direct_filters")


def test_shows_a_progress_bar_on_a_terminal(inputs):
    command = shutil.which(inspiral.NAME, path=Path(sys.executable).parent)
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    words = [command, *arguments(bank_file="bank.hdf", output="new/out.hdf")]
    with subprocess.Popen(words, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how a terminal ends
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert b"48/48" in shown
    assert len(read_datasets("new/out.hdf")["snr"]) > 100


def test_logs_the_counts_that_it_records(inputs, capsys):
    recorded = search_attributes(run_ours("out.hdf", bank_file="bank.hdf", verbose=True))
    log = capsys.readouterr().err
    counts = re.search(r"INFO : Templates with stored filters: (\d+)\D+(\d+)\D+(\d+)", log).groups()
    assert [int(count) for count in counts] == [recorded[way] for way in WAYS]
    assert sum(map(int, counts)) == 48
    assert "Filtered template 48/48" in log


def run_with_room(words, room):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    sys.stderr = open("log", "w")  # noqa: SIM115
    code = inspiral.main(words)
    sys.stderr.close()
    sys.exit(code)


@pytest.mark.parametrize(("room", "interval"), [(4_000, None), (40_000, None), (4_000, 1)])
def test_a_full_disk_harms_no_earlier_file(room, interval, inputs):
    (inputs / "out.hdf").write_text("earlier")
    words = arguments(bank_file="bank.hdf", output="out.hdf", checkpoint_interval=interval)
    child = in_child(run_with_room, words, room)
    child.join()
    assert child.exitcode == 2
    assert "free space" in (inputs / "log").read_text()
    assert (inputs / "out.hdf").read_text() == "earlier"
    assert not list(inputs.glob(".partial*"))
