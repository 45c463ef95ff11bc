"""A ``FilterBank`` whose templates are generated only if their samples are touched."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pycbc.types import Array, FrequencySeries
from pycbc.waveform import FilterBank
from pycbc.waveform.bank import sigma_cached

from pycbc_ratiofilter.dropin.buffer import Recipe, SharedBuffer
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.stock.deferred import DeferredTemplate
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.stock.spa import has_running_sigmasq, lend_running_sigmasq
from pycbc_ratiofilter.waveforms.loading import CheckedFilterBank
from pycbc_ratiofilter.waveforms.pitfalls import LARGEST_BIAS, pycbc_sigmasq_ratios
from pycbc_ratiofilter.waveforms.templates import Templates


def sums_are_biased(templates: Templates, noises: Sequence[Noise]) -> bool:
    """Whether PyCBC's single-precision sums give any template a notably wrong sigmasq."""
    ratios = pycbc_sigmasq_ratios(templates, noises, exact=True)
    return max(abs(ratio - 1) for ratio in ratios) > LARGEST_BIAS


class RatioTemplate(DeferredTemplate):
    """What ``FilterBank`` returns, with samples of its own once they are touched."""

    def __init__(self, recipe: Recipe, buffer: SharedBuffer) -> None:
        templates, row = recipe.templates, recipe.row
        is_spa = recipe.filterable and templates.approximant[row] == SPA
        super().__init__(
            templates.bank.filter_length,
            lambda: buffer.generated(recipe).numpy().copy(),
            lambda: np.float64(0) if is_spa else buffer.generated(recipe).epoch,
            delta_f=templates.bank.delta_f,
        )
        self._recipe, self._buffer = recipe, buffer
        source = templates.describe(row) if recipe.filterable else buffer.generated(recipe)
        self.__dict__.update({k: v for k, v in vars(source).items() if not k.startswith("_")})
        if recipe.filterable and math.isnan(source.chirp_length):
            self.chirp_length = self.length_in_time = None

    def sigmasq(self, psd: FrequencySeries) -> float:
        """The squared norm under ``psd``."""
        # PyCBC needs no samples for SPAtmplt. For others, the ratio filter holds the amplitude.
        if self._recipe.filterable and self.approximant != SPA and not self.touched:
            for control in self._buffer.controls:
                if (known := control._known_sigmasq(self._recipe, psd)) is not None:
                    return known
        templates = self._recipe.templates
        is_first = self.approximant == SPA and not has_running_sigmasq(psd)
        if is_first and sums_are_biased(templates, [noise := Noise(psd)]):
            lend_running_sigmasq(psd, noise.spa_running_sum(templates.bank.min_f_lower, True))
        return sigma_cached(self, psd)


class RatioFilterBank(CheckedFilterBank):
    """PyCBC's ``FilterBank``, with the same arguments, for a plain bank or a ratio bank.

    While a `RatioFilterControl` shares its buffer ``out``, ``bank[i]`` generates nothing until
    the samples of the template or the buffer are touched. Otherwise it is PyCBC's.

    Parameters
    ----------
    filename : str or Path
        The bank's file.
    *arguments, **keywords
        Those of ``FilterBank``, from ``filter_length`` on.
    """

    def __init__(self, filename: str | Path, *arguments: Any, **keywords: Any) -> None:
        super().__init__(filename, *arguments, **keywords)
        self._snapshot: _Snapshot | None = None
        self._buffer: SharedBuffer | None = None
        self._join_buffer()

    @property
    def templates(self) -> Templates:
        """The bank as it is now, after any thinning."""
        return self._current_snapshot().templates

    def __getitem__(self, index: int) -> FrequencySeries:
        buffer = self._join_buffer()
        if buffer is None or not any(control._suits(self) for control in buffer.controls):
            if buffer:
                buffer.withdraw()
            return super().__getitem__(index)
        row = range(len(self))[index]
        snapshot = self._current_snapshot()
        templates = snapshot.templates
        filterable = bool(templates.ratio_filterable[row]) and snapshot.still_holds(row)
        recipe = Recipe(templates, row, filterable, partial(_generate, templates.bank, row))
        template = RatioTemplate(recipe, buffer)
        buffer.offer(recipe, template)
        return template

    def _join_buffer(self) -> SharedBuffer | None:
        self._buffer = None if self.out is None else SharedBuffer.of(self.out)
        if self._buffer:
            self._buffer.bank = self
        return self._buffer

    def _current_snapshot(self) -> "_Snapshot":
        if self._snapshot is None or not self._snapshot.is_of(self):
            self._snapshot = _Snapshot(self)
        return self._snapshot


def _generate(bank: FilterBank, row: int, out: Array) -> FrequencySeries:
    writer = copy.copy(bank)
    writer.out = out
    return FilterBank.__getitem__(writer, row)


class _Snapshot:
    """A bank's table and settings at one time, since callers thin and edit banks as they go."""

    _SETTINGS = (
        "f_lower",
        "min_f_lower",
        "max_template_length",
        "enable_compressed_waveforms",
        "waveform_decompression_method",
        "extra_args",
    )

    def __init__(self, bank: FilterBank) -> None:
        frozen = copy.copy(bank)
        frozen.out, frozen.extra_args, frozen._snapshot = None, dict(bank.extra_args), None
        self.templates = Templates(frozen)
        names = set(bank.table.fieldnames) - {"template_duration"}
        self._columns = [(np.asarray(bank.table[n]), np.array(bank.table[n])) for n in names]

    def is_of(self, bank: FilterBank) -> bool:
        frozen = self.templates.bank
        return frozen.table is bank.table and all(
            getattr(frozen, name) == getattr(bank, name) for name in self._SETTINGS
        )

    def still_holds(self, row: int) -> bool:
        """Whether the row has not been edited in place. NaN stays NaN."""
        return all(now[row] == then[row] or now[row] != now[row] for now, then in self._columns)
