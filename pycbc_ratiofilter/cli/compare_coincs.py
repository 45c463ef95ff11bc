"""Check that pycbc_ratio_find_coincs found the coincidences of pycbc_coinc_findtrigs.

They agree if they have the same times and settings, and in the templates that PyCBC searched, the
same triggers in the same slides, with the same thinning and with statistics within 0.001. A
coincidence within that of a threshold of the thinning may fall on either side. For detectors
other than H1 and L1, PyCBC's thinning loses some background, so ours may have up to 3% more.
Exit status: 0 if the files agree, 1 if they disagree, 2 on bad input.
"""

import argparse
import html
import re

import h5py
import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.cli.check_audit import AGREEMENT, DISAGREEMENT_EXIT_CODE
from pycbc_ratiofilter.cli.common import add_version_option, run_command
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import WRITER, atomic_output, check_writable
from pycbc_ratiofilter.report.coincidences import compare_coincidences

NAME = "pycbc_ratio_compare_coincs"


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=NAME, description=__doc__)
    add_version_option(parser)
    add = parser.add_argument
    add("--stock-file", required=True, help="Output of pycbc_coinc_findtrigs.")
    add("--ratio-files", required=True, nargs="+", help="Ours, which may cover more templates.")
    add("--output-file", metavar="FILE.html", help="Also write the verdict.")
    add("--exit-zero", action="store_true", help="Exit with 0 even if the files disagree.")
    add = parser.add_argument_group("as given to pycbc_coinc_findtrigs").add_argument
    add("--template-bank", required=True)
    add("--template-fraction-range", default="0/1", metavar="PART/PARTS")
    add("--randomize-template-order", action="store_true")
    add("--loudest-keep-values", default="", metavar="[STATISTIC:FACTOR,...]")
    return parser


def _searched_templates(opt: argparse.Namespace) -> NDArray[np.int64]:
    """The rows of the bank that PyCBC takes for these options."""
    fraction = re.fullmatch(r"([0-9]+)/([0-9]+)", opt.template_fraction_range)
    if not fraction or int(fraction[1]) >= int(fraction[2]):
        raise InputError(
            f"--template-fraction-range {opt.template_fraction_range} must be a part and a larger "
            "number of parts, as in 0/10."
        )
    try:
        with h5py.File(opt.template_bank) as bank:
            rows = np.arange(len(bank["template_hash"]))
    except (OSError, KeyError) as error:
        raise InputError(
            f"--template-bank {opt.template_bank} is no HDF bank ({error})."
        ) from error
    if opt.randomize_template_order:
        np.random.RandomState(0).shuffle(rows)
    part, size = int(fraction[1]), len(rows) / int(fraction[2])
    return rows[int(size * part) : int(size * (part + 1))]


def _compare(opt: argparse.Namespace) -> int:
    if opt.output_file:
        check_writable(opt.output_file, "--output-file")
    steps = filter(None, opt.loudest_keep_values.strip("[]").split(","))
    try:
        thresholds = [float(step.partition(":")[0]) for step in steps]
    except ValueError as error:
        raise InputError(f"--loudest-keep-values must be as in [9:10,6:10]: {error}.") from error
    found = compare_coincidences(
        opt.stock_file, opt.ratio_files, _searched_templates(opt), thresholds
    )
    verdict = "The files DISAGREE." if found.problems else AGREEMENT
    lines = [
        f"In {found.templates:,} templates, {found.identical:,} coincidences are identical and "
        f"{found.at_a_threshold:,} lie at a threshold of the thinning.",
        *found.problems,
    ]
    if found.skipped_by_pycbc:
        lines.append(f"Ours has {found.skipped_by_pycbc:,} more, which PyCBC's thinning can lose.")
    if not found.problems and not found.identical:
        lines.append("Neither has any, so this says nothing about accuracy.")
    lines.append(f"Compared by {WRITER}")
    print(verdict, *lines, sep="\n")
    if opt.output_file:
        paragraphs = "".join(f"<p>{html.escape(line)}</p>\n" for line in lines)
        with atomic_output(opt.output_file) as draft:
            draft.write_text(f"<h3>{verdict}</h3>\n{paragraphs}", encoding="utf-8")
    return DISAGREEMENT_EXIT_CODE if found.problems and not opt.exit_zero else 0


def main(argv: list[str] | None = None) -> int:
    opt = parser().parse_args(argv)
    return run_command(NAME, lambda: _compare(opt))
