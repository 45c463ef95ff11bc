"""What takes the place of stages of PyCBC's generator. Each method has its stage's signature."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pycbc.workflow as wf
from igwn_segments import segmentlist
from pycbc.results import layout

from pycbc_ratiofilter.cli.place_bank import expected_templates
from pycbc_ratiofilter.cli.workflow_checks import check_jobs, check_workflow
from pycbc_ratiofilter.cli.workflow_estimate import SearchEstimate
from pycbc_ratiofilter.stock.workflow_jobs import add_last, node_inputs, workflow_nodes
from pycbc_ratiofilter.workflow import injections_need_own_parts, setup_ratio_bank_workflow
from pycbc_ratiofilter.workflow.audit import AUDIT_SHARE, filtering_seconds, verdict_check
from pycbc_ratiofilter.workflow.cautions import warn_of_bank_plot, warn_of_short_jobs
from pycbc_ratiofilter.workflow.coincidence_audit import COINCIDENCE_PAGE, setup_coincidence_audit
from pycbc_ratiofilter.workflow.executables import runs_stand_in
from pycbc_ratiofilter.workflow.filtering import setup_filtering
from pycbc_ratiofilter.workflow.inspiral import inspirals_of
from pycbc_ratiofilter.workflow.later_stages import Run, plan_later_stages
from pycbc_ratiofilter.workflow.placement import places_its_bank, setup_placement
from pycbc_ratiofilter.workflow.ranking import setup_signal_histograms
from pycbc_ratiofilter.workflow.settings import FULL_DATA, INJECTIONS
from pycbc_ratiofilter.workflow.source_bank import hdf_bank

#: The share of the audit's time that goes to the coincidence.
_COINCIDENCE_AUDIT_SHARE = 0.1


class Stages:
    """The stages of one generation, and what the earlier ones leave for the later."""

    def __init__(self) -> None:
        self.estimate = SearchEstimate()
        self._parts: dict[str, wf.FileList] = {}
        self._filtering_verdicts: list[wf.File] = []
        self._coincidence_verdicts: list[wf.File] = []
        # The full data's filtering sets these, and comes before every stage that reads them.
        self._workflow: wf.Workflow
        self._full_data: Run
        self._audit_seconds: float

    def by_name(self) -> dict[str, Callable[..., Any]]:
        """The stages, under their names in `pycbc.workflow`."""
        names = (name for name in dir(self) if name.startswith(("setup_", "make_")))
        return {name: getattr(self, name) for name in names}

    def setup_tmpltbank_workflow(
        self,
        workflow: wf.Workflow,
        science_segs: Mapping[str, segmentlist],
        datafind_outs: wf.FileList,
        output_dir: str | None = None,
        psd_files: wf.FileList | None = None,
        tags: Sequence[str] | None = None,
        return_format: str | None = None,
    ) -> wf.FileList:
        if places_its_bank(workflow.cp):
            return wf.FileList([setup_placement(workflow, expected_templates, output_dir or ".")])
        arguments = workflow, science_segs, datafind_outs, output_dir, psd_files, tags
        if return_format != "hdf":
            return wf.tmpltbank.setup_tmpltbank_workflow(*arguments, return_format)
        return hdf_bank(workflow, wf.tmpltbank.setup_tmpltbank_workflow(*arguments))

    def setup_splittable_workflow(
        self,
        workflow: wf.Workflow,
        input_tables: Sequence[wf.File],
        out_dir: str = "bank",
        tags: Sequence[str] | None = None,
    ) -> wf.FileList:
        # The generator asks twice, with different tags. If they can, all runs share their parts.
        (bank,) = input_tables
        injecting = INJECTIONS in (tags or ()) and workflow.cp.get_subsections(INJECTIONS)
        run = INJECTIONS if injecting and injections_need_own_parts(workflow.cp) else FULL_DATA
        if run not in self._parts:
            self._parts[run] = setup_ratio_bank_workflow(workflow, bank, out_dir, run=run)
            if run == FULL_DATA:
                warn_of_bank_plot(workflow, bank)
        return self._parts[run]

    def setup_matchedfltr_workflow(
        self,
        workflow: wf.Workflow,
        science_segs: Mapping[str, segmentlist],
        datafind_outs: wf.FileList | None,
        tmplt_banks: wf.FileList,
        output_dir: str | None = None,
        injection_file: wf.File | None = None,
        tags: Sequence[str] | None = None,
    ) -> wf.FileList:
        triggers, verdicts = setup_filtering(
            workflow, science_segs, datafind_outs, tmplt_banks, output_dir, injection_file, tags
        )
        inspirals = inspirals_of(triggers)
        if injection_file is None:
            self.estimate.learn_bank(check_workflow(workflow), tmplt_banks)
            for inspiral in inspirals:
                warn_of_short_jobs(inspiral)
        else:
            check_jobs(workflow, (file.node for file in triggers))
        run = plan_later_stages(workflow, triggers, tags or [])
        if injection_file is None:
            self._workflow, self._full_data, self._filtering_verdicts = workflow, run, verdicts
            self._audit_seconds = AUDIT_SHARE * filtering_seconds(inspirals)
        self.estimate.add_run(inspirals, run, injections=injection_file is not None)
        self.estimate.add_audit(verdicts)
        return triggers

    def setup_trigger_fitting(
        self,
        workflow: wf.Workflow,
        insps: wf.FileList,
        hdfbank: wf.File,
        veto_file: wf.File,
        veto_name: str,
        output_dir: str | None = None,
        tags: Sequence[str] | None = None,
    ) -> wf.FileList:
        # The generator hands what this returns to every job that ranks.
        fits = wf.coincidence.setup_trigger_fitting(
            workflow, insps, hdfbank, veto_file, veto_name, output_dir, tags
        )
        return wf.FileList([*fits, *setup_signal_histograms(workflow, output_dir)])

    def setup_interval_coinc(
        self,
        workflow: wf.Workflow,
        hdfbank: wf.File,
        trig_files: wf.FileList,
        stat_files: Sequence[wf.File],
        veto_file: wf.File | None,
        veto_name: str,
        out_dir: str,
        pivot_ifo: str,
        fixed_ifo: str,
        tags: Sequence[str] | None = None,
    ) -> wf.File:
        vetoes, pair = (veto_file, veto_name), (pivot_ifo, fixed_ifo)
        statmap = wf.coincidence.setup_interval_coinc(
            workflow, hdfbank, trig_files, stat_files, *vetoes, out_dir, *pair, tags
        )

        def make_node(finder: wf.Executable, sample: str) -> wf.Node:
            return finder.create_node(trig_files, hdfbank, stat_files, *vetoes, sample, *pair)

        if self._filtering_verdicts and runs_stand_in(workflow.cp, "coinc"):
            run, found = self._full_data, node_inputs(statmap.node)
            seconds = _COINCIDENCE_AUDIT_SHARE * self._audit_seconds / len(run.coincidences)
            self._coincidence_verdicts.append(
                setup_coincidence_audit(workflow, run, hdfbank, found, make_node, seconds)
            )
        return statmap

    def make_results_web_page(self, workflow: wf.Workflow, results_dir: str) -> None:
        # By now the search has all its jobs, and nothing is saved yet.
        nodes = workflow_nodes(self._workflow)
        check_jobs(self._workflow, (node for node in nodes if node.executable.name != "inspiral"))
        if self._coincidence_verdicts:
            layout.single_layout(COINCIDENCE_PAGE, self._coincidence_verdicts)
        wf.plotting.make_results_web_page(workflow, results_dir)
        if verdicts := [*self._filtering_verdicts, *self._coincidence_verdicts]:
            node = verdict_check(self._workflow)
            # Like the page's own job, it reads them where they are kept.
            node.add_list_opt("--verdict-files", [verdict.storage_path for verdict in verdicts])
            add_last(workflow, node)
