"""Reading the checkpoints of release 0.1.0. Nothing here may follow changes elsewhere.

Such a file does not say which templates its records finish: they are the job's batches, largest
first. So this module keeps its own copy of how that release formed batches. The file's digest
covers the batches, which proves the copy right for each file that is accepted.
"""

import hashlib
import itertools
import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import lal
import numpy as np
import pycbc
from numpy.typing import NDArray
from pycbc.conversions import eta_from_mass1_mass2, mchirp_from_mass1_mass2

from pycbc_ratiofilter.batch.results import EVENT_DTYPE, BatchResult
from pycbc_ratiofilter.search.checkpoints.records import (
    OTHER_DATA,
    OTHER_JOB,
    Record,
    UnusableError,
)
from pycbc_ratiofilter.search.job import Job
from pycbc_ratiofilter.search.selfcheck import CheckSummary

Rows = NDArray[np.int64]

PREAMBLE = b"RATIOCKP\x01\0\0\0"
_RELEASE = "0.1.0"
_RECORD = struct.Struct("<7Q3d")
_EVENT = np.dtype(
    {
        "names": """
    template_id time_index snr sigmasq chisq chisq_dof bank_chisq bank_chisq_dof cont_chisq sg_chisq
    template_duration
""".split(),  # noqa: SIM905
        "formats": ["<i8", "<i8", "<c8", "<f4", "<f4", "<i4", "<f4", "<i4", "<f4", "<f4", "<f4"],
    }
)
_INPUT_FILES = """
    bank_file bank_veto_bank_file psd_file asd_file fake_strain_from_file injection_file gating_file
    witness_tf_file
""".split()  # noqa: SIM905
_STRAIN_FILES = ["frame_files", "frame_cache", "hdf_store", "injection_frame_files"]
_OTHER_OPTIONS = """
    allow_zero_padding approximant autochi_max_valued autochi_max_valued_dof autochi_number_points
    autochi_onesided autochi_reverse_template autochi_stride autochi_two_phase autogating_cluster
    autogating_max_iterations autogating_pad autogating_taper autogating_threshold autogating_width
    channel_name chisq_bins chisq_delta chisq_snr_threshold chisq_threshold cluster_function
    cluster_method cluster_window downsample_factor enable_bank_start_frequency enable_q_transform
    fake_strain fake_strain_extra_args fake_strain_filter_duration fake_strain_flow
    fake_strain_sample_rate fake_strain_seed filter_inj_only finalize_events_template_rate
    frame_sieve frame_type gating_method generate_injections gps_end_time gps_start_time
    gpu_callback_method injection_channel_name injection_f_final injection_f_ref
    injection_filter_rejector_chirp_time_window injection_filter_rejector_coarsematch_deltaf
    injection_filter_rejector_coarsematch_fmax injection_filter_rejector_f_lower
    injection_filter_rejector_match_threshold injection_filter_rejector_seg_buffer
    injection_filter_rejector_trigger_window injection_frame_type injection_sample_rate
    injection_scale_factor injection_window invpsd_trunc_low_freq_fill_value invpsd_trunc_method
    invpsd_trunc_which_spectrum keep_loudest_interval keep_loudest_log_chirp_window keep_loudest_num
    keep_loudest_stat low_frequency_cutoff max_template_length newsnr_threshold normalize_strain
    order pad_data psd_estimation psd_extra_args psd_file_xml_ifo_string psd_file_xml_root_name
    psd_inverse_length psd_low_frequency_cutoff psd_model psd_num_segments psd_segment_length
    psd_segment_stride psdvar_high_freq psdvar_long_segment psdvar_low_freq psdvar_psd_duration
    psdvar_psd_stride psdvar_segment psdvar_short_segment ratio_design ratio_exact_sums
    ratio_miss_probability ratio_no_self_check ratio_paper_amplitude_threshold
    ratio_paper_duration_spread ratio_paper_group_size ratio_tolerance sample_rate segment_end_pad
    segment_length segment_start_pad sgburst_injection_file sgchisq_locations sgchisq_snr_threshold
    snr_threshold strain_high_pass strain_low_pass taper_data taper_template trig_end_time
    trig_start_time upsample_method upsample_threshold use_compressed_waveforms
    waveform_decompression_method witness_filter_length witness_frame_type zpk_k zpk_p zpk_z
""".split()  # noqa: SIM905


def read_records(
    stream: BinaryIO, job: Job, changed_options: Iterable[str], has_same_data: Any
) -> Iterator[Record]:
    """Yield the records whose templates are certain, from a stream just past the `PREAMBLE`.

    ``changed_options`` name the options that shape the triggers and are not at their defaults.
    ``has_same_data`` judges the file's sums of the whitened data.
    """
    try:
        digest = _read_block(stream, 32)
        batches = next((b for b in _possible_batches(job) if _digest(job, b) == digest), None)
        if batches is None or set(changed_options) - {*_INPUT_FILES, *_OTHER_OPTIONS}:
            raise UnusableError(OTHER_JOB)
        probes = np.frombuffer(_read_block(stream, 512 * len(job.segments)), "<f8")
    except EOFError:
        raise UnusableError("is truncated") from None
    if not has_same_data(probes):
        raise UnusableError(OTHER_DATA)
    try:
        yield from _attributed_records(stream, batches)
    except EOFError:
        return  # the end of the log, where a kill may have cut a record short


def _attributed_records(stream: BinaryIO, batches: list[Rows]) -> Iterator[Record]:
    """Two jobs may have shared the file, so a record's place alone does not prove its batch."""
    batch_of = np.empty(sum(map(len, batches)), np.int64)
    batch_of[np.concatenate(batches)] = np.repeat(range(len(batches)), list(map(len, batches)))
    seen, in_step = set(), True
    for place in itertools.count():
        count, *numbers, error = _RECORD.unpack(_read_block(stream, _RECORD.size))
        stored = np.frombuffer(_read_block(stream, count * _EVENT.itemsize), _EVENT)
        rows = stored["template_id"]
        # A second copy of a batch repeats its counts and the self-check's balance.
        likeness = (*numbers[:3], numbers[6])
        batch = int(batch_of.take(rows[0], mode="clip")) if count else place
        in_step = in_step and batch == place < len(batches) and (count or likeness not in seen)
        seen.add(likeness)
        if not (count or in_step):
            continue
        fits = sum(numbers[:3]) == len(batches[batch]) and np.isin(rows, batches[batch]).all()
        if not (fits and np.isfinite([*numbers[6:], error]).all()):
            raise UnusableError(f"has a record of other templates before byte {stream.tell()}")
        events = np.zeros(count, EVENT_DTYPE)
        for name in _EVENT.names or ():
            events[name] = stored[name]
        result = BatchResult(events, numbers[0], numbers[1], numbers[2], error)
        yield Record(batches[batch], result, CheckSummary(*numbers[3:]))


def _read_block(stream: BinaryIO, size: int) -> bytes:
    # Whatever size the file claims, never allocate more than it holds.
    if size + 4 > os.fstat(stream.fileno()).st_size - stream.tell():
        raise EOFError
    content = stream.read(size)
    if stream.read(4) != struct.pack("<I", zlib.crc32(content)):
        raise UnusableError(f"is damaged before byte {stream.tell()}")
    return content


def _digest(job: Job, batches: list[Rows]) -> bytes:
    given = vars(job.options)
    settings = {name: given.get(name) for name in _OTHER_OPTIONS}
    for name in (*_INPUT_FILES, *_STRAIN_FILES):
        paths = [given[name]] if isinstance(given[name], str) else given[name] or []
        settings[name] = [_sha256(p) if name in _INPUT_FILES else Path(p).name for p in paths]
    described = [_RELEASE, pycbc.__version__, settings, [len(rows) for rows in batches]]
    digest = hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode())
    digest.update(np.concatenate(batches).astype("<i8").tobytes())
    return digest.digest()


def _sha256(path: str) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _possible_batches(job: Job) -> Iterator[list[Rows]]:
    """Every list of batches that the release may have made, in the order that it filtered them.

    It decided by trial which approximants it could filter, and by its options whether a bank's
    stored filters or recorded groups applied at all. Each answer is tried, for the digest to pick.
    """
    bank = _Bank(job)
    rows = np.arange(len(bank.hashes))
    if "ratio_group" in bank.table.fieldnames:
        labels = np.asarray(bank.table["ratio_group"])
        yield _largest_first(np.split(rows, np.flatnonzero(np.diff(labels)) + 1))
    stored = bank.stored_entries()
    names = np.unique(bank.approximant)
    # Fewest refusals first. The limit keeps a bank of very many approximants from stalling.
    refusals = (c for n in range(len(names) + 1) for c in itertools.combinations(names, n))
    for refused in itertools.islice(refusals, 256):
        filterable = bank.filterable & ~np.isin(bank.approximant, refused)
        if stored is not None:
            entries = np.where(filterable, stored[0], -1)
            order = np.argsort(entries, kind="stable")
            misfits, *groups, direct = np.split(order, np.searchsorted(entries[order], stored[1]))
            fresh = bank.form_groups(misfits, filterable)
            yield _largest_first([*filter(len, groups), *fresh, *_direct_batches(direct)])
        yield _largest_first(bank.form_groups(rows, filterable))


def _largest_first(batches: list[Rows]) -> list[Rows]:
    return sorted(batches, key=lambda rows: -len(rows))


def _direct_batches(rows: Rows) -> list[Rows]:
    return [rows[start : start + 16] for start in range(0, len(rows), 16)]


class _Bank:
    """A job's templates as the release saw them."""

    def __init__(self, job: Job) -> None:
        self.options, self.table, self.nyquist = job.options, job.bank.table, job.sample_rate / 2
        self.approximant = job.templates.approximant
        self.f_lower, unfilled = job.templates.f_lower, job.templates.unfilled
        self.f_end = np.where(unfilled, self.nyquist, job.templates.f_end)
        self.hashes = np.asarray(self.table["template_hash"])
        self.filterable = self.f_end - self.f_lower >= 16.0
        if job.bank.enable_compressed_waveforms and job.bank.has_compressed_waveforms:
            compressed = np.array(list(job.bank.filehandler["compressed_waveforms"]), np.int64)
            self.filterable &= ~np.isin(self.hashes, compressed)
        has_end = np.isin(self.approximant, list(pycbc.waveform.waveform._filter_ends))
        self.filterable &= ~(has_end & unfilled)

    def column(self, name: str) -> NDArray[np.float64]:
        if name not in self.table.fieldnames:
            return np.zeros(len(self.table))
        return np.asarray(self.table[name]).astype(np.float64)

    def stored_entries(self) -> tuple[Rows, Rows] | None:
        """Each row's entry in a ratio bank or -1, and the bounds of its groups of entries."""
        if not h5py.is_hdf5(self.options.bank_file):
            return None
        with h5py.File(self.options.bank_file, "r") as file:
            if "ratio_bank" not in file or file["ratio_bank"].attrs["format_version"] != 1:
                return None
            root = file["ratio_bank"]
            header, built = json.loads(root["header"][()].tobytes()), root["templates"][()]
            parameters, sizes = root["parameters"][()], root["groups"]["size"]
        if not len(built):
            return None
        order, wanted = np.argsort(built["template_hash"]), self.hashes.astype(np.int64)
        entries = order.take(np.searchsorted(built["template_hash"][order], wanted), mode="clip")
        built = built[entries]
        fits = built["template_hash"] == wanted
        fits &= np.array(header["approximants"])[built["approximant"]] == self.approximant
        for name in ("f_lower", "f_end"):
            fits &= np.isclose(built[name], getattr(self, name), rtol=1e-12, atol=0)
        before = dict(zip(header["parameters"], parameters[entries].T, strict=True))
        numeric = {name for name in self.table.fieldnames if self.table[name].dtype.kind in "fiub"}
        ignored = {"template_hash", "template_duration", "f_lower", "f_final", "ratio_group"}
        for name in (before.keys() | numeric) - ignored:
            fits &= np.isclose(before.get(name, 0), self.column(name), 0, 0, equal_nan=True)
        return np.where(fits, entries, -1), np.append(0, np.cumsum(sizes, dtype=np.int64))

    def form_groups(self, rows: Rows, filterable: NDArray[np.bool_]) -> list[Rows]:
        chosen = rows[filterable[rows]]
        chosen = chosen[np.argsort(self.hashes[chosen], kind="stable")]
        divide = self._paper_groups if self.options.ratio_design == "paper" else self._delay_groups
        groups = []
        for name in np.unique(self.approximant[chosen]):
            left = chosen[self.approximant[chosen] == name]
            left = left[np.argsort(self.f_lower[left], kind="stable")]
            while len(left):
                starts = self.f_lower[left]
                end = np.searchsorted(starts, starts[0] * (1 + 0.08), side="right")
                groups += divide(left[:end])
                left = left[end:]
        return [*groups, *_direct_batches(rows[~filterable[rows]])]

    def _delay_groups(self, rows: Rows) -> list[Rows]:
        frequencies = self.f_lower[rows].min() * 1.6 ** np.arange(6)
        frequencies[-1] = max(frequencies[-1], self.nyquist)
        delays = self._delays(rows, frequencies)
        delays = delays[:, :-1] - delays[:, -1:]
        groups, pending = [], [np.arange(len(rows))]
        while pending:
            positions = pending.pop()
            if (lower := _split(delays[positions])) is None:
                groups.append(rows[positions[np.argsort(delays[positions, 0], kind="stable")]])
            else:
                pending += [positions[~lower], positions[lower]]
        return groups

    def _paper_groups(self, rows: Rows) -> list[Rows]:
        spread = self.options.ratio_paper_duration_spread or 10.0
        size = self.options.ratio_paper_group_size or 500
        durations = -self._delays(rows, self.f_lower[rows, None])[:, 0]
        masses = self.column("mass1")[rows], self.column("mass2")[rows]
        mchirp, eta = mchirp_from_mass1_mass2(*masses), eta_from_mass1_mass2(*masses)
        return [
            rows[np.sort(group)]
            for alike in _bisect(
                np.arange(len(rows)), mchirp, lambda p: np.ptp(durations[p]) <= spread
            )
            for group in _bisect(alike, eta, lambda p: len(p) <= size)
        ]

    def _delays(self, rows: Rows, frequencies: NDArray) -> NDArray[np.float64]:
        mass1, mass2, spin1, spin2, eccentricity = (
            self.column(name)[rows, None]
            for name in ("mass1", "mass2", "spin1z", "spin2z", "eccentricity")
        )
        total = mass1 + mass2
        eta = mass1 * mass2 / total**2
        own1, own2 = spin1 * (mass1 / total) ** 2, spin2 * (mass2 / total) ** 2
        spin_orbit = 113 / 12 * (own1 + own2) + 25 / 4 * eta * (spin1 + spin2)
        spin_spin = 79 / 8 * eta * spin1 * spin2 + 81 / 16 * (own1 * spin1 + own2 * spin2)
        seconds = total * lal.MTSUN_SI
        v = np.minimum(np.cbrt(np.pi * seconds * frequencies), 6**-0.5)
        series = np.pi * (13 * eta / 3 - 7729 / 252)
        series = 3058673 / 508032 + eta * (5429 / 504 + eta * 617 / 72) - 2 * spin_spin + v * series
        series = 8 / 5 * (spin_orbit - 4 * np.pi) + v * series
        series = 1 + v**2 * (743 / 252 + 11 * eta / 3 + v * series)
        if eccentricity.any():
            decay = (self.f_lower[rows, None] / frequencies) ** (19 / 9)
            series = series / (1 + 157 / 43 * eccentricity**2 * decay)
        return -5 / 256 * seconds / eta * np.maximum(series, 0) / v**8


def _split(delays: NDArray[np.float64]) -> NDArray[np.bool_] | None:
    def cost(part: NDArray[np.float64]) -> float:
        return 80.0 + len(part) * (1 + 0.35 * np.ptp(part, 0).max())

    spreads = np.ptp(delays, axis=0)
    spread, along = spreads.max(), delays[:, np.argmax(spreads)]
    cheapest = np.sqrt(0.35 * len(delays) * spread / 80.0)
    needed = np.ceil(spread / 12.0)
    parts = max(round(cheapest), needed, 2)
    lower = along < along.min() + spread * (parts // 2) / parts
    if lower.any() and (
        needed > 1 or cheapest >= 3 or cost(delays[lower]) + cost(delays[~lower]) < cost(delays)
    ):
        return lower
    if len(delays) <= 1536:
        return None
    lower = np.zeros(len(delays), dtype=bool)
    lower[np.argsort(along, kind="stable")[: len(delays) // 2]] = True
    return lower


def _bisect(positions: Rows, key: NDArray[np.float64], accept: Any) -> list[Rows]:
    parts, pending = [], [positions[np.argsort(key[positions], kind="stable")]]
    while pending:
        part = pending.pop()
        if len(part) == 1 or accept(part):
            parts.append(part)
        else:
            pending += reversed(np.array_split(part, 2))
    return parts
