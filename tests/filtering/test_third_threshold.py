"""The value that meets the third threshold is as near the true SNR as that threshold assumes."""

import numpy as np
import pytest
from groups import as_segment, make_templates, model_psd, overwhitened_noise, plain_series
from scipy.special import ndtri
from searches import dense_masses

from pycbc_ratiofilter.design.least_squares import design_group
from pycbc_ratiofilter.filtering import FilterSettings, GroupFilter, Noise
from pycbc_ratiofilter.filtering.scan.scanner import SegmentScan
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.planning.budget import THIRD_SHARE

MEMBERS, SECONDS, SEGMENTS, THRESHOLD = 8, 128, 6, 3.7


def error_ratios(folder, monkeypatch, approximant, mchirp, starts, rate):
    """For each member, the rms of its loud samples' shortfall, over the rms that is allowed for."""
    columns = dense_masses(MEMBERS, mchirp) | {"f_lower": np.resize(starts, MEMBERS)}
    templates = make_templates(folder, columns, approximant, None, SECONDS, sample_rate=rate)
    psd, rng = model_psd(templates), np.random.default_rng(3)
    noise, analyze = Noise(psd), slice(rate, (SECONDS - 1) * rate)
    group = design_group(templates, np.arange(MEMBERS), noise, 1e-4)
    settings = FilterSettings(THRESHOLD, (0, len(psd) - 1))
    engine = GroupFilter(group, templates, noise.grid, settings)
    deviations = -ndtri(THIRD_SHARE * settings.miss_probability)
    scans, candidates = [], SegmentScan.candidates

    def recorded(scan, chosen):
        scans.append((scan.thresholds, candidates(scan, chosen)))
        return scans[-1][1]

    monkeypatch.setattr(SegmentScan, "candidates", recorded)
    shortfalls = [[] for _ in range(MEMBERS)]
    for _ in range(SEGMENTS):
        segment = as_segment(overwhitened_noise(psd, rng), noise, analyze)
        engine.triggers(segment, Workspace())
        thresholds, suspects = scans.pop()
        for member, row in enumerate(group.members):
            template = templates.full_waveform(row).numpy().astype(complex)
            sigmasq = 4 * psd.delta_f * np.sum(np.abs(template) ** 2 / psd.numpy())
            series = plain_series(template, segment.data) * 4 * psd.delta_f / np.sqrt(sigmasq)
            own = suspects.members == member
            indices, slope, offset = suspects.indices[own], thresholds.slope, thresholds.offset
            third = thresholds.third[indices * len(thresholds.third) // len(series)]
            values = suspects.excess[own] * (third * slope[member] - offset[member])
            snr = np.abs(series[indices])
            short = (slope[member] * snr - values) * deviations / offset[member]
            shortfalls[member].extend(short[snr > THRESHOLD])
    assert min(map(len, shortfalls)) > 300, "the scan was not what found them"
    # A value that is too high loses nothing.
    return np.array([np.sqrt(2 * np.mean(np.maximum(own, 0) ** 2)) for own in shortfalls])


@pytest.mark.parametrize(
    ("approximant", "mchirp", "starts", "rate"),
    [
        pytest.param("TaylorF2", 1.4, [25], 2048, id="neutron stars"),
        pytest.param("TaylorF2", 3, [48.92], 1024, id="a sliver below the scan"),
        pytest.param("TaylorF2", 8, [35.15], 1024, id="ending in band"),
        pytest.param("TaylorF2", 3, [45.1, 45.6], 1024, id="own starts"),
        pytest.param("IMRPhenomD", 30, [40, 40.5], 1024, id="heavy, with near starts"),
        pytest.param("IMRPhenomD", 60, [12, 12.9], 1024, id="heavier, with own starts"),
    ],
)
def test_the_error_is_within_its_allowance(
    tmp_path, monkeypatch, approximant, mchirp, starts, rate
):
    ratios = error_ratios(tmp_path, monkeypatch, approximant, mchirp, starts, rate)
    assert 0.5 < ratios.max() < 1
