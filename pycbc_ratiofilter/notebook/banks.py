"""Opening a bank for a notebook, from a file or from a table in memory."""

import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.design.options import DesignOptions
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import BankFilters, FilterSettings, Noise, Templates
from pycbc_ratiofilter.notebook.checks import check_psd, check_sampling
from pycbc_ratiofilter.notebook.groups import TemplateGroups
from pycbc_ratiofilter.stock import generators
from pycbc_ratiofilter.waveforms.loading import load_bank

#: As in ``pycbc_inspiral``, and so in the ratio banks that are built for it.
_SEARCH_DEFAULTS = {"phase_order": -1, "taper": None, "enable_compressed_waveforms": False}
_NO_THRESHOLD = 1e3
_BANK_KEYWORDS = (
    "dtype",
    "enable_compressed_waveforms",
    "max_template_length",
    "out",
    "parameters",
    "waveform_decompression_method",
)
#: Arguments of the generators that the bank sets itself, with what to give in their place.
_SET_BY_THE_BANK = {
    "f_lower": "low_frequency_cutoff",
    "f_final": "high_frequency_cutoff, or an f_final column",
    "delta_f": "a psd of that spacing",
    "delta_t": "a psd that ends at its Nyquist frequency",
    "distance": "nothing: the SNR does not depend on it",
}


def template_groups(
    bank_file: str | Path | Mapping[str, ArrayLike] | NDArray[np.void],
    psd: FrequencySeries,
    low_frequency_cutoff: float | None = None,
    approximant: str | list[str] | None = None,
    options: DesignOptions | None = None,
    *,
    high_frequency_cutoff: float | None = None,
    **bank_keywords: Any,
) -> TemplateGroups:
    """The groups of a plain bank or of a ratio bank, as a search would form them.

    Parameters
    ----------
    bank_file
        Any bank that PyCBC reads. Filters stored in it are used where they fit. Or a table
        in memory with the columns of such a bank: a dict, a data frame or a structured array.
    psd
        The noise PSD. Its length and ``delta_f`` are those of the data to be filtered.
    low_frequency_cutoff
        Where the templates start, in Hz. By default, each at its ``f_lower`` in the bank.
    approximant
        As for ``pycbc_inspiral``. By default, the bank's own column.
    options
        The design and its accuracy. By default, least squares to an rms SNR error of 1e-4.
    high_frequency_cutoff
        Where the matched filter ends, in Hz. By default, at each template's own end.
    bank_keywords
        Further keywords of PyCBC's ``FilterBank``, such as ``phase_order``.

    Raises
    ------
    InputError
        If the bank cannot be searched, the PSD does not cover its templates, or a keyword
        would have no effect.
    """
    check_sampling("psd", psd, psd)
    sample_rate = 2 * (len(psd) - 1) * psd.delta_f
    if sample_rate < 2 or np.log2(sample_rate) % 1:
        raise InputError(
            f"psd ends at {sample_rate / 2:g} Hz. Give one that ends at the Nyquist frequency of "
            "a sample rate that is a power of two."
        )
    _check_keywords(bank_keywords)
    path = bank_file if isinstance(bank_file, str | Path) else None
    with tempfile.TemporaryDirectory() as folder:
        bank = load_bank(
            path or _write_table(bank_file, Path(folder, "table.hdf")),
            len(psd),
            psd.delta_f,
            low_frequency_cutoff=low_frequency_cutoff,
            approximant=[approximant] if isinstance(approximant, str) else approximant,
            **_SEARCH_DEFAULTS | bank_keywords,
        )
    templates, band = Templates(bank), None
    if high_frequency_cutoff is not None:
        if not templates.f_lower.max() + 2 * psd.delta_f < high_frequency_cutoff < math.inf:
            raise InputError(
                f"high_frequency_cutoff is {high_frequency_cutoff}. Give a frequency above the "
                f"templates' start, {templates.f_lower.max():g} Hz."
            )
        band = 0, min(int(high_frequency_cutoff / psd.delta_f), len(psd) - 1)
    check_psd(psd, psd, templates.f_lower.min(), templates.nyquist)
    # A copy, since a notebook may change its own in place.
    noise = Noise(FrequencySeries(psd, psd.delta_f, dtype=np.float64))
    # No trigger is sought, so no scan is planned.
    settings = FilterSettings(_NO_THRESHOLD, band, miss_probability=0, exact_sums=True)
    return TemplateGroups(templates, noise, settings, BankFilters(templates, path, options))


def _check_keywords(keywords: dict[str, Any]) -> None:
    for name in keywords:
        if name in _SET_BY_THE_BANK:
            raise InputError(f"template_groups takes no {name}. Give {_SET_BY_THE_BANK[name]}.")
        if name not in _BANK_KEYWORDS and not generators.takes(name):
            raise InputError(
                f"template_groups takes no {name}, and neither do PyCBC's FilterBank and waveform "
                "generators. Give a plugin's own parameters as columns of the bank."
            )


def _write_table(table: Any, path: Path) -> Path:
    """Write a mapping, data frame or structured array as a bank, which PyCBC reads only so."""
    names = getattr(getattr(table, "dtype", None), "names", None) or getattr(table, "keys", list)()
    try:
        columns = np.broadcast_arrays(*(np.asarray(table[name]) for name in names))
    except ValueError as error:
        raise InputError(
            "The table's columns differ in length. Give one value for each row."
        ) from error
    if not columns or columns[0].ndim != 1:
        raise InputError(
            "The bank must be a file's name, or a table with one-dimensional columns such as "
            "mass1 and mass2."
        )
    with h5py.File(path, "w") as file:
        for name, values in zip(names, columns, strict=True):
            file[name] = values.astype("S64") if values.dtype.kind in "OU" else values
        file.attrs["parameters"] = list(names)
    return path
