"""Members' autocorrelations against float64 transforms of stock's whole templates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ratio_banks import DELTA_F, design_psd, open_templates, write_bank

from pycbc_ratiofilter.bank.loading import BankFilters
from pycbc_ratiofilter.filtering.engine import FilterSettings, GroupFilter
from pycbc_ratiofilter.kernels.transforms import Workspace
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.vetoes import autocorrelation
from pycbc_ratiofilter.vetoes.autocorrelation import Autocorrelations, reversed_correlations

LENGTH = 1 << 16
BAND = int(28 / DELTA_F), LENGTH // 2
LAGS = st.lists(st.integers(-300, 300) | st.integers(-LENGTH, LENGTH), min_size=1, max_size=9)


def psd_with_line(frequency):
    """A line much narrower than the nodes' spacing rings at every lag."""
    psd = design_psd().astype(np.float32)
    psd.data[int(frequency / DELTA_F) :][:7] /= 30
    return psd


PSD = psd_with_line(61.3)
NOISE = Noise(PSD)


#: Members with their own last bins, and members whose power falls steeply through a ringdown.
BANKS = {
    "TaylorF2": {"clusters": [5.0], "f_final": np.linspace(330, 260, 12)},
    "IMRPhenomD": {"clusters": [45.0]},
}


@pytest.fixture(scope="module", params=BANKS)
def group_filter(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("bank") / "bank.hdf"
    write_bank(path, f_lower=np.linspace(30, 32, 12), **BANKS[request.param])
    templates = open_templates(path, approximant=[request.param], low_frequency_cutoff=None)
    (group,) = BankFilters(templates, path).load(0, [NOISE]).groups
    assert len(group) == 12
    return GroupFilter(group, templates, NOISE.grid, FilterSettings(5, BAND))


def correlation(members, member, psd, reverse=False):
    """The whole series, and the template's power on the same scale."""
    template = members.templates.full_waveform(members.group.members[member]).numpy()
    band, spectrum = slice(*BAND), np.zeros(LENGTH, complex)
    template, noise = template[band].astype(complex), psd.numpy()[band]
    spectrum[band] = template * (template if reverse else template.conj()) / noise
    return np.fft.ifft(spectrum, norm="forward"), np.abs(spectrum).sum()


@given(lags=LAGS, member=st.integers(0, 11))
def test_autocorrelation_at_any_lag(group_filter, lags, member):
    lags, members = np.array(lags), group_filter.members
    series, power = correlation(members, member, PSD)
    (found,) = Autocorrelations(lags, BAND, NOISE.grid, members.power.spacing).of(
        members, np.array([member]), NOISE
    )
    np.testing.assert_allclose(found, series[lags % LENGTH] / power, rtol=0, atol=1e-4)


@given(lags=LAGS, member=st.integers(0, 11))
def test_reversed_correlation_at_any_lag(group_filter, lags, member):
    lags = np.array(lags)
    series, power = correlation(group_filter.members, member, PSD, reverse=True)
    (found,) = reversed_correlations(group_filter, np.array([member]), lags, NOISE, Workspace())
    np.testing.assert_allclose(found, series[lags % LENGTH], rtol=0, atol=1e-4 * power)


def test_tables_follow_the_psd_within_their_memory(group_filter, monkeypatch):
    monkeypatch.setattr(autocorrelation, "_KEPT_BYTES", 1)
    lags, members = np.array([-700, 5, 90]), group_filter.members
    tables = Autocorrelations(lags, BAND, NOISE.grid, members.power.spacing)
    for frequency in (40, 70, 100):
        psd = psd_with_line(frequency)
        series, power = correlation(members, 4, psd)
        found = tables.of(members, np.arange(12), Noise(psd))[4]
        np.testing.assert_allclose(found, series[lags] / power, rtol=0, atol=1e-4)
    assert len(tables._tables) == 1
