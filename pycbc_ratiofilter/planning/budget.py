"""The error budget: each share of the miss probability and each safety factor, with its reason.

``docs/method.md`` has the equations that these enter.
"""

import numpy as np
from scipy.special import ndtri

# Shares of the miss probability.

#: Of the scan's three thresholds. The first is met by far the most samples, and so gains most from
#: a large share.
FIRST_SHARE, SECOND_SHARE, THIRD_SHARE = 0.7, 0.25, 0.05
#: A rough filter's own error takes this much, and leaves the rest to its scan.
ROUGH_SHARE = 0.5
#: The cut before a band-edge correction is far cheaper than a threshold, so it takes next to
#: nothing. It is held within these probabilities.
_EDGE_SHARE, _EDGE_PROBABILITIES = 0.01, (1e-15, 1e-6)

# Factors on variances that are estimated from a few frequencies.

#: The nodes fold part of what is cut from a scan filter back into it, where it does not show.
FOLDING_FACTOR = 1.5
#: One node stands for a remainder's squared error over its whole interval only to within this.
INTERVAL_FACTOR = 1.5
#: A correction's power is estimated from the member's at the edge, and varies over its bins.
EDGE_UNEVENNESS = 1.3
#: A step less its taper has 3% of the power of the bins that the taper reaches, if they are even.
TAPER_SHARE = 0.05
#: Keeps a variance above zero where a trigger falls on a scan sample of the whole band.
LEAST_ERROR = 1e-5

# Limits on what is allowed for as noise, and never measured. A burst too faint for the guard can
# hide there, so each is a share of the SNR squared from which such a burst makes hardly a trigger.

#: Below the scanned band.
MOST_BELOW = 1e-3
#: Above it. Any more is measured, by `filtering.scan.shapes`.
MOST_UNBOUNDED = 2e-4
#: Between a member's remainder and the shape that bounds it. A burst there shows in the other
#: shapes and at the neighbouring samples, which the bound includes, so this may be larger.
MOST_MISMATCH = 1e-2
#: A rough filter's error cannot be kept so small, and no later threshold makes up for it. So it may
#: meet a burst of this SNR, which is about the loudest that half a second can hide from the guard.
HIDDEN_SNR = 12.0

# The guard.

#: Mean seconds between false alarms in Gaussian noise, for each band and window length. An alarm
#: slows several seconds of the scan, and there are a hundred such windows, so this costs about 5%.
FALSE_ALARM_SECONDS = 3e4


def deviations(probability: float) -> float:
    """How many times its rms a Gaussian residual exceeds with this probability."""
    return -float(ndtri(probability))


def edge_deviations(miss_probability: float) -> float:
    """`deviations` for the cut before a band-edge correction."""
    return deviations(np.clip(_EDGE_SHARE * miss_probability, *_EDGE_PROBABILITIES))
