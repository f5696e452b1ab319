"""Percentile caps and quantiles, in an experiment and in its levels, against the naive loop."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from folds import HOUR, START, Y, fold, visitors
from naive_rows import expected_rows
from random_plans import assert_naive

METRICS = {"cap": Y["y"] | {"cap": "90%"}, "quantile": {"type": "quantile", "quantile": 0.6, "column": "y"}}


@cache  # so that `make mutation` works them out once
def case(metric):
    """A plan, a log in which an arm and a level come late, and the naive rows of results and of levels."""
    random = np.random.default_rng(0)
    log = visitors(random, [[0.5, 0.5, 0]] + [[0.4, 0.3, 0.3]] * 2, 150)
    log["y"] = random.lognormal((log.time - START) / HOUR)
    log["os"] = np.where(log.time < START + HOUR, "web", random.choice(["web", "ios", "tv"], len(log)))
    log["plan"] = random.choice(["free", "paid"], len(log))
    plan = {
        "metrics": {"y": METRICS[metric]},
        "segments": ["os", "plan"],
        "min_visitors": 10,
        "prior_sd": [0.3],
    }
    # The late arm stops every verdict.
    rows = (
        expected_rows(plan, log, segments=segments).drop(columns="decision") for segments in (False, True)
    )
    return plan, log, *rows


@pytest.mark.parametrize("hours", [(), (1, 2)])
@pytest.mark.parametrize("metric", METRICS)
def test_the_rows_match_the_naive_loop(metric, hours):
    plan, log, results, levels = case(metric)
    found = fold(plan, log, hours)
    assert_naive(plan, found.results, results)
    assert_naive(plan, found.segments, levels)


def test_quantiles_keep_their_values_where_the_arms_have_equal_shares_below_them():
    arms = {"experiment": "e", "variant": ["control", "b"] * 200, "y": [10, 11] * 100 + [50, 50] * 100}
    median = METRICS["quantile"] | {"quantile": 0.5}
    (row,) = fold({"metrics": {"y": median}}, pd.DataFrame({"time": START} | arms)).results.itertuples()
    assert (row.mean_control, row.effect, row.significant) == (10, 1, False)


def test_each_experiment_has_its_own_buckets_even_if_it_has_no_value_or_no_control():
    values = {"a": [1, 2, 3, 40, 50, 60], "none": [np.nan] * 6, "z": [7, 8, 9, 10, 11, 12]}
    arms = {"time": START, "variant": ["control"] * 3 + ["b"] * 3}
    log = pd.concat(pd.DataFrame(arms | {"experiment": name, "y": y}) for name, y in values.items())
    log = pd.concat([log, log[log.experiment == "z"].replace({"z": "lone", "control": "c"})])
    found = fold({"metrics": {"y": METRICS["quantile"]}}, log).results.set_index(["experiment", "variant"])
    assert found.mean_control.dropna().to_dict() == {("a", "b"): 2, ("z", "b"): 8}
    assert found.mean_variant.dropna().to_dict() == {
        ("a", "b"): 50,
        ("z", "b"): 11,
        ("lone", "b"): 11,
        ("lone", "c"): 8,
    }


def test_an_experiment_without_events_has_no_quantile_whether_or_not_another_has():
    arms = {"experiment": ["a", "a", "none", "none"], "variant": ["control", "b"] * 2, "os": "ios"}
    log = pd.DataFrame({"time": START, "event": ["buy", "buy", "view", "view"], "value": [3, 4, 5, 6]} | arms)
    plan = {"metrics": {"y": {"type": "quantile", "quantile": 0.5, "event": "buy"}}, "segments": "os"}
    for first in (0, 1):
        found = fold(plan, log[2 * first :])
        for rows in (found.results, found.segments):
            means = rows.sort_values("experiment")[["mean_control", "mean_variant"]]
            np.testing.assert_array_equal(means, [[3, 4], [np.nan, np.nan]][first:])
