"""Injections from an XML table, as a workflow draws them, against ``pycbc_inspiral``."""

import numpy as np
import pytest
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray
from searches import START, arguments, assert_agreement, read_datasets, run_both, write_bank

from pycbc_ratiofilter.cli import inspiral


def write_table(path, waveform):
    static = dict.fromkeys(["ra", "dec", "inclination", "polarization", "coa_phase"], 0.5)
    static |= {f"spin{body}{axis}": 0.0 for body in "12" for axis in "xyz"}
    static |= {"mass1": 1.7, "mass2": 1.52, "distance": 100.0, "f_lower": 40.0, "f_final": 0.0}
    static |= {"approximant": waveform, "taper": "TAPER_START", "numrel_data": "", "amp_order": -1}
    times = START + np.array([30.0, 45.0, 5000.0])
    samples = FieldArray.from_kwargs(tc=times, simulation_id=np.arange(len(times)))
    InjectionSet.write(str(path), samples, static_args=static)
    return path


@pytest.mark.parametrize("waveform", ["IMRPhenomDpseudoFourPN", "SpinTaylorT4threePointFivePN"])
def test_the_triggers_are_pycbcs_and_the_dry_run_knows_the_segments(waveform, tmp_path, capsys):
    options = {
        "bank_file": write_bank(tmp_path / "bank.hdf"),
        "injection_file": write_table(tmp_path / "injections.xml", waveform),
        "injection_filter_rejector_chirp_time_window": 0.5,
        "injection_filter_rejector_match_threshold": 0.5,
        "filter_inj_only": True,
        "injection_window": 5,
    }
    stock, ours = run_both(tmp_path, **options)
    assert read_datasets(stock)["snr"].max() > 6
    assert_agreement(stock, ours)
    assert inspiral.main(arguments(**options, ratio_dry_run=True)) == 0
    assert "on 1 segments, which search 40 s" in capsys.readouterr().out
