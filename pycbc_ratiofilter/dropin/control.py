"""A ``MatchedFilterControl`` that filters whole groups of templates behind the same call."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import ducc0
import numpy as np
import pycbc.scheme
from numpy.typing import DTypeLike, NDArray
from pycbc.filter import get_cutoff_indices
from pycbc.filter.matchedfilter import MatchedFilterControl
from pycbc.types import Array, FrequencySeries
from pycbc.waveform.bank import FilterBank

from pycbc_ratiofilter.bank.loading import PreparedBatch
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.dropin.buffer import Recipe, SharedBuffer
from pycbc_ratiofilter.dropin.correlations import Correlations
from pycbc_ratiofilter.dropin.groups import GroupSearch, GroupTriggers
from pycbc_ratiofilter.dropin.segments import HeldSegment
from pycbc_ratiofilter.dropin.store import GroupStore, Peaks
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import FilterSettings
from pycbc_ratiofilter.noise import segments_of
from pycbc_ratiofilter.stock.deferred import (
    ComplexArray,
    DeferredFrequencySeries,
    DeferredTimeSeries,
)
from pycbc_ratiofilter.waveforms.templates import Rows, Templates

logger = logging.getLogger(__name__)


class RatioFilterControl:
    """PyCBC's ``MatchedFilterControl``, for a `RatioFilterBank` that shares ``template_output``.

    Parameters
    ----------
    low_frequency_cutoff, high_frequency_cutoff : float or None
        The matched filter's band, in Hz.
    snr_threshold : float
        A trigger's SNR exceeds this.
    tlen, delta_f, dtype
        A segment's length in samples, its frequency spacing in Hz, and complex64.
    segment_list : sequence of FrequencySeries
        Overwhitened, each with its ``psd`` and its slice ``analyze``.
    template_output : Array of complex64, shape (tlen,)
        The bank's ``out``.
    use_cluster, cluster_function
        Whether to cluster, and by ``"symmetric"`` or ``"findchirp"``.
    downsample_factor, upsample_threshold, upsample_method, gpu_callback_method
        As in PyCBC. The first must be 1, with which the others have no effect there either.
    ratio_design : DesignOptions, optional
        How filters are designed, and which stored ones are accepted.
    ratio_miss_probability : float
        Bound on the chance of skipping a trigger that lies exactly at the threshold.
    ratio_cache_bytes : int
        Bound on the memory in which a bank's filters and triggers wait to be asked for.
    """

    def __init__(
        self,
        low_frequency_cutoff: float | None,
        high_frequency_cutoff: float | None,
        snr_threshold: float,
        tlen: int,
        delta_f: float,
        dtype: DTypeLike,
        segment_list: Sequence[FrequencySeries],
        template_output: Array,
        use_cluster: bool,
        downsample_factor: int = 1,
        upsample_threshold: float = 1,
        upsample_method: str = "pruned_fft",
        gpu_callback_method: str = "none",
        cluster_function: Literal["symmetric", "findchirp"] = "symmetric",
        *,
        ratio_design: DesignOptions | None = None,
        ratio_miss_probability: float = FilterSettings.miss_probability,
        ratio_cache_bytes: int = 2**29,
    ) -> None:
        _check_arguments(dtype, template_output, downsample_factor, cluster_function)
        _check_ratio_settings(ratio_design, ratio_miss_probability, ratio_cache_bytes)
        self.flow, self.fhigh = low_frequency_cutoff, high_frequency_cutoff
        self.kmin, self.kmax = get_cutoff_indices(self.flow, self.fhigh, delta_f, tlen)
        self.tlen, self.flen = tlen, tlen // 2 + 1
        self.delta_f, self.delta_t = delta_f, 1.0 / (delta_f * tlen)
        self.dtype, self.snr_threshold = dtype, snr_threshold
        self.cluster_function, self.gpu_callback_method = cluster_function, gpu_callback_method
        self.segments, self.htilde = segment_list, template_output
        #: How many calls of `matched_filter_and_cluster` were answered in each way.
        self.ratio_pairs = self.direct_pairs = 0

        self._clustering = cluster_function if use_cluster else None
        self._design = ratio_design or DesignOptions()
        self._miss_probability, self._cache_bytes = ratio_miss_probability, ratio_cache_bytes
        band = slice(self.kmin, self.kmax)
        self._held = [HeldSegment(s, n, band) for n, s in enumerate(segment_list)]
        #: One for each bank that has used the buffer.
        self._stores: list[GroupStore] = []
        self._buffer = SharedBuffer.of(template_output)
        self._buffer.controls.add(self)
        self._correlations = Correlations(self._buffer, band, tlen)

    def matched_filter_and_cluster(
        self, segnum: int, template_norm: float, window: int | None = None, epoch: Any = None
    ) -> tuple[Any, Any, Any, Any, Any]:
        """Filter a segment with the buffer's template.

        Parameters
        ----------
        segnum, template_norm
            The segment's number, and the template's sigmasq under its PSD.
        window, epoch
            The cluster window in samples, and the GPS time at which the SNR series starts.

        Returns
        -------
        tuple
            As in PyCBC: the SNR series, its normalisation, the correlation, and the triggers'
            indices and unnormalised values. Both series are made only if touched.
        """
        segnum = range(len(self._held))[segnum]
        held, settings = self._held[segnum], self._settings(window)
        held.check_is(self.segments[segnum])
        norm = 4.0 * self.delta_f / math.sqrt(template_norm)
        recipe = self._buffer.contents()
        if recipe and recipe.filterable and self._suits(recipe.templates.bank):
            fingerprint = held.fingerprint()
            if held.suits_ratio_filters(fingerprint):
                store = self._store(recipe.templates)
                if peaks := store.peaks(recipe.row, segnum, fingerprint, norm, settings):
                    self.ratio_pairs += 1
                    return self._results(recipe, held, fingerprint, norm, peaks, epoch)
        self.direct_pairs += 1
        self._buffer.load_scratch(recipe)
        self._direct.snr_threshold = self.snr_threshold
        return self._direct.matched_filter_and_cluster(segnum, template_norm, window, epoch=epoch)

    @property
    def batches(self) -> list[Rows]:
        """The bank's rows, in lots that share a reference. Every row is in exactly one."""
        return self._whole_store().search.batches

    def prepare(self, batch: int) -> PreparedBatch:
        """Read or design the ``groups`` of a batch. Its ``direct`` rows are in none.

        Parameters
        ----------
        batch : int
            Its number in `batches`.
        """
        return self._whole_store().search.prepare(batch)

    def filter_group(
        self,
        group: RatioGroup,
        window: int | None = None,
        wanted: NDArray[np.bool_] | None = None,
        *,
        exact_sums: bool | None = None,
    ) -> Iterator[GroupTriggers]:
        """All of a group's triggers, segment by segment. The segments must be overwhitened.

        Parameters
        ----------
        group, window
            One of the ``groups`` from `prepare`, and the cluster window in samples.
        wanted : ndarray of bool, shape (members, segments), optional
            The pairs to filter. The default is all.
        exact_sums : bool, optional
            Whether to take sigmasq in double precision. By default, where PyCBC's is biased.
        """
        shape = len(group), len(self.segments)
        wanted = np.ones(shape, dtype=bool) if wanted is None else np.asarray(wanted)
        if wanted.shape != shape:
            raise InputError(f"wanted has the shape {wanted.shape}, but must have {shape}.")
        store = self._whole_store()
        exact_sums = store.has_biased_sums if exact_sums is None else exact_sums
        settings = replace(self._settings(window), exact_sums=exact_sums)
        return store.search.filter(group, settings, wanted)

    def _suits(self, bank: FilterBank) -> bool:
        """Whether the bank's templates are on this filter's grid."""
        same_grid = self.tlen == bank.N and self.delta_f == bank.delta_f
        return same_grid and np.dtype(bank.dtype) == np.complex64

    def _known_sigmasq(self, recipe: Recipe, psd: FrequencySeries) -> float | None:
        """A template's sigmasq under a segment's PSD, if that can be had without its samples."""
        if not self._suits(recipe.templates.bank) or not any(
            psd is segment.psd for segment in self._with_psds().values()
        ):
            return None
        return self._store(recipe.templates).sigmasq(recipe.row, psd)

    @cached_property
    def _direct(self) -> MatchedFilterControl:
        """Made at first use, since planning its FFT can take minutes."""
        return MatchedFilterControl(
            self.flow,
            self.fhigh,
            self.snr_threshold,
            self.tlen,
            self.delta_f,
            self.dtype,
            [held.segment for held in self._held],
            self._buffer.scratch,
            self._clustering is not None,
            cluster_function=self.cluster_function,
        )

    def _settings(self, window: int | None) -> FilterSettings:
        samples = int(window or 0) if self._clustering else 0
        if self._clustering and samples < 1:
            raise InputError(
                f"The cluster window must be at least one sample, not {window}. "
                "For no clustering, make the control with use_cluster=False."
            )
        band = self.kmin, self.kmax
        return FilterSettings(
            self.snr_threshold, band, self._clustering, samples, self._miss_probability
        )

    def _with_psds(self) -> dict[int, FrequencySeries]:
        """By their numbers, the segments that have a PSD on this filter's grid."""
        return {
            number: held.segment
            for number, held in enumerate(self._held)
            if getattr(held.segment, "psd", None) is not None and len(held.segment.psd) == self.flen
        }

    def _store(self, templates: Templates) -> GroupStore:
        """Planned at first use: programs thin the bank and attach PSDs after making the control."""
        current = self._with_psds()
        store = next((s for s in self._stores if s.search.templates.table is templates.table), None)
        if (
            store is None
            or store.search.templates is not templates
            or store.search.segments.keys() != current.keys()
            or any(own.noise.psd is not current[n].psd for n, own in store.search.segments.items())
        ):
            segments = dict(zip(current, segments_of(current.values()), strict=True))
            settings = FilterSettings(
                self.snr_threshold, (self.kmin, self.kmax), miss_probability=self._miss_probability
            )
            search = GroupSearch(templates, segments, settings, self._design)
            self._stores = [other for other in self._stores if other is not store]
            self._stores.append(store := GroupStore(search, self._cache_bytes))
        return store

    def _whole_store(self) -> GroupStore:
        templates = None if self._buffer.bank is None else self._buffer.bank.templates
        if templates is None or not self._suits(templates.bank):
            raise InputError(
                "Filtering by groups needs a complex64 RatioFilterBank of this control's length "
                "and delta_f, whose out is the control's template_output."
            )
        if len(self._with_psds()) < len(self._held):
            raise InputError("Filtering by groups needs a psd attribute on every segment.")
        return self._store(templates)

    def _results(
        self,
        recipe: Recipe,
        held: HeldSegment,
        fingerprint: bytes,
        norm: float,
        peaks: Peaks,
        epoch: Any,
    ) -> tuple[Any, Any, Any, Any, Any]:
        if self._clustering and not len(peaks[0]):
            return [], [], [], [], []
        logger.info("%d points above threshold", len(peaks[0]))
        correlate = partial(self._correlation, recipe, held, fingerprint)

        def transform() -> ComplexArray:
            product = correlate()
            return ducc0.fft.c2c(product, forward=False, out=product)

        snr = DeferredTimeSeries(self.tlen, transform, delta_t=self.delta_t, epoch=epoch)
        correlation = DeferredFrequencySeries(self.tlen, correlate, delta_f=self.delta_f)
        return snr, norm, correlation, *peaks

    def _correlation(self, recipe: Recipe, held: HeldSegment, fingerprint: bytes) -> ComplexArray:
        if held.fingerprint() != fingerprint:
            raise InputError(
                "A segment was changed between its filtering and the first use of its SNR series "
                "or correlation, which are made on demand. Use or copy them before changing it."
            )
        return self._correlations.of(recipe, held.memory)


def _check_arguments(dtype: DTypeLike, buffer: Array, downsampling: int, clustering: str) -> None:
    if not isinstance(pycbc.scheme.mgr.state, pycbc.scheme.CPUScheme):
        raise InputError("RatioFilterControl runs on CPUs only. Choose a cpu or mkl scheme.")
    if np.dtype(dtype) != np.complex64 or buffer.dtype != np.complex64:
        raise InputError("RatioFilterControl needs complex64 for its dtype and template_output.")
    if downsampling != 1:
        raise InputError(
            f"downsample_factor must be 1, not {downsampling}: PyCBC 2.11 crashes on any other."
        )
    if clustering not in ("symmetric", "findchirp"):
        raise InputError(f"cluster_function must be symmetric or findchirp, not {clustering!r}.")


def _check_ratio_settings(design: object, miss_probability: float, cache_bytes: int) -> None:
    if design is not None and not isinstance(design, DesignOptions):
        raise InputError(f"ratio_design must be a DesignOptions, not {design!r}.")
    if not 0 <= miss_probability < 1:
        raise InputError(f"ratio_miss_probability must be from 0 to 1, not {miss_probability}.")
    if not cache_bytes >= 0:
        raise InputError(f"ratio_cache_bytes must be 0 or more, not {cache_bytes}.")
