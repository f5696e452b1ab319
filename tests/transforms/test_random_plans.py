"""Each feature, mixed at random with other settings, gives the naive loop's rows in one step and in many."""

import math

import pytest
from folds import HOUR, START, assert_rows, fold
from naive_rows import expected_early, expected_rows
from random_plans import FEATURES, assert_naive, random_log, random_plan

# The first seed is quick: it has fewer visitors, and neither segments nor a changing split.
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 3))]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("feature", FEATURES)
def test_a_random_plan_gives_the_naive_rows(feature, seed):
    plan, log = random_plan(feature, seed), random_log(seed, 300 if seed else 150)
    until = {0: START + 10 * HOUR + 1, 1: None, 3: START + 12 * HOUR}[seed]
    whole, stepped = fold(plan, log, until=until), fold(plan, log, [3, 9], until=until, shards=2)
    expected = {
        "results": expected_rows(plan, log, until or math.inf),
        "segments": expected_rows(plan, log, until or math.inf, segments=True),
        "early": expected_early(plan, log, until) if until else [],
    }
    assert (whole.results.status == "ok").any()
    for name, rows in expected.items():
        assert len(getattr(whole, name)) == len(getattr(stepped, name)) == len(rows)
        if len(rows):
            assert_naive(plan, getattr(whole, name), rows)
            assert_rows(getattr(stepped, name), getattr(whole, name))
