"""PyCBC's injections, without the frequencies that it makes and then drops."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pycbc.waveform.waveform as generators
from pycbc.types import FrequencySeries

from pycbc_ratiofilter.stock.patching import replaced

#: Models that PyCBC injects from their spectra, and whose bins keep their bits wherever they end.
#: Those with higher modes interpolate on grids that depend on the end. IMRPhenomD_NRTidal
#: stops soon after its merger anyway, and can crash if it is given an end.
POINTWISE = ("IMRPhenomD", "IMRPhenomPv2", "IMRPhenomPv2_NRTidal")


@contextmanager
def injecting_up_to_nyquist() -> Iterator[None]:
    """A light binary's spectrum runs to many kHz, all but a few of which PyCBC cuts off."""
    make = generators.get_fd_waveform

    def spectra(template: Any = None, **given: Any) -> tuple[FrequencySeries, FrequencySeries]:
        open_ended = not (given.get("f_final") or given.get("f_final_func"))
        if open_ended and given.get("delta_t") and given.get("approximant") in POINTWISE:
            nyquist = 0.5 / given["delta_t"]
            if given["f_lower"] < nyquist:
                # The bin at Nyquist is kept, and LAL leaves out the one at the end.
                given["f_final"] = nyquist + 2 * given["delta_f"]
        return make(template, **given)

    with replaced(generators, get_fd_waveform=spectra):
        yield
