"""What can be known of the search's bank at generation, before any job has run."""

import subprocess
import tempfile
from pathlib import Path
from urllib.parse import unquote, urlparse

import h5py
import numpy as np
from pycbc.waveform.bank import TemplateBank
from pycbc.workflow import File, FileList, Workflow, convert_bank_to_hdf

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_jobs import node_arguments, node_inputs

PREGENERATED_BANK = "[workflow-tmpltbank] tmpltbank-pregenerated-bank"


def _source(bank: File) -> File:
    """The file that bank2hdf converts to ``bank``, or else ``bank``."""
    converted = bank.node is not None and bank.node.executable.name == "bank2hdf"
    return node_inputs(bank.node)[0] if converted else bank


def _path(source: File) -> str:
    return source.storage_path or unquote(urlparse(source.input_pfns[0][0]).path)


def unconverted_path(bank: File) -> str | None:
    """A file that exists now and has the columns that ``bank`` will have, if there is one."""
    source = _source(bank)
    if source.node is not None or not h5py.is_hdf5(_path(source)):
        return None
    if source is not bank and any(map(bank.node.executable.has_opt, ("parameters", "approximant"))):
        return None
    return _path(source)


def count_templates(bank: File) -> int | None:
    """The size of the bank, or None if a job of the workflow places it."""
    source = _source(bank)
    if source.node is not None:
        return None
    path = _path(source)
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                templates = len(file["mass1"])
        else:
            templates = len(TemplateBank(path))
    except Exception as error:  # The XML reader has exceptions of its own.
        raise InputError(
            f"{PREGENERATED_BANK}: {path} is not a template bank ({error})."
        ) from error
    if templates == 0:
        raise InputError(f"{PREGENERATED_BANK}: {path} holds no templates.")
    return templates


def read_hashes(path: str | Path) -> np.ndarray:
    """The template_hash column of an HDF bank."""
    with h5py.File(path) as file:
        return file["template_hash"][:]


def template_hashes(bank: File) -> np.ndarray:
    """The hashes by which the workflow's later stages will know a pregenerated bank's templates."""
    if path := unconverted_path(bank):
        return TemplateBank(path).table["template_hash"]
    source = _source(bank)
    # Hashes depend on the columns and float widths that bank2hdf chooses, so ask bank2hdf.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, source.name).symlink_to(Path(_path(source)).absolute())
        command = [bank.node.executable.executable_url, *node_arguments(bank.node)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            reason = done.stderr.strip().rpartition("\n")[2]
            raise InputError(f"[bank2hdf] cannot convert {_path(source)}: {reason}")
        return read_hashes(Path(folder, bank.name))


def hdf_bank(workflow: Workflow, banks: FileList) -> FileList:
    """PyCBC's conversion to HDF, but for a compressed bank: that needs none, and crashes it."""
    (bank, *others) = banks
    if not others and (path := unconverted_path(bank)):
        with h5py.File(path) as file:
            compressed = "compressed_waveforms" in file
        if compressed and workflow.cp.has_section("bank2hdf") and workflow.cp.options("bank2hdf"):
            raise InputError(
                f"[bank2hdf] cannot be applied to {path}, since pycbc_coinc_bank2hdf crashes on "
                "compressed waveforms. Delete its options."
            )
        if compressed:
            return banks
    return convert_bank_to_hdf(workflow, banks, "bank")
