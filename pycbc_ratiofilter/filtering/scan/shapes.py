"""A few of the members' remainders, which stand for them all.

Above the scanned band the members differ little, apart from a delay. So the loudest of a few such
*shapes* bounds what any remainder adds to a sample, whatever the data hold.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.filtering.members import Members, Norms
from pycbc_ratiofilter.filtering.scan.remainder import Misfit, RemainderFilters
from pycbc_ratiofilter.kernels.records import ComplexArray, Filters, Indices, Levels
from pycbc_ratiofilter.planning.budget import LEAST_ERROR
from pycbc_ratiofilter.waveforms.chirp import phasors

#: A shape is scaled up to make good its mismatch with a member, but by no more than this.
_LARGEST_SCALE = 1.4
#: The distribution of the bound is taken at these multiples of its rms.
_LEVELS = np.linspace(0, 6, 25)
#: Independent values in a second, for each Hz of rms bandwidth.
_VALUES_PER_CYCLE = 2.5


class Loudness(NamedTuple):
    """How large the bound is in Gaussian noise. That decides only the cost of a scan."""

    #: Of the loudest shape, in SNR.
    rms: float
    #: In Hz.
    bandwidth: float
    #: How many independent shapes there are in effect.
    diversity: float

    def spread(self, seconds: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """What the bound's maximum over so long a time may be, and the chance of each."""
        chances = np.diff((-np.expm1(-(_LEVELS**2) / 2)) ** self._values(seconds))
        return self.rms * (_LEVELS[1:] + _LEVELS[:-1]) / 2, chances

    def typical(self, seconds: float) -> float:
        """The maximum at which noise most often passes a threshold that drops by it."""
        return self.rms * float(np.sqrt(2 * np.log(self._values(seconds)) + 4))

    def _values(self, seconds: float) -> float:
        return self.diversity * (1 + _VALUES_PER_CYCLE * self.bandwidth * seconds)


class Shapes(NamedTuple):
    """The filters that bound every member's remainder, apart from the ``misfit``.

    Member ``m``'s remainder at the data sample ``n + shifts[m]`` is at most ``factors[m]`` times
    the louder of two outputs of the filter ``places[m]``: the last up to ``n``, and the next.
    """

    filters: Filters
    places: Indices
    factors: NDArray[np.float64]
    shifts: Indices
    misfit: Misfit
    loudness: Loudness

    def scales(self, norms: Norms) -> Levels:
        """For each filter, the least output at which a remainder may add an SNR of 1."""
        gains = np.zeros(len(self.filters.first_tap))
        np.maximum.at(gains, self.places, self.factors / norms.noise_level)
        return (1 / gains).astype(np.float32)


class ShapeChooser:
    """Adds, one by one, the remainder that is furthest from those chosen before."""

    def __init__(self, members: Members, remainder: RemainderFilters, norms: Norms) -> None:
        self._members, self._remainder = members, remainder
        self._cycles = remainder.intervals.judged / members.power.responses.shape[1]
        self._weights = (remainder.weights / remainder.weights.sum()).astype(np.float32)
        power = np.square(np.abs(remainder.passed)) * self._weights
        energies = power.sum(axis=1, dtype=np.float64)
        self._shares = energies * remainder.weights.sum() / norms.band_sigmasq
        # A member that ends within the scan's band needs no shape.
        self._needy = self._shares > LEAST_ERROR
        self._sizes = np.sqrt(np.where(self._needy, energies, energies.max()))
        self._power = (power / self._sizes[:, None] ** 2).astype(np.float32)
        self._delays = _fitted_delays(remainder.passed, self._power, self._cycles)
        self._advance = phasors(np.outer(self._delays, self._cycles))
        self._units = remainder.passed * self._advance / self._sizes[:, None].astype(np.float32)
        self._units[~self._needy] = 0
        self._chosen: list[int] = []
        self._places = np.zeros(len(members), dtype=np.int64)
        self._overlaps = np.zeros(len(members), dtype=np.complex64)

    def add(self, count: int) -> float:
        """Choose up to ``count`` in all. Returns the most of any SNR squared that they miss."""
        while True:
            left = self._shares * (1 - np.abs(self._overlaps) ** 2)
            if len(self._chosen) >= count or left.max() <= LEAST_ERROR:
                return float(left.max())
            shape = int(left.argmax())
            overlaps = self._units @ (self._units[shape].conj() * self._weights)
            nearer = np.abs(overlaps) > np.abs(self._overlaps)
            self._places[nearer], self._overlaps[nearer] = len(self._chosen), overlaps[nearer]
            self._chosen.append(shape)

    def shapes(self) -> Shapes:
        """Those chosen so far."""
        remainder, places, group = self._remainder, self._places.copy(), self._members.group
        chosen = np.array(self._chosen)
        power, units = self._power[chosen], self._units[chosen]
        # Half way between two of its samples, a shape is their mean, raised by what that loses.
        distances = self._cycles - (power @ self._cycles)[:, None]
        blends = np.cos(np.pi * distances)
        boosts = 1 / np.sum(power * blends, axis=1).clip(0.5)
        blends = (blends * boosts[:, None]).astype(np.float32)
        # With this scale, a signal that is just a member's remainder has its whole SNR bounded.
        scales = self._overlaps / np.maximum(np.abs(self._overlaps) ** 2, 1 / _LARGEST_SCALE)
        stand_ins = units[places] * scales[:, None]
        errors = self._units - stand_ins, self._units - stand_ins * blends[places]
        sizes = self._sizes[:, None].astype(np.float32)
        squares = np.square(np.maximum(*map(np.abs, errors)) * sizes)
        pulls = ((remainder.own * self._advance).conj() * errors[0]).real * sizes

        # The shapes are lined up to within a tap, so that they peak together.
        moved = np.rint(self._delays[chosen]).astype(np.int64)
        count, taps = len(chosen), remainder.taps.shape[1]
        padded = np.zeros((count, taps + np.ptp(moved)), dtype=np.complex64)
        columns = (moved.max() - moved)[:, None] + np.arange(taps)
        np.put_along_axis(padded, columns, remainder.taps[chosen], axis=1)
        first_tap = np.full(count, -(taps // 2) - moved.max())
        filters = Filters(padded.ravel(), np.arange(count + 1) * padded.shape[1], first_tap)
        delays = remainder.centres + self._delays - (self._delays[chosen] - moved)[places]
        delays[~self._needy] = np.median(delays[self._needy])

        gains = np.abs(scales) * boosts[places]
        gram = np.abs((units * self._weights) @ units.conj().T) ** 2
        return Shapes(
            filters,
            places,
            gains * self._sizes / self._sizes[chosen][places],
            np.ceil(group.stride * delays).astype(np.int64),
            Misfit(remainder.intervals, squares, pulls),
            Loudness(
                rms=float(np.max(gains * np.sqrt(self._shares))),
                bandwidth=float(np.sqrt(np.max(np.sum(power * distances**2, 1))) * group.tap_rate),
                diversity=float(np.sum(1 / np.sum(gram**4, axis=1))),
            ),
        )


def _fitted_delays(responses: ComplexArray, power: NDArray, cycles: NDArray) -> NDArray[np.float64]:
    """In taps, the delay whose phase is nearest to each response's, weighted by its ``power``."""
    steps = np.angle(responses[:, 1:] * responses[:, :-1].conj())
    phases = np.cumsum(steps, axis=1) / np.float32(-2 * np.pi)
    cycles = cycles.astype(np.float32)
    distances = cycles - (power @ cycles)[:, None]
    leverage = power * distances
    slopes = np.sum(leverage[:, 1:] * phases, axis=1, dtype=np.float64)
    return slopes / np.sum(leverage * distances, axis=1).clip(1e-12)
