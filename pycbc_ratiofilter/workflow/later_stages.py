"""The number of jobs and the memory of the stages after filtering.

PyCBC's generator adds these jobs, by its configuration. So what the cost model chooses is written
into that, wherever the user has not spoken.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pycbc.workflow import File, Workflow, WorkflowConfigParser

from pycbc_ratiofilter.planning import after_filtering
from pycbc_ratiofilter.planning.after_filtering import Coincidences, Programs
from pycbc_ratiofilter.workflow.background import check_background, expected_coincidences, tags_of
from pycbc_ratiofilter.workflow.executables import megabytes_in, runs_stand_in
from pycbc_ratiofilter.workflow.inspiral import inspirals_of
from pycbc_ratiofilter.workflow.ranking import check_ranking, use_histograms, warn_of_smoothing
from pycbc_ratiofilter.workflow.settings import FULL_DATA, options_of, whole_number

logger = logging.getLogger(__name__)

_SECTION, _JOBS = "workflow-coincidence", "parallelization-factor"


@dataclass(frozen=True)
class Run:
    """What the full data, or one set of injections, brings to the later stages."""

    templates: int
    #: Of each detector. Empty if the workflow stops before it merges them.
    triggers: list[float]
    coincidences: dict[tuple[str, ...], Coincidences]
    fitting: bool
    #: The costs of the programs that [executables] names.
    programs: Programs


def _programs(cp: WorkflowConfigParser) -> Programs:
    def of(name: str) -> Programs:
        return after_filtering.RATIO if runs_stand_in(cp, name) else after_filtering.PYCBC

    merge, fit, coinc = of("hdf_trigger_merge"), of("fit_by_template"), of("coinc")
    return Programs(
        *(merge.merge_seconds, fit.fit_seconds, coinc.coinc_seconds, coinc.reread_seconds),
        *(merge.merge_bytes, fit.fit_bytes, coinc.coinc_bytes),
    )


def plan_later_stages(workflow: Workflow, triggers: Sequence[File], tags: Sequence[str]) -> Run:
    """Size the jobs that will follow those that write ``triggers``, in the run with ``tags``."""
    cp, inspirals, programs = workflow.cp, inspirals_of(triggers), _programs(workflow.cp)
    last = cp.get("workflow", "stop-after", fallback="")
    full_data, ranks = FULL_DATA in tags, last not in ("inspiral", "hdf_trigger_merge")
    if full_data:
        use_histograms(cp)
    coinc_tags = tags if full_data else [*tags, "injinj"]
    expected = expected_coincidences(cp, inspirals, coinc_tags) if ranks else {}
    for ifos, each in expected.items():
        if full_data:
            check_ranking(workflow, ifos, options_of(cp, "coinc", tags_of(ifos, tags)))
        expected[ifos] = replace(each, jobs=_share_out(cp, ifos, tags, each.best_jobs(programs)))
    run = Run(
        templates=inspirals[0].templates if inspirals else 0,
        triggers=[each.triggers for each in inspirals if last != "inspiral"],
        coincidences=expected,
        fitting=full_data and ranks and cp.has_option(_SECTION, "do-trigger-fitting"),
        programs=programs,
    )
    # PyCBC gives all the jobs of a program the request of the first, which is of the full data.
    if full_data and run.triggers:
        check_background(cp, expected)
        if run.fitting:
            warn_of_smoothing(cp)
        _request_room(cp, run)
    return run


def _share_out(
    cp: WorkflowConfigParser, ifos: Sequence[str], tags: Sequence[str], best: int
) -> int:
    """The number of coincidence jobs: the user's, or else ``best``."""
    if given := options_of(cp, _SECTION, tags_of(ifos, tags)).get(_JOBS):
        return whole_number(_SECTION, _JOBS, given, least=1)
    # Sets of as many detectors share a section, since PyCBC's injection runs read no other.
    section = "-".join([_SECTION, *tags, f"{len(ifos)}det"]).lower()
    cp.read_dict({section: {_JOBS: str(best)}})
    return best


def _request_room(cp: WorkflowConfigParser, run: Run) -> None:
    sizes, programs = (run.templates, max(run.triggers)), run.programs
    held = {"hdf_trigger_merge": programs.merge_bytes.of(*sizes)}
    if run.fitting:
        held["fit_by_template"] = programs.fit_bytes.of(*sizes)
        held["fit_over_param"] = programs.fit_bytes.of(run.templates, 0)
    if found := run.coincidences.values():
        held["coinc"] = programs.coinc_bytes.of(*sizes, max(x.formed / x.jobs for x in found))
        backgrounds = [after_filtering.STATMAP_BYTES.of(0, 0, each.written) for each in found]
        held |= dict.fromkeys(("statmap", "statmap_inj", "exclude_zerolag"), max(backgrounds))
        held["combine_statmap"] = sum(backgrounds)
        held["plot_binnedhist"] = after_filtering.PLOT_BYTES.of(*sizes)
    for name, size in held.items():
        _request(cp, name, "memory", after_filtering.megabytes(size))
    disk = after_filtering.megabytes(after_filtering.MERGE_DISK_BYTES.of(*sizes))
    _request(cp, "hdf_trigger_merge", "disk", disk)


def _request(cp: WorkflowConfigParser, name: str, resource: str, need: int) -> None:
    """Ask for ``need`` MiB, or for what every job gets if that is more, unless the user has."""
    section, option = f"pegasus_profile-{name}", f"condor|request_{resource}"

    def given_in(section: str) -> float | None:
        text = cp.get(section, option, fallback="")
        # HTCondor takes a bare number of disk for kilobytes.
        return int(text) / 1024 if resource == "disk" and text.isdecimal() else megabytes_in(text)

    if not cp.has_option(section, option):
        least = given_in("pegasus_profile") or 0
        cp.read_dict({section: {option: f"{max(need, least):.0f}M"}})
    elif (given_in(section) or need) < need:
        logger.warning(
            "[%s] %s = %s is less than the %dM that %s may need.",
            *(section, option, cp.get(section, option), need, name),
        )
