"""What a group's band edges cost under a PSD, for `planning.ways` to weigh."""

import numpy as np
from numpy.typing import NDArray

from pycbc_ratiofilter.design.filters import RatioGroup
from pycbc_ratiofilter.filtering.exact.band_edges import BandEdges, noise_bound
from pycbc_ratiofilter.filtering.members import Members
from pycbc_ratiofilter.noise import Noise
from pycbc_ratiofilter.planning import costs
from pycbc_ratiofilter.planning.settings import FilterSettings
from pycbc_ratiofilter.planning.table import TIMES
from pycbc_ratiofilter.waveforms.templates import Templates

#: In Hz. A filter is fitted to its template's whole band, and not to a sliver that a cutoff leaves.
_NARROWEST_PART = 16.0


def worth_filtering(
    group: RatioGroup, templates: Templates, noise: Noise, settings: FilterSettings
) -> NDArray[np.bool_]:
    """For each member, whether its ratio filter is faster than PyCBC's own matched filter.

    It is not if the band's edges hold much of its power: then many samples come near enough to the
    threshold to need their correction.

    Parameters
    ----------
    group, templates, settings
        As for `GroupFilter`.
    noise : Noise
        Of a typical segment.

    Returns
    -------
    ndarray of bool, shape (members,)
    """
    members = Members(group, templates, noise.grid, settings.band)
    # One bin of allowance, for a band that is just wide enough in Hz.
    bins = members.stop - members.first + 1
    chosen = (bins * members.delta_f >= _NARROWEST_PART) | (
        bins >= members.own_stop - members.own_first
    )
    if not chosen.all():
        if chosen.any():
            wide = group.select(np.flatnonzero(chosen))
            chosen[chosen] = worth_filtering(wide, templates, noise, settings)
        return chosen
    edges = BandEdges(members)
    if not edges.present.any():
        return chosen
    shares = edges.shares(members.norms(noise, settings.exact_sums))
    order = np.argsort(shares, kind="stable")
    # All members share the cut of the one with the largest correction, so try each as that one.
    # The choice is that of the usual miss probability, whatever the job's.
    bound = noise_bound(shares[order], settings.snr_threshold, FilterSettings.miss_probability)
    passing = np.exp(-(np.maximum(settings.snr_threshold - bound, 0) ** 2) / 2)
    # Samples above the threshold itself cost PyCBC as much as us.
    samples = members.length * (passing - np.exp(-(settings.snr_threshold**2) / 2))
    each = np.minimum(*costs.edge_times(members.edge_bands.widths[order], samples))
    each += samples * costs.exact_sample_time(group.tap_counts.mean())
    saved = (TIMES.direct * members.length - each) * np.arange(1, len(order) + 1)
    kept = int(np.argmax(saved)) + 1 if saved.max() > 0 else 0
    chosen[order[kept:]] = False
    return chosen
