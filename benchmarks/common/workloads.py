"""The searches that the benchmarks run: a bank, and the options of ``pycbc_inspiral``."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from benchmarks.common.banks import Placement
from benchmarks.common.runs import Options
from pycbc_ratiofilter.report.comparison import Comparison, compare_files
from pycbc_ratiofilter.report.settings import Settings

START = 1_000_000_000
ADVANCED_LIGO = "aLIGOZeroDetHighPower"
EINSTEIN_TELESCOPE = "EinsteinTelescopeP1600143"
#: The rms scatter that SPAtmplt's single-precision phase gives PyCBC's SNR.
SPATMPLT_SCATTER = 1.5e-3

#: Five segments of simulated Advanced LIGO noise, searched from 20 Hz.
BNS_OPTIONS: Options = {
    "channel_name": "H1:FAKE",
    "gps_start_time": START,
    "gps_end_time": START + 1920,
    "fake_strain": ADVANCED_LIGO,
    "fake_strain_seed": 0,
    "fake_strain_flow": 12,
    "fake_strain_sample_rate": 2048,
    "sample_rate": 2048,
    "strain_high_pass": 15,
    "pad_data": 8,
    "taper_data": 1,
    "psd_estimation": "median",
    "psd_segment_length": 16,
    "psd_segment_stride": 8,
    "psd_inverse_length": 16,
    "psd_num_segments": 63,
    "segment_length": 512,
    "segment_start_pad": 144,
    "segment_end_pad": 16,
    "low_frequency_cutoff": 20,
    "approximant": "SPAtmplt",
    "snr_threshold": 5.5,
    "cluster_window": 1,
    "cluster_function": "symmetric",
    "chisq_bins": 16,
    "chisq_snr_threshold": 5.25,
}
TAYLORF2_64_BINS: Options = {
    "approximant": "TaylorF2",
    "chisq_bins": 64,
    "chisq_snr_threshold": 5.5,
}
EINSTEIN_NOISE: Options = {
    "fake_strain": EINSTEIN_TELESCOPE,
    "fake_strain_flow": 3,
    "strain_high_pass": 5,
}


@dataclass(frozen=True)
class Workload:
    placement: Placement
    options: Options
    #: How many templates PyCBC is timed on: enough for about 15 s of filtering with MKL.
    stock_templates: int

    def but(self, **options: Any) -> "Workload":
        return replace(self, options=self.options | options)


BNS = Workload(Placement("bns", (1, 3), (1.35, None), 0, 20, ADVANCED_LIGO), BNS_OPTIONS, 300)
SSM = Workload(
    Placement("ssm", (0.3, 1), (0.44, 0.445), 0.05, 30, ADVANCED_LIGO),
    BNS_OPTIONS | TAYLORF2_64_BINS,
    64,
).but(
    gps_end_time=START + 2384, segment_length=1024, segment_start_pad=320, low_frequency_cutoff=30
)
# Placed from 20 Hz, for about a thousand templates. A denser bank would only favour ratio filters.
ET = Workload(
    Placement("et", (1.1, 2), (1.2, 1.21), 0.05, 20, EINSTEIN_TELESCOPE),
    BNS_OPTIONS | TAYLORF2_64_BINS | EINSTEIN_NOISE,
    20,
).but(
    gps_end_time=START + 5440, segment_length=4096, segment_start_pad=2736, low_frequency_cutoff=7
)

# Each further dimension multiplies the templates, so these are thin slices of ssm and bns.
TIDES = replace(
    SSM,
    placement=replace(
        SSM.placement, name="tides", chirp_masses=(0.44, 0.4401), options={"max_lambda": 700_000}
    ),
)
ECCENTRIC = replace(
    BNS.but(approximant="TaylorF2Ecc"),
    placement=replace(
        BNS.placement,
        name="eccentric",
        chirp_masses=(1.53, 1.533),
        options={"approximant": "TaylorF2Ecc", "max_eccentricity": 0.28},
    ),
    stock_templates=60,
)

WORKLOADS = {
    "bns": BNS,
    "bns-deep": BNS.but(snr_threshold=4, newsnr_threshold=4),
    "ssm": SSM,
    "et": ET,
}


def compare_searches(options: Options, stock: Path, ours: Path, stock_bank: Path) -> Comparison:
    """Compare on PyCBC's templates, with the cuts taken from the options and not our file."""
    settings = {field.name: options.get(field.name, field.default) for field in fields(Settings)}
    if options["approximant"] == "SPAtmplt":
        settings["snr_error"] = SPATMPLT_SCATTER
    elif "SPAtmplt" in str(options["approximant"]):
        settings["snr_error"] = None  # It depends on the lightest template, so take the job's word.
    return compare_files(stock, ours, bank_file=stock_bank, **settings)
