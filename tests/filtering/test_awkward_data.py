"""Data that is not Gaussian, against the whole series of stock's template in double precision."""

import numpy as np
import pytest
from groups import as_segment, make_templates, model_psd, overwhitened_noise, plain_series
from pycbc import events, vetoes
from pycbc.types import Array
from searches import dense_masses

from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.filtering import FilterSettings, GroupFilter, Noise
from pycbc_ratiofilter.filtering.reference.guard import Disturbance
from pycbc_ratiofilter.kernels import KERNELS_VARIABLE, instruction_sets
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.vetoes.power import PowerChisq

THRESHOLD = 5.5
BANKS = {
    "plain": ("TaylorF2", dense_masses(6, 1.4)),
    "own ends": ("TaylorF2", dense_masses(6, 3.2, 0.1)),
    "own starts": ("IMRPhenomD", {**dense_masses(6, 2, 0.02), "f_lower": np.linspace(25, 27, 6)}),
}


class Group:
    def __init__(self, folder, name):
        approximant, columns = BANKS[name]
        f_lower = None if "f_lower" in columns else 25
        self.templates = make_templates(folder, columns, approximant, f_lower, 128)
        self.psd = model_psd(self.templates)
        self.noise = Noise(self.psd)
        self.group = design_group(self.templates, np.arange(6), self.noise, 1e-4)
        self.waveforms = [self.templates.full_waveform(row) for row in self.group.members]
        self.analyze = slice(100, self.templates.bank.N - 100)
        self.frequencies = self.psd.sample_frequencies.numpy()
        self.finite_psd = np.nan_to_num(self.psd.numpy(), posinf=0)

    def unit_burst(self, shape):
        """Overwhitened data of SNR 1, with this spectrum."""
        psd = self.psd.numpy()
        return shape / psd / np.sqrt(4 * self.psd.delta_f * np.sum(np.abs(shape) ** 2 / psd))

    def segment(self, burst, times, snrs):
        delays = np.exp(-2j * np.pi * np.outer(self.frequencies, times)) @ snrs
        noise = overwhitened_noise(self.psd, np.random.default_rng(len(times)))
        return as_segment(noise + burst * delays, self.noise, self.analyze)

    def triggers(self, segment, clustering=None, **more):
        settings = FilterSettings(THRESHOLD, (0, len(self.psd) - 1), clustering, 2048, **more)
        engine = GroupFilter(self.group, self.templates, self.noise.grid, settings)
        return engine, engine.triggers(segment, Workspace())

    def missed(self, segment, allowance, **settings):
        """How many samples clear the threshold by the allowance, and how many of those we lack."""
        _, found = self.triggers(segment, **settings)
        loud = missing = 0
        for member, waveform in enumerate(self.waveforms):
            snr = plain_series(waveform.numpy(), segment.data) * found.norms.norm[member]
            own = found.samples.members == member
            np.testing.assert_allclose(
                found.snr[own], snr[found.samples.indices[own]], atol=allowance
            )
            expected = np.flatnonzero(np.abs(snr[self.analyze]) > THRESHOLD + allowance)
            loud += len(expected)
            missing += len(np.setdiff1d(expected + self.analyze.start, found.samples.indices[own]))
        return loud, missing

    def chirp_bursts(self, band, low, high):
        """Pieces of a member's own chirp: the most that a burst in that band can add to it."""
        inside = (self.frequencies > band[0]) & (self.frequencies < band[1])
        burst = self.unit_burst(self.waveforms[0].numpy() * inside)
        return self.segment(burst, np.arange(2, 126, 3.1), np.geomspace(low, high, 40))


@pytest.fixture(scope="module", params=BANKS)
def group(request, tmp_path_factory):
    return Group(tmp_path_factory.mktemp("group"), request.param)


@pytest.mark.parametrize("band", [(20, 29), (255, 290), (300, 1024), (520, 620)])
def test_bursts_outside_the_scan_band(group, band):
    loud, missing = group.missed(group.chirp_bursts(band, 6, 120), 1e-2)
    assert loud > 50
    assert missing == 0


@pytest.mark.parametrize("start", [90, 150, 250])
def test_signals_that_are_gated_until_shortly_before_the_merger(group, start):
    """Too faint for the guard, with nearly nothing in the scan's band. Noise makes up the rest."""
    waveform, times = group.waveforms[0].numpy(), np.arange(2, 126, 0.83)
    late = group.unit_burst(waveform * (group.frequencies > start))
    share = np.abs(np.vdot(group.unit_burst(waveform), late * group.finite_psd)) * 4 / 128
    early = group.unit_burst(waveform * (group.frequencies <= start))
    rest = max(THRESHOLD - 7 * share, 0) / np.sqrt(1 - share**2)
    segment = group.segment(7 * late + rest * early, times, np.ones(len(times)))
    loud, missing = group.missed(segment, 1e-3)
    assert loud > 100
    assert missing == 0


@pytest.mark.parametrize("snr", [0, 8, 3000])
def test_without_a_miss_probability_no_correction_leans_on_the_guard(group, snr, monkeypatch):
    monkeypatch.setattr(Disturbance, "margin", lambda self, *_: np.zeros_like(self.ringing))
    first, last = group.templates.bands(group.group.members)[-1]
    edges = (np.abs(group.frequencies - first) < 1) | (np.abs(group.frequencies - last) < 2)
    waveform, times = group.waveforms[-1].numpy(), np.arange(2, 126, 3.1)
    burst = snr * group.unit_burst(waveform * edges + edges * 1e-3 * np.abs(waveform).max())
    segment = group.segment(burst + 5 * group.unit_burst(waveform), times, np.ones(len(times)))
    loud, missing = group.missed(segment, 1e-3 + 2e-4 * snr, miss_probability=0)
    assert loud > 20
    assert missing == 0


def test_bursts_below_a_late_start_are_missed_without_the_guard(tmp_path, monkeypatch):
    monkeypatch.setattr(Disturbance, "margin", lambda self, *_: np.zeros_like(self.ringing))
    group = Group(tmp_path, "own starts")
    loud, missing = group.missed(group.chirp_bursts((20, 27), 6, 120), 1e-2)
    assert missing > loud / 50


@pytest.mark.parametrize(("centre", "width"), [(40, 15), (100, 60), (550, 200), (700, 3)])
@pytest.mark.parametrize("snr", [100, 3000])
def test_glitches(group, centre, width, snr):
    burst = group.unit_burst(np.exp(-(((group.frequencies - centre) / width) ** 2)))
    segment = group.segment(burst, [0.01, 70.3], np.array([snr, snr / 3]))
    loud, missing = group.missed(segment, 1e-3 + 2e-5 * snr)
    assert loud > 0 or snr == 100
    assert missing == 0


@pytest.mark.parametrize("instruction_set", instruction_sets())
def test_clustered_glitch_triggers_and_their_chisq(group, instruction_set, monkeypatch):
    monkeypatch.setenv(KERNELS_VARIABLE, instruction_set)
    burst = group.unit_burst(np.exp(-(((group.frequencies - 100) / 400) ** 2)))
    segment = group.segment(burst, [30.2, 90.7], np.array([1000, 150]))
    engine, found = group.triggers(segment, "symmetric")
    _, unclustered = group.triggers(segment)
    veto = PowerChisq(engine.members, "24", None, False)
    chisq, _ = veto.values(found)
    for member, waveform in enumerate(group.waveforms):
        own = found.samples.members == member
        series = plain_series(waveform.numpy(), segment.data)
        snr = Array((series[group.analyze] * found.norms.norm[member]).astype(np.complex64))
        peaks, _ = events.ThresholdCluster(snr).threshold_and_cluster(THRESHOLD, 2048)
        np.testing.assert_allclose(np.abs(found.snr[own]), np.abs(peaks), atol=0.02)

        product = waveform.numpy().conj() * segment.data.astype(complex)
        # Rounding can move an edge by one bin, and beside so loud a glitch that shows.
        (edges,) = veto.bin_edges(np.array([member]), found.norms.noise)
        pycbc_edges = vetoes.power_chisq_bins(waveform, 24, group.psd, waveform.f_lower)
        np.testing.assert_allclose(edges, pycbc_edges, atol=1, rtol=0)
        for index, value in zip(found.samples.indices[own][:3], chisq[own], strict=False):
            terms = product * np.exp(2j * np.pi * index / len(series) * np.arange(len(product)))
            sums = np.add.reduceat(terms, edges)[:-1] * found.norms.norm[member]
            expected = 24 * np.sum(np.abs(sums) ** 2) - np.abs(sums.sum()) ** 2
            assert value == pytest.approx(expected, rel=2e-3)
    assert 0 < len(found.snr) < len(unclustered.snr)


def test_members_that_end_within_the_scans_band_beside_others_that_do_not(tmp_path, monkeypatch):
    monkeypatch.setitem(BANKS, "mixed", ("TaylorF2", dense_masses(6, 8, 0.3)))
    monkeypatch.setattr("pycbc_ratiofilter.filtering.scan.plan._DECIMATIONS", (8,))
    group = Group(tmp_path, "mixed")
    signals = group.chirp_bursts((100, 1024), 5, 12)
    plan = group.triggers(signals)[0].scanner.plan
    assert group.group.bands[:, 1].min() < 0.7 * plan.band.stop / 128
    assert plan.shapes
    loud, missing = group.missed(signals, 1e-2)
    assert loud > 50
    assert missing == 0
