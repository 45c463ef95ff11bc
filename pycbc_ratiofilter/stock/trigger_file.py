"""What PyCBC's ``EventManager`` does when it writes, which no document states."""

import argparse
import io
from typing import Any, NamedTuple

from pycbc.events import EventManager

#: Rows are sorted by these columns in turn, then by the SNR's real part, imaginary part and time.
ROW_ORDER = (
    "template_id",
    "bank_chisq",
    "bank_chisq_dof",
    "chisq",
    "chisq_dof",
    "cont_chisq",
    "psd_var_val",
    "sg_chisq",
    "sigmasq",
)


class Performance(NamedTuple):
    """The arguments of ``EventManager.save_performance``. Times are in seconds."""

    cores: int
    segments: int
    templates: int
    run_time: float
    setup_time: float


def file_without_triggers(
    opt: argparse.Namespace, gating_info: dict[str, Any], performance: Performance | None
) -> bytes:
    """The HDF file that holds the detector's ``search`` and ``gating`` groups."""
    manager = EventManager(opt, [], [], gating_info=gating_info)
    if performance:
        manager.save_performance(*performance)
    image = io.BytesIO()
    manager.write_to_hdf(image)
    return image.getvalue()


def auto_chisq_dof(opt: argparse.Namespace) -> int:
    """The value of the column ``cont_chisq_dof``."""
    sides = 1 if opt.autochi_onesided else 2
    phases = 2 if opt.autochi_two_phase else 1
    return opt.autochi_max_valued_dof or opt.autochi_number_points * sides * phases
