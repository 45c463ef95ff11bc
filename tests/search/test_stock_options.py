"""Every option of pycbc_inspiral runs against pycbc_inspiral, or is refused by name."""

import argparse
import os
import runpy
from unittest.mock import patch

import numpy as np
import pycbc.fft
import pycbc.frame
import pytest
from search_inputs import FRAME_SECONDS, FRAME_START
from searches import (
    DEFAULTS,
    PSD_VARIATION,
    START,
    arguments,
    assert_agreement,
    assert_identical,
    assert_same_layout,
    read_datasets,
    run_direct,
    run_ours,
    run_stock,
    search_attributes,
    stock_executable,
    stock_exit_code,
)

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.search.options.parser import FFTW_OPTIONS

FRAME = f"H-TEST-{FRAME_START}-{FRAME_SECONDS}.gwf"
NO_ESTIMATE = {"psd_estimation": None, "psd_segment_length": None, "psd_segment_stride": None}
PSD_OPTIONS_OF_2_11 = {
    "psd_low_frequency_cutoff": 40,
    "invpsd_trunc_which_spectrum": "invpsd",
    "invpsd_trunc_low_freq_fill_value": "fmin",
}
CPUS = ",".join(map(str, os.sched_getaffinity(0)))

SCENARIOS = {
    "production": {
        **PSD_VARIATION,
        "bank_file": "mixed.hdf",
        "approximant": ["SPAtmplt:mtotal<4", "IMRPhenomD:else"],
        "order": -1,
        "enable_bank_start_frequency": True,
        "chisq_bins": "max(0.72*get_freq('fSEOBNRv4Peak',params.mass1,params.mass2,0,0)**0.4,11)",
        "chisq_snr_threshold": 4.3,
        "newsnr_threshold": 4.1,
        "sgchisq_snr_threshold": 4,
        "sgchisq_locations": ["mtotal>30:20-15,20-30"],
        "keep_loudest_interval": 10.072,
        "keep_loudest_num": 20,
        "keep_loudest_stat": "newsnr_sgveto_psdvar",
        "keep_loudest_log_chirp_window": 0.4,
        "finalize_events_template_rate": 16,
        "allow_zero_padding": True,
        "trig_start_time": START + 2,
        "trig_end_time": START + 143,
        "taper_data": 1,
        "psd_num_segments": 31,
        "invpsd_trunc_method": "hann",
        "user_tag": "FULL_DATA",
        "verbose": True,
    },
    "all vetoes": {
        "bank_veto_bank_file": "veto.hdf",
        "autochi_number_points": 10,
        "autochi_stride": 2,
        "autochi_two_phase": True,
        "chisq_threshold": 1.0,
        "chisq_delta": 0.1,
        "cluster_function": "findchirp",
        "cluster_window": 4,
        **({} if pycbc.__version__.startswith("2.10.") else PSD_OPTIONS_OF_2_11),
        "cpu_affinity": CPUS,
    },
    "no clustering, reversed auto chi-squared": {
        **NO_ESTIMATE,
        "psd_model": "aLIGOZeroDetHighPower",
        "psd_inverse_length": None,
        "cluster_window": None,
        "snr_threshold": 4.4,
        "chisq_bins": 0,
        "autochi_number_points": 6,
        "autochi_stride": 3,
        "autochi_onesided": "left",
        "autochi_reverse_template": True,
        "autochi_max_valued": True,
        "autochi_max_valued_dof": 5,
        "max_template_length": 10,
        "taper_template": "start",
        "order": 6,
        "cpu_affinity_from_env": "TEST_CPUS",
    },
    "injections": {
        "injection_file": "injections.hdf",
        "injection_scale_factor": 1.5,
        "injection_sample_rate": 4096,
        "injection_f_ref": 50,
        "injection_f_final": 500,
        "filter_inj_only": True,
        "injection_window": 0.4,
        "injection_filter_rejector_chirp_time_window": 0.06,
        "injection_filter_rejector_match_threshold": 0.5,
        "injection_filter_rejector_coarsematch_deltaf": 0.5,
        "injection_filter_rejector_coarsematch_fmax": 128,
        "injection_filter_rejector_seg_buffer": 1,
        "injection_filter_rejector_f_lower": 46,
        "keep_loudest_interval": 3,
        "keep_loudest_num": 4,
        "finalize_events_template_rate": 5,
    },
    "frames and gates": {
        **NO_ESTIMATE,
        "asd_file": "asd.txt",
        "bank_file": "untidy.hdf",
        "approximant": None,
        "fake_strain": None,
        "frame_files": FRAME,
        "injection_frame_files": FRAME,
        "injection_channel_name": "H1:GLITCH",
        "injection_file": "injections.hdf",
        "do_not_inject_from_file": True,
        "injection_filter_rejector_trigger_window": 1,
        "gating_file": "gates.txt",
        "gating_method": "taper",
        "autogating_threshold": 50,
        "autogating_max_iterations": 2,
        "autogating_cluster": 0.5,
        "autogating_width": 0.125,
        "autogating_taper": 0.25,
        "autogating_pad": 2,
        "strain_low_pass": 500,
    },
    "frame cache, XML bank": {
        **NO_ESTIMATE,
        "psd_file": "psd.txt",
        "bank_file": "bank.xml",
        "approximant": "SPAtmplt",
        "fake_strain": None,
        "frame_cache": "frames.lcf",
        "frame_sieve": "TEST",
        "normalize_strain": 0.98,
        "zpk_z": 10,
        "zpk_p": 11,
        "zpk_k": 1,
        "upsample_threshold": 0.9,
        "upsample_method": "pruned_fft",
    },
    "datafind, time-domain templates": {
        "bank_file": "heavy.hdf",
        "approximant": ["TaylorT4:mtotal<25", "SEOBNRv2_opt"],
        "snr_threshold": 3.5,
        "fake_strain": None,
        "frame_type": "H1_TEST",
        "injection_frame_type": "H1_TEST",
        "injection_channel_name": "H1:GLITCH",
        "witness_frame_type": "H1_TEST",
        "witness_tf_file": "coupling.hdf",
        "witness_filter_length": 1,
    },
    "store, compressed waveforms": {
        **NO_ESTIMATE,
        "psd_file": "psd.xml",
        "psd_file_xml_ifo_string": "H1",
        "psd_file_xml_root_name": "all",
        "bank_file": "compressed.hdf",
        "approximant": "IMRPhenomD",
        "use_compressed_waveforms": True,
        "waveform_decompression_method": "cubic",
        "snr_threshold": 3.5,
        "fake_strain": None,
        "hdf_store": "store.hdf",
    },
    "noise from a file, one segment": {
        "fake_strain": None,
        "fake_strain_from_file": "asd.txt",
        "segment_length": 144,
        "sample_rate": 512,
        "multiprocessing_nprocesses": 2,
        "processing_scheme": "cpu:1",
    },
    "models with arguments, no checkpoint due": {
        **NO_ESTIMATE,
        "fake_strain": "analytical_psd_lisa_tdi_XYZ",
        "fake_strain_extra_args": ["len_arm:2e9", "tdi:1.5"],
        "psd_model": "analytical_psd_lisa_tdi_XYZ",
        "psd_extra_args": ["len_arm:2e9", "tdi:1.5"],
        "bank_file": "heavy.hdf",
        "approximant": "IMRPhenomD",
        "snr_threshold": 2,
        "checkpoint_interval": 1000,
        "checkpoint_exit_maxtime": 1000,
        "checkpoint_exit_code": 9,
        "require_valid_checkpoint": True,
    },
}
SIDE_FILES = {"psd_output": "used.txt", "update_progress": 0.1, "update_progress_file": "done.txt"}
REFUSED = {
    "enable_q_transform": True,
    "downsample_factor": 2,
    "sgburst_injection_file": "bursts.xml",
    "gpu_callback_method": "fused_correlate",
    "processing_device_id": 1,
}


@pytest.fixture
def local_datafind(monkeypatch):
    def read(frame_type, channel, start_time, end_time, sieve=None):
        assert frame_type == "H1_TEST"
        return pycbc.frame.read_frame(FRAME, channel, float(start_time), float(end_time))

    monkeypatch.setattr(pycbc.frame, "query_and_read_frame", read)


def stock_parser():
    class Built(BaseException):
        pass

    def intercept(parser):
        raise Built(parser)

    with (
        patch.object(argparse.ArgumentParser, "parse_args", intercept),
        pytest.raises(Built) as built,
    ):
        runpy.run_path(stock_executable())
    return built.value.args[0]


def test_every_stock_option_is_known_with_the_same_meaning():
    ours = inspiral.parser()._option_string_actions
    for name, action in stock_parser()._option_string_actions.items():
        assert name in ours
        if name not in ("--version", "--upsample-method"):
            for trait in ("dest", "nargs", "default", "const"):
                assert getattr(ours[name], trait) == getattr(action, trait), (name, trait)
            assert (ours[name].type or str) == (action.type or str), name
            assert action.choices is None or set(action.choices) == set(ours[name].choices)


def test_every_stock_option_is_run_or_refused():
    tables = [DEFAULTS, SIDE_FILES, REFUSED, *SCENARIOS.values()]
    covered = {flag(name) for table in tables for name in table if table[name] is not None}
    covered |= {"-h", "--help", "-v", "--version", "--output", *map(flag, FFTW_OPTIONS)}
    assert set(stock_parser()._option_string_actions) - covered == set()


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_gives_stocks_file(scenario, inputs, local_datafind, monkeypatch):
    monkeypatch.setenv("TEST_CPUS", CPUS)
    options = {"bank_file": "bank.hdf", **SCENARIOS[scenario]}
    stock = run_stock("stock.hdf", **options)
    assert_identical(stock, run_direct("direct.hdf", **options))
    assert_agreement(stock, run_ours("ours.hdf", **options), bank_file=options["bank_file"])


@pytest.mark.parametrize("name", REFUSED)
def test_refuses_by_name(name, inputs, capsys):
    assert inspiral.main(arguments(bank_file="bank.hdf", output="o.hdf", **{name: REFUSED[name]}))
    assert f"{flag(name)} is not supported" in capsys.readouterr().err


def test_writes_stocks_side_files(inputs):
    options = {"bank_file": "heavy.hdf", "approximant": "IMRPhenomD", **SIDE_FILES}
    run_stock("stock.hdf", **options)
    expected = np.loadtxt("used.txt")
    os.remove("used.txt")
    run_ours("ours.hdf", **options)
    np.testing.assert_array_equal(np.loadtxt("used.txt"), expected)
    assert (inputs / "done.txt").read_text() == "1.0000"


def test_fftw_options(inputs, capsys, monkeypatch):
    options = {"bank_file": "heavy.hdf", "approximant": "IMRPhenomD", "snr_threshold": 3.5}
    tuning = {"fftw_measure_level": 0, "fftw_threads_backend": "unthreaded", "fft_backends": "fftw"}
    installed = "fftw" in pycbc.fft.get_backend_names()

    def allow_choice_of_threads():
        if installed:  # PyCBC allows it once in a process
            monkeypatch.setattr("pycbc.fft.fftw._fftw_threaded_set", False)

    allow_choice_of_threads()
    stock = run_stock("stock.hdf", **options, **(tuning if installed else {}))
    saving = {f"fftw_output_{kind}_wisdom_file": kind for kind in ("float", "double")}
    loading = {f"fftw_input_{kind}_wisdom_file": kind for kind in ("float", "double")}
    for wisdom in ({**saving, "fftw_import_system_wisdom": True}, loading):
        allow_choice_of_threads()
        assert_agreement(stock, run_ours("ours.hdf", **options, **tuning, **wisdom))
        log = capsys.readouterr().err
        if installed:
            assert "fftwf_wisdom" in (inputs / "float").read_text()
            assert "cannot use the wisdom" not in log
        else:
            assert all(f"{flag(name)} has no effect" in log for name in wisdom)


@pytest.mark.parametrize(
    "options",
    [
        {"snr_threshold": 50},
        {"injection_file": "injections.hdf", "filter_inj_only": True, "trig_end_time": START + 30},
        {"injection_file": "injections.hdf", "bank_file": "veto.hdf"},
    ],
    ids=["high threshold", "no segment", "no template"],
)
def test_file_without_triggers(options, inputs):
    options = {
        "bank_file": "bank.hdf",
        "injection_filter_rejector_chirp_time_window": 1,
        "gating_file": "gates.txt",
        **options,
    }
    ours = run_ours("ours.hdf", **options)
    assert_identical(run_stock("stock.hdf", **options), ours)
    assert "snr" not in read_datasets(ours)
    assert "direct_filters" in search_attributes(ours)


def test_hdf_injections_need_no_rejector(inputs):
    options = {"bank_file": "bank.hdf", "injection_file": "injections.hdf"}
    assert stock_exit_code("stock.hdf", **options) != 0
    stock = run_stock("stock.hdf", injection_filter_rejector_trigger_window=1, **options)
    assert_agreement(stock, run_ours("ours.hdf", **options))
    assert read_datasets("ours.hdf")["snr"].max() > 8


def test_rejector_without_any_injection_in_the_data(inputs):
    run_ours(
        "ours.hdf",
        bank_file="bank.hdf",
        injection_file="injections.hdf",
        injection_filter_rejector_chirp_time_window=1,
        gps_start_time=START + 1000,
        gps_end_time=START + 1144,
    )
    assert "snr" not in read_datasets("ours.hdf")


def test_mkl_scheme_runs_with_or_without_mkl(inputs, monkeypatch, capsys):
    options = {"bank_file": "heavy.hdf", "approximant": "IMRPhenomD", "snr_threshold": 3.5}
    stock = run_stock("stock.hdf", **options)
    assert_agreement(stock, run_ours("ours.hdf", processing_scheme="mkl", **options))
    monkeypatch.setattr(pycbc, "HAVE_MKL", False)
    retired = {"processing_scheme": "mkl:1", "cluster_method": "window"}
    assert_same_layout(stock, run_ours("ours.hdf", **retired, **options))
    log = capsys.readouterr().err
    assert "MKL is not installed, so cpu is used" in log
    assert "--cluster-method has no effect" in log
