"""A short version of the campaign that hunts for lost triggers."""

from benchmarks.losses.__main__ import main
from benchmarks.losses.disturbances import KINDS


def test_no_kind_of_disturbance_loses_a_trigger(capsys):
    assert main(["--seed", "2", "--draws", str(len(KINDS)), "--templates", "20"]) == 0
    assert all(f"| {kind} " in capsys.readouterr().out for kind in ["all"])
