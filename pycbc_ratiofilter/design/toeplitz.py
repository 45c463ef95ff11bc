"""Many solutions of the Hermitian Toeplitz systems that one weighting gives at every length."""

import ducc0
import numpy as np
from numpy.typing import NDArray


def to_lags(spectra: NDArray, first: int, size: int) -> NDArray:
    """The unscaled inverse transforms, of ``size`` lags, of spectra that start at bin ``first``."""
    unwrapped = min(spectra.shape[-1], size - first)
    circle = np.zeros((*spectra.shape[:-1], size), dtype=np.result_type(spectra, np.complex64))
    circle[..., first : first + unwrapped] = spectra[..., :unwrapped]
    circle[..., : spectra.shape[-1] - unwrapped] += spectra[..., unwrapped:]
    return ducc0.fft.c2c(circle, axes=(circle.ndim - 1,), forward=False, out=circle)


class ToeplitzSolver:
    """Solves ``T[:n, :n] x = b``, where ``T[i, j] = column[i - j]``, for lengths on a ladder.

    One pass of Durbin's recursion yields the first column of every inverse. The
    Gohberg-Semencul formula then applies an inverse with a few FFTs.
    """

    def __init__(self, column: NDArray[np.complex128], lengths: NDArray[np.int64]) -> None:
        self._column = column
        self._lengths = set(lengths.tolist())
        self._predictor = np.zeros(len(column), dtype=np.complex128)
        self._predictor[0] = 1
        self._order = 1
        self._error = float(column[0].real)
        self._generators: dict[int, NDArray[np.complex128]] = {}

    def solve(self, right_sides: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """One solution for each row."""
        length = right_sides.shape[1]
        self._advance(length)
        generators = self._generators[length]
        size = generators.shape[1]
        spectra = np.zeros((len(right_sides), size), dtype=np.complex128)
        spectra[:, :length] = right_sides
        ducc0.fft.c2c(spectra, axes=(1,), out=spectra)
        halves = spectra * generators.conj()[:, None]
        ducc0.fft.c2c(halves, axes=(2,), forward=False, inorm=2, out=halves)
        halves[:, :, length:] = 0
        ducc0.fft.c2c(halves, axes=(2,), out=halves)
        spectra = halves[0] * generators[0] - halves[1] * generators[1]
        return ducc0.fft.c2c(spectra, axes=(1,), forward=False, inorm=2, out=spectra)[:, :length]

    def _advance(self, length: int) -> None:
        predictor = self._predictor
        while self._order < length:
            order = self._order
            reflection = -(self._column[order:0:-1] @ predictor[:order]) / self._error
            predictor[: order + 1] += reflection * predictor[order::-1].conj()
            self._error *= 1 - float(abs(reflection)) ** 2
            self._order = order = order + 1
            if order in self._lengths:
                pair = np.zeros((2, ducc0.fft.good_size(2 * order)), dtype=np.complex128)
                pair[0, :order] = predictor[:order]
                pair[1, 1:order] = predictor[order - 1 : 0 : -1].conj()
                self._generators[order] = ducc0.fft.c2c(pair / np.sqrt(self._error), axes=(1,))
