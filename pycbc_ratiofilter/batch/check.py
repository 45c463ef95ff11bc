"""The checks that every group gets, so that none can be wrong or silent unnoticed."""

import math

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.batch.task import Task, time_origin
from pycbc_ratiofilter.design.filters import power_of_two
from pycbc_ratiofilter.errors import RatioFilterError
from pycbc_ratiofilter.filtering import Floors, GroupFilter, MemberSeries, Noise, Segment, Templates
from pycbc_ratiofilter.planning.costs import trigger_rate
from pycbc_ratiofilter.waveforms.loading import generate_template
from pycbc_ratiofilter.waveforms.templates import Rows

#: In Hz: the comb on which a template is made. It resolves the amplitude of the heaviest.
_COMB_SPACING = 0.25
_COMPARED_SAMPLES = 5
#: These seek faults, and leave fine errors to the bounds and the self-check. The comb's own
#: errors are SPAtmplt's amplitude, and the single-precision sums that PyCBC normalises with.
_SNR_ERROR, _SIGMASQ_FACTOR = 0.03, 1.25
#: A filter's error may gather this many times its rms from the loudest bin's level.
_ERROR_FACTOR = 3

#: Noise seldom leaves a group without a trigger where it should give so many, even though
#: neighbours share theirs. Templates are then filtered in full until it should give the fewer.
_SUSPICIOUS_TRIGGERS, _SOUGHT_TRIGGERS, _MOST_PAIRS = 60, 15, 300
#: Missing triggers prove a fault once the miss probability gives them less than this chance.
_IMPOSSIBLE = 1e-7
#: In SNR: this covers ties at the threshold, and SPAtmplt's scatter.
_CLEAR_OF_THRESHOLD = 0.1
#: A whole segment of noise has louder samples than this. Simulated zero noise has not.
_LEAST_NOISE_PEAK = 2.5


class CheckError(RatioFilterError):
    """A template's triggers are not those of the full matched filter."""

    def __init__(self, templates: Templates, row: int, fault: str) -> None:
        params = templates.table[row]
        super().__init__(
            f"The self-check failed for the template of masses {params.mass1:g} and "
            f"{params.mass2:g}: {fault}. No triggers were written. Search this bank with "
            "PyCBC's own filter, and please report the fault."
        )


def check_norm(templates: Templates, row: int, name: str, value: float) -> None:
    """Refuse a norm with which every comparison would say that there is no trigger."""
    if not 0 < value < math.inf:
        params = templates.table[row]
        raise RatioFilterError(
            f"The template of masses {params.mass1:g} and {params.mass2:g} has a {name} of "
            f"{value:g}, so it could give no trigger. Check that it has power above the low "
            "frequency cutoff and that the PSD is finite there, or remove it from the bank."
        )


def check_group(engine: GroupFilter, series: MemberSeries, data: NDArray, noise: Noise) -> None:
    """Hold one member's norm, and its ``series`` in ``data``, against a template made afresh.

    The sum of ``step`` evenly spaced samples of a series is the matched filter of every
    ``step``-th bin. So a template on that comb will do, at a small share of a full one's cost.
    """
    members, sigmasq = engine.members, engine.norms(noise).sigmasq
    group, templates, grid = members.group, members.templates, members.grid
    for end in (np.argmin(sigmasq), np.argmax(sigmasq)):  # either finds a NaN
        check_norm(templates, group.members[end], "sigmasq", sigmasq[end])
    member = int(group.members[0] % len(group))
    row = int(group.members[member])
    step = math.gcd(power_of_two(_COMB_SPACING / grid.delta_f), grid.nyquist_bin)
    bins = np.arange(0, grid.nyquist_bin, step)
    if group.rough is None:
        rows = np.array([row])
        template = templates.source(rows).coarse(rows, step * grid.delta_f, len(bins) + 1)[0, :-1]
    else:
        template = templates.with_period(row, round(1 / grid.delta_f)).numpy()[bins]

    own = (bins >= members.own_first[member]) & (bins < members.end_index[member])
    cells = np.append(bins, bins[-1] + step) - step / 2
    cells = np.clip(cells, members.own_first[member], members.end_index[member])
    power = np.abs(template).astype(float) ** 2 * (bins * grid.delta_f) ** (7 / 3)
    # The cells that the band's edges cut take their neighbour's power.
    inside = np.flatnonzero(own & (power > 0))
    check_norm(templates, row, "power", float(power[inside].sum()))
    power[inside[0] - 1] = power[inside[0]]
    expected = power @ noise.in_bands(cells * grid.delta_f)
    if not abs(math.log(sigmasq[member] / expected)) < math.log(_SIGMASQ_FACTOR):
        fault = f"its sigmasq is {sigmasq[member]:.3g}, but its template's is {expected:.3g}"
        raise CheckError(templates, row, fault)

    filtered = (bins >= members.first[member]) & (bins < members.stop[member])
    comb, period = data[bins] * filtered, grid.length // step
    offsets = np.arange(_COMPARED_SAMPLES) * period // _COMPARED_SAMPLES
    terms = template.conj() * comb
    wanted = fft.c2c(np.pad(terms, (0, period - len(terms))), forward=False)[offsets]
    samples = np.add.outer(offsets, period * np.arange(step))
    found = series.at(np.full(samples.size, member), samples.ravel()).reshape(samples.shape)
    error = np.median(np.abs(found.mean(axis=1) - wanted))
    # Whether the bin on either edge belongs to the template is not what is checked here.
    beyond = np.clip(inside[[0, -1]] + [-1, 1], 0, len(bins) - 1)
    size = np.linalg.norm(terms)
    allowed = _SNR_ERROR * size + np.abs(template[inside[[0, -1]]] * comb[beyond]).sum()
    if not error <= allowed:
        psd = noise.psd.numpy()[bins].astype(float)
        loudest = np.max(np.abs(comb) * np.sqrt(np.where(np.isfinite(psd), psd, 0)))
        rms = engine.expected_errors(noise)[member] * math.sqrt(
            expected / (4 * step * grid.delta_f)
        )
        if not error <= allowed + _ERROR_FACTOR * rms * loudest:
            raise CheckError(templates, row, f"its SNR is off by {error / size:.0%}")


def check_silence(task: Task, rows: Rows, floors: Floors | None = None) -> None:
    """Make sure that ``rows``, which gave no trigger at all, have none above the ``floors``."""
    settings, rate = task.settings, task.grid.sample_rate

    def least_snr(segment: Segment, step: int) -> NDArray[np.float64]:
        samples = time_origin(segment) + np.arange(
            segment.analyze.start, segment.analyze.stop, step
        )
        levels = floors.at(samples) if floors else np.zeros(len(samples))
        return np.maximum(levels, settings.snr_threshold)

    expected = task.wanted(rows) * [trigger_rate(least_snr(s, rate)).sum() for s in task.segments]
    if expected.sum() < _SUSPICIOUS_TRIGGERS:
        return
    sought, pairs, missing = 0.0, 0, set()
    # Templates far apart in the group share the fewest triggers.
    order = np.random.default_rng(0).permutation(np.flatnonzero(expected.any(axis=1)))
    for position in order.tolist():
        template = generate_template(task.templates.bank, rows[position])
        for number in np.flatnonzero(expected[position]).tolist():
            segment = task.segments[number]
            size = np.abs(plain_snr(template, segment, task.band)[segment.analyze])
            loud = np.flatnonzero(size > least_snr(segment, 1) + _CLEAR_OF_THRESHOLD)
            missing |= {(number, second) for second in (loud // rate).tolist()}
            if missing and settings.miss_probability ** len(missing) < _IMPOSSIBLE:
                fault = f"its group gave no trigger, but has at least {len(missing)}"
                raise CheckError(task.templates, rows[position], fault)
            sought, pairs = sought + expected[position, number], pairs + 1
            if sought > _SOUGHT_TRIGGERS or pairs == _MOST_PAIRS or size.max() < _LEAST_NOISE_PEAK:
                return


def plain_snr(template: FrequencySeries, segment: Segment, band: slice) -> NDArray[np.complex64]:
    """The full matched filter, by an FFT that needs no planning and nothing of the engine."""
    product = np.zeros(segment.noise.grid.length, dtype=np.complex64)
    product[band] = template.numpy()[band].conj() * segment.data[band]
    series = fft.c2c(product, forward=False, out=product)
    series *= 4 * segment.noise.delta_f / math.sqrt(template.sigmasq(segment.noise.psd))
    return series
