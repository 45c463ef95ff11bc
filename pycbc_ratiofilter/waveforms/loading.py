"""Reading a template bank with PyCBC, and refusing one that cannot be searched."""

import argparse
import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pycbc.waveform
from numpy.typing import NDArray
from pycbc.io import WaveformArray
from pycbc.pnutils import f_SchwarzISCO
from pycbc.scheme import mgr
from pycbc.types import Array, FrequencySeries
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.stock.full_templates import TooLongError
from pycbc_ratiofilter.stock.hdf_text import check_text_heap
from pycbc_ratiofilter.waveforms.table import fill_end_frequencies, with_column

_SUFFIXES = ("hdf", ".h5", ".hdf5", ".xml", ".xml.gz", ".xmlgz")
_SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
_HASHED_COLUMNS = ["mass1", "mass2", "inclination", *_SPINS]
_OPTIONAL_COLUMNS = [*_SPINS, "inclination", "lambda1", "lambda2", "eccentricity", "f_final"]
#: A unit spin stored in float32 may round to just above 1.
_LARGEST_SPIN = 1 + 1e-6


def add_waveform_options(parser: argparse.ArgumentParser) -> None:
    """Add the options with which ``pycbc_inspiral`` turns a bank's rows into waveforms."""
    group = parser.add_argument_group("Options for generating the templates")
    pycbc.waveform.bank.add_approximant_arg(group)
    group.add_argument(
        "--order",
        type=int,
        default=-1,
        choices=range(-1, 9),
        help="Twice the post-Newtonian order of the phase. The default, -1, is the highest.",
    )
    group.add_argument(
        "--low-frequency-cutoff",
        type=float,
        metavar="HZ",
        help="Lowest frequency that is filtered, and where the templates start.",
    )
    group.add_argument(
        "--enable-bank-start-frequency",
        action="store_true",
        help="Start each template at the f_lower that the bank gives it.",
    )
    group.add_argument(
        "--max-template-length",
        type=float,
        metavar="SECONDS",
        help="Raise each template's start frequency, 1 Hz at a time, until it is this short. "
        "Has no effect with --enable-bank-start-frequency.",
    )
    group.add_argument(
        "--taper-template",
        choices=["start", "end", "startend"],
        help="Affects only time-domain approximants, for which it is refused: "
        "PyCBC 2.11 crashes on it.",
    )
    group.add_argument(
        "--use-compressed-waveforms",
        action="store_true",
        help="Take the waveforms that are stored in the bank file, where it has them.",
    )
    group.add_argument(
        "--waveform-decompression-method",
        metavar="METHOD",
        help="Interpolation for compressed waveforms. Default: the one stored with each.",
    )


def bank_from_cli(
    opt: argparse.Namespace, filter_length: int, delta_f: float, out: Array | None = None
) -> FilterBank:
    """The bank of ``--bank-file``, set up as ``pycbc_inspiral`` does for these options."""
    own_start = opt.enable_bank_start_frequency
    if not own_start and opt.low_frequency_cutoff is None:
        raise InputError("Give --low-frequency-cutoff, the frequency at which templates start.")
    compressed = opt.use_compressed_waveforms
    return load_bank(
        opt.bank_file,
        filter_length,
        delta_f,
        out=out,
        approximant=opt.approximant,
        phase_order=opt.order,
        taper=opt.taper_template,
        low_frequency_cutoff=None if own_start else opt.low_frequency_cutoff,
        max_template_length=opt.max_template_length,
        enable_compressed_waveforms=compressed,
        waveform_decompression_method=opt.waveform_decompression_method if compressed else None,
    )


def load_bank(path: str | Path, filter_length: int, delta_f: float, **keywords: Any) -> FilterBank:
    """A checked ``FilterBank``, whose keywords these are. ``dtype`` defaults to complex64."""
    keywords.setdefault("dtype", np.complex64)
    return CheckedFilterBank(path, filter_length, delta_f, **keywords)


class CheckedFilterBank(FilterBank):
    """PyCBC's ``FilterBank``, raising `InputError` for a file that cannot be searched.

    An ``f_final`` of zero counts as not given.
    """

    table: WaveformArray

    def __init__(self, filename: str | Path, *arguments: Any, **keywords: Any) -> None:
        path = str(filename)
        if not Path(path).is_file():
            raise InputError(f"The bank {path} does not exist. Check the path.")
        if not path.endswith(_SUFFIXES):
            raise InputError(
                f"The bank {path} must be named .hdf, .h5, .hdf5, .xml or .xml.gz, "
                "since PyCBC tells the format by the name."
            )
        try:
            check_text_heap(path)
            super().__init__(path, *arguments, **keywords)
        except InputError:
            raise
        except Exception as error:  # h5py, the XML parser and PyCBC each raise their own kinds
            blame_machine(error, f"The bank {path} cannot be read")
            raise InputError(
                f"The bank {path} cannot be read ({type(error).__name__}: {error}). It may be "
                "truncated or not a template bank. An HDF bank holds columns of equal length, "
                "such as mass1 and mass2, listed in its 'parameters' attribute."
            ) from error
        check_bank(self, path)
        fill_end_frequencies(self, round(1 / self.delta_t))

    def parse_approximant(self, approximant: str | list[str]) -> NDArray[np.str_]:
        _check_parameters(self.table, self.filename)
        try:
            names = super().parse_approximant(approximant)
        except Exception as error:  # the conditions are Python expressions
            blame_machine(error)
            raise InputError(
                f"--approximant {approximant} cannot be evaluated for the bank {self.filename} "
                f"({error}). Write it like 'SPAtmplt:mtotal<4' 'IMRPhenomD:else'."
            ) from error
        columns = self.table.fieldnames
        if "approximant" in columns and self.table["approximant"].dtype.kind == "S":
            # PyCBC would cut the new names to this column's width: TaylorF2Ecc to TaylorF2.
            self.table = with_column(self.table, "approximant", None)
        return names

    def ensure_hash(self) -> None:
        _check_parameters(self.table, self.filename)
        try:
            super().ensure_hash()
        except RuntimeError:
            hashed = [name for name in _HASHED_COLUMNS if name in self.table.fieldnames]
            values = np.column_stack([self.table[name] for name in hashed])
            labels = np.unique(values, axis=0, return_inverse=True)[1]
            _refuse_duplicates(labels, self.filename, "masses and spins")
            raise

    def ensure_standard_filter_columns(self, low_frequency_cutoff: float | None = None) -> None:
        if low_frequency_cutoff is None:
            _check_own_start_frequencies(self.table, self.filename)
        super().ensure_standard_filter_columns(low_frequency_cutoff)


def check_bank(bank: FilterBank, path: str | Path) -> None:
    """Raise `InputError`, naming a row at fault, if ``bank`` cannot be searched."""
    table = bank.table
    _check_parameters(table, path)
    _refuse_duplicates(table["template_hash"], path, "template_hash")
    if bank.f_lower is None:
        _check_own_start_frequencies(table, path)
    elif not bank.f_lower > 0:
        raise InputError(f"--low-frequency-cutoff must be above zero, not {bank.f_lower}.")
    if bank.max_template_length is not None and not bank.max_template_length > 0:
        raise InputError(f"--max-template-length must be positive, not {bank.max_template_length}.")
    if "approximant" not in table.fieldnames:
        raise InputError(f"The bank {path} has no approximant column. Give --approximant.")
    names = approximant_names(bank)
    for name in np.unique(names):
        _check_approximant(bank, str(name), path)
    _check_bands(bank, names, path)


def approximant_names(bank: FilterBank) -> NDArray[np.str_]:
    """Each template's approximant, whether the bank holds text or bytes."""
    return np.asarray(bank.table["approximant"]).astype(np.bytes_).astype(np.str_)


def generate_template(bank: FilterBank, row: int) -> FrequencySeries:
    """``bank[row]``, or an `InputError` that names the template."""
    with reporting_generator_errors(bank, row):
        return bank[row]


@contextmanager
def reporting_generator_errors(bank: FilterBank, row: int) -> Iterator[None]:
    """Turn a failure to make the bank's ``row`` into an `InputError` that names the template."""
    try:
        yield
    except TooLongError:
        raise
    except Exception as error:  # LAL and plugins each raise their own kinds
        blame_machine(error, "A template cannot be generated")
        params = bank.table[row]
        raise InputError(
            f"The {bank.approximant(row)} template of masses {params.mass1:g} and "
            f"{params.mass2:g} in {bank.filename} cannot be generated ({error}). Check that the "
            "approximant covers its parameters, and that any data files that it needs are in "
            "a folder that LAL_DATA_PATH names."
        ) from error


def check_generators(bank: FilterBank) -> None:
    """Raise `InputError` if an approximant can make no template, as when its data are missing.

    The bank's ``delta_f`` need not resolve the templates.
    """
    names, waveform = approximant_names(bank), pycbc.waveform
    in_frequency = waveform.filter_approximants(mgr.state) + waveform.fd_approximants(mgr.state)
    total_mass = np.asarray(bank.table["mass1"] + bank.table["mass2"])
    for name in np.unique(names):
        rows = np.flatnonzero(names == name)
        try:
            # The heaviest is the quickest to make.
            generate_template(bank, int(rows[np.argmax(total_mass[rows])]))
        except InputError as error:
            # PyCBC raises ValueError once it has made a time-domain template that is too long.
            if name in in_frequency or not isinstance(error.__cause__, ValueError):
                raise


def _refuse_rows(bad: NDArray[np.bool_], values: NDArray, path: str | Path, fault: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(
            f"The bank {path} has {bad.sum()} of {len(bad)} templates with {fault}: the first "
            f"is row {row}, with {values[row]:.6g}. Correct or remove them."
        )


def _check_parameters(table: WaveformArray, path: str | Path) -> None:
    columns = table.fieldnames
    for name in ("mass1", "mass2"):
        if name not in columns:
            raise InputError(f"{path} is not a template bank: it has no column {name}.")
    if not len(table):
        raise InputError(f"The bank {path} holds no templates.")
    for name in ("mass1", "mass2", *(name for name in _OPTIONAL_COLUMNS if name in columns)):
        values = table[name]
        if values.dtype.kind not in "fiu":
            raise InputError(f"The column {name} of the bank {path} does not hold numbers.")
        _refuse_rows(~np.isfinite(values), values, path, f"a NaN or infinite {name}")
        if name.startswith("mass"):
            _refuse_rows(values <= 0, values, path, f"a negative or zero {name}")
    for body in ("spin1", "spin2"):
        parts = [table[body + axis] for axis in "xyz" if body + axis in columns]
        if parts:
            spin = np.linalg.norm(parts, axis=0)
            _refuse_rows(spin > _LARGEST_SPIN, spin, path, f"a magnitude of {body} above 1")


def _refuse_duplicates(labels: NDArray, path: str | Path, what: str) -> None:
    order = np.argsort(labels, kind="stable")
    repeats = np.flatnonzero(labels[order][1:] == labels[order][:-1])
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2]
        raise InputError(
            f"The bank {path} has duplicate templates: rows {first} and {second} share their "
            f"{what} ({len(repeats)} repeated in all), so their triggers could not be told apart. "
            "Remove the repeats or, if they differ otherwise, give each its own template_hash."
        )


def _check_own_start_frequencies(table: WaveformArray, path: str | Path) -> None:
    if "f_lower" not in table.fieldnames or not table["f_lower"].any():
        raise InputError(
            f"The bank {path} gives no start frequencies: its f_lower is missing or all zero. "
            "Drop --enable-bank-start-frequency, so that --low-frequency-cutoff is used."
        )
    f_lower = table["f_lower"]
    _refuse_rows(~(f_lower > 0), f_lower, path, "an f_lower that is not above zero")


def _check_approximant(bank: FilterBank, name: str, path: str | Path) -> None:
    if not name:
        raise InputError(
            f"Some templates of the bank {path} are left without an approximant. "
            "End --approximant with one that has no condition."
        )
    if bank.has_compressed_waveforms and bank.enable_compressed_waveforms:
        return
    waveform = pycbc.waveform
    in_frequency = waveform.filter_approximants(mgr.state) + waveform.fd_approximants(mgr.state)
    known = in_frequency + waveform.td_approximants(mgr.state)
    if name not in known:
        similar = difflib.get_close_matches(name, set(known), 1)
        cure = f"Did you mean {similar[0]}?" if similar else "Is its plugin installed?"
        raise InputError(f"Unknown approximant '{name}' for the bank {path}. {cure}")
    if name not in in_frequency and bank.extra_args.get("taper"):
        raise InputError(
            f"--taper-template is refused for the time-domain approximant {name}, "
            "because PyCBC 2.11 crashes on it. Drop the option."
        )
    limits_length = bank.max_template_length is not None and bank.f_lower is not None
    if limits_length and name not in waveform.waveform._filter_time_lengths:
        raise InputError(
            f"--max-template-length needs an estimate of each template's duration, "
            f"which PyCBC lacks for {name}. Use --enable-bank-start-frequency instead."
        )


def _check_bands(bank: FilterBank, names: NDArray[np.str_], path: str | Path) -> None:
    table = bank.table
    nyquist = (bank.filter_length - 1) * bank.delta_f
    f_end = np.where(
        np.isin(names, ["SPAtmplt", "TaylorF2"]),
        f_SchwarzISCO(table["mass1"] + table["mass2"]),
        nyquist,
    )
    if "f_final" in table.fieldnames:
        f_end = np.where(table["f_final"] > 0, table["f_final"], f_end)
    f_end = np.minimum(f_end, nyquist)
    _refuse_rows(
        f_end <= table["f_lower"], f_end, path, "an end frequency (Hz) below the start frequency"
    )
