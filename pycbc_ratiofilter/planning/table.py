"""The one table of times and sizes, which `costs` adds up.

Times are nanoseconds on one AVX2 core. Plans depend only on their ratios, and never on a clock, so
every machine makes the same plan from the same inputs. ``make bench-costs`` measures the table.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Times:
    """What each step takes, in nanoseconds."""

    # For each sample of a segment:
    #: One template, by PyCBC's own matched filter with MKL.
    direct: float = 9.6
    #: A group's reference, its guard and its scan thresholds.
    reference: float = 20.0
    #: One member with a very short filter, at a threshold of 5.5.
    member: float = 0.05
    #: The share by which that grows with each second of spread in the group's delays.
    member_growth: float = 0.2
    #: One member, where every sample is computed.
    dense: float = 2.6

    # In the scan:
    #: A sample of a block that fits the cache. `block_sample` has the larger ones.
    block_sample: float = 0.65
    #: A sample of the reference's series, for the bound on the remainders, beyond its shapes.
    bound: float = 2.5
    #: A value that passes the first threshold, and each data sample that is then interpolated.
    hit: float = 14.0
    estimate: float = 0.7
    #: A data sample that is interpolated for all members at once, where hits would be too many.
    crowded: float = 0.5
    #: A sum over a filter's taps, for a remainder or an exact sample, and each tap.
    exact_sample: float = 25.0
    exact_tap: float = 0.2
    #: A sample of a member's whole series, by one convolution.
    convolved_sample: float = 25.0

    # In a band-edge correction:
    #: Each bin, for each sample that is corrected on its own.
    edge_bin: float = 0.15
    #: Where many are corrected by one non-uniform FFT: that, each bin, and each sample.
    edge_transform: float = 2e4
    edge_transform_bin: float = 6.0
    edge_transform_sample: float = 250.0
    #: Leaving out the samples that cannot lead their cluster window, before any is corrected.
    edge_weeding: float = 5e4

    #: Designing one filter.
    design: float = 1.5e6

    # For a rough template, and each sample of a segment:
    #: Fitting its filter, and decompressing it.
    rough_fit: float = 40.0
    decompress: float = 5.0
    #: Finishing its candidates in one segment, and what each candidate sample adds to that.
    finish: float = 2.5
    finish_sample: float = 0.035

    # In the rest of a job:
    #: Starting Python, with PyCBC loaded.
    start: float = 2.6e9
    #: For each sample that is searched: conditioning the strain, simulating it, and PSD variation.
    condition: float = 300.0
    simulate: float = 200.0
    psd_variation: float = 80.0
    #: Reading a sample of a frame, and resampling it.
    frame_sample: float = 100.0
    #: The same in ``pycbc_inspiral``, where the first includes any simulation.
    pycbc_condition: float = 900.0
    pycbc_psd_variation: float = 700.0
    pycbc_frame_sample: float = 150.0
    #: Generating a template other than SPAtmplt, for each sample of a segment.
    generate: float = 35.0
    #: Loading one filter, and checking it under the job's PSDs.
    load: float = 8e4
    #: The injection rejector's match test of one template, and PyCBC's own for each segment.
    coarse_match: float = 1.9e5
    pycbc_coarse_match: float = 1.7e6
    #: The exact samples of one member around one injection.
    signal: float = 4e4
    #: One power chi-squared of one bin, for each sample of a segment. It grows as sqrt(bins).
    chisq: float = 0.028
    #: PyCBC's power chi-squared of a segment's triggers, for each sample of the segment.
    direct_chisq: float = 2.3
    #: Recording, cutting and writing one trigger.
    trigger: float = 500.0
    #: The self-check, for each sample of a segment.
    self_check: float = 150.0
    #: Making a template that it checks: SPAtmplt, and any other, which may be a slow model.
    checked_spatmplt: float = 5.0
    checked_template: float = 100.0
    #: The check that each group gets once, whatever the segments' length.
    group_check: float = 2e6
    #: A typical member's share of a job, for each sample of a segment.
    typical_member: float = 0.1

    # In a live search, for each block:
    #: A group's Python, whatever its size, and PyCBC's for a template that is filtered directly.
    live_group: float = 3e6
    live_direct: float = 3e4
    #: A reference on a buffer whose length is no power of two, over one on an offline segment.
    live_reference_factor: float = 1.7
    #: As `member` and `member_growth`, but for the whole block.
    live_member: float = 8e3
    live_member_growth: float = 0.375
    #: One member, for each sample of a window that is computed in full.
    live_window_sample: float = 14.0
    #: Whitening a sample of a buffer, with an update of the PSD in one block of seven.
    live_whitening: float = 90.0

    #: A sample of the FFT by which a printed estimate is scaled to the core at hand.
    yardstick: float = 4.9


@dataclass(frozen=True)
class Sizes:
    """What each thing takes at the peak, in bytes."""

    #: Python with PyCBC and LAL loaded.
    program: float = 280e6
    #: One process that designs or applies ratio filters, whatever the segments' length.
    worker: float = 60e6
    #: A sample of the strain while it is simulated or read, and conditioned.
    simulated_sample: float = 70.0
    frame_sample: float = 30.0
    #: A sample of each segment, with its PSD and running sums.
    segment_sample: float = 16.0
    #: A sample of one process's buffers, which are as long as a segment.
    work_sample: float = 70.0
    #: A row of the bank, with its delays and bookkeeping.
    template: float = 1000.0
    #: A trigger, with the copies made while it is cut and written.
    trigger: float = 80.0
    #: An estimate is this many times the sum of its parts, so that it covers the peak.
    safety_factor: float = 1.25


TIMES = Times()
SIZES = Sizes()
