"""What the fitting factors say of a bank: in words, in a plot and in a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter import __version__
from pycbc_ratiofilter.files import VERSION_KEY, WRITER, atomic_output
from pycbc_ratiofilter.placement.bank_file import ALIGNED, OPTIONAL
from pycbc_ratiofilter.placement.fitting import Fits
from pycbc_ratiofilter.placement.points import Points, chirp_masses, count, effective_spins

_WEAKEST = 5


@dataclass(frozen=True)
class Verdict:
    bank: Points
    signals: Points
    fits: Fits
    min_match: float
    #: What was verified, and how, as lines for people to read.
    setting: Mapping[str, str]
    #: The share of each signal's SNR that lies above its start frequency, if signals start late.
    late_start_shares: NDArray[np.float64] | None = None

    def figures(self) -> dict[str, Any]:
        """A signal is seen to a distance that goes as its fitting factor. Each counts equally."""
        found = self.fits.fitting_factors
        figures = {
            "min_match": self.min_match,
            "share_under_min_match": float(np.mean(found < self.min_match)),
            "lowest_fitting_factor": float(found.min()),
            "volume_kept": float(np.mean(found**3)),
        }
        if (shares := self.late_start_shares) is not None:
            figures["volume_kept_of_whole_signals"] = float(np.mean((found * shares) ** 3))
        return figures

    def text(self) -> str:
        found, figures = self.fits.fitting_factors, self.figures()
        under = np.count_nonzero(found < self.min_match)
        lines = [f"{name}: {value}" for name, value in self.setting.items()]
        lines += [
            f"Under the minimal match of {self.min_match:g}: {under:,} of {len(found):,} signals "
            f"({figures['share_under_min_match']:.2%})",
            f"Fitting factors: lowest {found.min():.4f}, first percentile "
            f"{np.quantile(found, 0.01):.4f}, median {np.median(found):.4f}",
            f"Volume kept: {figures['volume_kept']:.1%}",
        ]
        if whole := figures.get("volume_kept_of_whole_signals"):
            lines.append(f"Volume kept, with the SNR that the late starts leave out: {whole:.1%}")
        names = [name for name in (*ALIGNED, *OPTIONAL) if name in self.signals]
        lines += ["The weakest signals:", "".join(f"{name:>14}" for name in ["match", *names])]
        for row in np.argsort(found, kind="stable")[:_WEAKEST]:
            values = "".join(f"{self.signals[name][row]:14.6g}" for name in names)
            lines.append(f"{found[row]:14.4f}{values}")
        return "\n".join([*lines, f"Verified by {WRITER}"])

    def write(self, file: h5py.File) -> None:
        file.attrs.update(self.figures())
        file.attrs[VERSION_KEY] = __version__
        file.attrs["setting"] = [f"{name}: {value}" for name, value in self.setting.items()]
        file["fitting_factor"] = self.fits.fitting_factors
        file["template_id"] = self.fits.templates
        file["template_hash"] = self.bank["template_hash"][self.fits.templates]
        for name, values in self.signals.items():
            file[f"signals/{name}"] = values.astype("S") if values.dtype.kind == "U" else values

    def plot(self, path: str | Path) -> None:
        """The distribution of the fitting factors, and where in the ranges they are lowest."""
        from matplotlib.figure import Figure  # which is slow to import

        found = self.fits.fitting_factors
        figure = Figure(figsize=(14, 4.4), layout="constrained")
        spread, *maps = figure.subplots(1, 3)
        spread.step(np.sort(found), np.arange(1, len(found) + 1) / len(found), where="post")
        spread.axvline(self.min_match, color="black", linestyle=":", label="Minimal match")
        spread.set(xlabel="Fitting factor", ylabel="Share of signals below", yscale="log")
        spread.legend()

        # The weakest are drawn last, so that nothing hides them.
        order = np.argsort(-found)
        signals, under = self.signals, found < self.min_match
        colours = {"c": found[order], "vmin": min(found.min(), self.min_match), "vmax": 1, "s": 9}
        views = (
            ("Mass 1", signals["mass1"], "Mass 2", signals["mass2"]),
            ("Chirp mass", chirp_masses(signals), *self._telling_parameter()),
        )
        for axes, (across, x, up, y) in zip(maps, views, strict=True):
            dots = axes.scatter(x[order], y[order], **colours)
            axes.scatter(x[under], y[under], s=70, facecolors="none", edgecolors="red")
            axes.set(xlabel=f"{across} (solar masses)", ylabel=up, xscale=_scale(x))
            axes.set(yscale=_scale(y) if up == "Mass 2" else "linear")
        figure.colorbar(dots, ax=maps, label="Fitting factor. Ringed: under the minimal match")
        figure.suptitle(f"{len(found):,} signals in a bank of {count(self.bank):,} templates")
        figure.text(0.998, 0.002, WRITER, ha="right", va="bottom", fontsize=6, color="0.5")
        with atomic_output(path) as draft:
            figure.savefig(draft, dpi=110)

    def _telling_parameter(self) -> tuple[str, NDArray[np.float64]]:
        """The parameter, other than the masses, that the fitting factors follow most."""
        signals = self.signals
        options = {"Effective spin": effective_spins(signals)}
        options |= {name.capitalize(): signals[name] for name in OPTIONAL if name in signals}
        varied = {name: values for name, values in options.items() if np.ptp(values) > 0}
        if not varied:
            return "Mass ratio", signals["mass1"] / signals["mass2"]
        found = self.fits.fitting_factors - self.fits.fitting_factors.mean()
        name = max(varied, key=lambda name: abs(found @ varied[name]) / varied[name].std())
        return name, varied[name]


def _scale(values: NDArray[np.float64]) -> str:
    return "log" if values.max() > 20 * values.min() else "linear"
