"""A comparison of trigger files as a figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pycbc_ratiofilter.report.allowance import snr_allowance
from pycbc_ratiofilter.report.bank_plots import sign
from pycbc_ratiofilter.report.columns import complex_snr
from pycbc_ratiofilter.report.comparison import (
    AT_THRESHOLD,
    HIDDEN_TIE,
    PYCBC_ERROR,
    TIE,
    UNEXPLAINED,
    Comparison,
)
from pycbc_ratiofilter.report.triggers import Columns

#: A longer list is thinned, the more so the quieter its triggers.
DRAWN_TRIGGERS = 50_000
UNPAIRED_STYLES = {
    TIE: ("s", "tab:green"),
    HIDDEN_TIE: ("D", "tab:olive"),
    AT_THRESHOLD: ("^", "tab:orange"),
    PYCBC_ERROR: ("v", "tab:brown"),
    UNEXPLAINED: ("x", "tab:red"),
}


def comparison_figure(comparison: Comparison) -> Figure:
    """The triggers over time, their counts, and the differences in SNR and chi-squared."""
    stock_rows, our_rows = comparison.pairs
    drawn = _drawn(comparison.stock.columns["snr"][stock_rows])
    stock, ours = comparison.stock.rows(stock_rows[drawn]), comparison.ours.rows(our_rows[drawn])

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    sign(figure)
    (times, counts), (snr, chisq) = figure.subplots(2, 2)
    _draw_times(times, comparison, stock)
    _draw_counts(counts, comparison)
    _draw_snr_difference(snr, comparison, stock, ours)
    _draw_chisq_difference(chisq, stock, ours)
    figure.suptitle(
        f"The files {'agree' if comparison.agrees else 'DISAGREE'}: "
        f"{comparison.identical:,} triggers identical, {comparison.unexplained:,} unexplained"
    )
    return figure


def _drawn(snr: NDArray[Any]) -> NDArray[np.intp]:
    if len(snr) <= DRAWN_TRIGGERS:
        return np.arange(len(snr))
    ranks = np.unique(np.geomspace(1, len(snr), DRAWN_TRIGGERS).astype(np.intp))
    return np.sort(np.argsort(snr)[-ranks])


def _draw_times(axes: Axes, comparison: Comparison, identical: Columns) -> None:
    start = comparison.stock.coverage["search/start_time"].min()
    label = f"identical ({comparison.identical:,})"
    axes.plot(identical["end_time"] - start, identical["snr"], ".", ms=3, label=label)
    unpaired = comparison.unpaired
    for kind, (marker, colour) in UNPAIRED_STYLES.items():
        rows = np.flatnonzero(unpaired["kind"] == kind)
        label = f"{kind} ({len(rows):,})"
        rows = rows[_drawn(unpaired["snr"][rows])]
        times = unpaired["end_time"][rows] - start
        axes.plot(times, unpaired["snr"][rows], marker, ms=4, color=colour, label=label)
    axes.set(xlabel=f"Seconds after GPS {start:.0f}", ylabel="SNR")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def _draw_counts(axes: Axes, comparison: Comparison) -> None:
    for file, label, style in ((comparison.stock, "stock", "-"), (comparison.ours, "ratio", "--")):
        snr = np.sort(file.columns["snr"])
        rows = _drawn(snr)
        axes.step(snr[rows], len(snr) - rows, style, label=label)
        if len(snr):
            axes.set_yscale("log")
    axes.set(xlabel="SNR", ylabel="Triggers at least as loud")
    axes.legend(loc="upper right")


def _draw_snr_difference(axes: Axes, comparison: Comparison, stock: Columns, ours: Columns) -> None:
    allowance = snr_allowance(stock, comparison.stock.columns, comparison.settings)
    axes.plot(stock["snr"], np.abs(complex_snr(ours) - complex_snr(stock)), ".", ms=3)
    axes.plot(stock["snr"], allowance, "_", ms=4, color="black", label="allowance")
    _finish_difference(axes, "Difference in complex SNR")
    axes.legend(loc="upper right")


def _draw_chisq_difference(axes: Axes, stock: Columns, ours: Columns) -> None:
    if "chisq" in stock and "chisq" in ours:
        both = (stock["chisq"] > 0) & (ours["chisq"] > 0)
        difference = np.abs(ours["chisq"][both] / stock["chisq"][both] - 1)
        axes.plot(stock["snr"][both], difference, ".", ms=3)
    _finish_difference(axes, "Relative difference in chi-squared")


def _finish_difference(axes: Axes, label: str) -> None:
    axes.set_yscale("symlog", linthresh=1e-6)  # Equal values have a place on this scale.
    axes.set(xlabel="Stock's SNR", ylabel=label)
    axes.set_ylim(0, 3 * axes.get_ylim()[1])
