"""The short cuts through PyCBC's conditioning change no bit."""

import numpy as np
import pycbc
import pycbc.frame
import pytest
from pycbc.fft import backend_cpu
from pycbc.filter import resample_to_delta_t
from pycbc.psd import inverse_spectrum_truncation, welch
from pycbc.types import TimeSeries

from pycbc_ratiofilter.stock.conditioning import reading_frames_once, reusing_mkl_descriptors


def noise(samples, dtype, epoch=0):
    values = np.random.default_rng(epoch).standard_normal(samples).astype(dtype)
    return TimeSeries(values, 1 / 256, epoch=epoch)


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
