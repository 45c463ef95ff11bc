"""The ranking of coincidences: the signal histograms that it needs, and options that spoil it."""

import logging
import math
import re
import shlex
from collections.abc import Mapping, Sequence
from itertools import combinations

from pycbc.workflow import Executable, FileList, Workflow, WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.workflow.executables import HISTOGRAMS, RatioExecutable, runs_stand_in
from pycbc_ratiofilter.workflow.settings import FULL_DATA, finite_number, options_of, sections_of

logger = logging.getLogger(__name__)

_FEATURES = "statistic-features"
#: PyCBC's default for the keyword benchmark_lograte.
_BENCHMARK_LOG_RATE = -14.6
#: The histograms are normalised over all ratios of SNR, while noise has ratios near 1, as signals
#: do. That raises the rate of loud noise by about this factor for each detector after the first.
_CONSISTENCY_GAIN = 4.0
#: pycbc_dtphase keeps every bin in a dictionary. In MiB.
_HISTOGRAM_MEGABYTES = 1000


class _HistogramExecutable(RatioExecutable):
    current_retention_level = Executable.MERGED_TRIGGERS


def use_histograms(cp: WorkflowConfigParser) -> None:
    """With a section [dtphase], make pairs of detectors rank by the histograms.

    More detectors go without, since their histograms are far larger and PyCBC misreads them.
    """
    if not cp.has_section(HISTOGRAMS):
        return
    for section in sections_of(cp, "coinc"):
        by_size = re.fullmatch(r"coinc(-defaultvalues|-[0-9]det)?", section)
        if cp.has_option(section, _FEATURES) and not by_size:
            raise InputError(
                f"[{section}] {_FEATURES} cannot be joined with the features that [{HISTOGRAMS}] "
                "adds. Give it in [coinc], or in [coinc-2det] and [coinc-3det]."
            )
    # Without sensitive_volume, exp_fit hands the histograms a sigmasq of zero. All sets of
    # detectors get it, so that they rank on one scale.
    features = {
        f"coinc-{size}det": options_of(cp, "coinc", [f"{size}det"]).get(_FEATURES, "").split()
        + ["sensitive_volume"]
        + ["phasetd"] * (size == 2)
        for size in range(2, len(cp.options("workflow-ifos")) + 1)
    }
    if cp.has_section("coinc"):
        cp.remove_option("coinc", _FEATURES)
    cp.read_dict({name: {_FEATURES: " ".join(dict.fromkeys(x))} for name, x in features.items()})


def setup_signal_histograms(workflow: Workflow, output_dir: str | None) -> FileList:
    """With a section [dtphase], add a job of pycbc_dtphase for each pair of detectors."""
    files = FileList()
    for ifos in combinations(workflow.ifos, 2) if workflow.cp.has_section(HISTOGRAMS) else ():
        maker = _HistogramExecutable(workflow.cp, HISTOGRAMS, ifos, output_dir)
        maker.request(_HISTOGRAM_MEGABYTES)
        node = maker.create_node()
        node.add_list_opt("--ifos", ifos)
        if not maker.has_opt("relative-sensitivities"):
            node.add_list_opt("--relative-sensitivities", [1, 1])
        files.append(node.new_output_file_opt(workflow.analysis_time, ".hdf", "--output-file"))
        workflow.add_node(node)
    return files


def _statistic(options: Mapping[str, str]) -> tuple[set[str], dict[str, str]]:
    """The features and the keywords."""
    pairs = (word.partition(":") for word in shlex.split(options.get("statistic-keywords", "")))
    return set(options.get(_FEATURES, "").split()), {key: value for key, _, value in pairs}


def check_ranking(workflow: Workflow, ifos: Sequence[str], options: Mapping[str, str]) -> None:
    """Refuse the ``options`` of a coincidence job, if it would crash on them or rank all alike."""
    if options.get("ranking-statistic") != "exp_fit":
        return
    features, keywords = _statistic(options)
    if "phasetd" in features and "sensitive_volume" not in features:
        raise InputError(
            f"[coinc] {_FEATURES} has phasetd without sensitive_volume, and PyCBC then ignores "
            "the phases, times and amplitudes. Add sensitive_volume."
        )
    made = workflow.cp.has_section(HISTOGRAMS) and len(ifos) == 2
    if "phasetd" in features and not made and "statistic-files" not in options:
        raise InputError(
            f"[coinc] {_FEATURES} has phasetd, which needs signal histograms. Give them as [coinc] "
            f"statistic-files, or leave phasetd out and add a section [{HISTOGRAMS}]."
        )
    finder = workflow.cp.get("executables", "coinc")
    if "phasetd" in features and len(ifos) > 2 and finder.endswith("pycbc_coinc_findtrigs"):
        raise InputError(
            "pycbc_coinc_findtrigs misreads the phases, times and amplitudes of three or more "
            f"detectors, and would rank a signal in {''.join(ifos)} as noise. Give phasetd in "
            "[coinc-2det] alone, or leave out [workflow-ratiofilter] after-filtering = pycbc."
        )
    reference = keywords.get("reference_ifos", "H1,L1")
    if "sensitive_volume" in features and not set(reference.split(",")) <= set(workflow.ifos):
        raise InputError(
            f"The feature sensitive_volume compares with the detectors {reference}, which the "
            "search lacks. Set [coinc] statistic-keywords = "
            f"reference_ifos:{','.join(workflow.ifos[:2])}"
        )
    if "normalize_fit_rate" not in features and len(ifos) == len(workflow.ifos) > 2:
        logger.warning(
            "[coinc] %s lacks normalize_fit_rate, so counts of triggers serve as rates, and the "
            "more detectors a coincidence has, the lower it ranks. Add it.",
            _FEATURES,
        )


def warn_of_smoothing(cp: WorkflowConfigParser) -> None:
    """Those who keep PyCBC's program get its results, also where they are wrong."""
    options = options_of(cp, "fit_over_param", [FULL_DATA])
    tophat = options.get("smoothing-method", "smooth_tophat") == "smooth_tophat"
    alone = len(options.get("fit-param", "").split()) == 1
    if tophat and alone and not runs_stand_in(cp, "fit_over_param"):
        logger.warning(
            "With one [fit_over_param] fit-param, PyCBC's program gives templates the noise rates "
            "of others, unless the bank is sorted by it. Give two, or use pycbc_ratio_smooth_fits."
        )


def lowest_statistic(options: Mapping[str, str], density: float, seconds: Sequence[float]) -> float:
    """The rank of a coincidence at the threshold, or minus infinity if its scale is not known.

    ``density`` is the rate of such coincidences in a template, for each unit of each detector's
    ranking, and ``seconds`` holds each detector's searched time.
    """
    features, keywords = _statistic(options)
    known = options.get("ranking-statistic") == "exp_fit" and not features & {"kde", "chirp_mass"}
    if not known or not density:
        return -math.inf
    statistic = -math.log(density) + sum(
        finite_number("coinc", "statistic-keywords", keywords.get(key, str(default)))
        for key, default in (
            ("benchmark_lograte", _BENCHMARK_LOG_RATE),
            ("statistic_correction", 0),
        )
    )
    if "normalize_fit_rate" not in features:
        statistic -= sum(map(math.log, seconds))
    return statistic + ("phasetd" in features) * (len(seconds) - 1) * math.log(_CONSISTENCY_GAIN)
