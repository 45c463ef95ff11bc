"""Small banks, and the ways that the bank tests build, open and spoil them."""

import h5py
import numpy as np
import pycbc
import pycbc.psd
from pycbc.conversions import mass1_from_mchirp_eta, mass2_from_mchirp_eta

from pycbc_ratiofilter.bank import layout
from pycbc_ratiofilter.cli import build_bank
from pycbc_ratiofilter.waveforms.loading import load_bank
from pycbc_ratiofilter.waveforms.templates import Templates

WAVEFORM = ["--approximant", "TaylorF2", "--low-frequency-cutoff", "30", "--sample-rate", "1024"]
DELTA_F = 1 / 64


def write_bank(path, clusters=(1.2, 1.9), size=12, loners=(), **columns):
    """``size`` neighbours near each chirp mass of ``clusters``, and one at each of ``loners``."""
    random = np.random.default_rng(3)
    mchirp = np.append(np.repeat(clusters, size), loners)
    mchirp = mchirp * (1 + 2e-3 * random.random(len(mchirp)))
    eta = random.uniform(0.235, 0.249, len(mchirp))
    columns = {
        "mass1": mass1_from_mchirp_eta(mchirp, eta),
        "mass2": mass2_from_mchirp_eta(mchirp, eta),
        "spin1z": random.uniform(-0.02, 0.02, len(mchirp)),
        "spin2z": np.zeros(len(mchirp)),
        **columns,
    }
    with h5py.File(path, "w") as file:
        file.update(columns)
        file.attrs["parameters"] = list(columns)
    return path


def build(source, output, *options):
    arguments = ["--bank-file", source, "--output", output, *WAVEFORM, *options]
    assert build_bank.main(list(map(str, arguments))) == 0
    return output


def open_templates(path, sample_rate=1024, keep=None, **changes):
    """The templates of a job that has `WAVEFORM`'s options, apart from ``changes``."""
    keywords = {
        "approximant": ["TaylorF2"],
        "low_frequency_cutoff": 30.0,
        "phase_order": -1,
        "taper": None,
        "enable_compressed_waveforms": False,
    }
    bank = load_bank(path, round(sample_rate / 2 / DELTA_F) + 1, DELTA_F, **keywords | changes)
    if keep is not None:
        bank.table = bank.table[keep]
    return Templates(bank)


def design_psd(sample_rate=1024):
    length = round(sample_rate / 2 / DELTA_F) + 1
    return pycbc.psd.aLIGOZeroDetHighPower(length, DELTA_F, 15) * pycbc.DYN_RANGE_FAC**2


def rewrite(path, name, change):
    """Replace a dataset by ``change`` of it and renew the checksums, as a faulty writer would."""
    with h5py.File(path, "r+") as file:
        root = file[layout.ROOT]
        groups, templates = root["groups"][()], root["templates"][()]
        values = change(root[name][()])
        del root[name]
        root[name] = values
        if name in layout.FILTER_DATASETS:
            members = np.cumsum([0, *groups["size"]])
            taps = np.cumsum([0, *templates["tap_count"]])[members]
            groups["checksum"] = [
                layout.checksum(
                    root["residuals"][members[g] : members[g + 1]],
                    root["taps"][taps[g] : taps[g + 1]],
                )
                for g in range(len(groups))
            ]
            root["groups"][...] = groups
        root.attrs["checksum"] = layout.checksum(*(root[n][()] for n in layout.INDEX_DATASETS))


def with_field(field, value, row=0):
    """A change for `rewrite` that sets one field of one record, or one element."""

    def change(values):
        (values if field is None else values[field])[row] = value
        return values

    return change
