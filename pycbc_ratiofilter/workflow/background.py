"""The background that a configuration will give: too large for its jobs, or empty."""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from itertools import combinations

from igwn_segments import segmentlist
from pycbc.events.coinc_rate import multiifo_noise_coincident_area
from pycbc.workflow import WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.planning import after_filtering, costs
from pycbc_ratiofilter.planning.after_filtering import Coincidences
from pycbc_ratiofilter.workflow.executables import memory_request
from pycbc_ratiofilter.workflow.inspiral import InspiralExecutable
from pycbc_ratiofilter.workflow.ranking import lowest_statistic
from pycbc_ratiofilter.workflow.settings import finite_number, options_of

logger = logging.getLogger(__name__)

#: The most that is requested for the background, in MiB, unless the configuration asks for more.
MOST_MEGABYTES = 64_000
#: With fewer coincidences than this expected, there may well be none.
_FEW_COINCIDENCES = 10


def tags_of(ifos: Sequence[str], run_tags: Sequence[str]) -> list[str]:
    """The tags by which PyCBC picks the sections of a coincidence job."""
    return [*run_tags, f"{len(ifos)}det", *ifos, "".join(sorted(ifos))]


def expected_coincidences(
    cp: WorkflowConfigParser, inspirals: Sequence[InspiralExecutable], run_tags: Sequence[str]
) -> dict[tuple[str, ...], Coincidences]:
    """For each set of detectors, what the coincidence jobs of a run will find."""
    expected = {}
    for size in range(2, len(inspirals) + 1):
        for detectors in combinations(inspirals, size):
            ifos = tuple(each.ifo for each in detectors)
            expected[ifos] = _of_detectors(
                options_of(cp, "coinc", tags_of(ifos, run_tags)), detectors
            )
    return expected


def _of_detectors(
    options: Mapping[str, str], detectors: Sequence[InspiralExecutable]
) -> Coincidences:
    def number(option: str) -> float:
        return finite_number("coinc", option, options.get(option, "0"))

    shared = segmentlist(detectors[0].times)
    for each in detectors[1:]:
        shared &= each.times
    ifos, slop = [each.ifo for each in detectors], number("coinc-threshold")
    # PyCBC has the volume for three detectors. A fourth must be in time with the first.
    window = multiifo_noise_coincident_area(ifos[:3], slop)
    window *= math.prod(multiifo_noise_coincident_area([ifos[0], ifo], slop) for ifo in ifos[3:])
    cuts = re.findall(r"snr\w*:([0-9]+\.?[0-9]*):lower", options.get("trigger-cuts", ""))
    rates = tuple(
        min([each.trigger_rate, *(costs.trigger_rate(float(cut)) for cut in cuts)])
        for each in detectors
    )
    # In Gaussian noise the logarithm of the rate falls by the SNR itself for each unit of SNR.
    density = window * math.prod(
        rate * max(each.number("snr-threshold"), 1)
        for rate, each in zip(rates, detectors, strict=True)
    )
    return Coincidences(
        templates=detectors[0].templates,
        rates=rates,
        seconds=float(abs(shared)),
        window=window,
        slide=number("timeslide-interval"),
        thinning=_thinning(options.get("loudest-keep-values", "")),
        lowest_statistic=lowest_statistic(options, density, [abs(d.times) for d in detectors]),
        cluster_window=number("cluster-window"),
    )


def _thinning(text: str) -> tuple[tuple[float, int], ...]:
    steps = [step.partition(":") for step in text.strip("'\"[]").split(",") if step]
    if not all(re.fullmatch(r"[1-9][0-9]*", factor) for _, _, factor in steps):
        raise InputError(
            f"[coinc] loudest-keep-values = {text} must be pairs of a statistic and a whole "
            "factor, without spaces, as in [9:10,6:10]."
        )
    return tuple(
        (finite_number("coinc", "loudest-keep-values", statistic), int(factor))
        for statistic, _, factor in steps
    )


def check_background(
    cp: WorkflowConfigParser, expected: Mapping[tuple[str, ...], Coincidences]
) -> None:
    """Refuse more coincidences than a job holds, and warn if a set of detectors may have none."""
    for ifos, each in expected.items():
        for name in ("statmap", "statmap_inj", "exclude_zerolag"):
            _require_room(cp, name, "".join(ifos), [each])
        if each.seconds and each.slide and each.written - each.zero_lag < _FEW_COINCIDENCES:
            logger.warning(
                "Gaussian noise may give as few as %.1g coincidences of %s in all time slides, "
                "and pycbc_coinc_statmap crashes if there is none. Lower [inspiral] "
                "snr-threshold, thin less by [coinc] loudest-keep-values, or search more time.",
                *(max(each.written - each.zero_lag, 0), "".join(ifos)),
            )
    if len(expected) > 1:
        _require_room(cp, "combine_statmap", "all sets of detectors", list(expected.values()))


def _require_room(
    cp: WorkflowConfigParser, name: str, detectors: str, held: Sequence[Coincidences]
) -> None:
    rows, request = sum(each.written for each in held), memory_request(cp, name)
    room = after_filtering.coincidences_held(request or MOST_MEGABYTES)
    # A request too small for any job is the user's to answer for, and gets a warning elsewhere.
    if rows <= max(room, after_filtering.coincidences_held(after_filtering.megabytes(0))):
        return
    largest = max(held, key=lambda each: each.written)
    # Half the room is left for what glitches add.
    if thinned := largest.thinned_to(room / 2 / len(held)):
        values = ",".join(f"{statistic:g}:{factor}" for statistic, factor in thinned.thinning)
        cure = f"Thin it by [coinc-full_data] loudest-keep-values = [{values}]"
    else:
        cure = (
            "Thin it by [coinc-full_data] loudest-keep-values, cluster it by cluster-window "
            "there, raise [inspiral] snr-threshold, search less time"
        )
    needed = after_filtering.megabytes(after_filtering.STATMAP_BYTES.of(0, 0, rows))
    raise InputError(
        f"The background of {detectors} would hold about {rows:.2g} coincidences, for which "
        f"{name} needs {needed:,} MB and may have {request or MOST_MEGABYTES:,.0f}. {cure}, or "
        f"raise [pegasus_profile-{name}] condor|request_memory."
    )
