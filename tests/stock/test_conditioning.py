"""The short cuts through PyCBC's conditioning change no bit, or only the last of a double."""

import argparse
import subprocess
import sys

import numpy as np
import pycbc
import pycbc.frame
import pycbc.strain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pycbc.fft import backend_cpu
from pycbc.filter import resample_to_delta_t
from pycbc.psd import inverse_spectrum_truncation, welch
from pycbc.types import TimeSeries

from pycbc_ratiofilter.stock import spectra
from pycbc_ratiofilter.stock.conditioning import (
    reading_frames_once,
    resampling_directly,
    reusing_mkl_descriptors,
)


def noise(samples, dtype, epoch=0):
    values = np.random.default_rng(epoch).standard_normal(samples).astype(dtype)
    return TimeSeries(values, 1 / 256, epoch=epoch)


@pytest.fixture
def repeatable_fft(monkeypatch):
    """FFTW rounds by where an array happens to lie in memory, so PyCBC's own bits vary with it."""
    monkeypatch.setattr(backend_cpu, "cpu_backend", "numpy")


@pytest.mark.skipif(not pycbc.HAVE_MKL, reason="MKL is not installed")
def test_kept_descriptors_give_the_same_bits(monkeypatch):
    from pycbc.fft import mkl

    def condition():
        for samples, dtype in [
            (8192, "f4"),
            (5001, "f8"),
            (8192, "f8"),
            (6000, "f4"),
            (8192, "f4"),
        ]:
            strain = resample_to_delta_t(noise(samples, dtype), 1 / 128, "ldas")
            yield inverse_spectrum_truncation(welch(strain, 256, 128), 64).numpy()

    made, create = [], mkl.create_descriptor
    monkeypatch.setattr(backend_cpu, "cpu_backend", "mkl")
    monkeypatch.setattr(mkl, "create_descriptor", lambda *given: made.append(1) or create(*given))
    expected, before, original = list(condition()), len(made), mkl.fft
    with reusing_mkl_descriptors():
        np.testing.assert_array_equal(list(condition()), expected)
    assert 0 < len(made) - before <= 10 < before
    assert mkl.fft is original


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_frames_are_read_as_pycbc_reads_them(dtype, tmp_path):
    paths = [str(tmp_path / f"H-{kind}-{start}-8.gwf") for kind in "AB" for start in (100, 108)]
    for number, path in enumerate(paths):
        pycbc.frame.write_frame(
            path, "H1:X", noise(2048, dtype, 100 + number % 2 * 8) * (1 + number)
        )
    span = {"start_time": 103, "end_time": 113, "sieve": "H-B"}
    expected = pycbc.frame.read_frame(paths, "H1:X", **span)
    with reading_frames_once():
        found = pycbc.frame.read_frame(paths, "H1:X", **span)
        with pytest.raises(RuntimeError):
            pycbc.frame.read_frame(paths, "H1:X", **span | {"end_time": 120})
    assert found == expected
    assert found.dtype == dtype


@pytest.mark.parametrize(
    ("starts", "span", "dtype"),
    [
        ((100, 108, 116), (100, 124), "f8"),
        ((100, 108, 116), (108, 116), "f8"),
        ((100, 108, 116), (109, 110), "f4"),
        ((100, 108, 116), (100.5, 117.25), "f4"),
        ((100, 108, 116), (100.001, 117), "f8"),
        ((100, 104, 112), (101, 119), "f8"),
        ((100, 116), (101, 119), "f8"),
        ((100, 108), (99, 110), "f8"),
        ((100, 108), (101, 110), "i4"),
    ],
)
def test_gaps_overlaps_and_odd_spans_end_as_in_pycbc(starts, span, dtype, tmp_path):
    paths = [str(tmp_path / f"H-A-{start}-8.gwf") for start in starts]
    for path, start in zip(paths, starts, strict=True):
        pycbc.frame.write_frame(path, "H1:X", noise(2048, dtype, start))

    def outcome():
        try:
            found = pycbc.frame.read_frame(paths, "H1:X", start_time=span[0], end_time=span[1])
        except RuntimeError:
            return None
        return found.numpy().tolist(), found.dtype, found.start_time, found.delta_t

    expected = outcome()
    with reading_frames_once():
        assert outcome() == expected


@given(samples=st.integers(200, 5000), factor=st.sampled_from([1, 2, 3, 4, 8]))
def test_direct_resampling_is_pycbcs_to_double_rounding(samples, factor):
    series = noise(samples, "f8", 7)
    expected = resample_to_delta_t(series, factor / 256, "ldas")
    with resampling_directly():
        found = pycbc.strain.strain.resample_to_delta_t(series, factor / 256, method="ldas")
    np.testing.assert_allclose(found.numpy(), expected.numpy(), rtol=0, atol=1e-13)
    assert (found.start_time, found.delta_t) == (expected.start_time, expected.delta_t)


@pytest.mark.usefixtures("repeatable_fft")
@given(
    samples=st.integers(100, 3000),
    lengths=st.sampled_from([(256, 128), (256, 64), (200, 200), (255, 100)]),
    count=st.none() | st.integers(0, 12),
    method=st.sampled_from(["median", "median", "mean"]),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_welch_gives_the_same_bits_or_the_same_error(samples, lengths, count, method, dtype):
    def outcome():
        options = {"avg_method": method, "num_segments": count}
        try:
            psd = pycbc.psd.welch(noise(samples, dtype, 3), *lengths, **options)
        except (ValueError, TypeError) as error:
            return str(error)
        frequencies = psd.sample_frequencies.numpy().tobytes()
        return psd.numpy().tobytes(), frequencies, psd.dtype, psd.delta_f, psd.epoch

    expected = outcome()
    with spectra.quicker_welch():
        assert outcome() == expected


@pytest.mark.parametrize("backend", pycbc.fft.get_backend_names())
def test_welch_is_pycbcs_to_rounding_with_every_fft(backend, monkeypatch):
    monkeypatch.setattr(backend_cpu, "cpu_backend", backend)
    strain = noise(8192, "f4")
    with spectra.quicker_welch():
        found = pycbc.psd.welch(strain, 256, 128)
    np.testing.assert_allclose(found.numpy(), welch(strain, 256, 128).numpy(), rtol=1e-5)


@pytest.mark.usefixtures("repeatable_fft")
def test_only_the_psds_that_segments_take_are_made(monkeypatch):
    parser = argparse.ArgumentParser()
    pycbc.psd.insert_psd_option_group(parser)
    words = "--psd-segment-length 2 --psd-segment-stride 1 --psd-num-segments 15"
    opt = parser.parse_args(["--psd-estimation", "median", *words.split()])
    strain, made, found = noise(256 * 128, "f4"), [], []
    monkeypatch.setattr(pycbc.psd, "welch", lambda *a, **k: made.append(1) or welch(*a, **k))
    for associate in (pycbc.psd.associate_psds_to_segments, spectra.associate_psds):
        made.clear()
        segments = pycbc.strain.StrainSegments(strain, 32, 4, 4).fourier_segments()
        associate(opt, segments, strain, len(segments[0]), 1 / 32, 10)
        found.append([segment.psd.numpy() for segment in segments])
    np.testing.assert_array_equal(*found)
    assert len(made) == len(segments) == 5


def test_postponed_imports_are_absent_until_they_are_used():
    program = """
import sys
from pycbc_ratiofilter.stock.imports import postponing_unused_imports
with postponing_unused_imports():
    import pycbc_ratiofilter.cli.inspiral
import pycbc
assert not {"matplotlib", "requests"} & sys.modules.keys()
assert pycbc.io.gracedb.source_color("BNS").startswith("#")
"""
    subprocess.run([sys.executable, "-c", program], check=True)
