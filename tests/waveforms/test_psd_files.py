import argparse
import gzip

import numpy as np
import pycbc.psd
import pytest

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.waveforms.psd_files import psd_from_cli, read_spectrum

FREQUENCIES = np.append(np.arange(10.5, 510, 7), 512)
ROWS = [f"{f} {1e-23 * (1 + (50 / f) ** 4):.6e}" for f in FREQUENCIES]
CLEAN = "\n".join(ROWS) + "\n"
LENGTH, DELTA_F, FLOW = 2049, 0.25, 20.0

VARIANTS = {
    "comments": "# ASD\n% from MATLAB\n" + CLEAN.replace("\n", "  # fitted\n"),
    "title": "2019 O3 sensitivity\nFrequency (Hz), ASD\n" + CLEAN,
    "commas": CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "quoted": "".join('"{}","{}"\n'.format(*row.split()) for row in ROWS),
    "tabs": CLEAN.replace(" ", "\t"),
    "decimal commas": CLEAN.replace(" ", ";").replace(".", ","),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "blank rows": CLEAN.replace("\n", "\n \n") + ",\n",
    "third column": CLEAN.replace("\n", " 1\n"),
    "falling": "\n".join(reversed(ROWS)),
    "zeros below the band": "0 0\n5 0\n" + CLEAN,
    "byte order mark": CLEAN.encode("utf-8-sig"),
    "gzip": gzip.compress(CLEAN.encode()),
}


def asd_options(folder, content, name="asd.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    parser = argparse.ArgumentParser()
    pycbc.psd.insert_psd_option_group(parser)
    return parser.parse_args(["--asd-file", str(path)])


def read(folder, content):
    return psd_from_cli(asd_options(folder, content), LENGTH, DELTA_F, FLOW).numpy()


@pytest.mark.parametrize("variant", VARIANTS)
def test_gives_what_pycbc_reads_from_the_clean_file(variant, tmp_path):
    clean = pycbc.psd.from_cli(asd_options(tmp_path, CLEAN, "asd.txt"), LENGTH, DELTA_F, FLOW)
    np.testing.assert_array_equal(read(tmp_path, VARIANTS[variant]), clean.numpy())


@pytest.mark.parametrize("ending", ["", "\n512 0"])
def test_the_last_value_fills_a_small_gap_below_nyquist(ending, tmp_path):
    psd = read(tmp_path, "\n".join(ROWS[:-1]) + ending)
    assert len(psd) == LENGTH
    np.testing.assert_allclose(psd[-10:], float(ROWS[-2].split()[1]) ** 2, rtol=1e-12)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS[:40], "missing above 283.5 Hz"),
        (ROWS[3:], "missing below 31.5 Hz"),
        ([*ROWS[:9], "70 0", *ROWS[9:]], "zero at 70 Hz, inside the band"),
        ([*ROWS[:9], "70 nan", *ROWS[9:]], "line 10: a negative, infinite or NaN"),
        ([*ROWS[:9], "70", *ROWS[9:]], "line 10: expected a frequency and a value"),
        (["n/a 1e-22", *ROWS], "line 1: expected a frequency and a value"),
        ([*ROWS, *ROWS], "line 74: a frequency out of order"),
        ([row.split()[1] for row in ROWS], "two columns"),
        ([], "two columns"),
    ],
)
def test_names_the_fault(rows, message, tmp_path):
    with pytest.raises(InputError, match=f"--asd-file .*asd.csv.*{message}"):
        read(tmp_path, "\n".join(rows))


def test_other_encodings_are_named(tmp_path):
    with pytest.raises(InputError, match="not UTF-8 text"):
        read(tmp_path, CLEAN.encode("utf-16"))


def test_a_psd_for_an_asd_or_the_reverse_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"is no ASD.* --psd-file"):
        read(tmp_path, CLEAN.replace("e-2", "e-4"))
    options = asd_options(tmp_path, CLEAN)
    options.psd_file, options.asd_file = options.asd_file, None
    with pytest.raises(InputError, match=r"is no PSD.* --asd-file"):
        psd_from_cli(options, LENGTH, DELTA_F, FLOW)


def test_reads_real_files_as_numpy_does(shared):
    paths = list((shared / "data" / "psds").iterdir())
    assert paths
    for path in paths:
        np.testing.assert_array_equal(read_spectrum(path, ""), np.loadtxt(path))
