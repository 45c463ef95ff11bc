"""PSD and ASD files as people save them, cleaned up and handed to PyCBC."""

import argparse
import copy
import gzip
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pycbc.psd
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.errors import InputError, RatioFilterError, blame_machine
from pycbc_ratiofilter.files import temporary_folder
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.stock.versions import psd_low_frequency_cutoff

logger = logging.getLogger(__name__)

#: A file may end this fraction below Nyquist, and its last value then fills the gap.
LARGEST_GAP = 0.01
#: Detectors' PSDs lie far below this, and their ASDs far above it.
_PSD_ASD_DIVIDE = 1e-32
_NOISE_LEVEL = re.compile(r"\d[eE]-\d\d$")
_COMMENT = re.compile(r"#|%|//")


def psd_from_cli(
    opt: argparse.Namespace, length: int, delta_f: float, flow: float, **keywords: Any
) -> FrequencySeries:
    """``pycbc.psd.from_cli``, whose keywords these are, with clean files and a checked result."""
    with cleaned_psd_options(opt, flow, (length - 1) * delta_f) as cleaned:
        psd = pycbc.psd.from_cli(cleaned, length, delta_f, flow, **keywords)
    check_psd(psd, length, flow, opt)
    return psd


@contextmanager
def cleaned_psd_options(
    opt: argparse.Namespace, flow: float, nyquist: float
) -> Iterator[argparse.Namespace]:
    """Yield options that name a clean copy of any PSD file, and report PyCBC's failures."""
    cleaned = copy.copy(opt)
    if (own_cutoff := psd_low_frequency_cutoff(opt)) is not None:
        flow = own_cutoff
    with temporary_folder() as folder:
        for name in ("psd_file", "asd_file"):
            path = getattr(opt, name)
            if path and not (name == "psd_file" and path.endswith((".xml", ".xml.gz"))):
                source = _psd_source(opt)
                table = _cover_band(read_spectrum(path, source), flow, nyquist, source)
                _check_level(table[:, 1], name == "psd_file", source)
                setattr(cleaned, name, _save(table, folder))
        try:
            if opt.psd_file and cleaned.psd_file == opt.psd_file:  # XML
                names = opt.psd_file_xml_ifo_string, opt.psd_file_xml_root_name
                coarse = pycbc.psd.from_xml(opt.psd_file, int(nyquist), 1.0, flow, *names)
                _check_level(coarse.numpy(), True, _psd_source(opt))
            yield cleaned
        except RatioFilterError:
            raise
        except Exception as error:  # PyCBC, LAL and the XML parser each raise their own kinds
            blame_machine(error, "No PSD could be made")
            raise InputError(
                f"No PSD could be made from {_psd_source(opt)} ({type(error).__name__}: {error})."
            ) from error


@contextmanager
def cleaned_fake_strain_options(opt: argparse.Namespace) -> Iterator[argparse.Namespace]:
    """Yield options that name a clean copy of any ``--fake-strain-from-file``."""
    cleaned = copy.copy(opt)
    with temporary_folder() as folder:
        if path := opt.fake_strain_from_file:
            source = f"--fake-strain-from-file {path}"
            table = read_spectrum(path, source)
            if table[0, 0] > opt.fake_strain_flow:
                raise InputError(
                    f"{source} starts at {table[0, 0]:g} Hz. Raise --fake-strain-flow to that."
                )
            _check_level(table[:, 1], False, source)
            cleaned.fake_strain_from_file = _save(table, folder)
        yield cleaned


def check_psd(psd: FrequencySeries, length: int, flow: float, opt: argparse.Namespace) -> None:
    """Raise `InputError` unless ``psd`` can weight the data from ``flow`` to Nyquist."""
    if len(psd) < length:
        raise InputError(
            f"The PSD from {_psd_source(opt)} ends at {(len(psd) - 1) * psd.delta_f:g} Hz, "
            f"below Nyquist ({(length - 1) * psd.delta_f:g} Hz). Lower --sample-rate."
        )
    first = int(flow / psd.delta_f)
    bad = ~(psd.numpy()[first : length - 1] > 0)
    if bad.any():
        raise InputError(
            f"The PSD from {_psd_source(opt)} is zero or NaN in {bad.sum()} bins inside the band, "
            f"the first at {(first + np.argmax(bad)) * psd.delta_f:g} Hz. It must be positive "
            "from --low-frequency-cutoff to Nyquist."
        )


def _check_level(values: NDArray[np.float64], is_psd: bool, source: str) -> None:
    best = values[values > 0].min(initial=np.inf)
    if is_psd and _PSD_ASD_DIVIDE < best < np.inf:
        raise InputError(
            f"{source} is no PSD of strain: its least value is {best:.0e}, where a detector has "
            "about 1e-46 per Hz. If it is an ASD, give it as --asd-file."
        )
    if not is_psd and best <= _PSD_ASD_DIVIDE:
        raise InputError(
            f"{source} is no ASD of strain: its least value is {best:.0e}, where a detector has "
            "about 1e-23 per root Hz. If it is a PSD, give its square root, or use --psd-file."
        )


def read_spectrum(path: str | Path, source: str) -> NDArray[np.float64]:
    """A text file's first two columns, in rising frequency. Messages call it ``source``."""
    rows, line_numbers = [], []
    for number, line in enumerate(_read_text(path, source).splitlines(), 1):
        cells = _cells(line)
        if not any(cells):
            continue
        try:
            rows.append((float(cells[0]), float(cells[1])))
            line_numbers.append(number)
        except (ValueError, IndexError):
            # What comes before the first row is a title, unless it holds a noise level.
            if rows or any(map(_NOISE_LEVEL.search, cells[1:2])):
                raise InputError(
                    f"{source}, line {number}: expected a frequency and a value, "
                    f"but found {line.strip()[:60]!r}. Correct or remove the line."
                ) from None
    if len(rows) < 2:
        raise InputError(
            f"{source} is not UTF-8 text with two columns, frequency and value. Save it so."
        )
    table = np.array(rows)
    falling = table[0, 0] > table[-1, 0]
    steps = np.diff(table[:, 0], prepend=table[0, 0])
    for bad, fault in (
        (~(np.isfinite(table) & (table >= 0)).all(axis=1), "a negative, infinite or NaN number"),
        (steps > 0 if falling else steps < 0, "a frequency out of order"),
    ):
        if bad.any():
            raise InputError(
                f"{source}, line {line_numbers[np.argmax(bad)]}: {fault}. "
                "Correct or remove the line."
            )
    return table[::-1] if falling else table


def _read_text(path: str | Path, source: str) -> str:
    try:
        content = Path(path).read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        blame_machine(error, f"{source} cannot be read")
        raise InputError(f"{source} cannot be read: {error}. Check the file.") from error
    return content.decode("utf-8-sig", errors="replace")


def _cells(line: str) -> list[str]:
    line = _COMMENT.split(line, maxsplit=1)[0].replace('","', ";").replace('"', "")
    cells = re.split("[;|]", line)
    if len(cells) == 1:
        cells = line.split()
        if len(cells) == 1 or any(cell[0] == "," or cell[-1] == "," for cell in cells):
            cells = line.split(",")
    # A comma that did not separate cells is a decimal comma.
    return [cell.strip().replace(",", ".") for cell in cells]


def _cover_band(
    table: NDArray[np.float64], flow: float, nyquist: float, source: str
) -> NDArray[np.float64]:
    """The rows that PyCBC needs to interpolate a positive PSD from ``flow`` to ``nyquist``."""
    positive = table[table[:, 1] > 0]
    if len(positive) < 2:
        raise InputError(f"{source} holds only zeros.")
    first, last = positive[0, 0], positive[-1, 0]
    if first > flow:
        raise InputError(
            f"{source} is zero or missing below {first:g} Hz, but the band starts at "
            f"{flow:g} Hz. Raise --low-frequency-cutoff."
        )
    if last < nyquist * (1 - LARGEST_GAP):
        raise InputError(
            f"{source} is zero or missing above {last:g} Hz, but the band ends at Nyquist, "
            f"{nyquist:g} Hz. Lower --sample-rate or extend the file."
        )
    zeros = table[(table[:, 1] == 0) & (table[:, 0] >= flow) & (table[:, 0] < min(last, nyquist))]
    if len(zeros):
        raise InputError(
            f"{source} is zero at {zeros[0, 0]:g} Hz, inside the band, which would give that "
            "frequency infinite weight. To leave a frequency out, give it a large value."
        )
    if last < nyquist:
        logger.info("%s ends at %g Hz: using its last value up to Nyquist", source, last)
        return np.vstack([positive, [nyquist, positive[-1, 1]]])
    return positive


def _save(table: NDArray[np.float64], folder: Path) -> str:
    path = str(folder / "spectrum.txt")
    np.savetxt(path, table)
    return path


def _psd_source(opt: argparse.Namespace) -> str:
    for name in ("psd_file", "asd_file", "psd_model", "psd_estimation"):
        if value := getattr(opt, name, None):
            return f"{flag(name)} {value}"
    return "the PSD options"
