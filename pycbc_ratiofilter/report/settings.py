"""The cuts and the accuracy of the two searches under comparison, and where each is known from."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.report.triggers import Columns, TriggerFile

#: A cut is inferred only where this many triggers lie within ``PILE_WIDTH`` of the lowest, so
#: that a lone trigger is never taken for the threshold that would excuse its absence.
PILE_COUNT = 10
PILE_WIDTH = 0.1
LONGEST_INFERRED_WINDOW = 1.0


@dataclass(frozen=True)
class Settings:
    """``pycbc_inspiral``'s options of the same names, where 0 means no cut."""

    #: The expected rms error of each component of the complex SNR in noise.
    snr_error: float = 1e-4
    snr_threshold: float = 0.0
    cluster_window: float = 0.0
    newsnr_threshold: float = 0.0
    chisq_snr_threshold: float = 0.0
    sgchisq_snr_threshold: float = 0.0
    chisq_threshold: float = 0.0
    chisq_delta: float = 0.0
    keep_loudest_interval: float = 0.0
    keep_loudest_num: int = 0
    keep_loudest_stat: str = "newsnr"
    keep_loudest_log_chirp_window: float = 0.0
    gps_start_time: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, str) and not (math.isfinite(value) and value >= 0):
                raise InputError(f"{flag(name)} is {value}. Give a number, 0 or more.")
        if self.keep_loudest_interval and not self.keep_loudest_num:
            raise InputError("--keep-loudest-interval needs the search's --keep-loudest-num.")

    @property
    def cuts_on_chisq(self) -> bool:
        return bool(self.newsnr_threshold or self.chisq_threshold or self.keep_loudest_interval)


def ranking(triggers: Columns, statistic: str = "newsnr") -> NDArray[np.float64]:
    """One of PyCBC's single-detector statistics. Chi-squared counts as 0 where it is absent."""
    from pycbc.events.ranking import get_sngls_ranking_from_trigs

    zeros = np.zeros(len(triggers["snr"]))
    columns = {"chisq": zeros, "chisq_dof": zeros, **triggers}
    try:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.asarray(get_sngls_ranking_from_trigs(columns, statistic), np.float64)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"--keep-loudest-stat {statistic} cannot rank these triggers ({error}). "
            "Give the statistic that the search used."
        ) from error


def resolve_settings(
    stock: TriggerFile, ours: TriggerFile, given: dict[str, Any]
) -> tuple[Settings, dict[str, str]]:
    """Take each setting as given, else as recorded in a file, else as the triggers imply.

    Also returns the origin of each setting that is not left at its default.
    """
    values = {name: value for name, value in given.items() if value is not None}
    origins = dict.fromkeys(values, "given")
    recorded = stock.attributes | ours.attributes
    for field in fields(Settings):
        name = field.name
        attribute = "expected_snr_error" if name == "snr_error" else name
        if name in values:
            continue
        if attribute in recorded:
            values[name] = _recorded_value(recorded[attribute], type(field.default), attribute)
            origins[name] = "recorded"
        elif "snr_threshold" not in recorded and (value := _infer(name, stock, ours)):
            values[name] = value
            origins[name] = "inferred"
    if values.get("keep_loudest_interval") and "gps_start_time" not in values:
        raise InputError(
            "--keep-loudest-interval needs the search's --gps-start-time, "
            "from which its intervals are counted."
        )
    return Settings(**values), {"snr_error": "default"} | origins


def _recorded_value(value: Any, kind: type, attribute: str) -> Any:
    try:
        return kind(value)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A trigger file records {attribute} as {value!r}. Give that setting as an option."
        ) from error


def _infer(name: str, stock: TriggerFile, ours: TriggerFile) -> float:
    if name == "cluster_window":
        return _shortest_gap(stock.columns)
    values = np.concatenate([_values_above_cut(name, file.columns) for file in (stock, ours)])
    lowest = values.min(initial=np.inf)
    return float(lowest) if np.sum(values < lowest + PILE_WIDTH) >= PILE_COUNT else 0.0


def _values_above_cut(name: str, triggers: Columns) -> NDArray[Any]:
    has_chisq = "chisq" in triggers and triggers["chisq"].any()
    if name == "snr_threshold":
        return triggers["snr"]
    if name == "newsnr_threshold" and has_chisq:
        return ranking(triggers)
    if name == "chisq_snr_threshold" and has_chisq and not triggers["chisq"].all():
        return triggers["snr"][triggers["chisq"] != 0]
    if name == "sgchisq_snr_threshold" and "sg_chisq" in triggers and triggers["sg_chisq"].any():
        return ranking(triggers)[triggers["sg_chisq"] != 1]
    return np.empty(0)


def _shortest_gap(triggers: Columns) -> float:
    order = np.lexsort((triggers["end_time"], triggers["template_hash"]))
    same_template = np.diff(triggers["template_hash"][order]) == 0
    gaps = np.diff(triggers["end_time"][order])[same_template]
    return float(gaps.min(initial=LONGEST_INFERRED_WINDOW))
