"""The file format: its frozen layout, and what its reader does with damaged files."""

import json
import shutil
import zlib
from contextlib import closing

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pycbc.waveform.bank import TemplateBank
from ratio_banks import build, rewrite, with_field, write_bank

from pycbc_ratiofilter.bank import layout
from pycbc_ratiofilter.bank.reader import RatioBank
from pycbc_ratiofilter.design.filters import residual_band_edges
from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.waveforms.chirp import chirp_waveform
from pycbc_ratiofilter.waveforms.loading import load_bank


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format")
    return build(write_bank(folder / "plain.hdf", size=5, loners=[5.0]), folder / "ratio.hdf")


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copy(original, tmp_path / "copy.hdf")


def read_filters(path):
    with closing(RatioBank(path)) as stored:
        return [stored.read_group(number) for number in range(len(stored))]


def contents(path):
    """Everything that a job takes from the file."""
    bank = load_bank(path, 513, 1.0, approximant=["TaylorF2"], low_frequency_cutoff=30)
    bank.filehandler.close()
    columns = {name: bank.table[name].tolist() for name in bank.table.fieldnames}
    filters = [vars(g) | {"design_noise": g.design_noise.psd} for g in read_filters(path)]
    groups = [[np.asarray(value).tobytes() for value in each.values()] for each in filters]
    return columns, groups


def test_version_2_is_as_documented(original):
    """Read with h5py alone. If more than an addition changes here, so does the format's version."""
    with h5py.File(original) as file:
        root = file["ratio_bank"]
        data = {name: root[name][()] for name in root}
        attributes = dict(root.attrs)
        assert file["ratio_group"].dtype == "<i8"
    assert {name: (values.dtype.descr, values.ndim) for name, values in data.items()} == {
        "header": ([("", "|u1")], 1),
        "groups": (
            [
                ("size", "<i4"),
                ("stride", "<i4"),
                ("f_lower", "<f8"),
                ("f_upper", "<f8"),
                ("chirp", "<f8", (15,)),
                ("checksum", "<u4"),
            ],
            1,
        ),
        "templates": (
            [
                ("template_hash", "<i8"),
                ("approximant", "<i4"),
                ("f_lower", "<f8"),
                ("f_end", "<f8"),
                ("first_tap", "<i4"),
                ("tap_count", "<i4"),
                ("taper_width", "<f8"),
            ],
            1,
        ),
        "parameters": ([("", "<f8")], 2),
        "psd": ([("", "<f8")], 1),
        "residuals": ([("", "<f4")], 2),
        "taps": ([("", "<c8")], 1),
        "durations": ([("", "<f8")], 1),
        "rough": ([("entry", "<i8"), ("duration", "<f8"), ("below", "<f4", (16,))], 1),
    }
    index = b"".join(
        data[n].tobytes() for n in ("header", "groups", "templates", "parameters", "psd", "rough")
    )
    assert attributes.pop("durations_checksum") == zlib.crc32(data["durations"].tobytes())
    assert attributes == {"format_version": 2, "checksum": zlib.crc32(index)}
    assert data["groups"]["size"].tolist() == [5, 5]
    assert data["residuals"].shape == (10, 32)
    assert data["templates"]["tap_count"][10:].tolist() == [0]
    taps = data["taps"][: data["templates"]["tap_count"][:5].sum()]
    first = data["residuals"][:5].tobytes() + taps.tobytes()
    assert data["groups"]["checksum"][0] == zlib.crc32(first)
    header = json.loads(data["header"].tobytes())
    assert set(header.pop("provenance")) == {"command", "design PSD", "versions"}
    assert header.pop("waveform_options")["low_frequency_cutoff"] == 30
    assert header == {
        "sample_rate": 1024,
        "design": {
            "tolerance": 1e-4,
            "design": None,
            "paper_duration_spread": 10,
            "paper_group_size": 500,
            "paper_amplitude_threshold": 1e-3,
        },
        "settings": {"phase_order": -1, "taper": None},
        "approximants": ["TaylorF2"],
        "parameters": ["mass1", "mass2", "spin1z"],
        "psd_delta_f": 0.0625,
    }


def test_the_meaning_of_the_stored_numbers_is_as_documented():
    position = np.sin(np.arange(33) * np.pi / 64) ** 2
    np.testing.assert_allclose(residual_band_edges(20, 1000), 20 * 50**position)
    frequency, chirp = np.array([171.0]), np.arange(1, 16) / 7
    x = 1.71 ** (1 / 3)
    cycles = chirp @ [*x ** np.arange(-5.0, 8), np.log(x), x * np.log(x)]
    reference = frequency ** (-7 / 6) * np.exp(-2j * np.pi * cycles)
    np.testing.assert_allclose(chirp_waveform(chirp, frequency), reference)


def test_pycbc_reads_it_as_the_plain_bank(original):
    plain, ratio = (TemplateBank(str(original.with_name(n))) for n in ("plain.hdf", "ratio.hdf"))
    assert set(ratio.table.fieldnames) == {*plain.table.fieldnames, "ratio_group"}
    # PyCBC's coincidence jobs take these names as they come, so they must not be bytes.
    assert set(ratio.filehandler.attrs["parameters"]) == set(ratio.table.fieldnames)
    for name in plain.table.fieldnames:
        np.testing.assert_array_equal(ratio.table[name], plain.table[name], strict=True)


def flip(source, target, position, bit):
    content = bytearray(source.read_bytes())
    content[position] ^= 1 << bit
    target.write_bytes(content)


@pytest.mark.parametrize("name", [*layout.INDEX_DATASETS, *layout.FILTER_DATASETS, "durations"])
def test_a_flipped_bit_in_any_dataset_is_reported(original, copy, name):
    with h5py.File(original) as file:
        dataset = file[layout.ROOT][name]
        middle = dataset.id.get_offset() + dataset.nbytes // 2
    flip(original, copy, middle, 0)
    with pytest.raises(InputError, match=r"copy\.hdf is damaged: the checksum of .* rebuild it"):
        read_filters(copy)


@settings(max_examples=150)
@given(st.randoms(use_true_random=False), st.integers(0, 7))
def test_a_flipped_bit_anywhere_else_is_reported_or_unused(original, tmp_path_factory, random, bit):
    structure = np.ones(original.stat().st_size, bool)
    with h5py.File(original) as file:
        for dataset in file[layout.ROOT].values():
            structure[dataset.id.get_offset() :][: dataset.nbytes] = False
    structure &= np.fromfile(original, np.uint8) != 0  # most zeros are padding
    target = tmp_path_factory.mktemp("flip") / "copy.hdf"
    flip(original, target, random.choice(np.flatnonzero(structure).tolist()), bit)
    try:
        found = contents(target)
    except InputError as error:
        found = error
    assert (
        "copy.hdf" in str(found) if isinstance(found, InputError) else found == contents(original)
    )


@given(st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_reported(original, copy, fraction):
    content = original.read_bytes()
    copy.write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(InputError, match=r"copy\.hdf is (damaged|not a ratio bank)"):
        read_filters(copy)


@pytest.mark.parametrize(
    ("version", "message"),
    [(3, "version 3, newer .* Upgrade"), (0, "damaged"), ("1", "damaged"), ([1, 1], "damaged")],
)
def test_another_format_version_is_refused(copy, version, message):
    with h5py.File(copy, "r+") as file:
        file[layout.ROOT].attrs["format_version"] = version
        del file[layout.ROOT]["taps"]
    with pytest.raises(InputError, match=message):
        RatioBank(copy)


def with_header(**fields):
    return lambda text: np.frombuffer(
        json.dumps(json.loads(text.tobytes()) | fields).encode(), np.uint8
    )


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("groups", with_field("size", 0), "a group is empty"),
        ("groups", with_field("size", 2**31 - 1), "outnumber"),
        ("groups", with_field("size", 4), "residuals do not match"),
        ("groups", with_field("stride", 3), "stride"),
        ("groups", with_field("chirp", np.nan), "phase is NaN"),
        ("groups", with_field("f_lower", 0), "no valid band"),
        ("groups", with_field("f_upper", 1e9), "no valid band"),
        ("groups", with_field("f_lower", 100), "outside its reference's band"),
        ("templates", with_field("tap_count", -5), "a filter is empty"),
        ("templates", with_field("tap_count", 2**16 + 1), "longer than 65536 taps"),
        ("templates", with_field("tap_count", 2**16), "taps do not match"),
        ("templates", with_field("tap_count", 1, -1), "outside the groups"),
        ("templates", with_field("first_tap", -(2**31)), "delayed by 4194304"),
        ("templates", with_field("first_tap", 2**22), "delayed by 4194304"),
        ("templates", with_field("taper_width", np.inf), "taper"),
        ("templates", with_field("f_end", np.nan), "no valid band"),
        ("templates", with_field("approximant", 1), "no approximant"),
        ("templates", with_field("template_hash", 7, slice(2)), "stored twice"),
        ("parameters", lambda values: values[1:], "parameters do not match"),
        ("psd", with_field(None, -1), "negative or NaN"),
        ("psd", lambda values: values[:-1], "Nyquist"),
        ("taps", with_field(None, complex(0, np.nan)), "NaN or infinite tap"),
        ("taps", lambda values: values.astype(np.complex128), "wrong type"),
        ("taps", lambda values: values[:-1], "taps do not match"),
        ("residuals", with_field(None, -1), "negative, NaN or infinite residual"),
        ("residuals", np.ravel, "wrong type"),
        ("header", lambda text: text[:50], "damaged"),
        ("header", lambda text: np.full(10**5, ord("["), np.uint8), "damaged"),
        ("header", lambda text: np.zeros(2**20 + 1, np.uint8), "header is too long"),
        ("header", with_header(sample_rate=2**40), "impossible sample_rate"),
        ("header", with_header(approximants=[1]), "impossible approximants"),
        ("header", with_header(design={"tolerance": 0}), "damaged"),
        ("header", with_header(surprise=1), "damaged"),
    ],
)
def test_an_impossible_value_is_refused_despite_right_checksums(copy, name, change, message):
    rewrite(copy, name, change)
    with pytest.raises(InputError, match=message):
        read_filters(copy)


@given(st.data())
def test_a_spoiled_record_never_yields_a_filter_beyond_the_limits(original, copy, data):
    shutil.copy(original, copy)
    name = data.draw(st.sampled_from(["groups", "templates"]))
    dtype = layout.INDEX_DATASETS[name][0]
    field = data.draw(st.sampled_from([n for n in dtype.names if n != "checksum"]))
    values = st.floats() if dtype[field].base.kind == "f" else st.integers(-(2**31), 2**31 - 1)
    rewrite(copy, name, with_field(field, data.draw(values), data.draw(st.integers(0, 1))))
    try:
        groups = read_filters(copy)
    except InputError:
        return
    for group in groups:
        assert group.tap_bounds[[0, -1]].tolist() == [0, len(group.taps)]
        assert 1 <= group.tap_counts.min() <= group.tap_counts.max() <= 2**16
        assert np.abs(group.first_tap).max() < 2**22
        assert len(group.residuals) == len(group.first_tap) == len(group)
        assert 0 < group.f_lower < group.f_upper <= 1024
        assert np.isfinite([*group.chirp, *group.taper_width]).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"shape": (2**40,), "chunks": (1024,)}, "larger than the whole file"),
        ({"shape": (8,), "compression": "gzip"}, "compressed or lies in another file"),
        ({"shape": (8,), "external": "elsewhere.raw"}, "compressed or lies in another file"),
        (None, "does not hold psd"),
    ],
)
def test_data_must_lie_in_the_file_itself(copy, keywords, message):
    with h5py.File(copy, "r+") as file:
        root = file[layout.ROOT]
        del root["psd"]
        if keywords:
            root.create_dataset("psd", dtype="<f8", **keywords)
        else:
            root["psd"] = h5py.ExternalLink("elsewhere.hdf", "psd")
    with pytest.raises(InputError, match=message):
        RatioBank(copy)
