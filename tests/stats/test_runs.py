import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peekproof.stats.runs import Runs, in_order, sort_order


@pytest.mark.parametrize("kind", [np.int32, np.int64, np.uint64])
@given(data=st.data())
def test_sort_order_is_a_stable_argsort(kind, data):
    low, high = int(np.iinfo(kind).min), int(np.iinfo(kind).max)
    near_ends = st.integers(low, low + 3) | st.integers(high - 3, high)
    keys = np.array(data.draw(st.lists(near_ends | st.integers(low, high))), kind)
    assert sort_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
    assert [each.tolist() for each in in_order(keys)] == [sort_order(keys).tolist(), sorted(keys.tolist())]


@pytest.mark.parametrize("lengths", [[], [1, 1, 1], [2, 1, 3], [30, 1, 20]])
def test_short_and_long_runs_spread_and_reduce_alike(lengths):
    key = np.repeat(np.arange(len(lengths)), lengths)
    runs, values = Runs.of(key), np.random.default_rng(0).random(len(key))
    assert runs.spread(10 * np.arange(len(lengths))).tolist() == (10 * key).tolist()
    assert runs.reduce(np.minimum, values).tolist() == [values[key == at].min() for at in range(len(lengths))]
    assert runs.accumulate(np.add, key).tolist() == [
        at * n for at in range(len(lengths)) for n in range(1, lengths[at] + 1)
    ]


def test_even_runs_are_the_rows_of_a_rectangle():
    runs = Runs.even(3, 2)
    assert (runs.starts.tolist(), runs.size) == ([0, 2, 4], 6)


def test_runs_of_one_row_are_still_summed_as_numbers():
    assert Runs.even(2, 1).reduce(np.add, np.array([True, False])).dtype == np.int64


@pytest.mark.parametrize("bits", [61, 62, 63])
def test_keys_that_leave_just_too_little_room_for_the_rows_numbers_are_still_sorted(bits):
    assert sort_order(np.array([2**bits, 0], np.uint64)).tolist() == [1, 0]
