"""The options that the bank jobs take from [inspiral], so that nothing is typed twice."""

import logging
from collections.abc import Sequence

from pycbc.workflow import WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.workflow.settings import FULL_DATA, options_of, sections_of

logger = logging.getLogger(__name__)

GROUP_OPTIONS = (
    "approximant",
    "order",
    "taper-template",
    "low-frequency-cutoff",
    "enable-bank-start-frequency",
    "max-template-length",
    "use-compressed-waveforms",
    "waveform-decompression-method",
    "sample-rate",
    "ratio-design",
    "ratio-paper-duration-spread",
    "ratio-paper-group-size",
)
BUILD_OPTIONS = (*GROUP_OPTIONS, "ratio-tolerance", "ratio-paper-amplitude-threshold")

_PSD_SOURCES = ("psd-model", "psd-file", "asd-file")
_PSD_DETAILS = ("psd-extra-args", "psd-file-xml-ifo-string", "psd-file-xml-root-name")
#: The options of simulated noise, and those that give the same spectrum to a build job.
_SIMULATED_NOISE = {
    "fake-strain": "psd-model",
    "fake-strain-from-file": "asd-file",
    "fake-strain-extra-args": "psd-extra-args",
}
#: Only next-generation detectors are searched below this frequency, in hertz.
_LOWEST_LIGO_FREQUENCY = 10.0


def inspiral_options(cp: WorkflowConfigParser, ifo: str) -> dict[str, str]:
    """The options of one detector's filtering jobs on the full data."""
    return options_of(cp, "inspiral", [FULL_DATA, ifo])


def inherited_options(
    cp: WorkflowConfigParser, ifo: str, name: str, options: Sequence[str]
) -> dict[str, str]:
    """The values that [inspiral] gives ``options``, for the bank job ``name``."""
    inspiral = inspiral_options(cp, ifo)
    for option in ("low-frequency-cutoff", "sample-rate"):
        if option not in inspiral:
            raise InputError(f"[inspiral] {option} is missing. The ratio banks need it.")
    for section in sections_of(cp, name):
        for option in options:
            if cp.has_option(section, option):
                raise InputError(
                    f"[{section}] {option} is taken from [inspiral], so that the filters fit the "
                    "search. Give it there only."
                )
    for section in sections_of(cp, "inspiral"):
        for option in options:
            if cp.has_option(section, option) and cp.get(section, option) != inspiral.get(option):
                logger.warning(
                    "[%s] %s differs from the value for %s, which %s uses. Jobs will design anew "
                    "the filters that do not fit them.",
                    *(section, option, ifo, name),
                )
    return {option: inspiral[option] for option in options if option in inspiral}


def design_psd_options(cp: WorkflowConfigParser, ifo: str) -> dict[str, str]:
    """The PSD for the build jobs, unless their own section gives one."""
    own_sections = sections_of(cp, "ratio_build_bank")
    if any(cp.has_option(section, option) for section in own_sections for option in _PSD_SOURCES):
        return {}
    inspiral = inspiral_options(cp, ifo)
    if inspiral.keys() & _PSD_SOURCES:
        return {name: inspiral[name] for name in _PSD_SOURCES + _PSD_DETAILS if name in inspiral}
    if inspiral.keys() & _SIMULATED_NOISE and inspiral.get("fake-strain") != "zeroNoise":
        return {ours: inspiral[name] for name, ours in _SIMULATED_NOISE.items() if name in inspiral}
    cutoff = inspiral["low-frequency-cutoff"]
    try:
        next_generation = float(cutoff) < _LOWEST_LIGO_FREQUENCY
    except ValueError as error:
        raise InputError(f"[inspiral] low-frequency-cutoff = {cutoff} is not a number.") from error
    model = "EinsteinTelescopeP1600143" if next_generation else "aLIGOZeroDetHighPower"
    return {"psd-model": model}
