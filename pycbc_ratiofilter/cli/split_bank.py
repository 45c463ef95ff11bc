"""Split a bank as pycbc_hdf5_splitbank would, and gather its sub-banks into a few large parts.

The column ratio_sub_bank numbers the sub-banks. Build each part with pycbc_ratio_build_bank, and
search it with --ratio-keep-loudest-column ratio_sub_bank: that keeps the triggers which
pycbc_inspiral keeps of each sub-bank. Without a keep-loudest cut, use pycbc_ratio_group_bank.
"""

import argparse

from pycbc_ratiofilter.bank.plain_bank import check_bank_outputs
from pycbc_ratiofilter.bank.sub_banks import write_split_parts
from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_split import Split

NAME = "pycbc_ratio_split_bank"


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__)
    add_version_option(parser)
    add = parser.add_argument
    add("--bank-file", required=True, help="Any template bank that PyCBC reads.")
    add("--number-of-banks", type=int, required=True, metavar="COUNT", help="Of sub-banks.")
    add("--output-filenames", nargs="+", required=True, metavar="PART.hdf", help="One a part.")
    add("--first-only", action="store_true", help="Write only the first sub-bank, as a sample.")
    add("--sample-size", type=int, metavar="COUNT", help="Write no more templates than this.")
    order = parser.add_mutually_exclusive_group().add_argument
    order("--mchirp-sort", action="store_true", help="Sort by chirp mass before splitting.")
    order(
        "--random-seed",
        type=int,
        metavar="SEED",
        help="Shuffle before splitting, as --random-sort does with this seed.",
    )
    return parser


def _split(opt: argparse.Namespace) -> None:
    if opt.number_of_banks < len(opt.output_filenames):
        raise InputError(
            f"--number-of-banks {opt.number_of_banks} cannot fill {len(opt.output_filenames)} "
            "parts, since a sub-bank is never divided. Give fewer --output-filenames."
        )
    if opt.first_only and len(opt.output_filenames) > 1:
        raise InputError("--first-only writes one sub-bank. Give one of --output-filenames.")
    if opt.sample_size is not None and (opt.sample_size < 1 or not opt.first_only):
        raise InputError("--sample-size must be at least 1, and needs --first-only.")
    if not 0 <= (opt.random_seed or 0) < 2**32:
        raise InputError(f"--random-seed {opt.random_seed} must lie between 0 and 2**32 - 1.")
    check_bank_outputs(opt.output_filenames, "--output-filenames", opt.bank_file)
    split = Split(opt.number_of_banks, opt.mchirp_sort, opt.random_seed)
    write_split_parts(opt.bank_file, opt.output_filenames, split, opt.first_only, opt.sample_size)


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    return run_command(NAME, lambda: _split(opt))
