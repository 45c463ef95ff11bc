"""A short version of the campaign that hunts for lost triggers."""

import re

import pytest

from benchmarks.losses import __main__ as losses
from benchmarks.losses.draws import Size
from benchmarks.losses.oracles import Outcome
from benchmarks.losses.rows import ROWS, draw_number, recipe_of

SMALL = Size(templates=16, seconds=128)
SMALL_OPTIONS = ["--templates", "16", "--seconds", "128"]
#: Bursts in a search of sub-solar masses.
DRAW = 13_000_004


def test_small_draws_lose_no_trigger(capsys):
    rows = "lines whistles holes wrong-psd gated-signals cut-signals keep-loudest injection-windows"
    rows = rows.split()
    assert losses.main(["--draws", str(len(rows)), "--rows", *rows, *SMALL_OPTIONS]) == 0
    table = capsys.readouterr().out
    assert all(f"| {row} " in table for row in rows)
    assert int(re.search(r"\| all +\| \d+ +\| ([\d,]+)", table)[1].replace(",", "")) > 3000


@pytest.mark.parametrize("always_pycbc", [False, True])
def test_without_the_guard_either_oracle_finds_losses(capsys, always_pycbc):
    outcome = losses.hunt(DRAW, SMALL, guard=False, always_pycbc=always_pycbc)
    assert "LOST" in losses.verdict(outcome)
    assert bool(outcome.of_pycbc) == always_pycbc
    repeat = " ".join(["--draw", str(DRAW), *SMALL_OPTIONS, "--no-guard"])
    assert f'make bench-losses ARGS="{repeat}' in capsys.readouterr().out


def test_with_the_guard_that_draw_loses_nothing():
    assert not losses.hunt(DRAW, SMALL).lost


def test_faint_bursts_that_are_a_close_rough_filters_error_lose_nothing():
    """An allowance for noise alone loses 13 of these triggers."""
    outcome = losses.hunt(31_000_027, Size())
    assert outcome.of_pycbc > 4000
    assert not outcome.lost


def test_a_draw_belongs_to_the_row_that_it_is_made_for():
    assert all(row in recipe_of(draw_number(3, lap, row)).rows for row in ROWS for lap in range(5))


@pytest.mark.parametrize(
    ("found", "verdict"),
    [
        (Outcome(1, 4000, 0, 4000), "passes"),
        (Outcome(1, 4000, 0, 10), "TOO FEW TRIGGERS"),
        (Outcome(1, 9000, 0, 9000, [0.01]), "TOO MANY LOST"),
        (Outcome(1, 90_000, 0, 90_000, [0.6]), "A LOUD ONE LOST"),
        (Outcome(1, 4000, 0, 4000, faults=["The job failed."]), "A FAULT"),
    ],
)
def test_a_row_is_drawn_until_it_can_be_judged(monkeypatch, capsys, found, verdict):
    monkeypatch.setattr(losses, "hunt", lambda *_: found)
    assert losses.main(["--rows", "lines"]) == (verdict != "passes")
    assert re.search(rf"\| lines .*\| {verdict}", capsys.readouterr().out)
