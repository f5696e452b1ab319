"""The slowest partition that is not idle holds the windows open."""

import json
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from peekproof.pipeline.live.partitions import Partitions
from peekproof.pipeline.plan import parse_plan
from peekproof.transforms.steps.pace import SETTLE, Pace, sighting
from peekproof.transforms.tables.instants import DAY, FOREVER, SECOND

PLAN = parse_plan({"metrics": {"y": {"type": "mean", "column": "y"}}})
LATENESS, IDLE = 600 * SECOND, 30 * SECOND
NOW = 20_000 * DAY
THEN = NOW - 365 * DAY


def rows(*times):
    return pa.table({"time": np.array(times), "visitor": np.arange(len(times), dtype=np.uint64)})


def at(time):
    return rows(time, time, time)


def fast_and_slow():
    partitions = Partitions()
    partitions.hear("fast", at(THEN + 9 * DAY), PLAN, NOW)
    partitions.hear("slow", at(THEN), PLAN, NOW)
    return partitions


def test_a_partition_holds_until_it_is_idle():
    partitions = fast_and_slow()
    partitions.hear("fast", at(THEN + 10 * DAY), PLAN, NOW + 20 * SECOND)
    assert partitions.limit(NOW + IDLE - 1, IDLE) == THEN
    assert partitions.limit(NOW + IDLE, IDLE) == THEN + 10 * DAY
    assert partitions.limit(NOW + 2 * IDLE, IDLE) == FOREVER


def test_its_advance_counts_once_it_has_settled():
    partitions, later = fast_and_slow(), NOW + 10 * SECOND
    partitions.hear("slow", at(THEN + DAY), PLAN, later)
    assert partitions.limit(later + SETTLE - 1, IDLE) == THEN
    assert partitions.limit(later + SETTLE, IDLE) == THEN + DAY


def test_one_stray_message_does_not_release_it():
    partitions = fast_and_slow()
    partitions.hear("slow", rows(THEN + 8 * DAY), PLAN, NOW)
    assert partitions.slowest() == (THEN + LATENESS, "slow")
    partitions.hear("slow", rows(THEN + 8 * DAY), PLAN, NOW)
    assert partitions.slowest() == (THEN + 8 * DAY, "slow")


def test_a_restart_makes_no_partition_idle():
    partitions = Partitions(**json.loads(json.dumps(asdict(fast_and_slow()))))
    partitions.restart(NOW + DAY)
    assert partitions.limit(NOW + DAY + IDLE - 1, IDLE) == THEN


def test_the_watermark_moves_on_when_the_limit_does():
    pace = Pace()
    pace.hear(at(THEN + 9 * DAY), PLAN, NOW)
    pace.caught_up(PLAN, NOW + SETTLE, THEN)
    assert pace.watermark == THEN - LATENESS
    pace.caught_up(PLAN, NOW + IDLE)
    assert pace.watermark == THEN + 9 * DAY - LATENESS


def test_a_sighting_shows_the_same_front_as_its_batch():
    chance = np.random.default_rng(0)
    for size in [1, 5, 100, 101, 5000] * 10:
        strays = chance.choice([THEN + 30 * DAY, NOW + DAY], chance.integers(6))
        times = chance.permutation([*(THEN + chance.integers(DAY, size=size)), *strays])
        batch = pa.table({"time": times, "visitor": chance.integers(size, size=len(times), dtype=np.uint64)})
        whole, brief = Pace(), Pace()
        whole.hear(batch, PLAN, NOW)
        brief.hear(sighting(batch, PLAN, NOW), PLAN, NOW)
        assert brief.front == whole.front
