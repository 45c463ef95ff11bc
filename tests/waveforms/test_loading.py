import h5py
import numpy as np
import pytest
from pycbc.waveform import FilterBank
from searches import write_bank

from pycbc_ratiofilter import RatioLiveFilterBank
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.waveforms.loading import approximant_names, check_bank, load_bank
from pycbc_ratiofilter.waveforms.templates import Templates

MASSES = {"mass1": [1.4, 1.5, 1.6], "mass2": [1.3, 1.3, 1.7]}
SETTINGS = {"approximant": "TaylorF2", "low_frequency_cutoff": 30.0}


def load(path, **settings):
    return load_bank(path, 8193, 1 / 8, **{**SETTINGS, **settings})


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"mass1": [1.4, np.nan, np.nan]}, {}, "2 of 3 templates with a NaN .* mass1.* row 1"),
        ({"mass2": [1.4, 1.3, 0]}, {}, "negative or zero mass2.* row 2"),
        ({"mass1": [b"a", b"b", b"c"]}, {}, "does not hold numbers"),
        ({"mass1": [], "mass2": []}, {}, "holds no templates"),
        ({"spin2z": [0, -1.1, 0]}, {}, "spin2 above 1"),
        ({"spin1z": 0.8, "spin1x": 0.8}, {}, "spin1 above 1"),
        ({"lambda1": np.inf}, {}, "infinite lambda1"),
        ({"mass1": [1.4, 1.6, 1.4], "mass2": 1.3}, {}, "rows 0 and 2 share their masses"),
        ({"template_hash": [7, 8, 8]}, {}, "rows 1 and 2 share their template_hash"),
        ({"f_lower": 0.0}, {"low_frequency_cutoff": None}, "missing or all zero"),
        ({"f_lower": [20, 0, 20]}, {"low_frequency_cutoff": None}, "not above zero.* row 1"),
        ({"mass1": [1.4, 1.5, 200]}, {}, "end frequency .* below the start.* row 2"),
        ({}, {"approximant": None}, "Give --approximant"),
        ({}, {"approximant": "IMRPhenomd"}, "Unknown approximant 'IMRPhenomd'.* Did you mean"),
        ({}, {"approximant": "TaylorF2:mass1<1.55"}, "left without an approximant"),
        ({}, {"approximant": ["TaylorF2:size<4", "IMRPhenomD"]}, "cannot be evaluated"),
        ({}, {"approximant": "IMRPhenomXAS", "max_template_length": 9}, "PyCBC lacks"),
        ({}, {"max_template_length": 0}, "must be positive"),
    ],
)
def test_refuses(columns, settings, message, tmp_path):
    path = write_bank(tmp_path / "bank.hdf", **{**MASSES, **columns})
    with pytest.raises(InputError, match=message):
        load(path, **settings)


@pytest.mark.parametrize("name", ["bank.hdf", "bank.xml", "bank.xml.gz"])
@pytest.mark.parametrize("content", [b"", b"mass1 mass2\n1.4 1.4\n", b"<?xml version='1.0'?><LIGO"])
def test_refuses_files_of_other_kinds(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        load(tmp_path / name)


def test_refuses_a_file_without_masses(tmp_path):
    with h5py.File(tmp_path / "triggers.hdf", "w") as file:
        file["snr"] = [5.0]
    with pytest.raises(InputError, match="not a template bank"):
        load(tmp_path / "triggers.hdf")


def test_gives_stocks_templates_and_hashes(tmp_path):
    path = write_bank(tmp_path / "bank.hdf", **MASSES, spin1z=np.float32([1, -1, 0]))
    stock, ours = FilterBank(str(path), 8193, 1 / 8, np.complex64, **SETTINGS), load(path)
    check_bank(stock, path)
    assert ours.table.tolist() == stock.table.tolist()
    np.testing.assert_array_equal(ours[2].numpy(), stock[2].numpy())


def test_a_long_approximant_replaces_a_column_of_short_bytes(tmp_path):
    path = write_bank(tmp_path / "bank.hdf", **MASSES, approximant=b"TaylorF2")
    assert set(approximant_names(load(path, approximant=None))) == {"TaylorF2"}
    assert set(approximant_names(load(path, approximant="TaylorF2Ecc"))) == {"TaylorF2Ecc"}


@pytest.mark.parametrize("approximant", ["SPAtmplt", "TaylorF2", "IMRPhenomD"])
@pytest.mark.parametrize("given", [0, 300])
def test_an_end_frequency_of_zero_is_as_good_as_none(approximant, given, tmp_path):
    masses = {"mass1": np.float32([1.4, 4.5, 6.1]), "mass2": np.float32([1.3, 3.3, 2.7])}
    path = write_bank(tmp_path / "zeros.hdf", **masses, f_final=np.float32([0, 0, given]))
    clean, settings = write_bank(tmp_path / "clean.hdf", **masses), {"approximant": approximant}
    stock, plain = (
        FilterBank(str(each), 8193, 1 / 8, np.complex64, **SETTINGS | settings)
        for each in (clean, path)
    )
    live = RatioLiveFilterBank(path, 2048, 1, **SETTINGS | settings)
    for row in range(2):
        for found in (
            load(path, **settings)[row],
            Templates(plain).full_waveform(row),
            live.get_template(row, 1 / 8),
        ):
            np.testing.assert_array_equal(found.numpy(), stock[row].numpy())
            assert found.end_idx == stock[row].end_idx
    assert Templates(plain).f_end[2] == (given or stock[2].end_frequency)
    assert Templates(plain).ratio_filterable.all()
    assert not plain.table["f_final"][:2].any()
