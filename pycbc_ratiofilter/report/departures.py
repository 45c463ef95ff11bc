"""Allowing for what a job records that ``pycbc_inspiral`` gets wrong, and for no more than that.

Float32 sums and an ``f_final`` of zero change sigmasq and the chi-squared bins, but not the SNR
times sigma. So times, phases and that product are held to the usual limits, and sigmasq to the
range that the job foresaw.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.report.allowance import at_a_cut
from pycbc_ratiofilter.report.columns import OTHER_LIMITS, VETOES
from pycbc_ratiofilter.report.matching import TriggerIndex
from pycbc_ratiofilter.report.settings import Settings
from pycbc_ratiofilter.report.triggers import TriggerFile

#: With other bins a veto is another draw of one distribution, so the median ratio is near 1.
_MEDIAN_VETO_CHANGE = 0.1
#: A trigger that a cut removed may have moved further than any that both files kept.
_BEYOND_SEEN = 1.5
#: Columns that depend on the bins or, through a threshold, on the normalisation.
INCOMPARABLE = (*VETOES, "chisq_dof")


def known_errors(ours: TriggerFile) -> list[str]:
    """What the job did otherwise than ``pycbc_inspiral``, as sentences."""
    found, notes = ours.attributes, []
    if found.get("exact_sums"):
        notes.append(
            "The job summed exactly, where pycbc_inspiral's float32 sums bias sigmasq by up to "
            f"{found['float32_sigmasq_bias']:+.2%} and move the chi-squared bins. "
            "To compare the vetoes trigger by trigger, run it with --ratio-pycbc-sums."
        )
    if count := found.get("unfilled_end_frequencies"):
        notes.append(
            f"{count} SPAtmplt templates have an f_final of zero, for which pycbc_inspiral's "
            "sigmasq and chi-squared are wrong. To compare the vetoes trigger by trigger, run it "
            "on the bank without that column."
        )
    return notes


def shared_errors(ours: TriggerFile) -> list[str]:
    """What the job was asked to get as wrong as ``pycbc_inspiral`` does, as sentences."""
    found, notes = ours.attributes, []
    if found.get("accepted_sigmasq_bias"):
        bias = found["float32_sigmasq_bias"]
        notes.append(f"In both searches, float32 sums bias sigmasq by up to {bias:+.1%}.")
    if found.get("accepted_wrapping"):
        wrapped = found["wrapped_power"]
        notes.append(f"In both searches, up to {wrapped:.1%} of a template's power wraps around.")
    return notes


class Renormalisation:
    """PyCBC's triggers with our sigmasq, and what the difference does to the cuts."""

    def __init__(self, stock: TriggerFile, ours: TriggerFile, settings: Settings) -> None:
        self._sides, self._settings = (stock, ours), settings
        self._range = [ours.attributes[f"{end}_sigmasq_ratio"] for end in ("least", "greatest")]
        self._index = TriggerIndex(stock.columns, ours.columns)
        self._paired = [
            side.rows(rows) for side, rows in zip(self._sides, self._index.pairs(), strict=True)
        ]

    def stock(self) -> TriggerFile:
        """A ratio outside the recorded range is not undone, and so shows as a difference."""
        stock = self._sides[0]
        if not all("sigmasq" in side.columns for side in self._sides):
            return stock
        theirs, own = (side.columns["sigmasq"].astype(np.float64) for side in self._sides)
        pairs = self._index.pairs()
        paired = theirs[pairs[0]] / own[pairs[1]]
        ratios = np.full(len(stock), np.median(paired) if len(paired) else 1.0)
        reach = 2 * self._settings.cluster_window
        for places, near in self._index.neighbours(0, np.arange(len(stock)), reach):
            ratios[places] = theirs[places] / own[near]
        ratios[pairs[0]] = paired
        ratios = np.clip(ratios, *np.multiply(self._range, 1 + OTHER_LIMITS.most * np.r_[-1, 1]))
        changed = {"snr": stock.columns["snr"] * np.sqrt(ratios), "sigmasq": theirs / ratios}
        return replace(stock, columns=stock.columns | changed)

    def explains(
        self,
        side: int,
        rows: NDArray[np.intp],
        allowance: NDArray[np.float64],
        chirp_masses: dict[int, float],
    ) -> NDArray[np.bool_]:
        """Which of a side's ``rows`` may fail a cut with the other side's sigmasq and bins."""
        triggers, settings = self._sides[side].rows(rows), self._settings
        least, most = np.sort(np.power(self._range, 0.5 if side == 0 else -0.5))
        worst = triggers | {"snr": triggers["snr"] * least}
        for name in {"chisq", "sg_chisq"} & self._paired[0].keys() & self._paired[1].keys():
            own, other = self._paired[side][name], self._paired[1 - side][name]
            both = (own > 0) & (other > 0)
            growth = (other[both] / own[both]).max(initial=1)
            worst[name] = triggers[name] * (1 + _BEYOND_SEEN * (growth - 1))
        other_side = self._sides[1 - side].columns
        explained = at_a_cut(worst, other_side, allowance, settings, chirp_masses)
        if settings.cuts_on_chisq and "chisq" in triggers:
            # Where this side has no chi-squared, or a negative one, the other's may be anything.
            tested = triggers["snr"] * most > settings.chisq_snr_threshold
            explained |= tested & (triggers["chisq"] <= 0) & (len(self._paired[0]["snr"]) > 0)
        return explained

    def problems(self) -> list[str]:
        """The vetoes that differ by more than other bins can explain."""
        stock, ours = self._paired
        problems = []
        for name in (name for name in VETOES if name in stock and name in ours):
            placeholder = 1 if name == "sg_chisq" else 0
            both = (stock[name] > 0) & (stock[name] != placeholder)
            if count := both.sum():
                change = np.median(ours[name][both] / stock[name][both]) - 1
                allowed = _MEDIAN_VETO_CHANGE + np.ptp(self._range) + count**-0.5
                if not abs(change) <= allowed:
                    problems.append(f"{name} differs by {change:+.0%} in the median.")
        return problems
