"""What the guard and the bound on the remainders say of some data, against plain sums."""

import numpy as np
import pytest
from groups import as_segment, make_templates, model_psd, overwhitened_noise, plain_series
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri
from searches import dense_masses

from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.filtering import FilterSettings, GroupFilter, Noise, Workspace
from pycbc_ratiofilter.filtering.reference.guard import Residual
from pycbc_ratiofilter.kernels.records import Span

MEMBERS, SECONDS, RATE = 160, 64, 2048


class Group:
    def __init__(self, folder):
        self.templates = make_templates(folder, dense_masses(MEMBERS, 2, 0.008), seconds=SECONDS)
        self.psd = model_psd(self.templates)
        self.noise, self.frequencies = Noise(self.psd), self.psd.sample_frequencies.numpy()
        self.group = design_group(self.templates, np.arange(MEMBERS), self.noise, 1e-4)
        self.quiet = overwhitened_noise(self.psd, np.random.default_rng(5))
        like = self.segment(self.quiet)
        self.engine = GroupFilter(
            self.group, self.templates, self.noise.grid, FilterSettings(6), like=like
        )

    def segment(self, data):
        return as_segment(data, self.noise, slice(RATE, (SECONDS - 1) * RATE))

    def template(self, member):
        """Of SNR 1, as overwhitened data, and scaled so that its plain series is an SNR."""
        waveform = self.templates.full_waveform(self.group.members[member]).numpy().astype(complex)
        return self.burst(waveform, 0), 4 / SECONDS * self.burst(waveform, 0) * self.finite_psd

    def burst(self, shape, time):
        psd = self.psd.numpy()
        unit = shape / psd / np.sqrt(4 / SECONDS * np.sum(np.abs(shape) ** 2 / psd))
        return unit * np.exp(-2j * np.pi * self.frequencies * time)

    def measure(self, data):
        return self.engine.measure(self.segment(data), Workspace())

    def band_residual(self, band):
        """One that is a member's own series in one of the guard's bands."""
        edges = self.engine.guard.edges
        gain = np.eye(len(edges) - 1)[band]
        bins = np.arange(len(self.frequencies))
        return gain, (bins >= edges[band]) & (bins < edges[band + 1])

    @property
    def finite_psd(self):
        return np.nan_to_num(self.psd.numpy(), posinf=0)


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    return Group(tmp_path_factory.mktemp("guard"))


def test_gaussian_noise_seldom_alarms_the_guard(group):
    gain = np.ones(len(group.engine.guard.edges) - 1)
    margin = group.measure(group.quiet).seen.disturbance.margin(Residual(gain, gain, 1, 1, 4), 6)
    assert np.mean(margin > 0) < 0.15


@settings(max_examples=12)
@given(st.integers(0, MEMBERS - 1), st.integers(1, 5), st.floats(30, 300), st.floats(5, 55))
def test_the_margin_covers_a_burst_that_is_the_residual_itself(group, member, band, snr, time):
    (gain, inside), (signal, template) = group.band_residual(band), group.template(member)
    burst = snr * group.burst(signal * group.finite_psd * inside, time)
    moved = np.abs(plain_series(template * inside, burst)).reshape(2 * SECONDS, -1).max(axis=1)
    rms = moved.max() / snr
    disturbance = group.measure(group.quiet + burst).seen.disturbance
    margin = disturbance.margin(Residual(gain, gain, rms, rms, 4), 6)
    # What lies under the ceiling is left to the threshold's own allowance.
    assert np.all(moved < margin + 6 * rms)
    assert margin.max() < 6 * moved.max()


@pytest.mark.parametrize(("band", "factor"), [(1, 1.5), (4, 1.2), (5, 4)])
def test_the_margin_covers_a_band_that_is_louder_than_its_psd(group, band, factor):
    (gain, inside), (_, template) = group.band_residual(band), group.template(0)
    data = group.quiet * np.where(inside, factor, 1)
    rms, louder = (plain_series(template * inside, d).real.std() for d in (group.quiet, data))
    disturbance = group.measure(data).seen.disturbance
    margin = disturbance.margin(Residual(gain, 0 * gain, rms, rms, 4), 6)
    assert 0.7 * 4 * (louder - rms) < np.median(margin) < 8 * 4 * (louder - rms)


@settings(max_examples=10)
@given(st.integers(0, MEMBERS - 1), st.integers(0, MEMBERS - 1), st.floats(60, 500))
def test_the_bound_holds_what_lies_above_the_scan(group, member, source, start):
    """In noise with signals of SNR 8 that have nothing below ``start`` Hz."""
    engine, plan = group.engine, group.engine.scanner.plan
    signal = group.template(source)[0] * group.finite_psd * (group.frequencies > start)
    data = group.quiet + 8 * sum(group.burst(signal, time) for time in np.arange(3, 60, 2.37))
    segment, measured = group.segment(data), group.measure(data)
    wanted = engine.wanted_snr(segment.analyze)
    span = Span(RATE * SECONDS, RATE, segment.analyze.stop, np.isfinite(wanted).astype(np.uint8))
    bound = engine.scanner.prepare(measured.series.reference, measured.seen, span, wanted).bound

    band, spacing = plan.band, group.group.power.spacing
    scanned = np.interp(group.frequencies, np.r_[band.nodes] * spacing, band.taper, right=0)
    above = np.abs(plain_series(group.template(member)[1] * (1 - scanned), data))
    most = np.roll(bound.samples.repeat(2), plan.windows.shifts[member])
    misfit = np.sqrt(plan.shapes.misfit.shares(measured.seen.norms)[0].max() + 1e-3)
    excess = (above - most)[segment.analyze]
    assert np.mean(excess > -ndtri(1e-3) * misfit) < 1e-3
    # The signals' own peaks are what a threshold in noise alone would miss.
    peaks = above[segment.analyze] > 0.8 * above.max()
    assert np.mean(excess[peaks]) < 0
    assert np.mean(most[segment.analyze]) < 2.5 * np.mean(above)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_data_that_are_not_finite_are_refused(group, bad):
    data = group.quiet.copy()
    data[100 * SECONDS] = bad
    with pytest.raises(InputError, match="has no finite SNR series"):
        group.engine.triggers(group.segment(data), Workspace())


def test_a_psd_that_leaves_a_template_no_power_is_refused(group):
    deaf = Noise(group.psd + np.float32(np.inf))
    with np.errstate(all="ignore"), pytest.raises(InputError, match="has no power under the PSD"):
        group.engine.triggers(as_segment(group.quiet, deaf, slice(0, RATE)), Workspace())
