"""The decisions of PyCBC's ``InjFilterRejector``, for many templates at once."""

import argparse
import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.conversions import tau0_from_mass1_mass2
from pycbc.inject import InjectionSet, InjFilterRejector
from pycbc.pnutils import mass1_mass2_to_tau0_tau3
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.kernels.transforms import peak_correlations
from pycbc_ratiofilter.stock.coarse_templates import CoarseTemplates

#: PyCBC itself decides a pair whose match, or relative chirp time, is this near to the limit.
#: Single precision moves either by about 1e-6.
_DOUBT = 2e-5
#: Bounds the memory of the coarse SNR series in hand, in samples.
_BATCH_SAMPLES = 1 << 17


def thin_bank(bank: FilterBank, rejector: InjFilterRejector) -> None:
    """``bank.template_thinning``, which crashes if no injection falls in the data."""
    thins = rejector.enabled and rejector.chirp_time_window is not None
    if thins and not len(rejector.injection_params.table):
        bank.table = bank.table[:0]
    else:
        bank.template_thinning(rejector)


def injections_within_reach(opt: argparse.Namespace) -> tuple[list[Any], NDArray] | None:
    """All the binaries that PyCBC may inject into the padded strain, and their GPS end times.

    None if only conditioning the strain can tell, or say what is wrong with the file.
    """
    if not getattr(opt, "generate_injections", True):
        return None
    try:
        injections = InjectionSet.from_cli(opt)
        rows, times = list(injections.table), np.array(injections.end_times(), dtype=float)
        columns = np.array([(row.mass1, row.mass2, row.f_lower) for row in rows], dtype=float)
        with np.errstate(divide="ignore", invalid="ignore"):
            lengths = tau0_from_mass1_mass2(*columns.T)
    except Exception:  # ringdowns have no such columns, and a damaged file raises any kind
        return None
    # PyCBC's own estimate of each injection's span, with a second to spare at each end.
    near = ~(times + 3 < opt.gps_start_time - opt.pad_data)
    near &= ~(times - 2 * lengths - 3 > opt.gps_end_time + opt.pad_data)
    return [rows[number] for number in np.flatnonzero(near)], times[near]


def chirp_time_gaps(table: Any, injections: Any, f_lower: float) -> tuple[NDArray, NDArray]:
    """The difference in chirp time of each template (first axis) from each injection, in seconds.

    Also returns how much of each template's differences could be rounding.
    """
    masses = np.array([(row.mass1, row.mass2) for row in injections]).reshape(-1, 2)
    injected = mass1_mass2_to_tau0_tau3(masses[:, 0], masses[:, 1], f_lower)[0]
    own = mass1_mass2_to_tau0_tau3(table["mass1"], table["mass2"], f_lower)[0][:, None]
    return np.abs(own - injected), _DOUBT * own


class AcceptedPairs:
    """``template_segment_checker`` for a thinned bank. Each template is judged only once."""

    def __init__(
        self, rejector: InjFilterRejector, bank: FilterBank, segments: Sequence[FrequencySeries]
    ) -> None:
        self._rejector, self._segments = rejector, segments
        # The match test crashes on compressed waveforms, so it gets to generate its own.
        self._bank = copy.copy(bank)
        self._bank.enable_compressed_waveforms = False
        self._accepted = np.ones((len(bank), len(segments)), dtype=bool)
        self._known = np.full(len(bank), not (rejector.enabled and len(segments)))

    def __call__(self, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Whether each of ``rows`` (first axis) is filtered in each segment."""
        if len(new := rows[~self._known[rows]]):
            self._accepted[new], self._known[new] = self._judge(new), True
        return self._accepted[rows]

    def _judge(self, rows: NDArray[np.int64]) -> NDArray[np.bool_]:
        rejector = self._rejector
        # Each test says which pairs pass however it is rounded, and which may pass.
        surely = maybe = np.ones((len(rows), len(self._segments)), dtype=bool)
        if rejector.chirp_time_window is not None:
            surely, maybe = self._near_in_chirp_time(rows)
        if rejector.match_threshold:
            matches = self._best_matches(rows, maybe)
            surely = surely & (matches > rejector.match_threshold + _DOUBT)
            maybe = maybe & ~(matches < rejector.match_threshold - _DOUBT)
        for position, number in np.argwhere(maybe & ~surely):
            surely[position, number] = rejector.template_segment_checker(
                self._bank, int(rows[position]), self._segments[number]
            )
        return surely

    @cached_property
    def _depths(self) -> NDArray[np.float64]:
        """How many seconds each injection (first axis) lies inside each buffered segment."""
        times = np.array(self._rejector.injection_params.end_times(), dtype=float)[:, None]
        starts, ends = np.array(
            [[float(s.start_time), float(s.end_time)] for s in self._segments]
        ).T
        return np.minimum(times - starts, ends - times) + self._rejector.seg_buffer

    def _near_in_chirp_time(self, rows: NDArray[np.int64]) -> tuple[NDArray, NDArray]:
        rejector, inside = self._rejector, self._depths >= 0
        masses = {name: self._bank.table[name][rows] for name in ("mass1", "mass2")}
        gaps, doubt = chirp_time_gaps(masses, rejector.injection_params.table, rejector.f_lower)
        window = rejector.chirp_time_window
        return (gaps <= window - doubt) @ inside, (gaps <= window + doubt) @ inside

    @cached_property
    def _coarse(self) -> CoarseTemplates:
        rejector = self._rejector
        return CoarseTemplates(self._bank, rejector.coarsematch_fmax, rejector.coarsematch_deltaf)

    @cached_property
    def _band(self) -> slice:
        f_lower = self._rejector.f_lower
        return slice(int(f_lower / self._coarse.delta_f) if f_lower else 1, self._coarse.length - 1)

    @cached_property
    def _targets(self) -> list[tuple[NDArray[np.float64], NDArray[np.complex64]]]:
        """For each segment: the inverse PSD, and its injections times that, at unit norm."""
        rejector, coarse, targets = self._rejector, self._coarse, []
        table = rejector.injection_params.table
        names = getattr(rejector, "injection_ids", None)
        names = [row.simulation_id for row in table] if names is None else names
        injections = [rejector.short_injections[name].numpy() for name in names]
        for segment, inside in zip(self._segments, self._depths.T > 0, strict=True):
            step = int(coarse.delta_f / segment.psd.delta_f)
            psd = segment.psd.numpy()[: int(coarse.f_max / segment.psd.delta_f) + 1 : max(step, 1)]
            present = [injections[number] for number in np.flatnonzero(inside)]
            coarse.check_lengths([psd, *present])
            weights = 1 / psd[self._band].astype(np.float64)
            spectra = np.reshape(present, (-1, coarse.length))[:, self._band].astype(np.complex128)
            norms = np.sqrt(np.abs(spectra) ** 2 @ weights)
            targets.append((weights, (spectra * weights / norms[:, None]).astype(np.complex64)))
        return targets

    def _best_matches(self, rows: NDArray[np.int64], wanted: NDArray[np.bool_]) -> NDArray:
        """For each wanted pair, its best match with an injection.

        It is NaN, and so left to PyCBC, if a waveform or the PSD is zero.
        """
        best = np.full(wanted.shape, -np.inf)
        needed = np.flatnonzero(wanted.any(axis=1))
        samples = 2 * (self._coarse.length - 1)
        step = max(_BATCH_SAMPLES // samples, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            for chunk in (needed[at : at + step] for at in range(0, len(needed), step)):
                # Starting the band at bin 0 changes only phases.
                conjugates = self._coarse.generate(rows[chunk])[:, self._band].conj()
                powers = np.square(np.abs(conjugates), dtype=np.float64)
                for number, (weights, injections) in enumerate(self._targets):
                    if len(injections) and (due := wanted[chunk, number]).any():
                        peaks = peak_correlations(conjugates[due], injections, samples).max(axis=1)
                        matches = peaks / np.sqrt(powers[due] @ weights)
                        # The kernel's maximum may pass over a NaN.
                        sound = np.isfinite(injections).all() & np.isfinite(matches)
                        best[chunk[due], number] = np.where(sound, matches, np.nan)
        return best
