"""The layout of a ratio bank on disk, and its limits. ``docs/ratio-banks.md`` describes both.

Released files must stay readable: any change that an older reader cannot ignore needs a new
`FORMAT_VERSION`.
"""

import json
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.options import DesignOptions

#: Version 1 lacks `ROUGH_DATASET`.
FORMAT_VERSION = 2
#: The HDF group that holds everything beyond the plain bank.
ROOT = "ratio_bank"
#: A column of the plain bank. PyCBC's tools keep it when they drop everything else of ours.
GROUP_COLUMN = "ratio_group"
#: An attribute of a grouped bank, which ties its `GROUP_COLUMN` to the options that made it.
GROUPING_ATTRIBUTE = "ratio_grouping"

MAX_SAMPLE_RATE = 2**16
MAX_HEADER_BYTES = 2**20

GROUP_DTYPE = np.dtype(
    [
        ("size", "<i4"),
        ("stride", "<i4"),
        ("f_lower", "<f8"),
        ("f_upper", "<f8"),
        ("chirp", "<f8", (15,)),
        ("checksum", "<u4"),
    ]
)
TEMPLATE_DTYPE = np.dtype(
    [
        ("template_hash", "<i8"),
        ("approximant", "<i4"),
        ("f_lower", "<f8"),
        ("f_end", "<f8"),
        ("first_tap", "<i4"),
        ("tap_count", "<i4"),
        ("taper_width", "<f8"),
    ]
)
RESIDUAL_COLUMNS = 32
#: One record for each member of the groups that are rough, by rising entry. It is part of the
#: index, and comes last in its checksum.
ROUGH_DATASET = "rough"
ROUGH_RECORD_DTYPE = np.dtype([("entry", "<i8"), ("duration", "<f8"), ("below", "<f4", (16,))])
#: Optional, with a checksum of its own: each smooth member's ``template_duration``.
DURATIONS_DATASET = "durations"

#: The datasets that are read whole and share one checksum, in its order, with type and rank.
INDEX_DATASETS: dict[str, tuple[np.dtype, int]] = {
    "header": (np.dtype("u1"), 1),
    "groups": (GROUP_DTYPE, 1),
    "templates": (TEMPLATE_DTYPE, 1),
    "parameters": (np.dtype("<f8"), 2),
    "psd": (np.dtype("<f8"), 1),
}
#: The datasets that are read group by group, under each group's own checksum.
FILTER_DATASETS: dict[str, tuple[np.dtype, int]] = {
    "residuals": (np.dtype("<f4"), 2),
    "taps": (np.dtype("<c8"), 1),
}


@dataclass(frozen=True)
class Header:
    """What holds for the whole ratio bank, stored as JSON."""

    sample_rate: int
    design: DesignOptions
    #: The waveform generator's bank-wide arguments, such as ``phase_order``.
    settings: dict[str, Any]
    #: The names that the ``approximant`` field of `TEMPLATE_DTYPE` counts through.
    approximants: list[str]
    #: The names of the columns of the ``parameters`` dataset.
    parameters: list[str]
    psd_delta_f: float
    #: The values of the command's waveform options, by their argparse names.
    waveform_options: dict[str, Any]
    #: Lines for people to read: the command and the versions that ran it.
    provenance: dict[str, str]

    def encode(self) -> NDArray[np.uint8]:
        return np.frombuffer(json.dumps(asdict(self), indent=1).encode(), np.uint8)

    @classmethod
    def decode(cls, encoded: NDArray[np.uint8]) -> "Header":
        """The inverse of `encode`. Raises ValueError, TypeError or KeyError for anything else."""
        fields = json.loads(encoded.tobytes())
        header = cls(**{**fields, "design": DesignOptions(**fields["design"])})
        for name, valid in (
            ("sample_rate", type(header.sample_rate) is int),
            ("sample_rate", 0 < header.sample_rate <= MAX_SAMPLE_RATE),
            ("psd_delta_f", 0 < header.psd_delta_f < header.sample_rate),
            ("settings", isinstance(header.settings, dict)),
            ("approximants", _are_names(header.approximants)),
            ("parameters", _are_names(header.parameters)),
            ("waveform_options", isinstance(header.waveform_options, dict)),
            ("provenance", isinstance(header.provenance, dict)),
        ):
            if not valid:
                raise ValueError(f"its header has an impossible {name}")
        return header


def _are_names(names: object) -> bool:
    return isinstance(names, list) and all(isinstance(name, str) for name in names)


def checksum(*arrays: NDArray) -> int:
    """The CRC-32 of the arrays' bytes, one array after another."""
    value = 0
    for array in arrays:
        value = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, value)
    return value
