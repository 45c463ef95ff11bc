"""Hunt for lost triggers in random searches of disturbed data.

Each row of the table gets draws of its own, until enough of its triggers lie in scanned time. A
draw counts in every row that it belongs to. The oracle is pycbc_inspiral for rough templates,
keep-loudest, injection windows and a third of the other draws. For the rest it is our job with
every sample computed.

Exits with 1 if any row loses 1 trigger in 10,000 or has too few to tell, if a lost trigger is over
0.5 above its threshold, or if a job fails or disagrees with pycbc_inspiral.
"""

import argparse
import logging
import sys
import tempfile
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.common.tables import markdown
from benchmarks.losses.draws import Size, draw_search
from benchmarks.losses.insides import without_guard
from benchmarks.losses.oracles import Outcome, beside_every_sample, beside_pycbc, search
from benchmarks.losses.rows import ROWS, draw_number, recipe_of
from pycbc_ratiofilter.workers import map_in_order

LARGEST_LOSS_RATE, LARGEST_LOST_EXCESS = 1e-4, 0.5
#: So many independent triggers show a rate of 1e-4 in 19 hunts of 20.
ENOUGH_TRIGGERS = 30_000
#: One draw can fill a row, but says little of the next.
_FEWEST_DRAWS, _MOST_ROUNDS = 6, 16
#: One draw in three gets pycbc_inspiral, and another the self-check, which is costly in small jobs.
_EVERY = 3


@contextmanager
def _without_warnings() -> Iterator[None]:
    """These jobs are meant to be slow and odd."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def hunt(number: int, size: Size, guard: bool = True, always_pycbc: bool = False) -> Outcome:
    """Run one draw, and say how to repeat it if it loses anything."""
    # One thread, since OpenMP hangs in a fork once it has started others.
    with tempfile.TemporaryDirectory() as folder, _without_warnings(), threadpool_limits(1):
        draw = draw_search(number, Path(folder), size)
        checked = guard and number % _EVERY == 1
        with nullcontext() if guard else without_guard():
            ours = search(draw, "ours.hdf", ratio_no_self_check=None if checked else True)
        if not ours:
            outcome = Outcome(1, faults=["The job failed."])
        elif always_pycbc or draw.recipe.rough or draw.recipe.cut or number % _EVERY == 0:
            outcome = beside_pycbc(draw, ours)
        else:
            outcome = beside_every_sample(draw, ours)
    report = f"{number}: {draw.description}: lost {len(outcome.lost)} of {outcome.triggers:,}"
    if outcome.lost or outcome.faults:
        repeat = f"--draw {number} --templates {size.templates} --seconds {size.seconds}"
        repeat += " --no-guard" * (not guard) + " --always-pycbc" * always_pycbc
        report += f", up to {max(outcome.lost, default=0):.2f} above the threshold. "
        report += f'{" ".join(outcome.faults)}\n  make bench-losses ARGS="{repeat}"'
    print(report, flush=True)
    return outcome


def verdict(outcome: Outcome, enough: int = 0) -> str:
    """What is wrong with a row, or nothing."""
    if len(outcome.lost) >= max(LARGEST_LOSS_RATE * outcome.triggers, 1):
        return "TOO MANY LOST"
    if max(outcome.lost, default=0) > LARGEST_LOST_EXCESS:
        return "A LOUD ONE LOST"
    if outcome.faults:
        return "A FAULT"
    return "TOO FEW TRIGGERS" if outcome.scanned < enough else ""


def _columns(name: str, outcome: Outcome, wrong: str) -> dict[str, str]:
    triggers = max(outcome.triggers, 1)
    return {
        "Row": name,
        "Draws": f"{outcome.draws}",
        "Triggers": f"{outcome.triggers:,}",
        "Of pycbc_inspiral": f"{outcome.of_pycbc / triggers:.0%}",
        "Scanned": f"{outcome.scanned / triggers:.0%}",
        "Lost": f"{len(outcome.lost)}",
        "In 10,000": f"{1e4 * len(outcome.lost) / triggers:.2f}",
        "Loudest, above threshold": f"{max(outcome.lost):.2f}" if outcome.lost else "",
        "Verdict": wrong or "passes",
    }


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.losses",
        description=__doc__,
        epilog=textwrap.fill("rows: " + ", ".join(ROWS), 100, break_on_hyphens=False),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--seed", type=int, default=1, help="chooses the draws (default: %(default)s)")
    add("--rows", nargs="+", choices=ROWS, default=ROWS, metavar="ROW", help="default: all")
    add(
        "--triggers",
        type=int,
        default=ENOUGH_TRIGGERS,
        help="in scanned time that each row must reach (default: %(default)s)",
    )
    add("--draws", type=int, help="make just so many, for the rows in turn")
    add("--draw", type=int, nargs="+", metavar="NUMBER", help="repeat only these")
    add("--templates", type=int, default=Size.templates, help="in a bank (default: %(default)s)")
    add(
        "--seconds", type=int, default=Size.seconds, help="of data, from 128 (default: %(default)s)"
    )
    add("--always-pycbc", action="store_true", help="pycbc_inspiral is the oracle of every draw")
    add("--no-guard", action="store_true", help="switch the guard off, to see the hunt succeed")
    add("--processes", type=int, default=1, help="default: %(default)s")
    return parser


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    size, total = Size(opt.templates, opt.seconds), Outcome()
    found: dict[str, Outcome] = defaultdict(Outcome)

    def work(number: int) -> Outcome:
        return hunt(number, size, not opt.no_guard, opt.always_pycbc)

    def run(numbers: list[int]) -> None:
        for number, outcome in zip(
            numbers, map_in_order(work, numbers, opt.processes), strict=True
        ):
            total.add(outcome)
            for row in recipe_of(number).rows:
                found[row].add(outcome)

    wanted = {}
    if opt.draw:
        run(list(dict.fromkeys(opt.draw)))
    elif opt.draws:
        turns = (divmod(turn, len(opt.rows)) for turn in range(opt.draws))
        run([draw_number(opt.seed, lap, opt.rows[place]) for lap, place in turns])
    else:
        wanted = dict.fromkeys(opt.rows, opt.triggers)
        for lap in range(_MOST_ROUNDS):
            due = [
                row
                for row in wanted
                if found[row].scanned < opt.triggers or found[row].draws < _FEWEST_DRAWS
            ]
            run([draw_number(opt.seed, lap, row) for row in due])
    rows = {row: found[row] for row in ROWS if row in found} | {"all": total}
    wrong = {row: verdict(outcome, wanted.get(row, 0)) for row, outcome in rows.items()}
    print(f"\n{markdown([_columns(row, rows[row], wrong[row]) for row in rows])}\n")
    return 1 if any(wrong.values()) else 0


if __name__ == "__main__":
    sys.exit(main())
