"""PyCBC's plots that crash on a detector for which they have no colour, such as E1.

The results page waits for every plot, so one crash loses the page. A note takes the plot's place.
"""

import functools
import inspect
import logging
from collections.abc import Callable, Collection
from typing import Any

import pycbc.workflow as wf
from pycbc.results import ifo_color, save_fig_with_metadata

logger = logging.getLogger(__name__)


def _has_colour(ifo: str) -> bool:
    try:
        ifo_color(ifo)
    except KeyError:
        return False
    return True


def _has_rate_colour(ifo: str) -> bool:
    return ifo in ("H1", "L1", "V1")  # pycbc_page_fars_vs_stat has a table of its own


#: For each stage: its entry in [executables], the detectors it draws, and whether it gives a list.
_PLOTS: dict[str, tuple[str, Callable[[str], bool], bool]] = {
    "make_spectrum_plot": ("plot_spectrum", _has_colour, False),
    "make_range_plot": ("plot_range", _has_colour, True),
    "make_seg_plot": ("page_segplot", _has_colour, False),
    "make_gating_plot": ("plot_gating", _has_colour, False),
    "make_single_hist": ("plot_hist", _has_colour, True),
    "make_throughput_plot": ("plot_throughput", _has_colour, False),
    "make_farstat_plot": ("page_farstat", _has_rate_colour, False),
}


def notes_for_plots(ifos: Collection[str]) -> dict[str, Callable[..., Any]]:
    """Stand-ins for the generator's stages that cannot draw these detectors, by name."""
    notes = {}
    for stage, (program, draws, gives_list) in _PLOTS.items():
        unknown = ", ".join(sorted(ifo for ifo in ifos if not draws(ifo)))
        if unknown and hasattr(wf, stage):
            notes[stage] = _note_stage(getattr(wf, stage), program, unknown, gives_list)
    return notes


def _note_stage(
    stage: Callable[..., Any], program: str, unknown: str, gives_list: bool
) -> Callable[..., Any]:
    text = f"PyCBC's {program} has no colour for {unknown}, so that plot is left out."
    warn_once = functools.cache(lambda: logger.warning(text))

    @functools.wraps(stage)
    def write_note(*args: Any, **kwargs: Any) -> wf.File | wf.FileList:
        given = inspect.signature(stage).bind(*args, **kwargs).arguments
        workflow, folder = given["workflow"], given["out_dir"]
        warn_once()
        wf.makedir(folder)
        note = wf.File(
            workflow.ifos, program, workflow.analysis_time, extension=".html", directory=folder
        )
        save_fig_with_metadata(f"<p>{text}</p>", note.storage_path, title=program, caption=text)
        return wf.FileList([note]) if gives_list else note

    return write_note
