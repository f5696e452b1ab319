"""Each decision, on arms whose means are known exactly and on random ones against the naive loop."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from folds import HOUR, START, assert_rows, fold, visitors
from naive_rows import expected_rows
from scipy.stats import false_discovery_control

from peekproof.transforms.tables.instants import TIMELESS

Y = {"type": "mean", "column": "y"}


def arms(control, variant, hour=0, sizes=(2000, 2000)):
    """Values a unit above and below each arm's mean. At this size an interval is the effect ± 0.11."""
    y = np.repeat([control, variant], sizes) + np.resize([-1.0, 1.0], sum(sizes))
    variant = np.repeat(["control", "b"], sizes)
    return pd.DataFrame({"time": START + hour * HOUR, "experiment": "e", "variant": variant, "y": y})


def hours(*means):
    return pd.concat([arms(*pair, hour) for hour, pair in enumerate(means)])


def guardrail(margin, direction="up"):
    return Y | {"role": "guardrail", "margin": margin, "direction": direction}


def decisions(log, **metrics):
    """Each metric's decision at each window."""
    return fold({"metrics": metrics}, log).results.groupby("metric").decision.agg(list).to_dict()


def test_direction_and_role():
    metrics = {"up": Y, "down": Y | {"direction": "down"}, "watched": Y | {"role": "monitor"}}
    rows = fold({"metrics": metrics}, arms(10, 9.5)).results.set_index("metric")
    assert rows.decision.to_dict() == {"up": "worse", "down": "better", "watched": "worse"}
    assert rows.family_size.dropna().to_dict() == {"up": 2, "down": 2}


@pytest.mark.parametrize(("direction", "harm"), [("up", -1), ("down", 1)])
@pytest.mark.parametrize(
    ("change", "margin", "decision"),
    [
        (0.5, 0.1, "safe"),
        (0.5, 0.05, "worse"),  # the interval holds the margin
        (0.5, 0.02, "worse"),
        (0.05, 0.02, "safe"),
        (0.05, 0.01, "undecided"),  # only its harmless end is within the margin
        (-0.05, 0.01, "safe"),  # only its harmless end is beyond the margin
        (-0.5, 0.02, "better"),
    ],
)
def test_a_guardrail_is_safe_only_by_the_harmful_end_of_its_interval(
    direction, harm, change, margin, decision
):
    assert decisions(arms(10, 10 + harm * change), y=guardrail(margin, direction)) == {"y": [decision]}


@pytest.mark.parametrize("change", [-0.05, 0.05])
def test_a_goal_is_negligible_only_with_both_ends_within_its_margin(change):
    metrics = {"both": Y | {"margin": 0.02}, "one": Y | {"margin": 0.01}, "none": Y}
    expected = {"both": ["negligible"], "one": ["undecided"], "none": ["undecided"]}
    assert decisions(arms(10, 10 + change), **metrics) == expected


def test_a_significant_goal_is_never_negligible_or_safe():
    assert decisions(arms(10, 9.8), y=Y | {"margin": 0.5}) == {"y": ["worse"]}


@pytest.mark.parametrize(("direction", "gain"), [("up", 1), ("down", -1)])
def test_after_drift_a_guardrail_stays_safe_only_if_this_look_alone_says_so(direction, gain):
    """The first look bounds the harm at 0.1%, and the second by itself only at 1.1%."""
    log = hours((10, 10 + 0.1 * gain), (10, 10 - 0.16 * gain))
    found = decisions(log, tight=guardrail(0.005, direction), loose=guardrail(0.02, direction))
    assert found == {"tight": ["safe", "check_drift"], "loose": ["safe", "safe"]}


@pytest.mark.parametrize("sign", [-1, 1])
def test_after_drift_a_goal_stays_negligible_only_if_this_look_alone_says_so(sign):
    log = hours((10, 10 + 0.1 * sign), (10, 10 - 0.16 * sign))
    found = decisions(log, tight=Y | {"margin": 0.008}, loose=Y | {"margin": 0.015}, none=Y)
    assert {name: own[-1] for name, own in found.items()} == {
        "tight": "check_drift",
        "loose": "negligible",
        "none": "undecided",
    }


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("later", "holds"), [(-1, False), (-0.9, False), (-0.5, True)])
def test_after_drift_a_significant_effect_stands_only_if_this_look_alone_shows_it(sign, later, holds):
    metrics = {"up": Y, "down": Y | {"direction": "down"}}
    found = fold({"metrics": metrics}, hours((10, 10 + sign), (10, 10 + sign * later * 1.05))).results
    for metric, rows in found.groupby("metric"):
        first = "better" if (metric == "up") == (sign > 0) else "worse"
        assert rows.decision.tolist() == [first, first if holds else "check_drift"]
        assert (rows.drift.tolist(), rows.p_value.nunique()) == ([False, True], 1)


def test_lift_is_over_the_absolute_control_mean():
    (row,) = fold({}, arms(-10, -5)).results.itertuples()
    assert 0.48 < row.lift_low < row.lift == 0.5 < row.lift_high < 0.52


def test_lift_has_no_interval_once_two_looks_contradict_each_other_about_it():
    """The effect stays 2, while the control's mean goes from 10 to 30."""
    row = fold({}, hours((10, 12), (50, 52))).results.iloc[-1]
    assert row.adjusted_ci_low < 2 < row.adjusted_ci_high
    assert np.isnan([row.lift_low, row.lift_high]).all()


def test_a_guardrail_stays_safe_by_an_earlier_look_while_nothing_has_drifted():
    assert decisions(hours((10, 10.1), (10, 9.9)), y=guardrail(0.005)) == {"y": ["safe", "safe"]}


def test_lift_has_no_interval_while_the_control_could_be_0_but_keeps_it_through_a_skipped_look():
    assert fold({}, hours((10, 12), (-10, -8))).results.lift_low.isna().tolist() == [False, True]
    log = pd.DataFrame({"variant": ["control", "b"] * 2, "time": START + np.array([0, 0, HOUR, HOUR])})
    log = log.assign(experiment="e", metric="y", n=500.0, mean=[10, 12] * 2, m2=[499, 499, np.nan, np.nan])
    rows = fold({"metrics": {"y": {"type": "mean"}}, "input": {"shape": "summaries"}}, log).results
    assert (rows.status[1], rows.lift_low[1]) == ("no_variance", rows.lift_low[0])


def test_a_log_without_times_has_no_window():
    log = pd.DataFrame({"experiment": "e", "metric": "y", "variant": ["control", "b"], "time": TIMELESS})
    plan = {"metrics": {"y": {"type": "mean"}}, "input": {"shape": "summaries"}}
    assert fold(plan, log.assign(n=500.0, mean=1.0, m2=99.0)).results.window_end.isna().tolist() == [True]


def test_only_a_window_that_the_log_does_not_cover_is_partial_and_none_is_yet_provisional():
    for until, partial in [(2 * HOUR - 1, [False, False]), (2 * HOUR - 2, [False, True])]:
        rows = fold({}, hours((10, 10), (10, 10)), until=START + until).results
        assert (rows.partial.tolist(), rows.provisional.any()) == (partial, False)


def test_ebh_takes_the_current_look_alone():
    metrics = {"a": Y, "b": Y | {"cap": 10}, "watched": Y | {"role": "monitor"}}
    rows = fold({"correction": "ebh", "metrics": metrics}, hours((10, 10.2), (10, 9.9))).results
    for _, family in rows[rows.metric != "watched"].groupby("window_end"):
        own = np.minimum(1, np.exp(-family.log_e_value))
        np.testing.assert_allclose(family.q_value, false_discovery_control(own))
    assert rows[rows.metric == "a"].significant.tolist() == [True, False]
    assert rows[rows.metric == "watched"].significant.all()


def test_only_a_declared_split_changes_the_decision():
    log = pd.concat([arms(10, 11, hour, sizes=(2000, 1000)) for hour in (0, 1)])
    rows = fold({}, log).results
    assert (rows.srm_p_value < 0.001).all()
    assert set(rows.decision) == {"better"}
    declared = {"experiments": {"e": {"split": {"control": 1, "b": 1}}}}
    assert set(fold(declared, log).results.decision) == {"check_split"}


def test_shares_that_move_stop_the_verdict_unless_that_is_declared():
    log = pd.concat([arms(10, 11, sizes=(2000, 1000)), arms(10, 11, hour=1, sizes=(1000, 2000))])
    rows = fold({}, log).results
    assert (rows.srm_p_value < 0.001).all()  # a running minimum, though the arms end level
    assert (rows.decision.tolist(), rows.split_changed.tolist()) == (["better", "check_split"], [False, True])
    declared = {"experiments": {"e": {"split": {"control": 2, "b": 1}}}}
    assert fold(declared, log).results.decision.tolist() == ["better", "check_split"]
    assert set(fold({"split": "changing"}, log).results.decision) == {"better"}


def test_a_ratio_waits_for_enough_orders():
    def hour(at, buyers):
        orders = np.tile(np.arange(500) < buyers, 2).astype(float)
        return arms(10, 20, at, (500, 500)).assign(orders=orders).eval("y = y * orders")

    ratio = {"type": "ratio", "numerator": Y, "denominator": {"type": "mean", "column": "orders"}}
    rows = fold({"metrics": {"r": ratio}}, pd.concat([hour(0, 9), hour(1, 2)])).results
    assert rows.status.tolist() == ["collecting", "ok"]


@cache  # so that `make mutation` works them out once
def wandering(correction):
    """A plan, a log whose effects come and go, and its naive rows. Some control means could be 0."""
    random = np.random.default_rng(3)
    log, metrics = visitors(random, [[1 / 3] * 3] * 5, 240), {}
    hour, arm = (log.time - START) // HOUR, log.variant.map({"control": 0, "b": 1, "c": 2})
    roles = [{}, {"margin": 0.2}, {"role": "guardrail", "margin": 0.1}, {"role": "monitor"}]
    for number, (role, base) in enumerate(product(roles, [3, -3, 0.3])):
        effects = random.normal(0, random.choice([0.1, 0.7]), (5, 3)) * [0.3, 1, 1]
        log[f"y{number}"] = random.normal(base + effects[hour, arm])
        direction = random.choice(["up", "down"]).item()
        metrics[f"m{number}"] = {"type": "mean", "column": f"y{number}", "direction": direction} | role
    metrics["m0"]["prior_sd"] = [0.3, 1]
    plan = {"metrics": metrics, "correction": correction, "min_visitors": 80, "alpha": 0.1}
    return plan, log, expected_rows(plan, log)


@pytest.mark.parametrize("correction", ["bh", "by", "bonferroni", "ebh", "none"])
def test_every_column_and_decision_matches_the_naive_loop(correction):
    plan, log, expected = wandering(correction)
    assert_rows(fold(plan, log).results, expected)
    assert expected.decision.nunique() == 6
