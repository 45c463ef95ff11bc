"""One model of time and memory, for grouping, planning, splitting, dry runs and workflows."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from pycbc_ratiofilter.planning.table import SIZES, TIMES

#: Block sizes, with the cost of a sample over `Times.block_sample`: large blocks leave the cache.
_BLOCK_FACTORS = {256: 0.9, 512: 0.96, 1024: 1.0, 2048: 1.15, 4096: 1.4, 8192: 3.0}
_BLOCK_FACTORS |= {2**power: 0.5 * power - 3.5 for power in range(14, 19)}


def best_block(taps: int, samples: float) -> tuple[int, float]:
    """The block size that filters ``samples`` with one member soonest, and the time of that."""
    times = {
        # Two blocks' worth goes on the filter's own transform and on the overhang at the ends.
        size: TIMES.block_sample * factor * size * (math.ceil(samples / (size - taps)) + 2)
        for size, factor in _BLOCK_FACTORS.items()
        if size > 1.1 * taps
    }
    size = min(times, key=times.__getitem__)
    return size, times[size]


def hit_time(decimation: int) -> float:
    """Noise that passes the scan's first threshold, which each scan sample can do in two ways."""
    return 2 * (TIMES.hit + 2 * decimation * TIMES.estimate)


def exact_sample_time(taps: float) -> float:
    """One sample of a member's series, from a filter of so many taps."""
    return TIMES.exact_sample + TIMES.exact_tap * taps


def edge_times(bins: float, samples: float) -> tuple[float, float]:
    """Correcting ``samples`` for a band edge of ``bins``: one by one, and by one transform."""
    together = TIMES.edge_transform + TIMES.edge_transform_bin * bins
    together += TIMES.edge_transform_sample * samples
    return TIMES.edge_bin * bins * samples, together


@dataclass(frozen=True)
class GroupCosts:
    """What a group takes, in nanoseconds. By default, for each sample of an offline segment."""

    #: What the members share, what each adds, and what a template takes without a group.
    shared: float = TIMES.reference
    member: float = TIMES.member
    direct: float = TIMES.direct
    #: The share by which `member` grows with each second of spread in the group's delays.
    growth: float = TIMES.member_growth

    @classmethod
    def live(cls, length: int) -> "GroupCosts":
        """For each block of a live search, whose buffer has ``length`` samples."""
        shared = TIMES.live_group + TIMES.live_reference_factor * TIMES.reference * length
        direct = TIMES.live_direct + TIMES.direct * length
        return cls(shared, TIMES.live_member, direct, TIMES.live_member_growth)

    def time(self, members: int, spread: float = 0) -> float:
        """A group whose delays spread over ``spread`` seconds."""
        return self.shared + members * self.member * (1 + self.growth * spread)


OFFLINE = GroupCosts()

#: The rate to expect of frames, in Hz, which no option states.
FRAME_SAMPLE_RATE = 16384
#: What stands for an expression in --chisq-bins that has not been evaluated.
_TYPICAL_CHISQ_BINS = 100
#: The segment, in samples, for which `Times` holds. Longer ones leave the cache.
_CACHED_SAMPLES = 2**20
#: The threshold for which `Times.member` holds.
_MEMBER_THRESHOLD = 5.5
#: Samples above the threshold around a peak in noise.
_SAMPLES_OF_A_PEAK = 4
#: The triggers of one signal share most of the sums of their chi-squared. This much is each one's.
_SIGNAL_CHISQ_SHARE = 0.1
#: A typical bank's members in a group, and their spread of delays in seconds.
_TYPICAL_MEMBERS, _TYPICAL_SPREAD = 700, 3.0
#: A part is sized for its set-up to be this share of a job, unless it would outgrow these bytes.
_SETUP_SHARE, _PART_BYTES = 0.05, 2e9


@dataclass(frozen=True)
class BankSize:
    """What a bank brings to the cost of a job."""

    #: Templates with a stored filter, with one that the job designs, and with none.
    stored: float
    designed: float
    direct: float
    groups: float
    #: The spread of each filtered template's group, in seconds, summed over those templates.
    spreads: float
    #: Templates other than SPAtmplt, and those of them that are filtered directly.
    generated: float
    generated_direct: float
    #: Sets of templates that compete under a keep-loudest cut.
    pools: float = 1

    @classmethod
    def typical(cls, templates: float, generated: bool = True, pools: float = 1) -> "BankSize":
        """A ratio bank of which only the number of templates is known."""
        groups, spreads = templates / _TYPICAL_MEMBERS, templates * _TYPICAL_SPREAD
        return cls(templates, 0, 0, groups, spreads, templates * generated, 0, pools)

    @property
    def templates(self) -> float:
        return self.stored + self.designed + self.direct

    def share(self, fraction: float) -> "BankSize":
        """A part of this bank that holds whole groups."""
        return BankSize(*(fraction * value for value in astuple(self)))


@dataclass(frozen=True)
class InjectionLoad:
    """What injections add to a job, and what they spare it. By default, nothing."""

    making_seconds: float = 0
    #: Whether the rejector matches each template with them.
    matches: bool = False
    #: The shares of the pairs of template and segment, and of the time, that give triggers.
    pair_share: float = 1
    time_share: float = 1
    #: How many injections a template meets in the segments in which it is filtered.
    signals: float = 0


@dataclass(frozen=True)
class JobSize:
    """What the data and the options bring to the cost of a job. Rates are in Hz."""

    data_seconds: float
    trigger_seconds: float
    segments: int
    segment_samples: float
    sample_rate: float
    #: Of the strain as it is read or simulated.
    raw_rate: float
    simulated: bool
    psd_variation: bool
    snr_threshold: float
    #: In seconds; 0 for no clustering.
    cluster_window: float
    #: 0 for no power chi-squared, which only triggers above `chisq_snr_threshold` get.
    chisq_bins: float
    chisq_snr_threshold: float
    #: Whether every sample is computed, without a scan.
    dense: bool
    #: Triggers that keep-loudest leaves to a pool each second; infinite without that cut.
    kept_rate: float
    self_check: bool
    processes: int
    injections: InjectionLoad = InjectionLoad()

    @classmethod
    def from_options(
        cls,
        options: Mapping[str, Any],
        data_seconds: float,
        trigger_seconds: float,
        processes: int = 1,
    ) -> "JobSize":
        """``options`` holds those of ``pycbc_ratio_inspiral`` that are given, as in [inspiral]."""

        def number(name: str, default: float | None = None) -> float:
            return float(options[name] if default is None else options.get(name, default))

        length, rate = number("segment-length"), number("sample-rate")
        analysed = length - number("segment-start-pad") - number("segment-end-pad")
        simulated = "fake-strain" in options or "fake-strain-from-file" in options
        raw_rate = number("fake-strain-sample-rate", FRAME_SAMPLE_RATE)
        bins, interval = str(options.get("chisq-bins", 0)), number("keep-loudest-interval", 0)
        return cls(
            data_seconds=float(data_seconds),
            trigger_seconds=float(trigger_seconds),
            segments=math.ceil(trigger_seconds / analysed),
            segment_samples=length * rate,
            sample_rate=rate,
            raw_rate=raw_rate if simulated else FRAME_SAMPLE_RATE,
            simulated=simulated,
            psd_variation="psdvar-segment" in options,
            snr_threshold=number("snr-threshold"),
            cluster_window=number("cluster-window", 0),
            chisq_bins=int(bins) if bins.isdecimal() else _TYPICAL_CHISQ_BINS,
            chisq_snr_threshold=number("chisq-snr-threshold", 0),
            dense=number("ratio-miss-probability", 1) == 0,
            kept_rate=number("keep-loudest-num", 1) / interval if interval else math.inf,
            self_check="ratio-no-self-check" not in options,
            processes=processes,
        )

    @property
    def cache_factor(self) -> float:
        """How much longer a sample takes in the FFTs of a segment that has outgrown the cache."""
        return math.sqrt(max(1, self.segment_samples / _CACHED_SAMPLES))

    def triggers_above(self, snr: float) -> float:
        """How many one template gives in Gaussian noise, before any cut on their ranks."""
        snr, load = max(snr, self.snr_threshold), self.injections
        seconds = self.trigger_seconds * load.pair_share * load.time_share
        if not self.cluster_window:
            return seconds * self.sample_rate * math.exp(-(snr**2) / 2)
        return seconds * trigger_rate(snr, self.cluster_window)

    @property
    def chisq_triggers(self) -> float:
        """How many of one template's triggers get a power chi-squared."""
        return self.triggers_above(self.chisq_snr_threshold) if self.chisq_bins else 0


def trigger_rate(snr_threshold: Any, cluster_window: float = 1) -> Any:
    """Clustered triggers per template and second in Gaussian noise: 0.2 at a threshold of 4."""
    return np.minimum(1 / cluster_window, 630 * np.exp(-(snr_threshold**2) / 2))


def member_time(snr_threshold: float) -> float:
    """One member with a very short filter, for each analysed sample."""
    # A lower threshold needs a wider band in the scan, and more exact samples after it.
    return TIMES.member * math.exp(max(_MEMBER_THRESHOLD - snr_threshold, -0.5))


def finishing_time(threshold: float, seconds: float, segments: int) -> tuple[float, float]:
    """A rough template's time for each sample of a segment, and the chance that it is made.

    Its filter nominates the samples above ``threshold``.
    """
    peaks = seconds * trigger_rate(threshold)
    each = peaks / segments
    finish = -math.expm1(-each) * TIMES.finish + _SAMPLES_OF_A_PEAK * each * TIMES.finish_sample
    return 2 * member_time(threshold) + min(finish, TIMES.direct), -math.expm1(-peaks)


def kept_triggers(job: JobSize, bank: BankSize) -> float:
    """The triggers that a job writes, in Gaussian noise."""
    most = job.kept_rate * job.trigger_seconds * job.injections.time_share * max(bank.pools, 1)
    return min(bank.templates * job.triggers_above(0), most)


def _conditioning_time(job: JobSize, sample: float, variation: float, raw_sample: float) -> float:
    samples = job.data_seconds * job.sample_rate
    raw = job.data_seconds * job.raw_rate - samples * job.simulated
    making = 1e9 * job.injections.making_seconds
    return samples * (sample + job.psd_variation * variation) + raw * raw_sample + making


def _direct_time(job: JobSize, templates: float, generated: float) -> float:
    if not (segments := job.segments * job.injections.pair_share):
        return 0
    with_chisq = segments * -math.expm1(-(job.chisq_triggers + job.injections.signals) / segments)
    each = segments * job.cache_factor * TIMES.direct + with_chisq * TIMES.direct_chisq
    return job.segment_samples * (templates * each + generated * TIMES.generate)


def job_seconds(job: JobSize, bank: BankSize) -> dict[str, float]:
    """The CPU seconds of each stage of ``pycbc_ratio_inspiral``, in Gaussian noise.

    The names follow the trigger file's ``seconds_*`` attributes: `STAGES` says how.
    """
    filtered, samples = bank.stored + bank.designed, job.segments * job.segment_samples
    members = filtered + TIMES.member_growth * bank.spreads
    member = TIMES.dense * filtered
    if not job.dense:
        member = min(member, members * member_time(job.snr_threshold))
    chisq = job.segment_samples * math.sqrt(job.chisq_bins) * TIMES.chisq
    condition = TIMES.condition + job.simulated * TIMES.simulate
    load = job.injections
    nanoseconds = {
        "start": TIMES.start,
        "setup": _conditioning_time(job, condition, TIMES.psd_variation, TIMES.frame_sample),
        "filters": filtered * TIMES.load + bank.designed * TIMES.design,
        "rejector": load.matches * bank.templates * TIMES.coarse_match,
        "reference": bank.groups * samples * TIMES.reference,
        "scan": job.trigger_seconds * load.time_share * job.sample_rate * member
        + filtered * load.signals * TIMES.signal,
        "direct": _direct_time(job, bank.direct, bank.generated_direct),
        "vetoes": filtered * (job.chisq_triggers + _SIGNAL_CHISQ_SHARE * load.signals) * chisq,
        "events": bank.templates * job.triggers_above(0) * TIMES.trigger,
        "self_check": job.self_check * job.segment_samples * TIMES.self_check
        + bank.groups * TIMES.group_check,
    }
    return {stage: time / 1e9 for stage, time in nanoseconds.items()}


#: For each term of `job_seconds`, the ``seconds_*`` attributes that measure it.
STAGES = {
    "start": ("imports",),
    "setup": ("setup", "planning"),
    "filters": ("filters", "other"),
    "rejector": ("rejector",),
    "reference": ("reference", "watch", "gates"),
    "scan": ("scan", "refine", "dense", "strips", "cluster"),
    "direct": ("direct", "finish"),
    "vetoes": ("vetoes",),
    "events": ("events", "cuts", "checkpoint", "output"),
    "self_check": ("self_check",),
}


def pycbc_inspiral_seconds(job: JobSize, bank: BankSize) -> float:
    """The CPU seconds of the same job by ``pycbc_inspiral``, with MKL."""
    filtering = _direct_time(job, bank.templates, bank.generated)
    condition = job.cache_factor * TIMES.pycbc_condition
    setup = _conditioning_time(job, condition, TIMES.pycbc_psd_variation, TIMES.pycbc_frame_sample)
    matching = job.injections.matches * bank.templates * job.segments * TIMES.pycbc_coarse_match
    return (TIMES.start + setup + matching + filtering) / 1e9


def _megabytes(size: float) -> int:
    return 100 * math.ceil(SIZES.safety_factor * (SIZES.program + size) / 2**20 / 100)


def _bank_bytes(job: JobSize, bank: BankSize) -> float:
    # Under keep-loudest, triggers pile up to twice the number that is kept before they are cut.
    held = min(bank.templates * job.triggers_above(0), 2 * kept_triggers(job, bank))
    return bank.templates * SIZES.template + held * SIZES.trigger


def job_megabytes(job: JobSize, bank: BankSize) -> int:
    """The memory to request for a filtering job, in MiB."""
    raw_sample = SIZES.simulated_sample if job.simulated else SIZES.frame_sample
    conditioning = job.data_seconds * job.raw_rate * raw_sample
    filtering = (
        job.segments * job.segment_samples * SIZES.segment_sample
        + job.processes * (SIZES.worker + job.segment_samples * SIZES.work_sample)
        + _bank_bytes(job, bank)
    )
    return _megabytes(max(conditioning, filtering))


def bank_megabytes(templates: int, workers: int = 1) -> int:
    """The memory to request for a job that groups, builds or summarises a bank, in MiB."""
    return _megabytes(templates * SIZES.template + workers * SIZES.worker)


def templates_per_part(job: JobSize) -> int:
    """Enough to make a job's set-up a small share of it, but no more than its memory allows."""
    one = BankSize.typical(1)
    fixed = sum(job_seconds(job, BankSize.typical(0)).values())
    each = sum(job_seconds(job, one).values()) - fixed
    # What keep-loudest leaves does not grow with the part.
    size = _bank_bytes(job, one) if math.isinf(job.kept_rate) else SIZES.template
    return math.ceil(min(fixed / each * (1 / _SETUP_SHARE - 1), _PART_BYTES / size))
