import numpy as np
import pyarrow as pa

from peekproof.pipeline.plan import parse_plan
from peekproof.transforms.steps.pace import SETTLE, Pace
from peekproof.transforms.tables.instants import BEGINNING, DAY

PLAN = parse_plan({"metrics": {"y": {"type": "mean", "column": "y"}}})
NOW, MINUTE = 20_000 * DAY, DAY // 1440
LAST_YEAR = NOW - 365 * DAY


def heard(*batches, visitor=None):
    pace = Pace()
    for at, times in enumerate(batches):
        visitors = np.arange(len(times)) + at * 10**6 if visitor is None else np.full(len(times), visitor)
        pace.hear(pa.table({"time": np.array(times), "visitor": visitors.astype(np.uint64)}), PLAN, NOW)
    return pace


def watermark(pace, after=SETTLE):
    pace.caught_up(PLAN, NOW + after)
    return pace.watermark


def traffic(end):
    return list(end - np.arange(1000) * MINUTE)


def test_it_follows_event_time_less_lateness_once_settled():
    pace = heard(traffic(LAST_YEAR))
    assert watermark(pace, SETTLE - 1) == BEGINNING
    assert watermark(pace) == LAST_YEAR - 10 * MINUTE


def test_strays_close_nothing():
    expected = LAST_YEAR - 10 * MINUTE
    assert watermark(heard(traffic(LAST_YEAR), [LAST_YEAR + 30 * DAY])) == expected
    assert watermark(heard(traffic(LAST_YEAR) + [LAST_YEAR + 30 * DAY] * 9)) == expected
    assert watermark(heard(traffic(LAST_YEAR), [NOW + DAY] * 500)) == expected
    assert watermark(heard(traffic(LAST_YEAR), visitor=7)) == BEGINNING


def test_a_trickle_moves_it():
    assert watermark(heard(*([LAST_YEAR + n * MINUTE] for n in range(5)))) == LAST_YEAR - 6 * MINUTE


def test_silence_moves_todays_traffic_on_but_not_a_replay():
    assert watermark(heard(traffic(NOW)), 70 * MINUTE) == NOW - 10 * MINUTE
    assert watermark(heard(traffic(NOW)), 170 * MINUTE) == NOW + 90 * MINUTE
    assert watermark(heard(traffic(LAST_YEAR)), 9 * DAY) == LAST_YEAR - 10 * MINUTE


def test_time_spent_stopped_is_no_silence():
    pace = heard(traffic(NOW))
    pace.restart(NOW + DAY)
    assert watermark(pace, DAY + SETTLE) == NOW - 10 * MINUTE


def test_a_backlog_that_took_long_to_read_settles_as_one():
    pace = Pace()
    for day in range(3):
        rows = pa.table({"time": [LAST_YEAR + day * DAY] * 3, "visitor": np.arange(3, dtype=np.uint64)})
        pace.hear(rows, PLAN, NOW + day * MINUTE)
    pace.settle_as_one(since=NOW + 1)
    assert watermark(pace, 2 * MINUTE) == LAST_YEAR - 10 * MINUTE
    assert watermark(pace, 2 * MINUTE + SETTLE) == LAST_YEAR + 2 * DAY - 10 * MINUTE
