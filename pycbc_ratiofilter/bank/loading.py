"""How a job filters its bank: with stored filters, with new ones, or directly."""

import logging
import mmap
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.bank.layout import GROUP_COLUMN
from pycbc_ratiofilter.bank.reader import grouping_key
from pycbc_ratiofilter.bank.stored import StoredFilters, plain_groups
from pycbc_ratiofilter.design.accuracy import checked_errors
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.methods import design_filters, direct_batches, form_groups
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.design.rough import design_rough_group
from pycbc_ratiofilter.design.weighting import design_noise
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import SMALLEST_GROUP
from pycbc_ratiofilter.planning.ways import (
    Offer,
    Reason,
    Way,
    WayCosts,
    choose_ways,
    why_undesigned,
)
from pycbc_ratiofilter.waveforms.templates import Templates

logger = logging.getLogger(__name__)

Worthwhile = Callable[[RatioGroup], NDArray[np.bool_]]


@dataclass(frozen=True)
class PreparedBatch:
    """A batch that is ready to filter. Each row is in ``groups``, ``nominating`` or ``direct``.

    Attributes
    ----------
    groups : list of RatioGroup
        Filters that meet the tolerance. Their ``members`` are rows of the job's templates.
    direct : ndarray of int, shape (rows,)
        The rows that need PyCBC's own matched filter.
    stored, designed : int
        How many rows have a stored filter, and how many a new one.
    largest_error : float
        The bound on the rms SNR error of any member of ``groups`` under any of the noises.
    nominating : list of RatioGroup
        Filters that miss the tolerance, and serve only to say where a full template is needed.
    reasons : dict
        How many rows are direct for each reason.
    """

    groups: list[RatioGroup]
    direct: NDArray[np.int64]
    stored: int
    designed: int
    largest_error: float
    nominating: list[RatioGroup]
    reasons: dict[Reason, int]


class BankFilters:
    """A bank's templates in batches, whose filters can be loaded in any order and process.

    Parameters
    ----------
    templates
        Any selection of the rows of ``bank_file``.
    bank_file
        A plain bank, a grouped bank or a ratio bank. None if the templates have no file.
    design
        How new filters are designed, and which stored ones are accepted.

    Attributes
    ----------
    batches : list of ndarray
        The rows of each batch. Every row is in exactly one. They do not depend on any PSD.
    """

    def __init__(
        self,
        templates: Templates,
        bank_file: str | Path | None,
        design: DesignOptions | None = None,
    ) -> None:
        self._templates, self._options = templates, design or DesignOptions()
        self.stored = stored = StoredFilters(templates, bank_file, self._options)
        #: The noises of the latest design, and the one noise that stood for them.
        self._designed_for: tuple[list[Noise], Noise] | None = None
        # Shared memory, so that all forked processes together warn once.
        self._warned_of_tolerance = mmap.mmap(-1, 1)
        if stored.bank is None:
            if (
                bank_file
                and GROUP_COLUMN in templates.table.fieldnames
                and grouping_key(bank_file) is None
            ):
                logger.warning(
                    "%s has been rewritten by a tool that drops groups and stored filters, such as "
                    "pycbc_hdf5_splitbank. Designing afresh. To store filters, split with "
                    "pycbc_ratio_group_bank and then run pycbc_ratio_build_bank on each part.",
                    bank_file,
                )
            self.batches = plain_groups(templates, bank_file, self._options)
            return
        stored.warn()
        groups = stored.groups(np.arange(len(templates)))
        for number in groups:
            stored.bank.check_group(number)  # now, and not hours into the job
        fresh = form_groups(templates, np.flatnonzero(stored.entries < 0), self._options)
        direct = np.flatnonzero(stored.declined)
        self.batches = [*groups.values(), *fresh, *direct_batches(direct)]

    def load(
        self,
        batch: int,
        noises: Sequence[Noise],
        worthwhile: Worthwhile | None = None,
        finishing: WayCosts | None = None,
    ) -> PreparedBatch:
        """Read or design the filters of ``batches[batch]``.

        Parameters
        ----------
        batch : int
            Its number.
        noises : sequence of Noise
            Every filter of the result's ``groups`` meets the tolerance under each of these.
        worthwhile : callable, optional
            Says for each member of a group whether to keep its filter, as `worth_filtering` does.
        finishing : WayCosts, optional
            Given by a caller that can finish candidates with full templates. Only then are rough
            filters designed, and those that miss the tolerance returned as ``nominating``.

        Returns
        -------
        PreparedBatch
        """
        rows, templates, options = self.batches[batch], self._templates, self._options
        by_paper, delta_f = options.method == PAPER, noises[0].delta_f
        # The paper's design promises no tolerance.
        tolerance = np.inf if by_paper else options.tolerance
        groups: dict[Way, list[RatioGroup]] = {way: [] for way in Way}
        counts: Counter[Way | Reason] = Counter()
        pending, largest_error = rows, 0.0
        excuse: Reason | None = None

        def designable() -> NDArray[np.int64]:
            return pending[templates.whole_on(pending, delta_f)]

        def settle(group: RatioGroup) -> float:
            """Send the members their ways, but for those that another design may serve."""
            nonlocal pending, largest_error

            def pays(chosen: NDArray[np.int64]) -> NDArray[np.bool_]:
                return worthwhile(group.select(chosen)) if worthwhile else chosen >= 0

            errors, rough = checked_errors(group, templates, noises, tolerance), group.rough
            offer = Offer(errors, tolerance, pays, None if rough is None else finishing)
            ways = choose_ways(templates, group.members, offer)
            for way in Way:
                if len(chosen := np.flatnonzero(ways == way)):
                    groups[way].append(group.select(chosen))
            if rough is not None:
                templates.note_durations(group.members, rough["duration"])
            settled = (ways != Reason.NO_FILTER) | (rough is not None)
            counts.update(ways[settled])
            pending = pending[~np.isin(pending, group.members[settled])]
            largest_error = errors[ways == Way.RATIO].max(initial=largest_error)
            return errors[~settled].max(initial=0)

        def worth_designing(rows: NDArray[np.int64], period: int, error: float) -> bool:
            nonlocal excuse
            objection = finishing and finishing.against_designing(rows, period, error)
            excuse = objection or excuse
            return not objection

        if self.stored.declined[rows[0]]:
            excuse = Reason.NOT_BUILT
        elif self.stored.entries[rows[0]] >= 0 and len(designable()):
            self._warn_of_tolerance(settle(self.stored.read(designable())))
        stored = counts[Way.RATIO] + counts[Way.FINISH]
        if not excuse and len(designable()) >= SMALLEST_GROUP:
            noise = self._design_noise(noises)
            if group := design_filters(templates, designable(), noise, options):
                settle(group)
            may_be_rough = designable() if finishing and not by_paper else rows[:0]
            if group := design_rough_group(
                templates, may_be_rough, noise, tolerance, worth_designing
            ):
                settle(group)
        excuse = excuse or why_undesigned(len(pending))
        counts.update(choose_ways(templates, pending, excuse, by_paper, delta_f))
        served = [group.members for way in Way for group in groups[way]]
        return PreparedBatch(
            groups=groups[Way.RATIO],
            direct=rows[~np.isin(rows, np.concatenate([rows[:0], *served]))],
            stored=stored,
            designed=counts[Way.RATIO] + counts[Way.FINISH] - stored,
            largest_error=float(largest_error),
            nominating=groups[Way.FINISH],
            reasons={why: count for why, count in counts.items() if isinstance(why, Reason)},
        )

    def _design_noise(self, noises: Sequence[Noise]) -> Noise:
        if self._designed_for is None or self._designed_for[0] != list(noises):
            self._designed_for = list(noises), design_noise(noises)
        return self._designed_for[1]

    def _warn_of_tolerance(self, largest_error: float) -> None:
        if largest_error and not self._warned_of_tolerance[0]:
            self._warned_of_tolerance[0] = 1
            logger.warning(
                "Some filters stored in %s miss --ratio-tolerance %g under this job's PSD (one has "
                "an error of %.2g). Designing those afresh.",
                *(self._templates.bank.filename, self._options.tolerance, largest_error),
            )
