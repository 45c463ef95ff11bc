"""Fitting the distribution of each template's noise triggers."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.coincidence import runs
from pycbc_ratiofilter.coincidence.inputs import Bank, template_range
from pycbc_ratiofilter.coincidence.merged import MergedFile, Triggers
from pycbc_ratiofilter.coincidence.output import new_hdf
from pycbc_ratiofilter.coincidence.parameters import template_parameter
from pycbc_ratiofilter.coincidence.pruning import far_from, times_to_prune
from pycbc_ratiofilter.coincidence.runs import Columns, Indices
from pycbc_ratiofilter.coincidence.times import Vetoes, edges_of, searched_time, within
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.stock.statistic import Cuts, build_statistic

#: The coefficient of a template with no trigger above the threshold.
NO_FIT = -100.0
TRIGGERS_AT_ONCE = 2**18

#: The likeliest coefficient is ``offset + 1 / mean(excess(ranking, threshold))``.
FIT_FUNCTIONS = {
    "exponential": (0, lambda ranking, threshold: ranking - threshold),
    "rayleigh": (0, lambda ranking, threshold: (ranking**2 - threshold**2) / 2),
    "power": (1, lambda ranking, threshold: np.log(ranking / threshold)),
}

logger = logging.getLogger(__name__)


def fit_by_template(opt: argparse.Namespace, vetoes: Vetoes) -> None:
    """Write the file of ``pycbc_fit_sngls_by_template``, given its options."""
    bank = Bank(opt.bank_file)
    part = template_range(opt.template_fraction_range, len(bank))
    with closing(MergedFile(opt.trigger_file, bank)) as file:
        if file.ifo != opt.ifo:
            raise InputError(f"--ifo is {opt.ifo}, but {file.name} has the triggers of {file.ifo}.")
        vetoed = vetoes.time(file)
        seconds = float(abs(searched_time(file) - vetoed))
        columns = _Fit(opt, file, edges_of(vetoed)).columns()
    with atomic_output(opt.output) as draft, new_hdf(draft) as output:
        output.write("median_sigma", columns.pop("median_sigma"))
        for name, values in columns.items():
            output.write(name, values[part])
        attributes = output.file.attrs
        attributes.update(ifo=opt.ifo.encode(), fit_function=opt.fit_function.encode())
        attributes.update(sngl_stat=opt.sngl_ranking, stat_threshold=opt.stat_threshold)
        attributes["analysis_time"] = seconds
        if opt.save_trig_param:
            attributes["save_trig_param"] = opt.save_trig_param.encode()


class _Fit:
    def __init__(self, opt: argparse.Namespace, file: MergedFile, vetoed: NDArray) -> None:
        self._opt, self._file, self._vetoed = opt, file, vetoed
        self._statistic = build_statistic(opt, [file.ifo])
        self._cuts = Cuts(opt, self._statistic)
        # Rankings have single precision, and one that rounds to the threshold counts as above it.
        self._threshold = float(np.float32(opt.stat_threshold))

    def columns(self) -> Columns:
        """The datasets, for the whole bank."""
        opt, counts = self._opt, self._file.counts
        pruned = self._pruned_times()
        offset, excess = FIT_FUNCTIONS[opt.fit_function]
        above, sums = np.zeros(len(counts), np.int64), np.zeros(len(counts))
        sigma, saved = np.full((2, len(counts)), np.nan)
        for templates, triggers in self._blocks():
            sigma[templates] = np.sqrt(_medians(triggers["sigmasq"], counts[templates]))
            if opt.save_trig_param:
                saved[templates] = triggers[opt.save_trig_param][runs.first_rows(counts[templates])]
            loud = self._loud(triggers, pruned)
            np.add.at(above, loud["template"], 1)
            np.add.at(sums, loud["template"], excess(loud["rank"].astype(float), self._threshold))
        logger.info("Fitted %d of %d triggers", above.sum(), counts.sum())
        with np.errstate(divide="ignore", invalid="ignore"):
            coefficients = np.where(above > 0, offset + above / sums, NO_FIT)
        return {
            "template_id": np.arange(len(counts)),
            "count_above_thresh": above,
            "fit_coeff": coefficients,
            "count_in_template": counts,
            "median_sigma": sigma,
            **({"template_param": saved} if opt.save_trig_param else {}),
        }

    def _blocks(self) -> Iterator[tuple[Indices, Triggers]]:
        file = self._file
        templates = file.order[file.counts[file.order] > 0]
        for block in runs.batches(file.counts[templates], TRIGGERS_AT_ONCE):
            yield templates[block], file.triggers(templates[block])

    def _loud(self, triggers: Triggers, pruned: NDArray) -> Columns:
        """The triggers that count in the fit."""
        if self._cuts.on_triggers:
            triggers = triggers.select(self._cuts.passing_triggers(triggers))
        rank = self._statistic.get_sngl_ranking(triggers)
        loud = {"rank": rank, "template": triggers.templates, "time": triggers["end_time"]}
        loud = runs.take(loud, np.flatnonzero(rank >= self._threshold))
        return runs.take(loud, ~within(self._vetoed, loud["time"]) & far_from(pruned, loud["time"]))

    def _pruned_times(self) -> NDArray:
        opt = self._opt
        if not opt.prune_param:
            return np.empty(0)
        return times_to_prune(
            lambda skipped: (self._loud(triggers, skipped) for _, triggers in self._blocks()),
            template_parameter(opt, opt.prune_param, opt.log_prune_param, "--prune-param"),
            opt.prune_bins,
            opt.prune_number,
        )


def _medians(values: NDArray, counts: Indices) -> NDArray:
    order = runs.order_within(np.repeat(np.arange(len(counts)), counts), values)
    starts = runs.first_rows(counts)
    lower, upper = values[order[starts + (counts - 1) // 2]], values[order[starts + counts // 2]]
    return (lower.astype(float) + upper) / 2
