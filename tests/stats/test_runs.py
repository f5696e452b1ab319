import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peekproof.stats.runs import sort_order


@pytest.mark.parametrize("kind", [np.int32, np.int64, np.uint64])
@given(data=st.data())
def test_sort_order_is_a_stable_argsort(kind, data):
    low, high = int(np.iinfo(kind).min), int(np.iinfo(kind).max)
    near_ends = st.integers(low, low + 3) | st.integers(high - 3, high)
    keys = np.array(data.draw(st.lists(near_ends | st.integers(low, high))), kind)
    assert sort_order(keys).tolist() == np.argsort(keys, kind="stable").tolist()
