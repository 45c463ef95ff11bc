"""One folder of every kind of file that a search can be given."""

import h5py
import numpy as np
import pycbc.frame
import pycbc.noise
import pycbc.psd
from igwn_ligolw import ligolw, lsctables
from igwn_ligolw import utils as ligolw_utils
from pycbc.io.ligolw import make_psd_xmldoc, return_empty_sngl
from pycbc.types import FrequencySeries
from pycbc.waveform import FilterBank
from pycbc.waveform.compress import compress_waveform
from searches import START, dense_masses, write_bank, write_injections

FRAME_START, FRAME_SECONDS = START - 8, 160
HEAVY = {"mass1": [30.0, 21.0, 12.0], "mass2": [25.0, 14.0, 9.0]}


def model_psd():
    return pycbc.psd.aLIGOZeroDetHighPower(4 * 600 + 1, 0.25, 10)


def write_inputs(folder):
    write_bank(folder / "bank.hdf")
    write_bank(folder / "heavy.hdf", **HEAVY)
    write_bank(folder / "veto.hdf", mass1=[1.5, 3.0, 9.0], mass2=[1.4, 2.0, 3.0])
    mixed = {name: np.append(values, HEAVY[name]) for name, values in dense_masses().items()}
    write_bank(folder / "mixed.hdf", **mixed, f_lower=np.linspace(45, 52, 51))
    _write_untidy_bank(folder / "untidy.hdf")
    _write_compressed_bank(folder / "compressed.hdf")
    _write_xml_bank(folder / "bank.xml")
    write_injections(folder / "injections.hdf", [40.3, 52, 125], mass1=[1.7, 1.7, 1.705])
    _write_spectra(folder)
    _write_strain(folder)
    np.savetxt(folder / "gates.txt", [[START + 70, 0.2, 0.25], [START + 900, 0.1, 0.1]])
    return folder


def _write_untidy_bank(path):
    """Shuffled, in float32, with mass2 above mass1, approximants as bytes and no start."""
    masses, order = dense_masses(), np.random.default_rng(1).permutation(48)
    write_bank(
        path,
        mass1=masses["mass2"][order].astype("f4"),
        mass2=masses["mass1"][order].astype("f4"),
        spin1z=np.linspace(-0.02, 0.02, 48, dtype="f4"),
        f_lower=np.float32(0),
        approximant=np.where(order % 2, b"TaylorF2", b"IMRPhenomXAS"),
    )


def _write_compressed_bank(path):
    write_bank(path, **HEAVY)
    bank = FilterBank(
        str(path), 8193, 1 / 16, np.complex64, approximant="IMRPhenomD", low_frequency_cutoff=40
    )
    points = np.arange(40, 513, dtype=np.float32)
    flat = FrequencySeries(np.ones(8193, dtype=np.float32), delta_f=1 / 16)
    stored = {
        bank.table.template_hash[row]: compress_waveform(
            bank[row], points, 1e-3, "inline_linear", "single", psd=flat
        )
        for row in range(2)
    }
    bank.filehandler.close()
    with h5py.File(path, "r+") as file:
        for template_hash, waveform in stored.items():
            waveform.write_to_hdf(file, template_hash)


def _write_xml_bank(path):
    table = lsctables.SnglInspiralTable.new()
    for mass1, mass2 in zip(*dense_masses().values(), strict=True):
        row = return_empty_sngl()
        row.mass1, row.mass2, row.f_final = mass1, mass2, 400.0
        table.append(row)
    document = ligolw.Document()
    document.appendChild(ligolw.LIGO_LW()).appendChild(table)
    ligolw_utils.write_filename(document, str(path))


def _write_spectra(folder):
    psd = model_psd()
    table = np.column_stack([psd.sample_frequencies, psd])[40:-1]
    np.savetxt(folder / "psd.txt", table)
    np.savetxt(folder / "asd.txt", table ** [1, 0.5])
    series = {"H1": psd.lal(), "L1": (psd * 4).lal()}
    for each in series.values():
        each.name = "psd"
    document = make_psd_xmldoc(series)
    document.childNodes[0].Name = "all"
    ligolw_utils.write_filename(document, str(folder / "psd.xml"))


def _write_strain(folder):
    noise = pycbc.noise.noise_from_psd(FRAME_SECONDS * 1024, 1 / 1024, model_psd(), seed=2)
    noise.start_time = FRAME_START
    glitch = noise * 0
    glitch[100 * 1024] = 1e-19
    holed = noise.copy()
    holed[80 * 1024] = np.nan
    channels = {"H1:FAKE": noise, "H1:GLITCH": glitch, "H1:HOLED": holed}
    frame = folder / f"H-TEST-{FRAME_START}-{FRAME_SECONDS}.gwf"
    pycbc.frame.write_frame(str(frame), list(channels), list(channels.values()))
    (folder / "frames.lcf").write_text(
        f"H TEST {FRAME_START} {FRAME_SECONDS} file://localhost{frame}\n"
    )
    with h5py.File(folder / "store.hdf", "w") as file:
        file["H1:FAKE/0"] = noise.numpy()
        file["H1:FAKE/segments/start"] = [FRAME_START]
        file["H1:FAKE/segments/end"] = [FRAME_START + FRAME_SECONDS]
    coupling = FrequencySeries(np.full(513, 1e-3 + 0j), delta_f=1.0)
    coupling.save(str(folder / "coupling.hdf"), group="H1:GLITCH")
