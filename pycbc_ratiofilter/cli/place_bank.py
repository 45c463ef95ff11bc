"""Place a template bank: from ranges of masses, spins, tides and eccentricity to an HDF file.

The same options give the same bank, for any number of processes or parts. --dry-run estimates its
size and the cost of searching with it. pycbc_ratio_verify_bank checks the result.
"""

import argparse
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pycbc_ratiofilter.bank.plain_bank import new_bank_file
from pycbc_ratiofilter.cli.bank_common import start_logging
from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output, check_writable, temporary_folder
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.placement import bank_file, options
from pycbc_ratiofilter.placement.estimate import Estimate, estimate
from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.points import Points, count
from pycbc_ratiofilter.placement.region import Region
from pycbc_ratiofilter.placement.search_cost import cost_table
from pycbc_ratiofilter.placement.strips import Plan, Strips, strip_edges, strips_of_part, too_large
from pycbc_ratiofilter.placement.suitability import check_model

NAME = "pycbc_ratio_place_bank"
MAX_TEMPLATES = 50_000_000
#: A dry run shows these beside --min-match.
_USUAL_MATCHES = (0.95, 0.97, 0.98, 0.99)
_WAVEFORM_OPTIONS = ("order", "low_frequency_cutoff", "max_template_length", "sample_rate")


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__)
    add_version_option(parser)
    add = parser.add_argument
    add("-v", "--verbose", action="count", default=0, help="Report each strip.")
    add("--output", metavar="BANK.hdf", help="The bank, in rising chirp mass.")
    add(
        "--min-match",
        type=float,
        default=options.DEFAULT_MIN_MATCH,
        help="What all but a few in a thousand signals reach. Default: %(default)s.",
    )
    add("--bank-file", help="A bank to add to. Its templates are kept, with their hashes.")
    add("--seed", type=int, default=0, help="Of the proposals. Default: %(default)s.")
    add("--nprocesses", type=int, default=1, metavar="N", help="Strips placed at a time.")
    add(
        "--max-templates",
        type=int,
        default=MAX_TEMPLATES,
        metavar="COUNT",
        help=f"Refuse to place more than this. Default: {MAX_TEMPLATES:,}.",
    )
    mode = parser.add_mutually_exclusive_group().add_argument
    mode(
        "--dry-run",
        action="store_true",
        help="Place nothing. Estimate the size and the search's cost, at a few minimal matches.",
    )
    mode("--part", metavar="I/N", help="Place one of N parts, from 0/N, for --join-parts.")
    mode(
        "--join-parts",
        nargs="+",
        metavar="PART.hdf",
        help="Write the bank from these parts, and place the strips that they leave.",
    )
    options.add_options(parser)
    return parser


def _setting(opt: argparse.Namespace) -> tuple[Region, Model]:
    options.check_min_match(opt.min_match)
    options.check_counts(opt, seed=0, nprocesses=1, max_templates=1)
    region = options.region_from(options.given_ranges(vars(opt)))
    if not opt.approximant:
        raise InputError("Give --approximant, the search's model, such as TaylorF2 or IMRPhenomD.")
    model = options.model_from_cli(opt)
    check_model(model, region)
    return region, model


def _checked_estimate(opt: argparse.Namespace, region: Region, model: Model) -> Estimate:
    size = estimate(region, model, [opt.min_match])
    if size.total() > opt.max_templates:
        raise too_large(f"about {size.total():,}", opt.max_templates)
    return size


def _given(opt: argparse.Namespace, region: Region, model: Model) -> Points | None:
    columns = region.signals(1, np.random.default_rng(0))
    return bank_file.read_given(opt.bank_file, model, columns) if opt.bank_file else None


def expected_templates(argv: list[str]) -> int:
    """Roughly the size of the bank. Raises `InputError` where the command would refuse."""
    opt = parser().parse_args(argv)
    region, model = _setting(opt)
    given = _given(opt, region, model)
    return _checked_estimate(opt, region, model).total() + (count(given) if given else 0)


def _check_output(opt: argparse.Namespace) -> None:
    if not opt.output:
        raise InputError("Give --output, the bank's file, or --dry-run.")
    if not opt.output.endswith((".hdf", ".h5", ".hdf5")):
        raise InputError(f"--output {opt.output} must end in .hdf, .h5 or .hdf5 for PyCBC.")
    for path in filter(None, [opt.bank_file, *(opt.join_parts or ())]):
        if Path(path).resolve() == Path(opt.output).resolve():
            raise InputError(f"--output {opt.output} is also an input. Choose another name.")
    check_writable(opt.output, "--output")


def _part(text: str) -> tuple[int, int]:
    numbers = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if not numbers or int(numbers[1]) >= int(numbers[2]):
        raise InputError(f"--part {text} must be like 0/4, 1/4, 2/4 or 3/4.")
    return int(numbers[1]), int(numbers[2])


def _record(opt: argparse.Namespace, plan: Plan) -> dict[str, Any]:
    """What decides the bank. The parts of one bank agree on all of it."""
    record: dict[str, Any] = options.given_ranges(vars(opt))
    record |= {name: getattr(opt, name) for name in (*_WAVEFORM_OPTIONS, "min_match", "seed")}
    record |= {"approximant": list(plan.model.approximant), "psd": options.psd_source(opt)}
    return record | {"bank_file": plan.given and zlib.crc32(plan.given["template_hash"].tobytes())}


def _check_part(path: str, record: dict[str, Any]) -> None:
    if not (theirs := bank_file.read_record(path)):
        raise InputError(f"--join-parts {path} is missing, or is not a file that --part wrote.")
    for name in sorted(record.keys() | theirs.keys()):
        if record.get(name) != theirs.get(name):
            what = "PSD" if name == "psd" else flag(name)
            raise InputError(
                f"--join-parts {path} was placed with another {what}: "
                f"{theirs.get(name)}, not {record.get(name)}. Give all jobs the same options."
            )


def _dry_run(opt: argparse.Namespace) -> None:
    region, model = _setting(opt)
    matches = sorted({opt.min_match, *_USUAL_MATCHES})
    size = estimate(region, model, matches)
    sizes = {match: size.total(which) for which, match in enumerate(matches)}
    print(cost_table(region, model, sizes))
    if given := _given(opt, region, model):
        print(f"The {count(given):,} templates of {opt.bank_file} are not taken into account.")


def _place(opt: argparse.Namespace) -> None:
    _check_output(opt)
    part = opt.part and _part(opt.part)
    region, model = _setting(opt)
    given = _given(opt, region, model)
    edges = strip_edges(_checked_estimate(opt, region, model))
    plan = Plan(region, model, opt.min_match, opt.seed, edges, given, opt.max_templates)
    record = _record(opt, plan)
    wanted = strips_of_part(len(plan), *(part or (0, 1)))
    with temporary_folder() as folder:
        strips = Strips(plan, folder)
        for path in opt.join_parts or ():
            _check_part(path, record)
            strips.adopt(Path(path))
        strips.place(wanted, opt.nprocesses)
        with atomic_output(opt.output) as draft, new_bank_file(draft) as file:
            if part:
                bank_file.start_part(file, edges, record)
                for strip in wanted:
                    bank_file.write_strip(file, strip, strips.read(strip))
                summary = f"{len(wanted)} of the bank's {len(plan)} strips"
            else:
                size = bank_file.write_bank(file, strips.whole_bank(), record)
                summary = f"{size:,} templates"
                summary += f", {size - count(given):,} of them new" if given else ""
    print(f"{opt.output}: {summary}")


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    start_logging(opt)
    return run_command(NAME, lambda: (_dry_run if opt.dry_run else _place)(opt))
