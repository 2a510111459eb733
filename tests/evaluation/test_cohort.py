import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmrinoise.evaluation.cohort import Floor, GroupComparison, nearest_to_ranges, pooled_coils

UNSURE = Floor(1, 1, 12)  # a masked scan with a high SNR
COUNTS = st.floats(0.5, 128)
FLOORS = st.lists(COUNTS, min_size=3, max_size=3).map(sorted).map(lambda n: Floor(n[1], n[0], n[2]))


def exact(*counts):
    return [Floor(count, count, count) for count in counts]


@pytest.mark.parametrize(
    ("floors", "expected"),
    [
        (exact(4, 4, 4, 4, 1), 4),
        (exact(3.9, 64, 4.1, 0, 4), 4),
        (exact(4, 1), 1),
        ([UNSURE] * 3 + [Floor(3.8, 3.5, 4.5)] * 2, 3.5),
        ([Floor(7.5, 5, 12)] * 4 + exact(1), 7.5),
        ([UNSURE] * 5, 1),
        (exact(0, 0), 0),
    ],
)
def test_the_pooled_count(floors, expected):
    assert pooled_coils(floors) == expected


@given(st.lists(FLOORS, min_size=1, max_size=7), COUNTS)
def test_no_count_is_nearer_to_the_ranges_and_their_order_has_no_say(floors, other):
    def distance(count):
        return sum(max(floor.least - count, count - floor.most, 0) for floor in floors)

    assert distance(nearest_to_ranges(floors)) <= distance(other) + 1e-9
    assert pooled_coils(floors[::-1]) == pooled_coils(floors)


def test_only_a_range_that_is_far_from_a_count_contradicts_it():
    floors = [UNSURE, *exact(3.6, 4.4, 1, 0, 8)]
    assert [floor.against(4) for floor in floors] == [None, None, None, "low", "low", "high"]


@given(FLOORS, COUNTS)
def test_no_scan_is_given_more_than_it_allows_nor_more_than_was_pooled(floor, pooled):
    assert floor.limit(pooled) <= min(floor.most, pooled)
    assert floor.limit(pooled) == pooled or pooled > floor.most


def test_a_scan_that_contradicts_the_count_keeps_its_own():
    assert [Floor(1, 1, 3).limit(pooled) for pooled in (2, 3.5, 8)] == [2, 3, 1]


def test_a_floor_is_read_with_or_without_its_range():
    assert Floor.of({"Coils": 1, "CoilsRange": [1, 12]}) == UNSURE
    assert Floor.of({"Coils": 2}) == Floor.of({"Coils": 2, "CoilsRange": "?"}) == Floor(2, 2, 2)
    assert Floor.of({"Coils": None}) is None


def test_groups_are_compared_by_their_ranks():
    """Two groups of five that do not overlap have H = 75/11, and χ² with one degree gives p."""
    apart = GroupComparison.of({"a": [10, 11, 12, 13, 14], "b": [15, 16, 17, 18, 900], "c": [1]})
    assert (apart.differ, apart.p) == (True, pytest.approx(0.00902, abs=1e-5))
    assert "12.0 in a (n = 5), 17.0 in b (n = 5), 1.0 in c (n = 1)" in apart.sentence
    for other in ([9, 12.5, 15], [12, 12, 12]):
        assert "no clear difference" in GroupComparison.of({"a": [12] * 3, "b": other}).sentence
    assert "takes two groups" in GroupComparison.of({"a": [1, 2, 3], "b": [8, 9]}).sentence
