"""The audit of the coincidence: pycbc_coinc_findtrigs repeats it for a sample of the templates."""

import copy
import random
import re
from collections.abc import Callable, Sequence
from itertools import product

from pycbc.workflow import Executable, File, Node, Workflow
from pycbc.workflow.coincidence import PyCBCFindCoincExecutable

from pycbc_ratiofilter.planning import after_filtering
from pycbc_ratiofilter.planning.after_filtering import PYCBC, Coincidences
from pycbc_ratiofilter.workflow.background import tags_of
from pycbc_ratiofilter.workflow.banks import BANK_PAGE
from pycbc_ratiofilter.workflow.executables import RatioExecutable
from pycbc_ratiofilter.workflow.later_stages import Run
from pycbc_ratiofilter.workflow.settings import options_of, sections_of

COINCIDENCE_PAGE = f"{BANK_PAGE}/coincidence_audit"
#: The sample is as large as gives so many coincidences, if PyCBC can search it in the time allowed.
_COINCIDENCES = 20_000
_FEWEST_TEMPLATES = 10
#: The comparison needs these options of the search, to know the sample and the thinning.
_SHARED_OPTIONS = ("randomize-template-order", "loudest-keep-values")
#: For a cut on one of these, PyCBC tests the values of other triggers.
_MISREAD_CUT = re.compile(r"(?<!\w)(snr|end_time|psd_var_val|sigmasq|sigma_multiple):")

#: Makes a coincidence job of a program, for a --template-fraction-range.
NodeMaker = Callable[[Executable, str], Node]


def _pieces(expected: Coincidences, seconds: float) -> int:
    """The sample is one of so many pieces of the bank."""
    wanted = max(expected.formed / _COINCIDENCES, expected.search_seconds(PYCBC) / seconds)
    return max(1, int(min(wanted, expected.templates / _FEWEST_TEMPLATES)))


def setup_coincidence_audit(
    workflow: Workflow,
    run: Run,
    bank: File,
    found: Sequence[File],
    make_node: NodeMaker,
    seconds: float,
) -> File:
    """Hold the files that the search has ``found`` against ``seconds`` of PyCBC's work.

    Returns the verdict.
    """
    searcher = found[0].node.executable
    expected = run.coincidences[tuple(searcher.ifo_list)]
    pieces = _pieces(expected, seconds)
    sample = f"{random.Random(searcher.ifo_string).randrange(pieces)}/{pieces}"
    held = PYCBC.coinc_bytes.of(run.templates, max(run.triggers), expected.formed / pieces)
    megabytes = after_filtering.megabytes(held)
    options = options_of(workflow.cp, "coinc", tags_of(searcher.ifo_list, searcher.tags))
    # Clustering ties a template's coincidences to those of the other templates in its job.
    left_out = ["cluster-window"] if expected.cluster_window else []
    left_out += ["trigger-cuts"] if _MISREAD_CUT.search(options.get("trigger-cuts", "")) else []
    # For more than two detectors, PyCBC's phasetd looks up the wrong bins.
    replaced = {
        option: options[option].replace("phasetd", substitute).strip()
        for option, substitute in (("ranking-statistic", "quadsum"), ("statistic-features", ""))
        if len(searcher.ifo_list) > 2 and "phasetd" in options.get(option, "")
    }

    def repeat(program: str, tag: str) -> File:
        cp = copy.deepcopy(workflow.cp)
        cp.set("executables", "coinc", cp.get("executables", program, raw=True))
        for section, option in product(sections_of(cp, "coinc"), [*left_out, *replaced]):
            cp.remove_option(section, option)
        cp.read_dict({"coinc": {option: value for option, value in replaced.items() if value}})
        tags = [*searcher.tags, f"AUDIT_{tag}"]
        folder = f"{searcher.out_dir}_audit"
        finder = PyCBCFindCoincExecutable(
            cp, "coinc", searcher.ifo_list, folder, tags, reuse_executable=False
        )
        if program != "coinc":
            finder.set_memory(megabytes)
        node = make_node(finder, sample)
        workflow.add_node(node)
        return node.output_file

    ours = [repeat("coinc", "RATIO")] if left_out or replaced else found
    stock = repeat("audit_coinc", "STOCK")
    comparer = RatioExecutable(
        workflow.cp,
        "ratio_compare_coincs",
        searcher.ifo_list,
        COINCIDENCE_PAGE,
        list(searcher.tags),
    )
    comparer.request(megabytes)
    node = comparer.create_node()
    node.add_input_opt("--stock-file", stock)
    node.add_input_list_opt("--ratio-files", ours)
    node.add_input_opt("--template-bank", bank)
    node.add_opt("--template-fraction-range", sample)
    for option in filter(options.__contains__, _SHARED_OPTIONS):
        node.add_opt(f"--{option}", options[option] or None)
    node.add_opt("--exit-zero")  # A failed job would keep its verdict off the results page.
    verdict = node.new_output_file_opt(workflow.analysis_time, ".html", "--output-file")
    workflow.add_node(node)
    return verdict
