"""Making the files of a search: grouped parts of a bank, and ratio banks."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pycbc.types import FrequencySeries
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pycbc_ratiofilter.bank.layout import GROUPING_ATTRIBUTE
from pycbc_ratiofilter.bank.plain_bank import BankColumns, group_labels, new_bank_file
from pycbc_ratiofilter.bank.stored import grouping_digest, plain_groups
from pycbc_ratiofilter.bank.writer import write_ratio_bank
from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.design.methods import design_filters, form_groups
from pycbc_ratiofilter.design.options import PAPER, DesignOptions
from pycbc_ratiofilter.design.rough import design_rough_group
from pycbc_ratiofilter.design.weighting import design_noise
from pycbc_ratiofilter.files import atomic_output
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning.grouping import filtering_cost
from pycbc_ratiofilter.planning.splitting import Part, split_groups
from pycbc_ratiofilter.waveforms.templates import Rows, Templates
from pycbc_ratiofilter.workers import map_in_order


def write_grouped_parts(
    templates: Templates, paths: Sequence[str | Path], options: DesignOptions
) -> list[Part]:
    """Group a whole bank and split it over ``paths``, which appear only once all are written."""
    groups = form_groups(templates, np.arange(len(templates)), options)
    parts = split_groups(groups, len(paths), partial(filtering_cost, templates))
    labels = group_labels([group for part in parts for group in part.groups], len(templates))
    columns = BankColumns(templates.bank.filename)
    with ExitStack() as outputs:
        for path, part in zip(paths, parts, strict=True):
            rows = np.concatenate(part.groups)
            with new_bank_file(outputs.enter_context(atomic_output(path))) as file:
                columns.write(file, rows, labels[rows])
                file.attrs[GROUPING_ATTRIBUTE] = np.uint32(
                    grouping_digest(templates, rows, labels[rows], options)
                )
    return parts


def build_ratio_bank(
    templates: Templates,
    path: str | Path,
    psd: FrequencySeries,
    options: DesignOptions,
    *,
    waveform_options: dict[str, Any],
    provenance: dict[str, str],
    processes: int = 1,
    progress: bool = False,
) -> None:
    """Design the filters of a whole bank and store them, keeping its groups if it has any."""
    groups = plain_groups(templates, templates.bank.filename, options, warn=True)
    noise = design_noise([Noise(psd)])

    def design(number: int) -> tuple[list[RatioGroup], Rows, NDArray[np.float64]]:
        rows = groups[number]
        smooth = design_filters(templates, rows, noise, options)
        served = smooth.members if smooth else rows[:0]
        rest = rows[~np.isin(rows, served) & (options.method != PAPER)]
        rough = design_rough_group(templates, rest, noise, options.tolerance)
        return list(filter(None, [smooth, rough])), served, templates.durations(served)

    def designs() -> Generator[RatioGroup]:
        with (
            closing(map_in_order(design, range(len(groups)), processes)) as results,
            tqdm(total=len(templates), unit=" templates", disable=not progress) as bar,
        ):
            for rows, (designed, served, durations) in zip(groups, results, strict=True):
                templates.note_durations(served, durations)
                bar.update(len(rows))
                yield from designed

    with threadpool_limits(1), closing(designs()) as designed:
        write_ratio_bank(
            path,
            templates,
            group_labels(groups, len(templates)),
            designed,
            noise.psd,
            options,
            waveform_options=waveform_options,
            provenance=provenance,
        )
