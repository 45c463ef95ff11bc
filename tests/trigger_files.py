"""Made-up trigger files in pycbc_inspiral's layout, to spoil on purpose."""

import h5py
import numpy as np

START = 1_000_000_000
SAMPLE = 1 / 2048
THRESHOLD = 5.0
CHISQ_SNR_THRESHOLD = 5.25


def noise_triggers(count=4000, seed=0):
    """Triggers of Gaussian noise, 20 to a template and at least 5 s apart within it."""
    rng = np.random.default_rng(seed)
    snr = np.sqrt(THRESHOLD**2 + rng.exponential(2, count))
    templates = np.arange(count) // 20
    hashes = rng.integers(-(2**63), 2**63 - 1, count // 20 + 1)
    samples = np.arange(count) % 20 * 20480 + rng.integers(0, 10240, count)
    single = {
        "snr": snr,
        "coa_phase": rng.uniform(-np.pi, np.pi, count),
        "chisq": np.where(snr > CHISQ_SNR_THRESHOLD, rng.chisquare(30, count), 0),
        "bank_chisq": rng.chisquare(20, count),
        "cont_chisq": rng.chisquare(40, count),
        "sg_chisq": np.where(snr > 5.5, rng.chisquare(8, count) / 8, 1),
        "sigmasq": 1e7 + 1e3 * templates,
        "template_duration": 20 + templates % 10,
        "psd_var_val": rng.normal(1, 0.02, count),
    }
    return {name: values.astype(np.float32) for name, values in single.items()} | {
        "template_hash": hashes[templates],
        "end_time": START + samples * SAMPLE,
        "chisq_dof": np.full(count, 16.0),
        "bank_chisq_dof": np.full(count, 20),
        "cont_chisq_dof": np.full(count, 40),
    }


def rows(triggers, selection):
    return {name: values[selection].copy() for name, values in triggers.items()}


def with_snr_error(triggers, error, seed=1):
    """A copy with Gaussian errors of that rms in each component of the complex SNR."""
    noise = np.random.default_rng(seed).normal(0, error, (2, len(triggers["snr"])))
    snr = triggers["snr"] * np.exp(1j * triggers["coa_phase"].astype(float)) + [1, 1j] @ noise
    changed = {"snr": np.abs(snr), "coa_phase": np.angle(snr)}
    return rows(triggers, slice(None)) | {k: v.astype(np.float32) for k, v in changed.items()}


def write_triggers(path, triggers, detector="H1", end=START + 200, **attributes):
    with h5py.File(path, "w") as file:
        group = file.create_group(detector)
        for name, values in triggers.items():
            if len(values):
                group[name] = values
        group["search/start_time"] = [START]
        group["search/end_time"] = [end]
        group["search"].attrs.update(attributes)
    return path
