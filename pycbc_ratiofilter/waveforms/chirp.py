"""The reference waveform: a Newtonian amplitude with a post-Newtonian series for its phase.

A reference need not be a physical waveform. This one covers any band, is smooth to double
precision, costs no call to a generator and is stored as a few numbers.
"""

import numpy as np
from numpy.typing import NDArray

#: Powers ``x**-5`` to ``x**7``, then ``ln(x)`` and ``x * ln(x)``, of ``x = cbrt(f / PIVOT)``.
CHIRP_TERMS = 15
PIVOT = 100.0
_POWERS = np.arange(-5.0, 8.0)


def chirp_basis(frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    """The matrix that turns a chirp's coefficients into its phase in cycles."""
    x = np.cbrt(frequencies / PIVOT)[:, None]
    return np.hstack([x**_POWERS, np.log(x), x * np.log(x)])


def _delay_basis(frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    x = np.cbrt(frequencies / PIVOT)[:, None]
    slopes = np.hstack([_POWERS * x**_POWERS, np.ones_like(x), x * (np.log(x) + 1)])
    return slopes / (3 * frequencies[:, None])


def chirp_delays(chirp: NDArray[np.float64], frequencies: NDArray[np.float64]) -> NDArray:
    """The time at which the chirp passes each frequency: negative before its end."""
    return _delay_basis(frequencies) @ chirp


def fit_chirp(
    frequencies: NDArray[np.float64], delays: NDArray[np.float64], terms: int = CHIRP_TERMS
) -> NDArray[np.float64]:
    """The chirp, of at most ``terms`` leading terms, that best follows the given delays."""
    # The constant term has no delay, and stays zero.
    used = np.setdiff1d(np.arange(terms), np.flatnonzero(_POWERS == 0))
    basis = _delay_basis(frequencies)[:, used]
    scale = np.linalg.norm(basis, axis=0)
    chirp = np.zeros(CHIRP_TERMS)
    # The cut-off keeps the terms from cancelling in more digits than the phase can spare.
    chirp[used] = np.linalg.lstsq(basis / scale, delays, rcond=1e-9)[0] / scale
    return chirp


def phasors(cycles: NDArray[np.float64]) -> NDArray[np.complex64]:
    """``exp(2j * pi * cycles)``, to single precision however many cycles there are."""
    angles = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(cycles.shape, dtype=np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def chirp_waveform(
    chirp: NDArray[np.float64], frequencies: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """The reference at positive frequencies."""
    cycles = chirp_basis(frequencies) @ chirp
    return frequencies ** (-7 / 6) * np.exp(-2j * np.pi * (cycles - np.rint(cycles)))
