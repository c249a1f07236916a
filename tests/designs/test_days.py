"""Sets of person-days, against Python's sets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cdm_surveil.designs.case_series.days import Days

PEOPLE, DAYS = 4, 12
EVERY = [(person, day) for person in range(PEOPLE) for day in range(DAYS)]
# Some are empty, some run off either end, and they come in any order.
intervals = st.lists(st.tuples(st.integers(0, PEOPLE - 1), st.integers(-20, 30), st.integers(-20, 30)), max_size=10)


def both(rows):
    columns = np.array(rows, dtype=np.int32).reshape(-1, 3).T
    return Days.of(*columns, DAYS), {(p, d) for p, d in EVERY if any(p == q and a <= d <= b for q, a, b in rows)}


def members(days):
    assert (days.starts < days.stops).all()
    assert (days.starts[1:] > days.stops[:-1]).all()
    return {pair for pair, held in zip(EVERY[::-1], days.holds(*np.array(EVERY[::-1]).T), strict=True) if held}


@given(intervals, intervals)
def test_union_overlap_and_difference(first, second):
    (a, set_a), (b, set_b) = both(first), both(second)
    assert [members(a | b), members(a & b), members(a - b)] == [set_a | set_b, set_a & set_b, set_a - set_b]
    assert members(a) == set_a


@given(intervals, st.lists(st.integers(1, DAYS + 3), max_size=4))
def test_cutting_into_segments_keeps_each_day_s_weight(rows, cuts):
    (days, held), edges, recorded = both(rows), np.array(sorted([0, *cuts])), 2.0 ** np.arange(DAYS)
    found, expected = np.zeros((2, PEOPLE, len(edges)))
    person, segment, weight = days.cut(edges, recorded)
    np.add.at(found, (person, segment), weight)
    for owner, day in held:
        expected[owner, sum(edge <= day for edge in edges) - 1] += recorded[day]
    assert (found == expected).all()
    assert (days.totals(PEOPLE, recorded) == expected.sum(axis=1)).all()
