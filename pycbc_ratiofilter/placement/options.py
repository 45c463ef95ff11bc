"""The options that placing a bank and verifying one share."""

import argparse
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pycbc.psd
import pycbc.waveform
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.placement.band import Band
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.region import Region
from pycbc_ratiofilter.waveforms.psd_files import psd_from_cli

#: In Hz. A template and a signal that match are never seconds apart, however long both are.
DELTA_F = 1 / 16
DEFAULT_MIN_MATCH = 0.97
#: The coarse match is good to a few parts in ten thousand.
LOWEST_MATCH, HIGHEST_MATCH = 0.5, 0.998
#: In seconds. A template's start is found from its inspiral, which so short a one hardly has.
_SHORTEST_TEMPLATE = 1.0
_SAMPLE_RATES = [2**power for power in range(6, 15)]
_PSD_SOURCES = ("psd_model", "psd_file", "asd_file")
_REQUIRED = ("min_mass1", "max_mass1", "min_mass2", "max_mass2")
RANGE_OPTIONS = tuple(field.name for field in dataclasses.fields(Region))


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the ranges, the waveforms and the PSD."""
    add = parser.add_argument_group("Ranges. Masses are in solar masses, as detected").add_argument
    for name, what in (
        ("mass1", "mass of the heavier body"),
        ("mass2", "mass of the lighter body"),
        ("total-mass", "total mass"),
        ("chirp-mass", "chirp mass"),
        ("mass-ratio", "mass1 / mass2"),
        ("lambda", "dimensionless tidal deformability of a neutron star. Default: 0"),
        ("eccentricity", "eccentricity, at the template's start frequency. Default: 0"),
    ):
        add(f"--min-{name}", type=float, metavar="X", help=f"Smallest {what}.")
        add(f"--max-{name}", type=float, metavar="X", help=f"Largest {what}.")
    for name, body in (("ns", "neutron star"), ("bh", "black hole")):
        add(
            f"--max-{name}-spin-mag",
            type=float,
            metavar="X",
            help=f"Largest aligned spin of a {body}, either way. With neither, nothing spins.",
        )
    add(
        "--ns-bh-boundary-mass",
        type=float,
        metavar="X",
        help=f"A lighter body counts as a neutron star. Default: {Region.ns_bh_boundary_mass}.",
    )

    group = parser.add_argument_group("Waveforms. Give those of the search")
    pycbc.waveform.bank.add_approximant_arg(group)
    add = group.add_argument
    add(
        "--order",
        type=int,
        default=-1,
        choices=range(-1, 9),
        help="Twice the post-Newtonian order of the phase. The default, -1, is the highest.",
    )
    add(
        "--low-frequency-cutoff",
        type=float,
        required=True,
        metavar="HZ",
        help="Lowest frequency of the matches, and where the templates start.",
    )
    add(
        "--max-template-length",
        type=float,
        metavar="SECONDS",
        help="Start a longer waveform at the frequency that makes it this long. Search the bank "
        "with --enable-bank-start-frequency.",
    )
    add(
        "--sample-rate",
        type=int,
        default=2048,
        choices=_SAMPLE_RATES,
        metavar="HZ",
        help="Matches end at half of this, and shift time by whole samples. Default: %(default)s.",
    )
    pycbc.psd.insert_psd_option_group(parser, output=False, include_data_options=False)


def given_ranges(options: Mapping[str, Any]) -> dict[str, float]:
    """Those of ``options`` that set a range."""
    return {name: options[name] for name in RANGE_OPTIONS if options.get(name) is not None}


def region_from(ranges: Mapping[str, float]) -> Region:
    if missing := [flag(name) for name in _REQUIRED if name not in ranges]:
        raise InputError(f"The ranges are not complete. Give {', '.join(missing)}.")
    region = Region(**ranges)
    boundary = region.ns_bh_boundary_mass
    present = {
        "max_ns_spin_mag": region.min_mass2 < boundary,
        "max_bh_spin_mag": region.max_mass1 > boundary,
    }
    if present.keys() & ranges.keys():
        for name in (name for name in present if present[name] and name not in ranges):
            raise InputError(
                f"Give {flag(name)} too, if only as 0: the masses reach its side of "
                f"--ns-bh-boundary-mass {boundary:g}."
            )
    return region


def check_min_match(value: float, option: str = "--min-match") -> float:
    if not LOWEST_MATCH <= value <= HIGHEST_MATCH:
        raise InputError(f"{option} {value:g} must lie from {LOWEST_MATCH} to {HIGHEST_MATCH}.")
    return value


def check_counts(opt: argparse.Namespace, **least: int) -> None:
    for name, value in least.items():
        if getattr(opt, name) is not None and getattr(opt, name) < value:
            raise InputError(f"{flag(name)} must be at least {value}, not {getattr(opt, name)}.")


def model_from_cli(opt: argparse.Namespace) -> Model:
    f_lower, nyquist, longest = (
        opt.low_frequency_cutoff,
        opt.sample_rate / 2,
        opt.max_template_length,
    )
    if not 1 <= f_lower <= nyquist / 2:
        raise InputError(
            f"--low-frequency-cutoff {f_lower:g} must lie from 1 Hz to a quarter of "
            f"--sample-rate {opt.sample_rate}."
        )
    if longest is not None and not _SHORTEST_TEMPLATE <= longest < math.inf:
        raise InputError(f"--max-template-length must be {_SHORTEST_TEMPLATE:g} s or more.")
    if sum(bool(getattr(opt, name)) for name in _PSD_SOURCES) != 1:
        raise InputError(
            "Give one of --psd-model, --psd-file and --asd-file, such as "
            "--psd-model aLIGOZeroDetHighPower."
        )
    opt.psd_estimation = opt.psd_output = None
    length = round(nyquist / DELTA_F) + 1
    psd = psd_from_cli(opt, length, DELTA_F, f_lower, dyn_range_factor=pycbc.DYN_RANGE_FAC)
    values = psd.numpy()[:length].astype(np.float64)
    values[~(values > 0)] = np.inf  # outside the band, where models may give anything
    band = Band(FrequencySeries(values, delta_f=DELTA_F), f_lower, opt.sample_rate)
    # PyCBC splits each word again, so that a config file may quote the whole list.
    words = " ".join(opt.approximant or ()).split()
    return Model(band, words, opt.order, longest)


def psd_source(opt: argparse.Namespace) -> str:
    """The PSD's option, without any folder, since each job of a workflow has its own."""
    name = next(name for name in _PSD_SOURCES if getattr(opt, name))
    return f"{flag(name)} {getattr(opt, name).rpartition('/')[2]}"
