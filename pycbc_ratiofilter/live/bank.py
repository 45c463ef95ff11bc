"""A live bank that can be listed and shared out without generating its templates."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from pycbc.waveform import LiveFilterBank

from pycbc_ratiofilter.bank.stored import StoredFilters
from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import Templates
from pycbc_ratiofilter.live.groups import form_groups
from pycbc_ratiofilter.live.shares import share_out
from pycbc_ratiofilter.stock.live_bank import BufferBank
from pycbc_ratiofilter.waveforms.loading import load_bank
from pycbc_ratiofilter.waveforms.table import fill_end_frequencies

#: PyCBC's live search tells templates apart by these alone.
_IDENTIFYING = ["mass1", "mass2", "spin1z", "spin2z"]


class RatioLiveFilterBank(LiveFilterBank):
    """PyCBC's ``LiveFilterBank``, with the same arguments.

    ``bank[i]`` is PyCBC's full template, and a slice is a bank. Iterating, as ``list(bank)`` does,
    gives a `LiveTemplate` for each row and generates nothing.

    Parameters
    ----------
    filename : str or Path
        A plain bank or a ratio bank. An ``f_final`` of zero counts as not given.
    sample_rate : int
        In Hz.
    minimum_buffer : float
        Seconds of buffer beyond a template's duration: the block and its padding.
    approximant : str or list of str, optional
        As for ``--approximant``. By default, the bank's own column.
    increment : int
        Each buffer is a multiple of so many seconds.
    parameters : list of str, optional
        The columns to read. By default, all.
    low_frequency_cutoff : float, optional
        Where the templates start, in Hz. By default, each at its ``f_lower`` in the bank.
    **kwds
        Arguments of the waveform generator.

    Raises
    ------
    InputError
        If the file cannot be searched.
    """

    def __init__(
        self,
        filename: str | Path,
        sample_rate: int,
        minimum_buffer: float,
        approximant: str | list[str] | None = None,
        increment: int = 8,
        parameters: list[str] | None = None,
        low_frequency_cutoff: float | None = None,
        **kwds: Any,
    ) -> None:
        if not (increment >= 1 and increment == int(increment)):
            raise InputError(f"--increment is {increment}. Give a whole number of seconds.")
        kwds |= {
            "approximant": approximant,
            "parameters": parameters,
            "low_frequency_cutoff": low_frequency_cutoff,
        }
        checked = load_bank(
            filename, int(sample_rate) // 2 + 1, 1.0, enable_compressed_waveforms=False, **kwds
        )
        _check_for_live(Templates(checked), filename)
        super().__init__(str(filename), sample_rate, minimum_buffer, increment=increment, **kwds)
        fill_end_frequencies(self, sample_rate)

    def __iter__(self) -> Iterator["LiveTemplate"]:
        for row in range(len(self)):
            yield LiveTemplate(self, row, self.freq_resolution_for_template(row))

    def get_template(self, index: int, delta_f: float | None = None) -> FrequencySeries:
        """PyCBC's full template, with every bin of its buffer.

        Parameters
        ----------
        index : int
            A position in this bank's table.
        delta_f : float, optional
            The inverse of the buffer's length, in Hz. By default, the template's own.
        """
        template = super().get_template(index, delta_f)
        # PyCBC 2.10 drops the last bin on the buffers that its reader truncates.
        template.resize(round(self.sample_rate / 2 / template.delta_f) + 1)
        return template

    def ids(self) -> NDArray[np.int64]:
        """Each template's row in the file, which is its ``template_id``."""
        keys = zip(*(self.table[name] for name in _IDENTIFYING), strict=True)
        return np.array([self.id_from_param(key) for key in keys], dtype=np.int64)

    def select(self, rows: NDArray[np.int64]) -> "RatioLiveFilterBank":
        """A bank of only these rows.

        Parameters
        ----------
        rows : ndarray of int, shape (rows,)
            Positions in this bank's table.
        """
        return LiveFilterBank.getslice(self, rows)

    def share(self, worker: int, workers: int) -> "RatioLiveFilterBank":
        """The part of the bank for ``worker``, counted from 0, of so many ``workers``.

        Use it in place of ``bank[worker::workers]``, which parts the neighbours that would share
        a reference. The parts hold whole groups and few buffer lengths, and cost about the same.

        Parameters
        ----------
        worker : int
            From 0 to ``workers - 1``.
        workers : int
            At most the number of templates.

        Returns
        -------
        RatioLiveFilterBank
        """
        if not 0 <= worker < workers <= len(self):
            raise InputError(
                f"{self.filename} has {len(self)} templates, and no share {worker} of {workers}. "
                "Use at most one worker for each template, and count them from 0."
            )
        templates = Templates(BufferBank(self, 1.0))
        # PyCBC's own rule is slow for a whole bank. This one may differ from it at a boundary,
        # which costs some speed: the filter goes by each `LiveTemplate`'s own length.
        seconds = templates.durations(np.arange(len(self))) + self.minimum_buffer + 0.5
        lengths = self.round_up(seconds * self.sample_rate).astype(np.int64)
        with closing(StoredFilters(templates, self.filename, DesignOptions())) as stored:
            groups = form_groups(templates, lengths, stored)
        return self.select(np.sort(share_out(groups, workers)[worker]))


@dataclass(frozen=True)
class LiveTemplate:
    """A template of a `RatioLiveFilterBank`, without its samples.

    Attributes
    ----------
    bank : RatioLiveFilterBank
        The bank that it is from.
    row : int
        Its position in that bank's table.
    delta_f : float
        The inverse of the length of its buffer, in Hz.
    """

    bank: RatioLiveFilterBank
    row: int
    delta_f: float

    @property
    def params(self) -> Any:
        """Its row of the bank's table."""
        return self.bank.table[self.row]

    @property
    def id(self) -> int:
        """Its row in the file."""
        return self.bank.id_from_param(tuple(self.params[name] for name in _IDENTIFYING))

    def waveform(self) -> FrequencySeries:
        """PyCBC's full template."""
        return self.bank.get_template(self.row, self.delta_f)


def _check_for_live(templates: Templates, path: str | Path) -> None:
    rows = np.arange(len(templates))
    if absent := [name for name in _IDENTIFYING if name not in templates.table.fieldnames]:
        raise InputError(f"The bank {path} has no column {absent[0]}. Add one, if only of zeros.")
    keys = np.column_stack([templates.column(name, rows) for name in _IDENTIFYING])
    _, first, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if len(repeats := np.flatnonzero(first[labels] != rows)):
        raise InputError(
            f"Rows {first[labels[repeats[0]]]} and {repeats[0]} of the bank {path} share their "
            "masses and aligned spins, by which PyCBC Live tells templates apart. Remove one."
        )
    for name, own in templates.rows_by_approximant():
        if np.isnan(templates.durations(own[:1])[0]):
            raise InputError(
                f"PyCBC cannot estimate how long a {name} template lasts, and so cannot choose "
                f"its buffer. Give another --approximant for the bank {path}."
            )
