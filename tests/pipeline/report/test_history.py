import base64

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from peekproof.pipeline.report.history import COLUMNS, pack_history, thin
from peekproof.stats.runs import Runs


def results_of(experiments, windows):
    """Shuffled rows, in which a comparison's effect and counts tell its place and window."""
    place, window = (
        np.random.default_rng(0).permutation(np.indices((experiments, windows)).reshape(2, -1).T).T
    )
    columns = dict.fromkeys(COLUMNS, place + window / 1024)
    columns |= {"n_control": 2**40 + window, "n_variant": place, "experiment": place.astype(str)}
    columns |= {"metric": np.full(len(place), "y"), "variant": np.full(len(place), "b")}
    return pa.table(columns | {"window_end": pa.array(window * 1000, pa.timestamp("us", "UTC"))})


def rows_of(names):
    return [{"experiment": str(name), "metric": "y", "variant": "b"} for name in names]


def decoded(history, name):
    series = history["series"][name]
    values = np.frombuffer(base64.b64decode(series["bytes"]), f"<f{series['width']}")
    return [part.tolist() for part in np.split(values, history["starts"][1:-1])]


def test_each_row_gets_its_own_points_in_order_of_time():
    history = pack_history(results_of(12, 2), rows_of([10, "absent", 2]))
    assert decoded(history, "effect") == [[10, 10 + 1 / 1024], [], [2, 2 + 1 / 1024]]
    assert decoded(history, "time") == [[0, 1], [], [0, 1]]
    assert decoded(history, "n_control")[0] == [2**40, 2**40 + 1]
    assert history["thinned"] is None


def test_many_comparisons_share_a_fixed_number_of_points():
    history = pack_history(results_of(4000, 100), rows_of(range(4000)))
    assert (history["thinned"], history["starts"][-1]) == (50, 200_000)
    assert {(times[0], times[-1]) for times in decoded(history, "time")} == {(0, 99)}


@given(st.lists(st.lists(st.integers(0, 1), min_size=1, max_size=40), min_size=1), st.integers(2, 20))
def test_thinning_keeps_both_ends_and_all_of_a_short_history(arrivals, most):
    runs = Runs.of(np.repeat(np.arange(len(arrivals)), list(map(len, arrivals))))
    kept = thin(runs, np.concatenate(list(map(np.cumsum, arrivals))), most)
    for points in np.split(kept, runs.starts[1:]):
        assert points[[0, -1]].all()
        assert points.sum() <= most
        assert points.all() or len(points) > most


def test_a_quiet_tail_leaves_room_for_the_experiment():
    kept = thin(Runs.of(np.zeros(365)), np.minimum(np.arange(365), 14), 10)
    assert kept[:15].sum() >= 7
