"""The jobs that filter the data with ratio banks."""

from collections.abc import Mapping, Sequence

from igwn_segments import segmentlist
from pycbc.workflow import File, FileList, Workflow, jobsetup

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_jobs import check_job_setup
from pycbc_ratiofilter.workflow.audit import AUDIT_PAGE, setup_audit, verdict_check
from pycbc_ratiofilter.workflow.banks import part_size
from pycbc_ratiofilter.workflow.executables import complete_executables
from pycbc_ratiofilter.workflow.inspiral import InspiralExecutable, InspiralJob
from pycbc_ratiofilter.workflow.keep_loudest import sub_banks_in_a_part, with_own_cut
from pycbc_ratiofilter.workflow.settings import FULL_DATA, INJECTIONS, Settings

_METHOD = "WORKFLOW_INDEPENDENT_IFOS"


def setup_ratio_matchedfltr_workflow(
    workflow: Workflow,
    science_segs: Mapping[str, segmentlist],
    datafind_outs: FileList | None,
    tmplt_banks: FileList,
    output_dir: str | None = None,
    injection_file: File | None = None,
    tags: Sequence[str] | None = None,
    results_dir: str = AUDIT_PAGE,
) -> FileList:
    """Add pycbc_ratio_inspiral jobs, in place of `setup_matchedfltr_workflow`.

    The jobs lie over the same times as PyCBC's. A run without injections is also audited, and a
    last job fails if the audit disagrees.

    Parameters
    ----------
    workflow
        The workflow to add to. The jobs take their options from [inspiral].
    science_segs
        For each detector, the times to search, in GPS seconds.
    datafind_outs
        The frame files, or None for simulated noise.
    tmplt_banks
        The ratio banks, from `setup_ratio_bank_workflow`.
    output_dir
        The folder for the trigger files.
    injection_file
        The signals to add to the data, if any.
    tags
        The run's tags, which name its files and choose its subsections of [inspiral].
    results_dir
        The folder of the results page for the audit's verdicts.

    Returns
    -------
    FileList
        The trigger files, one for each job.

    Raises
    ------
    InputError
        If the configuration has a mistake. The message names the section and the option.
    RatioFilterError
        If this PyCBC lays out its jobs in a way that we do not know.
    """
    triggers, verdicts = setup_filtering(
        workflow,
        science_segs,
        datafind_outs,
        tmplt_banks,
        output_dir,
        injection_file,
        tags,
        results_dir,
    )
    if verdicts:
        node = verdict_check(workflow)
        node.add_input_list_opt("--verdict-files", verdicts)
        workflow.add_node(node)
    return triggers


def setup_filtering(
    workflow: Workflow,
    science_segs: Mapping[str, segmentlist],
    datafind_outs: FileList | None,
    tmplt_banks: FileList,
    output_dir: str | None,
    injection_file: File | None,
    tags: Sequence[str] | None,
    results_dir: str = AUDIT_PAGE,
) -> tuple[FileList, FileList]:
    """The same, but it leaves the check to the caller: the triggers, and the audit's verdicts."""
    check_job_setup()
    cp, tags = workflow.cp, list(tags or [])
    complete_executables(cp)
    if cp.has_option_tags("workflow-matchedfilter", "matchedfilter-method", tags):
        method = cp.get_opt_tags("workflow-matchedfilter", "matchedfilter-method", tags)
        if method != _METHOD:
            raise InputError(
                f"[workflow-matchedfilter] matchedfilter-method = {method} is not supported: "
                f"ratio jobs filter one detector each. Give {_METHOD}."
            )

    run = FULL_DATA if injection_file is None else INJECTIONS
    cp = with_own_cut(cp, run, tmplt_banks)
    pools = sub_banks_in_a_part(tmplt_banks)
    parts_per_job = Settings.from_config(cp).parts_per_job
    outputs = FileList()
    jobs: list[InspiralJob] = []
    for ifo, science in science_segs.items():
        inspiral = InspiralExecutable(cp, "inspiral", ifo, output_dir, injection_file, list(tags))
        seconds = _longest_job(inspiral, science)
        inspiral.prepare(max(map(part_size, tmplt_banks)), seconds, seconds, pools)
        jobsetup.sngl_ifo_job_setup(
            workflow,
            ifo,
            outputs,
            inspiral,
            science,
            datafind_outs,
            parents=inspiral.share_jobs(tmplt_banks, parts_per_job),
            allow_overlap=False,
        )
        if science and not inspiral.jobs:
            raise InputError(
                f"No science segment of {ifo} is long enough for a job; the longest lasts "
                f"{max(map(abs, science))} s. Shorten [workflow-matchedfilter] "
                "min-analysis-length or [inspiral] segment-length, or search more time."
            )
        jobs += inspiral.jobs
    if injection_file is not None:
        return outputs, FileList()
    folder = f"{output_dir or 'inspiral'}_audit"
    return outputs, setup_audit(workflow, jobs, tags, folder, results_dir)


def _longest_job(inspiral: InspiralExecutable, science: segmentlist) -> float:
    """The most data that one job will read, in seconds."""
    inspiral.analysed_seconds_per_segment()  # PyCBC's tiling would crash on what this refuses.
    lengths, valid_chunks, valid_lengths = jobsetup.identify_needed_data(inspiral)
    if not lengths or min(valid_lengths) == 0:
        raise InputError(
            "[workflow-matchedfilter] allows no usable job length. Give min-analysis-segments of "
            "1 or more, and a max-analysis-length that holds that many of [inspiral]'s segments."
        )
    tilings = [
        jobsetup.JobSegmenter(lengths, valid_chunks, valid_lengths, stretch, inspiral)
        for stretch in science
    ]
    return max((tiling.data_length for tiling in tilings), default=min(lengths))
