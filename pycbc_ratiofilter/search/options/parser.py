"""The options of ``pycbc_inspiral``, and those that ratio filtering adds."""

import argparse

import pycbc.fft
import pycbc.inject
import pycbc.opt
import pycbc.psd
import pycbc.scheme
import pycbc.strain
from pycbc.events.ranking import sngls_ranking_function_dict
from pycbc.vetoes.sgchisq import SingleDetSGChisq

from pycbc_ratiofilter.design.options import add_design_options
from pycbc_ratiofilter.flags import flag
from pycbc_ratiofilter.waveforms.loading import add_waveform_options

#: PyCBC defines these only where FFTW is installed.
FFTW_OPTIONS = (
    "fftw_measure_level",
    "fftw_threads_backend",
    "fftw_import_system_wisdom",
    "fftw_input_float_wisdom_file",
    "fftw_input_double_wisdom_file",
    "fftw_output_float_wisdom_file",
    "fftw_output_double_wisdom_file",
)


def add_search_options(parser: argparse.ArgumentParser) -> None:
    """Add every option of ``pycbc_ratio_inspiral``."""
    _add_file_options(parser)
    _add_ratio_options(parser)
    _add_sharing_options(parser)
    add_design_options(parser)
    add_waveform_options(parser)
    _add_trigger_options(parser)
    _add_veto_options(parser)
    SingleDetSGChisq.insert_option_group(parser)
    _add_checkpoint_options(parser)
    pycbc.psd.insert_psd_option_group(parser)
    pycbc.strain.insert_strain_option_group(parser)
    pycbc.strain.StrainSegments.insert_segment_option_group(parser)
    pycbc.inject.insert_injfilterrejector_option_group(parser)
    _add_processing_options(parser)
    _add_fft_options(parser)
    pycbc.opt.insert_optimization_option_group(parser)
    _add_unsupported_options(parser)


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Bank, output and progress").add_argument
    add("--bank-file", metavar="FILE", help="A PyCBC template bank (HDF or XML), or a ratio bank.")
    add("--output", metavar="FILE", help="The trigger file to write, named .hdf or .h5.")
    add("--user-tag", metavar="TAG", help="A label, kept as an attribute of the search group.")
    add("-v", "--verbose", action="count", default=0, help="Log progress. Twice logs more.")
    add(
        "--update-progress",
        type=float,
        default=0,
        metavar="FRACTION",
        help="Rewrite the progress file whenever this much more of the bank is done.",
    )
    add(
        "--update-progress-file",
        default="progress.txt",
        metavar="FILE",
        help="The file that holds the fraction done. Default: %(default)s.",
    )


def _add_ratio_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Ratio filtering")
    add = group.add_argument
    add(
        "--ratio-miss-probability",
        type=float,
        default=1e-4,
        metavar="PROBABILITY",
        help="Bound on the chance that the scan skips a trigger lying exactly at the SNR "
        "threshold in Gaussian noise. 0 computes every sample. Default: %(default)g.",
    )
    sums = group.add_mutually_exclusive_group()
    sums.add_argument(
        "--ratio-exact-sums",
        action="store_true",
        help="Always sum in float64 for sigmasq and the chi-squared bin edges. By default that is "
        "done where pycbc_inspiral's float32 sums would bias a sigmasq by over 0.5%%.",
    )
    sums.add_argument(
        "--ratio-pycbc-sums",
        action="store_true",
        help="Always repeat pycbc_inspiral's float32 sums, as for repeating an earlier search.",
    )
    add(
        "--ratio-accept-wrapping",
        action="store_true",
        help="Search, as pycbc_inspiral does, even if over 2%% of a template's power lies before "
        "--segment-start-pad and wraps around the segment.",
    )
    add(
        "--ratio-accept-holes",
        action="store_true",
        help="Search, as pycbc_inspiral does, even if compressed templates lose over 2%% of their "
        "power because their samples fall between this job's frequency bins.",
    )
    add(
        "--ratio-no-self-check",
        action="store_true",
        help="Do not filter a few templates again in full to check the job's triggers.",
    )
    add(
        "--ratio-dry-run",
        action="store_true",
        help="Read only the bank, print how its templates would be filtered, with the expected "
        "time, memory and triggers, and exit.",
    )


def _add_sharing_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "Several searches of the same data",
        "Each further output holds what a job of its own would write, but the data are read "
        "once, and conditioned once for each injection file.",
    ).add_argument
    for name, text in (
        ("outputs", "Trigger files beside --output."),
        ("bank-files", "The bank of each. Default: --bank-file."),
        ("injection-files", "The injections of each. Default: --injection-file."),
    ):
        add(f"--ratio-more-{name}", nargs="+", metavar="FILE", help=text)


def _add_trigger_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Thresholds, clustering and cuts").add_argument
    add("--snr-threshold", type=float, metavar="SNR", help="A trigger's SNR must exceed this.")
    add(
        "--cluster-window",
        type=float,
        default=0,
        metavar="SECONDS",
        help="Cluster each template's triggers over this time. The default, 0, keeps them all.",
    )
    add(
        "--cluster-function",
        choices=["findchirp", "symmetric"],
        default="findchirp",
        help="findchirp (the default) slides the window forward from the loudest sample so far. "
        "symmetric keeps a window's loudest sample if it beats both neighbouring windows.",
    )
    add("--newsnr-threshold", type=float, metavar="SNR", help="Drop triggers of lower newSNR.")
    add(
        "--chisq-threshold",
        type=float,
        default=0,
        metavar="LIMIT",
        help="Drop triggers for which chisq / (dof + DELTA * snr^2) is larger.",
    )
    add("--chisq-delta", type=float, default=0, metavar="DELTA", help="See --chisq-threshold.")
    add(
        "--keep-loudest-interval",
        type=float,
        metavar="SECONDS",
        help="Keep only the loudest triggers of the whole bank in each interval of this length.",
    )
    add("--keep-loudest-num", type=int, metavar="COUNT", help="How many each interval keeps.")
    add(
        "--keep-loudest-stat",
        default="newsnr",
        choices=list(sngls_ranking_function_dict),
        help="The ranking that says which are loudest. Default: %(default)s.",
    )
    add(
        "--keep-loudest-log-chirp-window",
        type=float,
        metavar="WIDTH",
        help="Keep the loudest separately in bins of this width in ln(chirp mass).",
    )
    add(
        "--ratio-keep-loudest-column",
        metavar="COLUMN",
        help="Keep the loudest separately for each value in this column of the bank. That gives "
        "the triggers of pycbc_inspiral, run once on the rows of each value, in their order.",
    )
    add(
        "--finalize-events-template-rate",
        type=int,
        metavar="TEMPLATES",
        help="Give the triggers that pycbc_inspiral keeps when it cuts after every so many "
        "templates. That matters only with both --keep-loudest-interval and --injection-window; "
        "to save memory, cuts are always made as the job goes.",
    )


def _add_veto_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Power, bank and auto chi-squared").add_argument
    add(
        "--chisq-bins",
        default=0,
        metavar="EXPRESSION",
        help="Bins of the power chi-squared: a number, or an expression such as "
        "'max(100 / params.mass1, 11)', which is rounded down. The default, 0, turns it off.",
    )
    add(
        "--chisq-snr-threshold",
        type=float,
        metavar="SNR",
        help="Compute the power chi-squared only for louder triggers.",
    )
    add("--bank-veto-bank-file", metavar="FILE", help="The templates of the bank chi-squared.")
    add(
        "--autochi-number-points",
        type=int,
        default=0,
        metavar="COUNT",
        help="Points of the auto chi-squared on each side of a trigger.",
    )
    add(
        "--autochi-stride",
        type=int,
        default=0,
        metavar="SAMPLES",
        help="Spacing of those points. The default, 0, turns the auto chi-squared off.",
    )
    add("--autochi-two-phase", action="store_true", help="Test both phases of the SNR series.")
    add("--autochi-onesided", choices=["left", "right"], help="Use only earlier or later points.")
    add("--autochi-reverse-template", action="store_true", help="Reverse the template in time.")
    add("--autochi-max-valued", action="store_true", help="Keep the largest term, not the sum.")
    add(
        "--autochi-max-valued-dof",
        type=int,
        metavar="DOF",
        help="The degrees of freedom to record with --autochi-max-valued.",
    )


def _add_checkpoint_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "Checkpointing",
        "Either of the first two options makes the job record finished work in OUTPUT.checkpoint, "
        "resume from that file, and save it on SIGTERM.",
    ).add_argument
    add(
        "--checkpoint-interval",
        type=int,
        metavar="SECONDS",
        help="Force the checkpoint onto the disk this often.",
    )
    add(
        "--checkpoint-exit-maxtime",
        type=int,
        metavar="SECONDS",
        help="Save the checkpoint and exit once the job has run this long.",
    )
    add(
        "--checkpoint-exit-code",
        type=int,
        default=77,
        metavar="CODE",
        help="Exit code of a job that stops to be resumed. Default: %(default)s.",
    )
    add(
        "--ratio-checkpoint-dir",
        metavar="FOLDER",
        help="Keep the checkpoint in this folder, which many jobs may share. On a pool, give one "
        "that all machines see: an evicted job loses its own.",
    )
    add(
        "--require-valid-checkpoint",
        action="store_true",
        help="Fail if the checkpoint is damaged or another job's. The default is to warn, "
        "to set another job's aside, and to repeat the work that cannot be trusted.",
    )


def _add_processing_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "Cores", "A job uses one core unless these options give it more."
    ).add_argument
    add(
        "--processing-scheme",
        default="cpu",
        metavar="SCHEME[:N]",
        help="cpu (the default) or mkl, which falls back to cpu without MKL. cpu:N and mkl:N "
        "share the bank among N processes; cpu:env reads N from PYCBC_NUM_THREADS. "
        "GPU schemes are refused.",
    )
    add(
        "--multiprocessing-nprocesses",
        type=int,
        metavar="N",
        help="Share the bank among N processes, times the N of --processing-scheme.",
    )


def _add_fft_options(parser: argparse.ArgumentParser) -> None:
    pycbc.fft.insert_fft_option_group(parser)
    group = parser._action_groups[-1]
    group.description = (
        "These tune PyCBC's FFTs, which condition the data and filter templates directly. "
        "Ratio filtering has FFTs of its own, which need no tuning."
    )
    if "fftw" not in pycbc.fft.get_backend_names():
        note = "FFTW is not installed here, so this only draws a warning."
        for name in FFTW_OPTIONS:
            action = "store_true" if name == "fftw_import_system_wisdom" else "store"
            group.add_argument(flag(name), action=action, help=note)


def _add_unsupported_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Options of pycbc_inspiral that do not apply").add_argument
    crashes = "PyCBC 2.11 crashes on it."
    parser._option_string_actions["--sgburst-injection-file"].help = f"Refused: {crashes}"
    add("--enable-q-transform", action="store_true", help=f"Refused: {crashes}")
    add("--downsample-factor", type=int, default=1, help=f"Refused above 1: {crashes}")
    downsampling = "Belongs to --downsample-factor, and only draws a warning."
    add("--upsample-threshold", type=float, help=downsampling)
    add("--upsample-method", choices=["pruned_fft"], help=downsampling)
    add("--gpu-callback-method", default="none", help="Refused unless none: there is no GPU code.")
    add("--processing-device-id", type=int, default=0, help="Refused unless 0, likewise.")
    add(
        "--cluster-method",
        choices=["window"],
        help="Retired from PyCBC, and only draws a warning: clustering is always by window.",
    )
