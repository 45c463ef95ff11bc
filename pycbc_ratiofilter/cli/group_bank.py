"""Group a template bank for ratio filtering, and split it into parts of about equal cost.

Every template lands in one part, with all its columns and its template_hash. Give the waveform
options of the search. No PSD is needed.
"""

import argparse
import logging

from pycbc_ratiofilter.bank.building import write_grouped_parts
from pycbc_ratiofilter.bank.plain_bank import check_bank_outputs
from pycbc_ratiofilter.cli.bank_common import bank_parser, start_logging, templates_from_cli
from pycbc_ratiofilter.cli.common import run_command
from pycbc_ratiofilter.design.options import DesignOptions, add_design_options

NAME = "pycbc_ratio_group_bank"

logger = logging.getLogger(__name__)


def parser() -> argparse.ArgumentParser:
    parser = bank_parser(NAME, __doc__)
    parser.add_argument(
        "--output-filenames",
        nargs="+",
        required=True,
        metavar="PART.hdf",
        help="One name for each part. The parts are plain banks that record their groups.",
    )
    add_design_options(parser, grouping_only=True)
    return parser


def _group(opt: argparse.Namespace) -> None:
    options = DesignOptions.from_cli(opt)
    check_bank_outputs(opt.output_filenames, "--output-filenames", opt.bank_file)
    templates = templates_from_cli(opt)
    logger.info("Grouping %d templates", len(templates))
    parts = write_grouped_parts(templates, opt.output_filenames, options)
    total = sum(part.cost for part in parts)
    for path, part in zip(opt.output_filenames, parts, strict=True):
        print(
            f"{path}: {part.size} templates in {len(part.groups)} groups, "
            f"{part.cost / total:.1%} of the cost"
        )


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    start_logging(opt)
    return run_command(NAME, lambda: _group(opt))
