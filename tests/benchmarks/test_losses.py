"""A short version of the campaign that hunts for lost triggers."""

import re

from benchmarks.losses.__main__ import hunt, main
from benchmarks.losses.disturbances import KINDS

#: Narrow bursts, aimed at the frequencies where the scan is weakest.
DRAW = 8_000_007


def test_no_kind_of_disturbance_loses_a_trigger(capsys):
    assert main(["--seed", "2", "--draws", str(len(KINDS)), "--templates", "20"]) == 0
    table = capsys.readouterr().out
    assert all(f"| {kind} " in table for kind in KINDS)
    assert int(re.search(r"\| all +\| \d+ +\| ([\d,]+)", table)[1].replace(",", "")) > 10_000


def test_without_the_guard_the_hunt_finds_losses(capsys):
    assert not hunt(DRAW, 20)[1].lost
    assert not hunt(DRAW, 20, guard=False)[1].passed
    assert (
        f'make bench-losses ARGS="--draw {DRAW} --templates 20 --no-guard"'
        in capsys.readouterr().out
    )
