import numpy as np
import pyarrow as pa
import pytest

from peekproof.transforms.tables.timeline import Timeline


@pytest.mark.parametrize("visitors", [40, 10_000], ids=["most have events", "few have events"])
@pytest.mark.parametrize("unit", [1, 2**56], ids=["a short log", "times too far apart to pack"])
def test_a_search_finds_the_place_however_many_events_a_visitor_has(visitors, unit):
    random = np.random.default_rng(0)
    ids = random.integers(2**64, size=visitors, dtype=np.uint64)
    who = random.permutation(np.repeat(ids[:30], np.arange(30)))
    time = random.integers(20, size=len(who)) * unit
    asking = np.concatenate([ids[:10], ids[12:], ids[:5]])
    timeline = Timeline(asking, pa.table({"visitor": who, "time": time}))
    assert sorted(timeline.matched) == np.flatnonzero(np.isin(asking, who)).tolist()

    for line, kept in ((timeline, time >= 0), (timeline.of(time > 0), time > 0)):
        begin = line.search(np.full(len(line.matched), -unit))
        for edge in range(0, 22 * unit, unit):
            end = line.search(np.full(len(line.matched), edge))
            for visitor, low, high in zip(asking[line.matched], begin, end, strict=True):
                earlier = np.flatnonzero(kept & (who == visitor) & (time < edge))
                assert line.rows[low:high].tolist() == sorted(earlier, key=time.__getitem__)
