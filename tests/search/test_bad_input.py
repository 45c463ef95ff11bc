"""Each bad input gets one message that names its cause, a failing exit code, and no output."""

import numpy as np
import pytest
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray
from search_inputs import FRAME_SECONDS, FRAME_START
from searches import START, arguments, dense_masses, write_bank

from pycbc_ratiofilter.cli import inspiral
from pycbc_ratiofilter.cli.common import FAILURE_EXIT_CODE

FRAME = f"H-TEST-{FRAME_START}-{FRAME_SECONDS}.gwf"
FRAMES = {"fake_strain": None, "frame_files": FRAME}
MODEL = {"psd_estimation": None}

CASES = [
    ({"bank_file": "absent.hdf"}, "--bank-file absent.hdf does not exist"),
    ({"bank_file": "cut.hdf"}, "cut.hdf cannot be read"),
    ({"bank_file": "store.hdf"}, "store.hdf"),
    ({"bank_file": "psd.txt"}, "must be named .hdf"),
    ({"bank_file": "nan.hdf"}, "NaN or infinite mass1"),
    ({"bank_file": "negative.hdf"}, "negative or zero mass2"),
    ({"bank_file": "spinning.hdf"}, "spin1 above 1"),
    ({"bank_file": None}, "required: --bank-file"),
    ({"approximant": "TaylorF3"}, "Unknown approximant 'TaylorF3'"),
    ({"approximant": "IMRPhenomD", "bank_file": "precessing.hdf"}, "cannot be generated"),
    ({"enable_bank_start_frequency": True}, "gives no start frequencies"),
    ({"bank_veto_bank_file": "cut.hdf"}, "cut.hdf cannot be read"),
    ({**FRAMES, "frame_files": "absent.gwf"}, "--frame-files absent.gwf does not exist"),
    ({**FRAMES, "frame_files": "cut.gwf"}, "cut.gwf could not be read"),
    ({**FRAMES, "channel_name": "H1:OTHER"}, "H1:OTHER"),
    ({**FRAMES, "gps_end_time": START + 500}, "could not be read"),
    ({**FRAMES, "channel_name": "H1:HOLED"}, "holds NaN"),
    ({**FRAMES, "channel_name": "H1:HOLED", "autogating_threshold": 50}, "holds NaN"),
    ({"injection_file": "cut.hdf"}, "--injection-file cut.hdf is not a readable"),
    ({"injection_file": "ringdowns.hdf"}, "--injection-file ringdowns.hdf holds ringdowns"),
    ({"gating_file": "psd.txt"}, "--gating-file psd.txt must hold rows"),
    ({**MODEL, "psd_file": "holed.txt"}, "--psd-file holed.txt is zero at 110 Hz"),
    ({**MODEL, "psd_file": "bank.hdf"}, "not UTF-8 text with two columns"),
    ({**MODEL, "psd_file": "psd.xml"}, "No PSD could be made from --psd-file psd.xml"),
    ({**MODEL, "asd_file": "psd.txt"}, "is no ASD"),
    ({"fake_strain": "zeroNoise"}, "zero or NaN"),
    ({"psd_num_segments": 1000}, "No PSD could be made from --psd-estimation"),
    ({"segment_start_pad": 60}, "leave nothing of a 64 s segment"),
    (
        {"segment_length": 256, "trig_end_time": START + 144, "allow_zero_padding": True},
        "overhangs",
    ),
    ({"gps_end_time": START + 22}, "No time is left to search"),
    ({"gps_end_time": START - 1}, "must come after"),
    ({"trig_start_time": START + 1}, "--allow-zero-padding"),
    ({"ratio_tolerance": 1e-7}, "--ratio-tolerance 1e-07 is unreachable"),
    ({"ratio_miss_probability": 1}, "--ratio-miss-probability 1 is out of range"),
    ({"snr_threshold": "nan"}, "--snr-threshold nan is out of range"),
    ({"cluster_window": 1e-5}, "shorter than a sample"),
    ({"sample_rate": 1000.5}, "whole number"),
    ({"low_frequency_cutoff": 600}, "below Nyquist"),
    ({"chisq_bins": "params.mass3"}, "--chisq-bins 'params.mass3' cannot be evaluated"),
    ({"chisq_bins": "0.5"}, "gives 0 bins"),
    ({"chisq_bins": None, "sgchisq_snr_threshold": 4}, "needs --chisq-bins and --sgchisq-loc"),
    ({"sgchisq_snr_threshold": 4, "sgchisq_locations": "20-15"}, "is malformed"),
    ({"sgchisq_snr_threshold": 4, "sgchisq_locations": "size>1:20-15"}, "cannot be evaluated"),
    ({"sgchisq_snr_threshold": 4, "sgchisq_locations": "mtotal>1:20-120,20-15"}, "rising offset"),
    (
        {"sgchisq_snr_threshold": 4, "sgchisq_locations": "mtotal>1:20-5", "chisq_bins": 1},
        "2 or more",
    ),
    ({"keep_loudest_interval": 1}, "needs --keep-loudest-num"),
    ({"psdvar_segment": 8}, "needs --psdvar-short-segment"),
    ({"approximant": "TaylorT4", "taper_template": "start"}, "--taper-template is refused"),
    ({"processing_scheme": "cuda"}, "CPUs only"),
    ({"processing_scheme": "cpu:0"}, "not understood"),
    ({"cpu_affinity": "first"}, "not a list of CPUs"),
    ({"output": "out.xml"}, "must be named .hdf or .h5"),
    ({"output": "bank.hdf"}, "would overwrite an input"),
    ({"output": "psd.txt/out.hdf"}, "cannot be written"),
]


@pytest.fixture
def spoiled(inputs):
    for name, whole in (("cut.hdf", "bank.hdf"), ("cut.gwf", FRAME)):
        (inputs / name).write_bytes((inputs / whole).read_bytes()[:3000])
    masses = dense_masses(3)
    write_bank("nan.hdf", **masses | {"mass1": [1.5, np.nan, 1.6]})
    write_bank("negative.hdf", **masses | {"mass2": [1.5, 1.4, -1.4]})
    write_bank("spinning.hdf", **masses, spin1z=[0, 1.01, 0])
    write_bank("precessing.hdf", **masses, spin1x=0.5)
    ringdown = {"approximant": "TdQNMfromFreqTau", "lmns": "221", "f_220": 150, "tau_220": 0.02}
    ringdown |= dict.fromkeys(["amp220", "phi220", "ra", "dec", "polarization"], 1e-21)
    times = FieldArray.from_kwargs(tc=[START + 30.0])
    InjectionSet.write("ringdowns.hdf", times, static_args=ringdown)
    table = np.loadtxt("psd.txt")
    table[400, 1] = 0
    np.savetxt("holed.txt", table)
    return inputs


@pytest.mark.parametrize(("options", "message"), CASES, ids=[case[1] for case in CASES])
def test_bad_input(options, message, spoiled, capsys):
    before = set(spoiled.iterdir())
    words = arguments(**{"bank_file": "bank.hdf", "output": "out.hdf", **options})
    assert inspiral.main(words) == FAILURE_EXIT_CODE
    complaint = capsys.readouterr().err
    assert message in complaint
    assert complaint.count("pycbc_ratio_inspiral: error:") == 1
    assert set(spoiled.iterdir()) == before


def test_parse_needs_no_files(tmp_path):
    opt = inspiral.parse(arguments(bank_file="absent.hdf", output=tmp_path / "new" / "out.hdf"))
    assert opt.ratio_miss_probability == 1e-4
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("start", [100, 400])
def test_a_cache_that_promises_more_than_its_frame_holds(start, inputs, capsys):
    cache = inputs / "long.lcf"
    cache.write_text((inputs / "frames.lcf").read_text().replace(" 160 ", " 1000 "))
    span = {"gps_start_time": START + start, "gps_end_time": START + start + 144}
    words = arguments(
        bank_file="bank.hdf", output="o.hdf", frame_cache=cache, fake_strain=None, **span
    )
    assert inspiral.main(words) == 2
    assert "long.lcf could not be read" in capsys.readouterr().err
