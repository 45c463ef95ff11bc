"""A job with nothing to filter writes PyCBC's file without the work."""

import pycbc.psd
import pycbc.strain
import pytest
from searches import (
    START,
    assert_identical,
    read_datasets,
    run_ours,
    run_stock,
    write_bank,
    write_injections,
)


@pytest.fixture
def options(tmp_path):
    return {
        "bank_file": write_bank(tmp_path / "bank.hdf"),
        # Only the last is like the bank's templates, and it is far from the data.
        "injection_file": write_injections(tmp_path / "inj.hdf", [130, 900], mass1=[9.0, 1.7]),
        "injection_filter_rejector_chirp_time_window": 1,
        "filter_inj_only": True,
    }


@pytest.mark.parametrize(
    ("more", "module", "step"),
    [
        ({}, pycbc.strain, "from_cli"),
        ({"trig_end_time": START + 60}, pycbc.strain, "from_cli"),
        ({"autogating_threshold": 4}, pycbc.psd, "associate_psds_to_segments"),
    ],
    ids=["no template", "no segment", "gates to list"],
)
def test_the_file_is_pycbcs(more, module, step, options, tmp_path, monkeypatch):
    expected = run_stock(tmp_path / "stock.hdf", **options, **more)
    monkeypatch.delattr(module, step)
    assert_identical(expected, run_ours(tmp_path / "ours.hdf", **options, **more))
    if "trig_end_time" not in more:
        for found in map(read_datasets, (expected, tmp_path / "ours.hdf")):
            segments = found["search/filter_rate_per_core"] * found["search/run_time"]
            assert segments == pytest.approx(1)


def test_an_injection_that_ends_after_the_data_still_keeps_templates(options, tmp_path):
    late = write_injections(tmp_path / "late.hdf", [150])
    options |= {"injection_file": late, "filter_inj_only": None}
    assert "snr" in read_datasets(run_ours(tmp_path / "ours.hdf", **options))


def test_the_psd_is_still_written_if_asked_for(options, tmp_path):
    run_ours(tmp_path / "ours.hdf", psd_output=tmp_path / "psd.txt", **options)
    assert (tmp_path / "psd.txt").stat().st_size
