"""The versions of PyCBC that we are tested with, and every difference that we allow for.

``pycbc_inspiral`` itself is the same program in 2.10 and 2.11. These differences in the library
need no code here:

- An epoch is a ``LIGOTimeGPS`` in 2.10 and a float in 2.11. Take ``float`` of it for arithmetic.
- 2.11 takes the solar mass from Astropy and not from LAL. The two differ in the last bit.
- 2.11 adds options for the PSD and methods of decompression. We take both lists from PyCBC.
- ``inverse_spectrum_truncation`` has new arguments in the middle. Give its arguments by name.
- A generated workflow's ``additional_planner_args.dat`` lacks ``--conf`` in 2.10, and PyCBC's
  development version does not write it. Nothing of ours may read it: submit with ``--submit-now``.
"""

import argparse
import logging
import re

import pycbc

#: pyproject.toml asks pip for the same series, and .ci/run tests each.
TESTED_SERIES = ("2.10", "2.11")

logger = logging.getLogger(__name__)


def is_tested(version: str) -> bool:
    """Whether ``version`` is a release in a tested series. A development version is not."""
    release = re.fullmatch(r"(\d+\.\d+)\.\d+", version)
    return release is not None and release[1] in TESTED_SERIES


def warn_if_untested() -> None:
    """Log a warning unless the installed PyCBC is one that we are tested with."""
    if not is_tested(pycbc.__version__):
        logger.warning(
            "pycbc_ratiofilter is tested with PyCBC %s, not with this version, %s. Its triggers "
            "may differ from pycbc_inspiral's: compare one job with pycbc_ratio_compare, or "
            "install a tested version.",
            " and ".join(TESTED_SERIES),
            pycbc.__version__,
        )


def psd_low_frequency_cutoff(opt: argparse.Namespace) -> float | None:
    """``--psd-low-frequency-cutoff`` in Hz, or None if it is not given. 2.10 lacks the option."""
    return getattr(opt, "psd_low_frequency_cutoff", None)


def planning_options(opt: argparse.Namespace) -> list[str]:
    """The given options that make the workflow generator run ``pegasus-plan``.

    ``--plan-now`` is in 2.10 and in PyCBC's development version, but not in 2.11.
    """
    return [name for name in ("submit_now", "plan_now") if getattr(opt, name, False)]
