"""What a dry run prints: the size of a bank, and the cost of searching with it."""

import math
from collections.abc import Mapping

import numpy as np

from pycbc_ratiofilter.placement.models import Model
from pycbc_ratiofilter.placement.region import Region
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.stock.generators import SPA

_DAY, _HOUR = 86400, 3600
#: The search that is priced: its threshold, and the segments of one job.
_THRESHOLD, _SEGMENTS = 5.5, 8
#: In seconds.
_SHORTEST_SEGMENT, _END_PAD, _PSD_PAD = 256, 16, 16


def _job(region: Region, model: Model) -> costs.JobSize:
    """A job whose segments are at least twice as long as the longest template."""
    lightest = region.chirp_mass_range[0]
    points = region.proposals(16, (lightest, lightest), np.random.default_rng(0))
    pad = math.ceil(model.as_templates(points)["template_duration"].max()) + _PSD_PAD
    length = max(_SHORTEST_SEGMENT, 2 ** math.ceil(math.log2(2 * pad)))
    options = {
        "segment-length": length,
        "segment-start-pad": pad,
        "segment-end-pad": _END_PAD,
        "sample-rate": model.band.sample_rate,
        "snr-threshold": _THRESHOLD,
        "cluster-window": 1,
        "chisq-bins": 16,
    }
    searched = _SEGMENTS * (length - pad - _END_PAD)
    return costs.JobSize.from_options(options, searched + pad + _END_PAD, searched)


def _figure(value: float) -> str:
    """Two significant digits, without an exponent."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else np.format_float_positional(rounded, trim="-")


def cost_table(region: Region, model: Model, sizes: Mapping[float, int]) -> str:
    """``sizes`` holds the number of templates at each minimal match."""
    job = _job(region, model)
    rows = [("Minimal match", "Templates", "pycbc_ratio_inspiral", "pycbc_inspiral")]
    for min_match, size in sizes.items():
        parts = math.ceil(size / costs.templates_per_part(job))
        part = costs.BankSize.typical(size / parts, list(model.approximant) != [SPA])
        seconds = (
            sum(costs.job_seconds(job, part).values()),
            costs.pycbc_inspiral_seconds(job, part),
        )
        hours = (each * parts * _DAY / job.trigger_seconds / _HOUR for each in seconds)
        ours, theirs = map(_figure, hours)
        rows.append((f"{min_match:g}", _figure(size), ours, theirs))
    lines = ["{:>13}{:>14}{:>23}{:>17}".format(*row) for row in rows]
    return "\n".join(lines) + (
        "\nThe last two columns are core-hours for a day of one detector's Gaussian noise, at an "
        f"SNR\nthreshold of {_THRESHOLD}, with groups of a typical size. All figures are estimates."
    )
