"""Small searches: make a bank and injections, run stock and ours, and compare the files."""

import multiprocessing
import runpy
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
from pycbc.conversions import mass1_from_mchirp_eta, mass2_from_mchirp_eta
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray

from pycbc_ratiofilter.batch.direct import DirectFilter
from pycbc_ratiofilter.batch.results import BatchResult
from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.report.comparison import compare_files
from pycbc_ratiofilter.search import run
from pycbc_ratiofilter.search.job import open_job
from pycbc_ratiofilter.search.run import task_of

START = 1_000_000_000
#: The rms error in SNR that the manual promises, and the most that PyCBC's own SPAtmplt adds here.
TOLERANCE, SPATMPLT_SCATTER = 1e-4, 3e-3
#: For each file of `run_ours`, the error that its options allow.
_PROMISED_ERRORS = {}

#: Three segments of 64 s at 1024 Hz, analysed from START + 20 to START + 140.
DEFAULTS = {
    "channel_name": "H1:FAKE",
    "gps_start_time": START,
    "gps_end_time": START + 144,
    "fake_strain": "aLIGOZeroDetHighPower",
    "fake_strain_seed": 1,
    "fake_strain_flow": 15,
    "fake_strain_sample_rate": 1024,
    "fake_strain_filter_duration": 16,
    "sample_rate": 1024,
    "strain_high_pass": 20,
    "pad_data": 4,
    "psd_estimation": "median",
    "psd_segment_length": 4,
    "psd_segment_stride": 2,
    "psd_inverse_length": 4,
    "segment_length": 64,
    "segment_start_pad": 20,
    "segment_end_pad": 4,
    "low_frequency_cutoff": 45,
    "approximant": "TaylorF2",
    "snr_threshold": 4,
    "cluster_window": 1,
    "cluster_function": "symmetric",
    "chisq_bins": 8,
    "fft_backends": "numpy",
}
PSD_VARIATION = {
    "psdvar_segment": 8,
    "psdvar_short_segment": 0.25,
    "psdvar_long_segment": 64,
    "psdvar_psd_duration": 4,
    "psdvar_psd_stride": 2,
    "psdvar_low_freq": 45,
    "psdvar_high_freq": 400,
}


def arguments(**options):
    """`DEFAULTS` and ``options`` as a command line. None drops an option; True is a bare flag."""
    words = []
    for name, value in {**DEFAULTS, **options}.items():
        if value is not None:
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [flag(name), *map(str, values)]
    return words


def dense_masses(count=48, mchirp=1.4, spread=0.005):
    """Masses of ``count`` neighbours, close enough to share one reference."""
    chirp = mchirp * (1 + spread * np.linspace(-1, 1, count))
    eta = np.random.default_rng(0).uniform(0.235, 0.2499, count)
    return {"mass1": mass1_from_mchirp_eta(chirp, eta), "mass2": mass2_from_mchirp_eta(chirp, eta)}


def write_bank(path, **columns):
    """Write an HDF bank: `dense_masses` without spin, unless ``columns`` say otherwise."""
    if "mass1" not in columns:
        columns = {**dense_masses(), **columns}
    columns = {"spin1z": 0.0, "spin2z": 0.0, **columns}
    with h5py.File(path, "w") as file:
        for name, values in columns.items():
            file[name] = np.broadcast_to(values, np.shape(columns["mass1"]))
        file.attrs["parameters"] = list(columns)
    return path


def write_injections(path, times, distance=150.0, mass1=1.7, mass2=1.52, **static):
    """Write HDF injections that end ``times`` seconds after `START`."""
    times = START + np.asarray(times, dtype=float)
    varying = {"tc": times, "distance": distance, "mass1": mass1, "mass2": mass2}
    samples = FieldArray.from_kwargs(
        **{name: np.broadcast_to(values, times.shape).copy() for name, values in varying.items()}
    )
    angles = dict.fromkeys(["ra", "dec", "inclination", "polarization", "coa_phase"], 0.5)
    static = {"approximant": "TaylorT4", "f_lower": 40.0, "taper": "start", **angles, **static}
    InjectionSet.write(str(path), samples, static_args=static)
    return path


def in_child(function, *args):
    """Start ``function`` in a fork, which has PyCBC imported already, and return the process."""
    child = multiprocessing.get_context("fork").Process(target=function, args=args)
    child.start()
    return child


def stock_executable():
    return shutil.which("pycbc_inspiral", path=Path(sys.executable).parent) or shutil.which(
        "pycbc_inspiral"
    )


def _run_stock_script(words):
    sys.argv = [stock_executable(), *words]
    runpy.run_path(sys.argv[0], run_name="__main__")


def stock_exit_code(output, **options):
    child = in_child(_run_stock_script, arguments(output=output, **options))
    child.join()
    return child.exitcode


def run_stock(output, **options):
    """Run the installed pycbc_inspiral without the ``ratio_*`` options, and return ``output``."""
    options = {name: value for name, value in options.items() if not name.startswith("ratio_")}
    assert stock_exit_code(output, **options) == 0, "pycbc_inspiral failed"
    return output


def run_ours(output, **options):
    """Run pycbc_ratio_inspiral in this process with `arguments`, and return ``output``."""
    assert inspiral.main(arguments(output=output, **options)) == 0
    approximant = str((DEFAULTS | options)["approximant"] or "SPAtmplt, if the bank says so")
    _PROMISED_ERRORS[Path(output).absolute()] = np.hypot(
        float(options.get("ratio_tolerance") or TOLERANCE),
        SPATMPLT_SCATTER * ("SPAtmplt" in approximant),
    )
    return output


class DirectSearch:
    """A `BatchSearch` that filters every template directly."""

    def __init__(self, job):
        rows = np.arange(len(job.bank))
        self.batches = np.split(rows, rows[16::16])
        self._filter = DirectFilter(task_of(job))

    def search(self, batch, floors=None):
        rows = self.batches[batch]
        return BatchResult(self._filter.filter(rows), direct_filters=len(rows))


def run_direct(output, **options):
    """`run_ours` with every template filtered directly, which gives stock's file to the bit."""
    with patch.object(run, "make_search", DirectSearch):
        return run_ours(output, **options)


def run_both(folder, **options):
    """Stock's file and ours."""
    return run_stock(folder / "stock.hdf", **options), run_ours(folder / "ours.hdf", **options)


@contextmanager
def prepared_job(folder, **options):
    """The `Job` of `arguments`, for tests of what filters it."""
    with open_job(inspiral.parse(arguments(output=folder / "ours.hdf", **options))) as job:
        yield job


def read_datasets(path):
    """Every dataset of the file's one detector, by its name below that group."""
    found = {}
    with h5py.File(path) as file:
        (detector,) = file.values()
        detector.visititems(
            lambda name, item: found.update({name: item[()]} if hasattr(item, "dtype") else {})
        )
    found.pop("search/clustering_ties", None)  # ours alone, like the attributes beside it
    return found


def search_attributes(path):
    with h5py.File(path) as file:
        (detector,) = file.values()
        return dict(detector["search"].attrs)


_TIMINGS = ("templates_per_core", "filter_rate_per_core", "setup_time_fraction", "run_time")


def assert_same_layout(expected_path, path):
    expected, found = read_datasets(expected_path), read_datasets(path)
    assert {name: values.dtype for name, values in found.items()} == {
        name: values.dtype for name, values in expected.items()
    }


def assert_agreement(stock_path, our_path, **settings):
    """Both files have triggers, in the same layout, that agree. Returns the `Comparison`.

    Our file may claim a smaller error than was promised, but cannot widen its own allowance.
    """
    assert_same_layout(stock_path, our_path)
    promised = _PROMISED_ERRORS.get(Path(our_path).absolute(), SPATMPLT_SCATTER)
    claimed = search_attributes(our_path).get("expected_snr_error", TOLERANCE)
    settings.setdefault("snr_error", min(promised, claimed))
    comparison = compare_files(stock_path, our_path, **settings)
    assert comparison.agrees, comparison.problems
    assert comparison.identical > 0
    return comparison


def assert_identical(expected_path, path):
    """The same datasets to the bit, in the same row order, apart from the timings."""
    assert_same_layout(expected_path, path)
    found = read_datasets(path)
    for name, values in read_datasets(expected_path).items():
        if not name.endswith(_TIMINGS):
            np.testing.assert_array_equal(found[name], values, err_msg=name)
