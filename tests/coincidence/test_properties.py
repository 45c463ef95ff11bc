"""The array methods against plain loops."""

import math
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pycbc.events.coinc import cluster_coincs
from scipy.spatial.distance import cdist

from pycbc_ratiofilter.coincidence import clustering, neighbours, regions, runs
from pycbc_ratiofilter.coincidence.inputs import template_range
from pycbc_ratiofilter.coincidence.merged import _plan_reads
from pycbc_ratiofilter.coincidence.output import CHUNK_ROWS, ColumnWriter, new_hdf
from pycbc_ratiofilter.coincidence.pairing import Block, Detector, Search
from pycbc_ratiofilter.coincidence.smoothing import FEWEST_TRIGGERS, smoothed
from pycbc_ratiofilter.coincidence.thinning import parse_bands

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
WINDOW = 0.0120128


class SumRanking:
    """The sum of the singles, less a penalty for the slide."""

    window = staticmethod(lambda *_: WINDOW)
    loudness = staticmethod(lambda singles: singles)
    flattered = staticmethod(lambda singles, *_: singles)
    ceiling = staticmethod(lambda singles, _: sum(singles.values()))
    rank = staticmethod(lambda singles, _, slides: sum(singles.values()) - slides % 5 / 4)


@given(
    randoms,
    st.sampled_from([0, 0.1, 0.25, 1.7]),
    st.dictionaries(st.integers(0, 8), st.sampled_from([1, 2, 3, 1000]), min_size=1, max_size=3),
    st.integers(2, 3),
)
def test_coincidences_are_those_of_a_loop_over_all_pairs(random, step, levels, count):
    ifos, detectors = ["P", "F", "O"][:count], {}
    for ifo in ifos:
        groups = np.sort(random.choice([0, 0, 0, 1, 3], size := random.integers(1, 70)))
        times = 1e9 + random.integers(0, 4096, size) / 2048
        singles = random.exponential(1.5, size)
        detectors[ifo] = Detector(groups, times, singles, np.arange(size), SumRanking)
    bands = parse_bands(",".join(f"{level}:{factor}" for level, factor in levels.items()))
    block = Block(Search("P", "F", ifos[2:], step, bands, SumRanking), np.arange(4), detectors)
    names = [*(f"{ifo}/trigger_id" for ifo in ifos), "timeslide_id", "decimation_factor"]
    found = [
        row for piece in block.coincidences() for row in zip(*map(piece.get, names), strict=True)
    ]

    expected, (pivot, fixed, *others) = [], detectors.values()
    for first, second in np.argwhere(pivot.groups[:, None] == fixed.groups):
        slide = round((pivot.times[first] - fixed.times[second]) / step) if step else 0
        slid, members = pivot.times[first] - slide * step, [first, second]
        if abs(slid - fixed.times[second]) >= WINDOW:
            continue
        for other in others:
            own = np.flatnonzero(other.groups == fixed.groups[second])
            near = own[abs(other.times[own] - slid) < WINDOW]
            if len(near) and (abs(other.times[own] - fixed.times[second]) < WINDOW).any():
                members.append(near[np.argmin(other.times[near])])
        if len(members) == count:
            singles = [detectors[ifo].singles[row] for ifo, row in zip(ifos, members, strict=True)]
            stat = sum(singles) - slide % 5 / 4
            factor = math.prod(factor for level, factor in levels.items() if stat < level)
            if slide % factor == 0:
                expected.append((*members, slide, factor if slide else 1))
    assert sorted(found) == sorted(expected)


def test_thinned_coincidences_are_not_even_formed(monkeypatch):
    random, size, ranked = np.random.default_rng(0), 5000, []
    rank = SumRanking.rank
    monkeypatch.setattr(
        SumRanking, "rank", lambda *args: ranked.append(len(args[1])) or rank(*args)
    )
    detectors = {
        ifo: Detector(
            np.zeros(size, int),
            1e9 + random.uniform(0, 6e5, size),
            random.exponential(1, size),
            np.arange(size),
            SumRanking,
        )
        for ifo in "PF"
    }
    search = Search("P", "F", [], 0.1, parse_bands("[11:10,8.5:10,6:10,3:10]"), SumRanking)
    kept = sum(
        len(piece["stat"]) for piece in Block(search, np.arange(1), detectors).coincidences()
    )
    assert 1000 < kept < sum(ranked) < 8 * kept < size**2 * 2 * WINDOW / 0.1 / 100


@given(randoms, st.sampled_from([0.01, 0.5, 30]), st.sampled_from([0, 2]))
def test_clustering_in_stretches_is_clustering_at_once(monkeypatch, tmp_path, random, window, most):
    monkeypatch.setattr(clustering, "ROWS_AT_ONCE", 32)
    monkeypatch.setattr(clustering, "ROWS_PER_MARK", 4)
    size = random.integers(1, 400)
    slides, times = random.integers(-most, most + 1, size), 1e9 + random.uniform(0, 60, size)
    columns = {
        "stat": random.permutation(size).astype(float),
        "P/time": times,
        "F/time": times - 0.1 * slides + random.uniform(-WINDOW, WINDOW, size),
        "timeslide_id": slides,
    }
    pieces = [runs.take(columns, slice(start, start + 25)) for start in range(0, size, 25)]
    search = SimpleNamespace(pivot="P", fixed="F", step=0.1, ranking=SumRanking)
    kept = runs.join(list(clustering.clustered(pieces, search, window, tmp_path)))
    expected = columns["stat"][cluster_coincs(*columns.values(), 0.1, window)]
    assert sorted(kept["stat"]) == sorted(expected)


@settings(max_examples=25)
@given(randoms, st.integers(1, 3), st.sampled_from([0.02, 0.4, 3, 30]), st.booleans())
def test_neighbour_sums_are_those_over_all_pairs(random, axes, spread, normal):
    points = random.normal(7, spread, (random.integers(1, 900), axes))
    points[::3] = points[0]
    values, distances = random.exponential(1, (len(points), 2)), cdist(points, points)
    reach = 3 if normal else random.uniform(0.9, 1.1, len(points))
    weights = (reach > distances.T).T * (np.exp(-(distances**2) / 2) if normal else 1)
    sums = neighbours.neighbour_sums(points, values, reach, normal)
    np.testing.assert_allclose(sums, weights @ values, rtol=1e-9)


@given(randoms, st.sampled_from([0.05, 1, 40]), st.sampled_from([1, 30, 500]))
def test_the_closest_templates_are_those_of_a_sorted_list(random, rate, total):
    points = random.normal(size=(random.integers(1, 200), 2))
    above = random.poisson(rate * random.exponential(1, len(points)) ** 3)
    above[0] += 1
    values = np.column_stack([above, above / 5, random.poisson(50, len(above)), above * 0 + 1])
    result = smoothed(points, values, "n_closest", total)
    for row, order in enumerate(np.argsort(cdist(points, points))):
        nearest = order[: np.searchsorted(np.cumsum(above[order]), total) + 1]
        assert math.isclose(result["count_in_template"][row], values[nearest, 2].mean())


@pytest.mark.parametrize("method", ["smooth_tophat", "distance_weighted"])
def test_a_template_with_no_trigger_near_it_gets_the_fit_of_the_nearest(method):
    points = np.array([[0.0], [10], [21], [33]])
    above = np.array([0, FEWEST_TRIGGERS - 4, 4, 50])
    values = np.column_stack([above, above / [-100, 3, 4, 5], [2, 9, 9, 90], np.ones(4)])
    result = smoothed(points, values, method, 500)
    assert result["count_above_thresh"] == pytest.approx([10 / 3, 6, 4, 50])
    assert result["fit_coeff"] == pytest.approx([10 / 3, 3, 4, 5])
    assert result["count_in_template"] == pytest.approx([2, 9, 9, 90])


@pytest.mark.parametrize(("axes", "normal", "power"), [(1, 0, 1.1), (1, 1, 1.1), (2, 0, 1.65)])
def test_the_pairs_compared_do_not_grow_as_the_square(monkeypatch, axes, normal, power):
    pairs = []

    def counting(first, second, metric):
        pairs[-1] += len(first) * len(second)
        return cdist(first, second, metric)

    monkeypatch.setattr(neighbours, "cdist", counting)
    for size in (2**12, 2**14):
        pairs.append(0)
        points = np.random.default_rng(0).uniform(0, 5, (size, axes))
        neighbours.neighbour_sums(points, np.ones((size, 1)), 3 if normal else 1, normal)
    assert pairs[1] < pairs[0] * 4**power


@settings(max_examples=15)
@given(randoms, st.sampled_from(["f4", "f8", "i8", "u1", "?"]), st.sampled_from([None, 3]))
def test_hdf5_reads_the_columns_and_references(monkeypatch, tmp_path, random, dtype, level):
    monkeypatch.setattr(regions, "_TEMPLATES_AT_ONCE", 100)
    counts = random.choice([0, 1, 600], random.choice([1, 72, 230]))
    values = random.normal(0, 50, counts.sum()).astype("i8").astype(dtype)
    values[CHUNK_ROWS // 2 : 2 * CHUNK_ROWS] = 1
    starts = runs.first_rows(counts)
    with new_hdf(path := tmp_path / "file.hdf") as output:
        writer = ColumnWriter(output, "H1/x", dtype, level)
        for piece in np.array_split(values, 3):
            writer.append(piece)
        writer.finish()
        twin = regions.reserve_references(writer.dataset, len(counts))
    regions.write_references(path, [twin], starts, counts)
    with h5py.File(path, "r+") as file:
        file["added"] = np.arange(5000)
    with h5py.File(path) as file:
        column = file["H1/x"]
        assert np.array_equal(column[:], values)
        for reference, start, count in zip(file["H1/x_template"][:], starts, counts, strict=True):
            assert np.array_equal(column[reference], values[start : start + count])


@given(st.lists(st.integers(0, 3_000_000), unique=True), st.booleans())
def test_planned_reads_fetch_the_rows_and_skip_long_gaps(wanted, rising):
    rows = np.array(sorted(wanted) if rising else wanted, int)
    fetched = np.full(len(rows), -1)
    for span, chosen, places in _plan_reads(rows):
        fetched[places] = np.arange(span.start, span.stop)[chosen]
        assert span.stop - span.start <= CHUNK_ROWS * len(rows[places])
    assert np.array_equal(fetched, rows)


@given(st.integers(1, 10**8), st.integers(1, 200))
def test_the_parts_cover_the_bank_once(templates, parts):
    ranges = [template_range(f"{part}/{parts}", templates) for part in range(parts)]
    assert [0, *(part.stop for part in ranges)] == [*(part.start for part in ranges), templates]
