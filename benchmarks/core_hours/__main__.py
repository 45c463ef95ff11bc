"""Print where the core-hours of two production searches go, for PyCBC and for us.

Nothing is run: the cost model scales its measured constants to a week of two detectors.
"""

import argparse
import math
from dataclasses import dataclass, replace

from benchmarks.common.tables import markdown
from pycbc_ratiofilter.cli.workflow_estimate import CoreHours
from pycbc_ratiofilter.planning import after_filtering, costs
from pycbc_ratiofilter.planning.after_filtering import RATIO, Coincidences
from pycbc_ratiofilter.workflow.audit import AUDIT_SHARE
from pycbc_ratiofilter.workflow.later_stages import Run
from pycbc_ratiofilter.workflow.ranking import lowest_statistic

SECONDS, JOB_SECONDS = 7 * 86400, 3600
IFOS, WINDOW, SLIDE = ("H1", "L1"), 0.024, 0.1
#: What the background is thinned to.
COINCIDENCES = 1e7
#: Injection runs keep the triggers within this many seconds of an injection.
INJECTION_WINDOW = 4.5
RANKING = {
    "ranking-statistic": "exp_fit",
    "statistic-features": "phasetd sensitive_volume normalize_fit_rate",
}
SHARED = {"sample-rate": 2048, "segment-end-pad": 16, "cluster-window": 1, "psdvar-segment": 8}


@dataclass(frozen=True)
class Search:
    templates: int
    #: Of [inspiral], and those that only the full data has.
    options: dict[str, object]
    cut: dict[str, object]
    #: Templates in one of PyCBC's jobs.
    sub_bank: int
    #: The share of the templates that are not SPAtmplt.
    generated: float
    injection_sets: int
    #: Seconds between injections, and the share of the templates that a segment's injections want.
    injection_step: float
    injection_share: float


SEARCHES = {
    "Broad": Search(
        templates=430_000,
        options={"segment-length": 512, "segment-start-pad": 144, "snr-threshold": 4}
        | {"chisq-bins": 100, "chisq-snr-threshold": 5.25},
        cut={"keep-loudest-interval": 1.072, "keep-loudest-num": 100},
        sub_bank=20_000,
        generated=0.5,
        injection_sets=13,
        injection_step=100,
        injection_share=0.1,
    ),
    "Sub-solar": Search(
        templates=25_000_000,
        options={"segment-length": 1024, "segment-start-pad": 540, "snr-threshold": 5.5}
        | {"chisq-bins": 64},
        cut={},
        sub_bank=20_000,
        generated=1,
        injection_sets=5,
        injection_step=400,
        injection_share=0.02,
    ),
}


def add_run(hours: CoreHours, search: Search, injections: bool) -> float:
    """Count the full data or one set of injections, and return our seconds of filtering."""
    options = SHARED | search.options | ({} if injections else search.cut)
    job = costs.JobSize.from_options(options, JOB_SECONDS, JOB_SECONDS)
    share = search.injection_share if injections else 1
    jobs, suffix = len(IFOS) * SECONDS / JOB_SECONDS, ", injections" * injections

    def part(parts: int) -> costs.BankSize:
        whole = costs.BankSize.typical(search.templates, pools=search.templates / search.sub_bank)
        return replace(whole, generated=search.generated * search.templates).share(share / parts)

    # Both give an injection job as many templates to filter as one of the full data.
    theirs = math.ceil(share * search.templates / search.sub_bank)
    ours = math.ceil(share * search.templates / costs.templates_per_part(job))
    seconds = jobs * ours * sum(costs.job_seconds(job, part(ours)).values())
    stock = jobs * theirs * costs.pycbc_inspiral_seconds(job, part(theirs))
    hours.add(f"Filtering{suffix}", stock, seconds)

    triggers = costs.kept_triggers(job, part(1)) * SECONDS / JOB_SECONDS
    # An injection run has all its templates, in the times around the injections.
    time = SECONDS * (2 * INJECTION_WINDOW / search.injection_step if injections else 1)
    rate = triggers / SECONDS / search.templates
    lowest = lowest_statistic(RANKING, WINDOW * (rate * job.snr_threshold) ** 2, [time] * 2)
    slide = 0 if injections else SLIDE
    found = Coincidences(search.templates, (rate, rate), time, WINDOW, slide, (), lowest)
    if not injections:
        found = found.thinned_to(max(COINCIDENCES, 2 * found.zero_lag)) or found
    found = replace(found, jobs=found.best_jobs(RATIO))
    each = [rate * time * search.templates] * len(IFOS)
    run = Run(search.templates, each, {IFOS: found}, not injections, after_filtering.RATIO)
    hours.add_later_stages(run, suffix)
    return seconds


def table() -> str:
    rows: dict[str, dict[str, str]] = {}
    for name, search in SEARCHES.items():
        hours = CoreHours()
        hours.add_banks(search.templates)
        hours.add("Audit", 0, AUDIT_SHARE * add_run(hours, search, injections=False))
        for _ in range(search.injection_sets):
            add_run(hours, search, injections=True)
        for stage, theirs, ours in hours.rows():
            rows.setdefault(stage, {"Core-hours": stage})
            rows[stage] |= {f"{name}, PyCBC": theirs, f"{name}, ours": ours}
    return markdown(list(rows.values()))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(table())
