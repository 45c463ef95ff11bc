"""What the filtering of a whole search is expected to cost, by the model of a dry run."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pycbc.workflow import File

from pycbc_ratiofilter.design.grouping import group_templates
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.search.dry_run import bank_size, core_slowness
from pycbc_ratiofilter.stock.generators import SPA
from pycbc_ratiofilter.waveforms.templates import Templates
from pycbc_ratiofilter.workflow.banks import part_size
from pycbc_ratiofilter.workflow.keep_loudest import sub_banks_in_a_part


@dataclass
class _Total:
    """Of some filtering jobs, with times in CPU seconds."""

    jobs: int = 0
    seconds: float = 0.0
    longest: float = 0.0
    pycbc_inspiral_seconds: float = 0.0
    megabytes: int = 0
    triggers: float = 0.0


class SearchEstimate:
    """Collects the runs of a search as the generator adds them."""

    def __init__(self) -> None:
        self._bank: costs.BankSize | None = None
        self._templates = self._parts = 0
        self._full_data, self._injections = _Total(), _Total()

    def learn_bank(self, templates: Templates | None, parts: Sequence[File]) -> None:
        """Group the bank, if it could be read. Otherwise its groups are taken to be typical."""
        self._templates, self._parts = sum(map(part_size, parts)), len(parts)
        if templates is not None:
            self._templates, stored = len(templates), np.ones(len(templates), dtype=bool)
            self._bank = bank_size(templates, group_templates(templates), stored)

    def add_run(self, triggers: Sequence[File], parts: Sequence[File], injections: bool) -> None:
        """Count the jobs that write ``triggers``."""
        total = self._injections if injections else self._full_data
        pools = sub_banks_in_a_part(parts)
        for inspiral in dict.fromkeys(file.node.executable for file in triggers):
            generated = inspiral.options.get("approximant") != SPA
            bank = self._bank or costs.BankSize.typical(self._templates, generated)
            kinds = Counter(
                (abs(job.data_segment), abs(job.valid_segment), part_size(job.bank))
                for job in inspiral.jobs
            )
            for (data_seconds, trigger_seconds, templates), count in kinds.items():
                job = inspiral.job_size(data_seconds, trigger_seconds)
                part = replace(bank.share(templates / bank.templates), pools=pools)
                seconds = sum(costs.job_seconds(job, part).values())
                total.jobs += count
                total.seconds += count * seconds
                total.longest = max(total.longest, seconds)
                total.pycbc_inspiral_seconds += count * costs.pycbc_inspiral_seconds(job, part)
                total.megabytes = max(total.megabytes, inspiral.megabytes)
                total.triggers += count * costs.kept_triggers(job, part)

    def describe(self) -> str:
        """The text that the generator prints."""
        hour = 3600 / core_slowness()
        lines = [f"{self._templates:,} templates in {self._parts} ratio banks:"]
        if bank := self._bank:
            lines += [
                f"  {bank.stored:,.0f} with stored filters, in {bank.groups:,.0f} groups",
                f"  {bank.direct:,.0f} filtered directly",
            ]
        else:
            lines.append("  not read yet, so their groups are taken to be typical")
        lines.append("Expected of the filtering in Gaussian noise, on cores like this machine's:")
        for title, total in (
            ("Full data", self._full_data),
            ("Injections, at most", self._injections),
        ):
            if total.jobs:
                lines += [
                    f"  {title}: {_figure(total.seconds / hour)} core-hours, "
                    f"against {_figure(total.pycbc_inspiral_seconds / hour)} for pycbc_inspiral",
                    f"    {total.jobs:,} jobs of up to {_figure(60 * total.longest / hour)} "
                    f"minutes and {total.megabytes} MB, with {_figure(total.triggers)} triggers",
                ]
        return "\n".join(lines)


def _figure(value: float) -> str:
    """Two significant digits, without an exponent."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else np.format_float_positional(rounded, trim="-")
