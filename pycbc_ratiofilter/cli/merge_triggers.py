"""Merge one detector's trigger files into one, sorted by template.

It takes the options of pycbc_coinc_mergetrigs and writes its file, in bounded memory. While it
runs, the output's folder also holds an unpacked copy of the triggers.
"""

import argparse

from pycbc_ratiofilter.cli.coinc_common import new_parser, run
from pycbc_ratiofilter.coincidence.inputs import check_files
from pycbc_ratiofilter.coincidence.merging import merge_triggers

NAME = "pycbc_ratio_merge_triggers"


def parser() -> argparse.ArgumentParser:
    parser = new_parser(NAME, __doc__)
    add = parser.add_argument
    add("--trigger-files", nargs="+", required=True, help="The filtering jobs' output.")
    add("--bank-file", required=True, help="The whole bank, with its template_hash.")
    add("--output-file", required=True, help="The merged file to write.")
    add(
        "--compression-level",
        type=int,
        choices=range(10),
        help="Of gzip. By default only runs of equal bytes are packed, which is far quicker.",
    )
    return parser


def _merge(opt: argparse.Namespace) -> None:
    inputs = {"--trigger-files": opt.trigger_files, "--bank-file": [opt.bank_file]}
    check_files(inputs, opt.output_file, "--output-file")
    merge_triggers(opt.trigger_files, opt.bank_file, opt.output_file, opt.compression_level)


def main(argv: list[str] | None = None) -> int:
    return run(NAME, parser().parse_args(argv), _merge)
