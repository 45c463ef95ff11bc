"""The coarse templates of the injection rejector's match test."""

from collections.abc import Iterable
from typing import Any

import lalsimulation
import numpy as np
import pycbc.scheme
import pycbc.waveform.waveform as generators
from numpy.typing import NDArray
from pycbc import DYN_RANGE_FAC
from pycbc.pnutils import megaparsecs_to_meters, solar_mass_to_kg
from pycbc.waveform import FilterBank

from pycbc_ratiofilter.errors import InputError, blame_machine
from pycbc_ratiofilter.stock.generators import SPA

_OPTIONS = "--injection-filter-rejector-coarsematch-fmax and -deltaf"
_SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
_ORBIT = ["inclination", "coa_phase", "long_asc_nodes", "eccentricity", "mean_per_ano"]


class CoarseTemplates:
    """``bank.generate_with_delta_f_and_max_freq``, which ignores the bank's orders and taper.

    On so few bins PyCBC's wrapping costs far more than a waveform, so LAL's own frequency-domain
    models are called directly.
    """

    def __init__(self, bank: FilterBank, f_max: float, delta_f: float) -> None:
        self._bank, self.f_max, self.delta_f = bank, f_max, delta_f
        self.length = int(f_max / delta_f) + 1
        self._columns = {name: np.asarray(bank.table[name]) for name in bank.table.fieldnames}
        self._approximants = self._columns["approximant"].astype(str)

    def generate(self, rows: NDArray[np.int64]) -> NDArray[np.complex64]:
        """The templates at ``arange(length) * delta_f`` Hz, of shape (rows, length)."""
        waveforms = np.zeros((len(rows), self.length), dtype=np.complex64)
        for waveform, row in zip(waveforms, rows.tolist(), strict=True):
            try:
                values = self._one(row)[: self.length]
            except Exception as error:  # LAL and plugins each raise their own kinds
                blame_machine(error, "A template cannot be generated")
                mass1, mass2 = self._columns["mass1"][row], self._columns["mass2"][row]
                raise InputError(
                    f"The rejector's match test cannot make the {self._approximants[row]} template "
                    f"of masses {mass1:g} and {mass2:g} ({error}). Change {_OPTIONS}, or drop "
                    "--injection-filter-rejector-match-threshold."
                ) from error
            waveform[: len(values)] = values
        return waveforms

    def check_lengths(self, spectra: Iterable[NDArray]) -> None:
        """Raise `InputError` unless PyCBC's coarse PSD and injections fit the templates."""
        if any(len(spectrum) != self.length for spectrum in spectra):
            raise InputError(
                f"{_OPTIONS} of {self.f_max:g} and {self.delta_f:g} Hz do not fit the data. Keep "
                "the first below Nyquist, and make the second a power of two that is at least "
                "1 / --segment-length."
            )

    def _one(self, row: int) -> NDArray:
        name = str(self._approximants[row])
        name = "TaylorF2" if name == SPA else name
        state = pycbc.scheme.mgr.state
        generator = generators.fd_wav[type(state)].get(name)
        if (
            generator is not generators._lalsim_fd_waveform
            or name in generators.filter_wav[type(state)]
        ):
            f_lower = self._columns["f_lower"][row]
            return self._bank.generate_with_delta_f_and_max_freq(
                row, self.f_max, self.delta_f, low_frequency_cutoff=f_lower
            ).numpy()
        own = {column: values[row] for column, values in self._columns.items()}
        given: dict[str, Any] = generators.parse_mode_array(generators.default_args | own)
        plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
            *(float(solar_mass_to_kg(given[mass])) for mass in ("mass1", "mass2")),
            *(float(given[spin]) for spin in _SPINS),
            megaparsecs_to_meters(1 / DYN_RANGE_FAC),
            *(float(given[angle]) for angle in _ORBIT),
            *map(float, (self.delta_f, given["f_lower"], self.f_max, given["f_ref"])),
            generators._check_lal_pars(given),
            generators._lalsim_enum[name],
        )
        return np.array(plus.data.data)
