"""The rows of the hunt's table, and which of them a draw belongs to."""

from dataclasses import dataclass

import numpy as np

from benchmarks.losses.disturbances import DISTURBANCES
from benchmarks.losses.signals import SIGNALS

#: Each kind of bank: its approximant, and the range of its chirp masses.
BANKS = {
    "sub-solar": ("TaylorF2", 0.3, 0.8),
    "neutron-stars": ("SPAtmplt", 0.9, 1.8),
    "ending-in-band": ("TaylorF2", 2, 6),
    "light-mergers": ("IMRPhenomD", 1.2, 8),
    "heavy-mergers": ("IMRPhenomD", 8, 50),
    "compressed": ("IMRPhenomD", 1.2, 8),
    "time-domain": ("TaylorT4", 1.5, 5),
    "eccentric": ("EccentricFD", 1.5, 5),
    "higher-modes": ("IMRPhenomXHM", 3, 10),
}
#: No short filter follows these.
ROUGH = ("compressed", "time-domain", "eccentric", "higher-modes")
SMOOTH = tuple(name for name in BANKS if name not in ROUGH)
#: Banks whose templates have their own start frequencies.
OWN_STARTS = {"own-starts-smooth": SMOOTH} | {f"own-starts-{name}": (name,) for name in ROUGH}
KEEP_LOUDEST, INJECTION_WINDOWS = CUTS = ("keep-loudest", "injection-windows")
ROWS = (*DISTURBANCES, *SIGNALS, *BANKS, *OWN_STARTS, *CUTS)

#: Draw ``seed * _SEED + _ROUND * round + row`` is made for that row.
_SEED, _ROUND = 1_000_000, 100
#: The chance that a draw has each of these without being made for it.
_ROUGH_SHARE, _OWN_STARTS_SHARE, _CUT_SHARE = 0.2, 0.3, 0.1


@dataclass(frozen=True)
class Recipe:
    """What a draw is made of."""

    #: A key of `DISTURBANCES` or of `SIGNALS`.
    data: str
    bank: str
    own_starts: bool
    #: One of `CUTS`, or empty.
    cut: str

    @property
    def rough(self) -> bool:
        return self.bank in ROUGH

    @property
    def rows(self) -> list[str]:
        starts = [row for row, banks in OWN_STARTS.items() if self.bank in banks]
        return [self.data, self.bank, *starts * self.own_starts, *[self.cut] * bool(self.cut)]


def draw_number(seed: int, round_number: int, row: str) -> int:
    return seed * _SEED + round_number * _ROUND + ROWS.index(row)


def recipe_of(number: int) -> Recipe:
    """The row that draw ``number`` is made for is fixed, and the rest is left to chance."""
    rng, row = np.random.default_rng([number, 0]), ROWS[number % _ROUND % len(ROWS)]

    def any_of(names: tuple[str, ...]) -> str:
        return row if row in names else str(rng.choice(names))

    may_be_rough = row in DISTURBANCES and rng.random() < _ROUGH_SHARE
    bank = any_of(OWN_STARTS.get(row, ROUGH if row in ROUGH or may_be_rough else SMOOTH))
    # Rough templates are filtered only at high thresholds, where it takes signals to fill a row.
    # A cut leaves few of their triggers, so it takes noise and a low threshold.
    needs_signals = bank in ROUGH and row not in DISTURBANCES
    data = any_of((*DISTURBANCES, *SIGNALS))
    if needs_signals or row in CUTS:
        data = any_of(tuple(SIGNALS if needs_signals else DISTURBANCES))
    own_starts = row in OWN_STARTS or (row not in ROUGH and rng.random() < _OWN_STARTS_SHARE)
    cut = any_of(CUTS) if row in CUTS or rng.random() < _CUT_SHARE else ""
    return Recipe(data, bank, own_starts, cut)
