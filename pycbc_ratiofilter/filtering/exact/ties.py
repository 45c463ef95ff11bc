"""The decisions of the clustering that another correct search could have made the other way.

A peak can be suppressed by a rival that is then discarded itself. If the two tie, one search has
the trigger, the other has nothing, and neither file shows why. This is the missing evidence.
"""

import numpy as np
from numpy.typing import NDArray

#: ``margin`` is the peak's SNR less its loudest rival's, and ``kept`` says that it is a trigger.
NEAR_TIE = np.dtype(
    [("member", "i8"), ("index", "i8"), ("snr", "f4"), ("margin", "f4"), ("kept", "?")]
)
#: As in pycbc_ratio_compare, SNRs tie within six errors, which grow with any SNR above 8.
_TIE_ERRORS, _LOUDEST_NOISE = 6, 8.0


def near_ties(
    members: NDArray[np.int64],
    indices: NDArray[np.int64],
    snr: NDArray[np.floating],
    kept: NDArray[np.int64],
    *,
    threshold: float,
    clustering: str | None,
    begin: int,
    window: int,
    error: float,
) -> NDArray[np.void]:
    """The peaks that nearly tie with their loudest rival, and the triggers near those.

    Parameters
    ----------
    members, indices, snr : ndarray, shape (samples,)
        What was clustered, in any order: each sample's template, its place in the segment, and
        the modulus of its SNR.
    kept : ndarray, shape (triggers,)
        The positions in those arrays that the clustering kept.
    threshold, clustering, begin, window
        The clustering's SNR threshold, function, first analysed sample, and window in samples.
    error
        The expected rms error of the SNR in noise. With 0, nothing is looked for.

    Returns
    -------
    ndarray of `NEAR_TIE`
    """
    loud = np.flatnonzero(snr > threshold)
    if not (clustering and error and len(loud) > 1):
        return np.zeros(0, NEAR_TIE)
    # One axis for all members, who lie more than a window apart on it. Windows tile it from 0.
    stretch = ((int(indices.max()) - begin) // window + 3) * window
    axis = members.astype(np.int64) * stretch + (indices - begin)
    width = _TIE_ERRORS * error * max(1.0, float(snr.max()) / _LOUDEST_NOISE)
    if clustering == "symmetric":
        loud = loud[_near_level_windows(axis[loud] // window, snr[loud], width)]
        if not len(loud):
            return np.zeros(0, NEAR_TIE)
    loud = loud[np.argsort(axis[loud], kind="stable")]
    contest = _symmetric if clustering == "symmetric" else _findchirp
    positions, rivals = contest(axis[loud], snr[loud], window)
    peaks = loud[positions]
    margins = np.full(len(snr), np.inf, np.float32)
    margins[peaks] = snr[peaks] - rivals
    tied = peaks[np.abs(margins[peaks]) <= width]
    if not len(tied):
        return np.zeros(0, NEAR_TIE)
    # With these on record, a trigger that has gone from the file cannot pass for a tie beside it.
    first, last = np.searchsorted(axis[tied], [axis[kept] - window, axis[kept] + window + 1])
    chosen = np.union1d(tied, kept[first < last])
    ties = np.zeros(len(chosen), NEAR_TIE)
    ties["member"], ties["index"], ties["snr"] = members[chosen], indices[chosen], snr[chosen]
    ties["margin"], ties["kept"] = margins[chosen], np.isin(chosen, kept)
    return ties


def _near_level_windows(numbers: NDArray, snr: NDArray, width: float) -> NDArray[np.bool_]:
    """Which samples lie within two windows of a pair whose maxima tie. No others can matter."""
    numbers = numbers - numbers.min()
    if numbers.max() > 16 * len(numbers):
        return np.ones(len(numbers), dtype=bool)
    maxima = np.zeros(numbers.max() + 2, dtype=snr.dtype)
    np.maximum.at(maxima, numbers, snr)
    level = np.flatnonzero((np.abs(np.diff(maxima)) <= width) & (maxima[1:] > 0))
    near = np.zeros(len(maxima), dtype=bool)
    near.put(np.add.outer(level, np.arange(-2, 4)), True, mode="clip")
    return near[numbers]


def _symmetric(axis: NDArray, snr: NDArray, window: int) -> tuple[NDArray, NDArray]:
    """Each window's first maximum, and the louder of the two neighbouring windows' maxima."""
    numbers = axis // window
    starts = np.flatnonzero(np.diff(numbers, prepend=-1))
    maxima = np.maximum.reduceat(snr, starts)
    at_maximum = np.flatnonzero(snr == np.repeat(maxima, np.diff(starts, append=len(snr))))
    adjacent = np.diff(numbers[starts]) == 1
    before = np.append(-np.inf, np.where(adjacent, maxima[:-1], -np.inf))
    after = np.append(np.where(adjacent, maxima[1:], -np.inf), -np.inf)
    return at_maximum[np.searchsorted(at_maximum, starts)], np.maximum(before, after)


def _findchirp(axis: NDArray, snr: NDArray, window: int) -> tuple[NDArray, NDArray]:
    """Each local maximum, and the loudest sample beyond its own slope in the window after it.

    A sample is a trigger if none in that window is louder and no trigger is in the one before.
    """
    adjacent = np.diff(axis) == 1
    rises, falls = adjacent & (snr[1:] > snr[:-1]), adjacent & (snr[1:] <= snr[:-1])
    peaks = np.flatnonzero(~np.append(rises, False) & ~np.append(False, falls))
    ends = np.searchsorted(axis, axis[peaks] + window, side="right") - 1
    starts, stops = np.arange(1, len(peaks) + 1), np.searchsorted(peaks, ends, side="right")
    bounds = np.column_stack([starts, stops]).ravel()
    later = np.maximum.reduceat(np.append(snr[peaks], 0), bounds)[::2]
    # The window may end on the way up to a peak outside it.
    rising = np.where(np.append(rises, False)[ends], snr[ends], -np.inf)
    return peaks, np.maximum(np.where(starts < stops, later, -np.inf), rising)
