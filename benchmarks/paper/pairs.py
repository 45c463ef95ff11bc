"""The paper's figures of single ratio filters: their shape, and their error against length."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pycbc.filter import matched_filter, sigma
from pycbc.types import FrequencySeries
from scipy import fft

from benchmarks.paper.bank import bank_groups
from benchmarks.paper.simulation import Masses, Simulation, masses_of, relative_error
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.notebook import ratio_filter

PAPER_THRESHOLD = DesignOptions.paper_amplitude_threshold
THRESHOLDS = [10.0 ** (exponent / 2) for exponent in range(2, -11, -1)]
TOLERANCES = (1e-2, 1e-3, DesignOptions.tolerance, 1e-5)
CHIRP_MASSES = (0.871, 1.219, 1.741, 2.612)
MASS_RATIOS = (0.1, 0.2, 0.4, 0.8, 1.0)
REFERENCE_MASS_RATIO = 0.6

#: For each setting, the filter's share of its template's duration, and the relative SNR error.
Curve = dict[float, tuple[float, float]]


def ratio_waveform(simulation: Simulation) -> tuple[Figure, dict[str, str]]:
    """The ratio of chirp masses 0.870 and 0.875, with and without the window, and its bounds."""
    template, reference = (simulation.waveform(masses_of(mass, 1)) for mass in (0.870, 0.875))
    ratio = ratio_filter(template, reference, simulation.f_lower, simulation.f_upper)
    windowed, rate = ratio.windowed, ratio.windowed.sample_rate
    frequencies = np.arange(len(windowed.response)) * simulation.delta_f
    in_band = (frequencies >= ratio.f_lower) & (frequencies < ratio.f_upper)
    unwindowed = 2 * rate * np.abs(fft.ifft(windowed.response * in_band))

    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    # Each point is the largest of a block of taps. The paper's time runs against the delay.
    blocks = np.arange(round(-8 * rate), round(14 * rate))
    blocks = blocks[: len(blocks) // 1000 * 1000].reshape(1000, -1)
    delays = blocks.mean(axis=1) / rate
    for envelope, label in ((unwindowed, "no window"), (windowed.envelope, "window")):
        axes.semilogy(-delays, envelope.take(blocks, mode="wrap").max(axis=1), label=label, lw=1)
    for edge, side, name in ((windowed.lower, 1, "low"), (windowed.upper, -1, "high")):
        outside = delays[side * (delays - edge.delay) > 0]
        axes.semilogy(-outside, edge.bound(outside), "--", label=f"bound from $f_{{{name}}}$")
    response = windowed.response[in_band]
    band_delays = -np.gradient(np.unwrap(np.angle(response)), simulation.delta_f) / (2 * np.pi)
    nodes = np.geomspace(2, len(response) / 10, 200).astype(int)
    slopes = np.gradient(band_delays, simulation.delta_f)[nodes]
    stationary = 2 * np.abs(response[nodes]) / np.sqrt(np.abs(slopes))
    axes.semilogy(-band_delays[nodes], stationary, "k:", label="stationary phase")
    axes.axvspan(-ratio.kept.stop / rate, -ratio.kept.start / rate, color="0.92", label="kept")
    axes.axhline(PAPER_THRESHOLD, color="0.5", lw=0.5)
    axes.set(xlabel="Time, s", ylabel="Envelope of $r(t)$, 1/s", xlim=(-14, 8), ylim=(1e-6, 1e4))
    axes.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)

    reach = windowed.lower.reach(PAPER_THRESHOLD) + windowed.upper.reach(PAPER_THRESHOLD)
    return figure, {
        "Lower roll-off, Hz": f"{windowed.lower.width:.2f}",
        "Duration difference, s": f"{windowed.lower.delay:.2f}",
        "Span of the bounds, s": f"{windowed.lower.delay - windowed.upper.delay + reach:.2f}",
        "Kept, s": f"{ratio.duration:.2f}",
        "Above the threshold without a window, s": (
            f"{np.count_nonzero(unwindowed > PAPER_THRESHOLD) / rate:.0f}"
        ),
    }


def error_against_length(
    simulation: Simulation, folder: Path, chirp_masses: tuple[float, ...] = CHIRP_MASSES
) -> tuple[Figure, list[dict[str, str]]]:
    """The error of an injection's peak SNR as each design's filter is made longer."""
    figure = Figure(figsize=(2.4 * len(chirp_masses) + 1, 3.6), layout="constrained")
    panels = figure.subplots(1, len(chirp_masses), sharey=True, squeeze=False)[0]
    table = []
    for axes, chirp_mass in zip(panels, chirp_masses, strict=True):
        paper, default = _curves(simulation, folder, chirp_mass)
        for number, mass_ratio in enumerate(MASS_RATIOS):
            label = f"q = {mass_ratio:g}" if axes is panels[0] else None
            _draw(axes, paper[number], PAPER_THRESHOLD, "-", f"C{number}", label)
            _draw(axes, default[number], DesignOptions.tolerance, ":", f"C{number}", None)
        axes.set(title=f"Chirp mass {chirp_mass:g}", ylim=(1e-9, 1e-1))
        row = {"Chirp mass": f"{chirp_mass:g}"}
        for name, curves, setting in (
            ("Paper's", paper, PAPER_THRESHOLD),
            ("Default", default, DesignOptions.tolerance),
        ):
            shares, errors = np.array([curve[setting] for curve in curves]).T
            row[f"{name}: length, %"] = f"{100 * shares.min():.2f}-{100 * shares.max():.2f}"
            row[f"{name}: largest error"] = f"{errors.max():.1e}"
        table.append(row)
    panels[0].set_ylabel("Relative error of the peak SNR")
    figure.supxlabel("Filter length over template duration", fontsize="medium")
    figure.legend(loc="outside upper center", ncols=len(MASS_RATIOS), frameon=False)
    return figure, table


def _draw(
    axes: Axes, curve: Curve, usual: float, style: str, colour: str, label: str | None
) -> None:
    axes.loglog(*np.array(list(curve.values())).T, style, color=colour, lw=1, label=label)
    axes.plot(*curve[usual], "o" if style == "-" else "s", color=colour, ms=4)
    axes.tick_params(axis="x", which="minor", labelbottom=False)


def _curves(
    simulation: Simulation, folder: Path, chirp_mass: float
) -> tuple[list[Curve], list[Curve]]:
    """Each mass ratio's curve for the paper's design, and for the default one."""
    masses = [masses_of(chirp_mass, mass_ratio) for mass_ratio in MASS_RATIOS]
    columns = np.array(masses).T
    banks = {
        tolerance: bank_groups(simulation, folder, columns, DesignOptions(tolerance))
        for tolerance in TOLERANCES
    }
    groups = {tolerance: bank.containing(0) for tolerance, bank in banks.items()}
    durations = banks[TOLERANCES[0]].templates.durations(np.arange(len(masses)))
    paper: list[Curve] = []
    default: list[Curve] = []
    for row, duration in enumerate(durations):
        data = simulation.injection(masses[row], seed=row)
        reference = masses_of(chirp_mass, REFERENCE_MASS_RATIO)
        paper.append(_paper_curve(simulation, data, masses[row], reference, duration))
        template = simulation.waveform(masses[row])[: len(data)]
        standard = matched_filter(template, data, simulation.psd, simulation.f_lower)
        peak = simulation.peak(standard)
        default.append({})
        for tolerance, group in groups.items():
            error = relative_error(group.matched_filter(data)[row][peak], standard[peak])
            default[-1][tolerance] = group.taps(row).duration / duration, error
    return paper, default


def _paper_curve(
    simulation: Simulation,
    data: FrequencySeries,
    masses: Masses,
    reference_masses: Masses,
    duration: float,
) -> Curve:
    template, reference = simulation.waveform(masses), simulation.waveform(reference_masses)
    data, psd = simulation.padded(data), simulation.padded(simulation.psd)
    band = simulation.f_lower, simulation.f_upper
    windowed = ratio_filter(template, reference, *band).windowed
    standard = matched_filter(template, data, psd, *band)
    peak = simulation.peak(standard)
    scale = sigma(reference, psd, *band) / sigma(template, psd, *band)
    reference_snr = scale * matched_filter(reference, data, psd, *band).numpy()
    curve = {}
    for threshold in THRESHOLDS:
        kept = windowed.kept_taps(threshold)
        samples = reference_snr.take(peak - np.arange(kept.start, kept.stop), mode="wrap")
        error = relative_error(windowed.cut(kept) @ samples, standard[peak])
        curve[threshold] = len(kept) / windowed.sample_rate / duration, error
    return curve
