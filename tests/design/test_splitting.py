import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.planning.splitting import split_groups


def cost(rows):
    return 130.0 + len(rows)


def groups_of(sizes):
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


@given(st.lists(st.integers(1, 900), min_size=1, max_size=30), st.integers(1, 40))
def test_every_template_is_in_one_part_and_no_part_is_empty(sizes, count):
    count = min(count, sum(sizes))
    parts = split_groups(groups_of(sizes), count, cost)
    pieces = [piece for part in parts for piece in part.groups]
    assert len(parts) == count
    assert min(part.size for part in parts) >= 1
    assert sorted(np.concatenate(pieces)) == list(range(sum(sizes)))
    owners = np.repeat(np.arange(len(sizes)), sizes)
    assert all(len(set(owners[piece])) == 1 and (np.diff(piece) == 1).all() for piece in pieces)


def test_groups_stay_whole_where_that_is_even():
    sizes = np.random.default_rng(0).integers(50, 400, 60)
    parts = split_groups(groups_of(sizes), 7, cost)
    assert sorted(len(group) for part in parts for group in part.groups) == sorted(sizes)
    costs = [sum(map(cost, part.groups)) for part in parts]
    assert max(costs) < 1.15 * min(costs)


@pytest.mark.parametrize("sizes", [[700], [900, 30], [1500, 10, 10, 10, 10, 10, 10, 10]])
def test_groups_are_divided_where_they_are_few_or_uneven(sizes):
    parts = split_groups(groups_of(sizes), 7, cost)
    assert max(part.size for part in parts) <= 2 * min(part.size for part in parts)
    assert max(part.cost for part in parts) <= 2 * min(part.cost for part in parts)


def test_no_group_is_divided_if_that_would_slow_the_slowest_part():
    parts = split_groups(groups_of([100] * 18), 7, cost)
    assert sorted(part.size for part in parts) == [200] * 3 + [300] * 4


def test_more_parts_than_templates_is_refused():
    with pytest.raises(InputError, match="3 templates, too few for 4 parts"):
        split_groups(groups_of([2, 1]), 4, cost)
