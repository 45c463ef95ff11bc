"""Plots of a ratio bank: its groups in parameter space, and one of its filters."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import WRITER, atomic_output, check_writable

_PALETTE = "tab20"


def check_plot_output(path: str, option: str) -> None:
    """Fail before the work unless a plot can be saved at ``path``."""
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{option} {path} is no kind of image. End it in .png, .pdf or .svg.")
    check_writable(path, option)


def plot_groups(
    path: str | Path,
    mchirp: NDArray[np.float64],
    ordinates: dict[str, NDArray[np.float64]],
    groups: NDArray[np.int64],
) -> None:
    """One panel for each of ``ordinates``. Templates of group -1 are filtered directly."""
    figure = Figure(figsize=(9, 1 + 3.5 * len(ordinates)), layout="constrained")
    panels = figure.subplots(len(ordinates), sharex=True, squeeze=False)[:, 0]
    direct = groups < 0
    palette = colormaps[_PALETTE]
    colours = palette(groups[~direct] * 7 % palette.N)
    style = {"s": float(np.clip(2e4 / len(groups), 1, 16)), "rasterized": True}
    for panel, (label, values) in zip(panels, ordinates.items(), strict=True):
        panel.scatter(mchirp[~direct], values[~direct], c=colours, linewidths=0, **style)
        panel.scatter(mchirp[direct], values[direct], c="k", marker="x", linewidths=0.5, **style)
        panel.set_ylabel(label)
    panels[-1].set_xlabel("Chirp mass (solar masses)")
    if mchirp.max() > 10 * mchirp.min():
        panels[-1].set_xscale("log")
    panels[0].set_title(
        f"{np.sum(~direct):,} templates in {len(np.unique(groups[~direct])):,} groups (colours), "
        f"{np.sum(direct):,} filtered directly (crosses)"
    )
    _save(figure, path)


def plot_filter(
    path: str | Path,
    taps: NDArray[np.complex64],
    first_tap: int,
    tap_rate: float,
    band: tuple[float, float],
    title: str,
) -> None:
    """A filter's taps, and its gain and phase with the template's ``band`` marked."""
    figure = Figure(figsize=(9, 8), layout="constrained")
    in_time, gain, phase = figure.subplots(3)
    delays = (first_tap + np.arange(len(taps))) / tap_rate
    in_time.semilogy(delays, np.abs(taps), linewidth=0.8)
    in_time.set(xlabel="Delay (s)", ylabel="Magnitude of the taps", title=title)

    size = max(8 * len(taps), 2**14)
    frequencies = np.arange(1, size) * tap_rate / size
    response = np.fft.fft(taps, size)[1:]
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    turns = np.unwrap(np.angle(response[inside])) / (2 * np.pi) - frequencies[inside] * delays[0]
    gain.loglog(frequencies, np.abs(response), linewidth=0.8)
    gain.set_ylabel("Gain")
    phase.semilogx(frequencies[inside], turns - np.round(turns[-1]), linewidth=0.8)
    phase.set_ylabel("Phase (cycles)")
    for panel in (gain, phase):
        panel.axvspan(*band, color="0.92", zorder=0, label="The template's band")
        panel.set(xlabel="Frequency (Hz)", xlim=(band[0] / 2, tap_rate))
    phase.legend()
    _save(figure, path)


def plot_notice(path: str | Path, text: str) -> None:
    """An image that says why there is nothing to plot."""
    figure = Figure(figsize=(9, 1))
    figure.text(0.5, 0.5, text, ha="center", va="center")
    _save(figure, path)


def _save(figure: Figure, path: str | Path) -> None:
    sign(figure)
    with atomic_output(path) as draft:
        figure.savefig(draft, dpi=130)


def sign(figure: Figure) -> None:
    """Name this version in a corner."""
    figure.text(0.998, 0.002, WRITER, ha="right", va="bottom", fontsize=6, color="0.5")
