"""PyCBC's ranking statistics and cuts, applied to the triggers of many templates at once.

The statistics remember "the current template" between calls. Every use of it is an index into a
table, so an array with one template for each trigger serves as well.
"""

import argparse
import copy
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import mchirp_from_mass1_mass2
from pycbc.detector import Detector
from pycbc.events import cuts, stat

from pycbc_ratiofilter.errors import InputError, RatioFilterError, blame_machine

#: What has been read in PyCBC's source and is known to work so.
BATCHED_STATISTICS = {"quadsum", "single_ranking_only", "phasetd", "exp_fit_csnr", "exp_fit"}
BATCHED_FEATURES = {"phasetd", "kde", "dq", "chirp_mass", "sensitive_volume", "normalize_fit_rate"}

_STATISTIC_CURE = (
    "Check --statistic-files, --statistic-features and --statistic-keywords. The files must be "
    "those of this bank and these detectors."
)

logger = logging.getLogger(__name__)


@contextmanager
def _blaming(failure: str, cure: str) -> Iterator[None]:
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            yield
    except RatioFilterError:
        raise
    except Exception as error:
        blame_machine(error, failure)
        reason = f"nothing for {error}" if isinstance(error, KeyError) else str(error).rstrip(".!")
        raise InputError(f"{failure}: {reason}. {cure}") from error


def unbatched(opt: argparse.Namespace) -> list[str]:
    """The statistic and features asked for that may need one template at a time."""
    asked = {opt.ranking_statistic} - BATCHED_STATISTICS
    return sorted(asked | set(opt.statistic_features) - BATCHED_FEATURES)


def build_statistic(opt: argparse.Namespace, ifos: list[str]) -> Any:
    with _blaming(f"PyCBC cannot set up {opt.ranking_statistic}", _STATISTIC_CURE):
        return stat.get_statistic_from_opts(opt, ifos)


class Cuts:
    """``--trigger-cuts`` and ``--template-cuts``."""

    def __init__(self, opt: argparse.Namespace, statistic: Any) -> None:
        self._statistic = statistic
        with self._blaming():
            self.on_triggers, self._on_templates = cuts.ingest_cuts_option_group(opt)

    @staticmethod
    def _blaming() -> Any:
        cure = "Give --trigger-cuts and --template-cuts as in newsnr:5:lower, and see --help."
        return _blaming("PyCBC cannot apply the cuts", cure)

    def passing_triggers(self, triggers: Any) -> NDArray[np.bool_]:
        """``triggers`` gives columns by name, and has an ``ifo`` and each trigger's ``templates``.

        Given its own reader, PyCBC takes a column's values from the start of the file and not from
        the template's rows. Given plain columns it is right, but refuses ``sigma_multiple``.
        """
        plain = {key: cut for key, cut in self.on_triggers.items() if key[0] != "sigma_multiple"}
        passing = np.zeros(len(triggers.templates), bool)
        with self._blaming():
            passing[cuts.apply_trigger_cuts(triggers, plain)] = True
            for key in self.on_triggers.keys() - plain.keys():
                limits = cuts.sigma_multiple_cut_thresh(
                    triggers.templates, self._statistic, self.on_triggers[key], triggers.ifo
                )
                passing &= key[1](np.sqrt(triggers["sigmasq"]), limits)
        return passing

    def passing_templates(self, bank_path: str, templates: NDArray) -> NDArray:
        if not len(templates):
            return templates
        with self._blaming(), h5py.File(bank_path, "r") as bank:
            statistic = self._statistic
            return cuts.apply_template_cuts(
                bank, self._on_templates, templates, statistic=statistic, ifos=statistic.ifos
            )


class _Reader:
    """What a statistic asks of PyCBC's ``ReadByTemplate``."""

    def __init__(self, triggers: Any, masses: Mapping[str, NDArray]) -> None:
        self._triggers, self.ifo, self.template_num = triggers, triggers.ifo, triggers.templates
        self.param = {name: mass[triggers.templates] for name, mass in masses.items()}

    def __getitem__(self, name: str) -> NDArray:
        return self._triggers[name]


class _CopiedSlices(np.ndarray):
    def __getitem__(self, key: Any) -> Any:
        return np.array(super().__getitem__(key))


def keep_detectors_apart(statistic: Any, coincidences: int) -> None:
    """Make ``phasetd`` right for so many coincidences of three or more detectors.

    PyCBC bins each further detector's time, phase and amplitude in the same arrays, and keeps
    slices of them. So all take the last one's bins, unless the slices are copies.
    """
    for kind in "pts":
        setattr(statistic, f"{kind}dif", np.zeros(coincidences + 1))
        setattr(statistic, f"{kind}bin", np.zeros(coincidences + 1, np.int32).view(_CopiedSlices))


class Ranking:
    """The coincident statistic. A "single" is what it keeps of one trigger."""

    def __init__(
        self,
        opt: argparse.Namespace,
        ifos: list[str],
        templates: int,
        read_bank: Callable[..., list[NDArray]],
    ) -> None:
        self.statistic = build_statistic(opt, ifos)
        self._name, self._ifos, self._allowance = opt.ranking_statistic, ifos, opt.coinc_threshold
        self._step = opt.timeslide_interval or 0.0
        self._to_shift = [-1 if ifo == opt.pivot_ifo else 0 for ifo in ifos]
        with _blaming("PyCBC does not know a detector", "Check --trigger-files."):
            self._detectors = {ifo: Detector(ifo) for ifo in ifos}
        self._check(opt.statistic_features, templates)
        self._masses: dict[str, NDArray] = {}
        if "chirp_mass" in opt.statistic_features:
            self._masses = dict(zip(("mass1", "mass2"), read_bank("mass1", "mass2"), strict=True))
            self._chirp_masses = mchirp_from_mass1_mass2(*self._masses.values())
        if self._name == "phasetd" and not self.statistic.has_hist:
            with self._blaming():
                self.statistic.get_hist()
        self._optimist = copy.copy(self.statistic)
        self._optimist.logsignalrate = self._largest_log_signal_rate

    def _check(self, features: list[str], templates: int) -> None:
        if self._name == "exp_fit" and len(self._ifos) > 3:
            raise InputError(
                "PyCBC's exp_fit ranks at most three detectors. Use quadsum or exp_fit_csnr, or "
                "search each three of them."
            )
        if self._name == "exp_fit" and "phasetd" in features and "sensitive_volume" not in features:
            logger.warning(
                "Without the feature sensitive_volume, PyCBC's phasetd gives every coincidence "
                "its lowest weight. Add it to --statistic-features."
            )
        fits = getattr(self.statistic, "fits_by_tid", None)
        for ifo in self._ifos if fits is not None else []:
            if fits is None or ifo not in fits:
                raise InputError(f"--statistic-files has no smoothed fits of {ifo}. Add them.")
            if (fitted := len(fits[ifo]["smoothed_fit_coeff"])) != templates:
                raise InputError(
                    f"{self.statistic.files[f'{ifo}-fit_coeffs']} has fits of {fitted} templates, "
                    f"and the bank has {templates}. Give the fits of this whole bank."
                )

    def _blaming(self) -> Any:
        return _blaming(f"PyCBC cannot compute {self._name}", _STATISTIC_CURE)

    def window(self, first: str, second: str) -> float:
        """The most by which the times of coincident triggers differ, in seconds."""
        travel = self._detectors[first].light_travel_time_to_detector(self._detectors[second])
        return travel + self._allowance

    def singles(self, triggers: Any) -> NDArray:
        with self._blaming():
            return self.statistic.single(_Reader(triggers, self._masses))

    def loudness(self, singles: NDArray) -> NDArray:
        """A number for each single, with which the statistic of its coincidences never falls."""
        values = singles["snglstat"] if singles.dtype.names else singles
        return values if self.statistic.single_increasing else -values

    @staticmethod
    def flattered(singles: NDArray, starts: NDArray, counts: NDArray) -> NDArray:
        """A copy in which all but the loudness is the most favourable of each run of singles."""
        singles = singles.copy()
        if singles.dtype.names:
            for name, best in (("sigmasq", np.fmax), ("snr", np.fmin)):
                singles[name] = np.repeat(best.reduceat(singles[name], starts), counts)
        return singles

    def rank(self, singles: Mapping[str, NDArray], templates: NDArray, slides: NDArray) -> NDArray:
        """The statistic of each coincidence."""
        return self._rank(self.statistic, singles, templates, slides)

    def ceiling(self, singles: Mapping[str, NDArray], templates: NDArray) -> NDArray:
        """The most that `rank` can give, whatever the times and phases.

        PyCBC's ``coinc_lim_for_thresh`` will not do: it leaves out a term that can be positive.
        """
        return self._rank(self._optimist, singles, templates, np.zeros(len(templates)))

    def _largest_log_signal_rate(self, singles: Mapping[str, NDArray], *_: Any) -> NDArray:
        quietest = np.min([single["snr"] for single in singles.values()], axis=0)
        return np.log(self.statistic.hist_max) - 4 * np.log(quietest / self.statistic.ref_snr)

    def _rank(
        self, statistic: Any, singles: Mapping[str, NDArray], templates: NDArray, slides: NDArray
    ) -> NDArray:
        first = singles[self._ifos[0]]
        if "benchmark_logvol" in (first.dtype.names or ()):
            # One template without a benchmark would turn off the volume term for all in the call.
            unknown = np.isnan(first["benchmark_logvol"])
            if unknown.any() and not unknown.all():
                ranks = []
                for rows in (unknown, ~unknown):
                    some = {ifo: single[rows] for ifo, single in singles.items()}
                    ranks.append(self._rank(statistic, some, templates[rows], slides[rows]))
                joined = np.empty(len(first), np.result_type(*ranks))
                joined[unknown], joined[~unknown] = ranks
                return joined
        statistic.curr_tnum = templates
        if len(self._ifos) > 2:
            keep_detectors_apart(statistic, len(templates))
        if self._masses:
            statistic.curr_mchirp = self._chirp_masses[templates]
        with self._blaming():
            return statistic.rank_stat_coinc(
                [(ifo, singles[ifo]) for ifo in self._ifos],
                slides,
                self._step,
                to_shift=self._to_shift,
                time_addition=self._allowance,
                dets=self._detectors,
            )
