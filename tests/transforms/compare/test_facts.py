"""What stages 4 and 5 note about an experiment for the summary, against counts of the log itself."""

import folds
import numpy as np
import pandas as pd
import pytest
from folds import HOUR, START, Y, fold, visitors
from scipy.stats import dirichlet_multinomial, multinomial

from peekproof.transforms.check.events import MAX_ARMS
from peekproof.transforms.compare import totals
from peekproof.transforms.compare.shares import MOST_PERIODS
from peekproof.transforms.errors import UserError
from peekproof.transforms.tables.columns import Names, compact, select

SUMMARIES = {"metrics": {"y": {"type": "mean"}, "z": {"type": "mean"}}, "input": {"shape": "summaries"}}
ENDS = {"end": "2026-01-01T02:00:00Z"}


@pytest.fixture
def noted(monkeypatch):
    """Folds a log, and gives every note of one kind by experiment."""

    def notes(kind, *arguments):
        monkeypatch.setattr(folds, "split_facts", lambda _, tally, name: tally.noted(kind, name))
        return fold(*arguments).facts

    return notes


def summaries(counts, experiment="e", metric="y", arms=("control", "b", "c"), hours=None):
    """Rows from a list of each hour's counts by arm."""
    hour, arm = np.nonzero(counts)
    n, hour = np.array(counts, float)[hour, arm], hour if hours is None else np.array(hours)[hour]
    names = {"experiment": experiment, "metric": metric, "variant": np.array(arms)[arm]}
    return pd.DataFrame(names | {"time": START + hour * HOUR, "n": n, "mean": 1.0, "m2": n - 1})


def split_p(counts, shares):
    mixed = dirichlet_multinomial.pmf(counts, 100 * np.array(shares), sum(counts))
    return min(1, multinomial.pmf(counts, sum(counts), shares) / mixed)


def test_the_variance_removed_is_that_of_the_last_look_and_outlasts_the_experiment(noted):
    random = np.random.default_rng(0)
    rows = visitors(random, [[1 / 3] * 3] * 4, 60)
    rows["x"] = random.normal(rows.y)
    rows = pd.concat([rows, rows[rows.time < START + 2 * HOUR].assign(experiment="short")])
    metrics = Y | {"cuped": Y["y"] | {"covariate": "x"}}
    plan = {"metrics": metrics, "min_visitors": 10, "experiments": {"short": ENDS}}
    errors = fold(plan, rows).results.groupby(["metric", "experiment", "variant"]).std_error.last()
    removed = (1 - (errors["cuped"] / errors["y"]) ** 2).round(4)
    expected = {name: [{"cuped": removed[name].to_dict()}] for name in ("e", "short")}
    assert noted("variance_removed", plan, rows, [1, 2]) == expected


def test_each_arm_of_summaries_has_the_visitors_of_its_largest_metric():
    rows = pd.concat(
        [summaries([[5, 7], [1, 9], [2, 1]]), summaries([[8, 1, 0], [3, 1, 0], [1, 1, 1]], metric="z")]
    )
    for hours in [(), [2]]:
        assert fold(SUMMARIES, rows, hours).facts["e"]["visitors"] == {"control": 12, "b": 17, "c": 1}


def test_the_experiment_with_too_many_arms_is_named():
    def rows(arms):
        crowded = summaries([[2] * arms], "crowded", arms=[f"arm {number}" for number in range(arms)])
        return pd.concat([summaries([[2, 2]], "a"), crowded, summaries([[2, 2]], "z")])

    assert len(fold(SUMMARIES, rows(MAX_ARMS)).facts["crowded"]["visitors"]) == MAX_ARMS
    with pytest.raises(UserError, match="'crowded'"):
        fold(SUMMARIES, rows(MAX_ARMS + 1))


@pytest.mark.parametrize("cells", [1, 1000])
def test_experiments_of_unlike_shapes_each_get_their_own_split_test(cells, monkeypatch):
    counts = {
        "a": [[60, 40], [70, 30]],
        "b": [[30, 70], [65, 35], [20, 80]],
        "c": [[50, 20, 30], [50, 30, 20]],
        "d": [[1, 20]],
        "e": [[40, 70], [40, 70]],
    }
    monkeypatch.setattr(totals, "_GRID_CELLS", cells)
    rows = pd.concat(summaries(own, name) for name, own in counts.items())
    found = fold(SUMMARIES | {"experiments": {name: {"family": name} for name in counts}}, rows).results
    for name, own in counts.items():
        even = [1 / len(own[0])] * len(own[0])
        expected = np.minimum.accumulate([split_p(so_far, even) for so_far in np.cumsum(own, axis=0)])
        np.testing.assert_allclose(
            found[(found.experiment == name) & (found.variant == "b")].srm_p_value, expected
        )


def test_the_timeline_is_of_the_largest_metric_that_shows_the_worst_fault(noted):
    even, uneven, moving = [[900, 900]] * 2, [[300, 100]] * 2, [[5000, 5000], [150, 0]]
    larger, moving_and_uneven = [[9000, 3000]] * 2, [[200, 1], [1, 20]]
    cases = {  # the counts that are shown, and those of the other metric
        "off": (uneven, even),
        "larger": (larger, uneven),
        "moved": (moving, larger),
        "both": (moving_and_uneven, moving),
        "short": (uneven, even),
        "declared": (even, uneven),
    }
    rows = [summaries(even, "steady")]
    for number, (name, pair) in enumerate(cases.items()):
        rows += [summaries(own, name, metric) for own, metric in zip(pair, "yzy"[number % 2 :], strict=False)]
    plan = SUMMARIES | {"experiments": {"short": ENDS, "declared": {"split": "changing"}}}
    found = noted("shares", plan, pd.concat(rows), [1, 2])
    assert found.pop("steady") == []
    for name, (shown, _) in cases.items():
        by_arm = dict(zip(["control", "b"], np.transpose(shown).tolist(), strict=True))
        times = {"from": [START, START + HOUR], "until": START + 2 * HOUR}
        assert found[name] == [times | {"visitors": by_arm, "changed": name in ("moved", "both")}]


@pytest.mark.parametrize(("periods", "width"), [(MOST_PERIODS, 1), (MOST_PERIODS + 1, 2), (502, 4)])
def test_periods_widen_only_when_there_are_too_many(noted, periods, width):
    """The first hour is empty, and `b` comes only in odd hours."""
    hours = np.arange(1, periods + 1)
    rows = summaries(np.column_stack([hours % 5 + 1, hours % 2]), hours=hours)
    both = pd.concat([summaries([[3, 4]] * 2, "brief"), rows])
    found = noted("shares", SUMMARIES | {"split": "changing"}, both, [periods])
    period = (rows.time - START) // (width * HOUR)
    by_arm = rows.groupby([period, "variant"]).n.sum().unstack(fill_value=0).to_dict("list")
    times = {"from": rows.time.groupby(period).min().tolist(), "until": START + (periods + 1) * HOUR}
    assert found["e"] == [times | {"visitors": by_arm, "changed": False}]
    assert found["brief"][0]["from"] == [START, START + HOUR]


def test_a_broken_split_with_phases_has_the_visitors_of_each(noted):
    split = [{"from": f"2026-01-01T0{hour}:00:00Z", "shares": {"control": 1, "b": 1}} for hour in (0, 1)]
    counts = {"e": [[50, 50], [90, 10], [80, 20]], "short": [[90, 5], [40, 50]], "sound": [[50, 50]] * 2}
    rows = pd.concat(summaries(own, name) for name, own in (counts | {"plain": [[90, 5]]}).items())
    plan = SUMMARIES | {"experiments": {name: {"split": split} for name in counts}}
    plan["experiments"]["short"] |= ENDS
    assert noted("phases", plan, rows, [1, 2]) == {
        "e": [{"visitors": [{"control": 50, "b": 50}, {"control": 170, "b": 30}]}],
        "short": [{"visitors": [{"control": 90, "b": 5}, {"control": 40, "b": 50}]}],
        "sound": [],
        "plain": [],
    }


def test_the_worst_level_has_the_least_p_value_of_those_that_are_tested(noted):
    def level(os, control, b, hour=0, experiment="e"):
        names = {"experiment": experiment, "variant": ["control"] * control + ["b"] * b, "os": os}
        return pd.DataFrame({"time": START + hour * HOUR, "y": 1.0, "plan": "free"} | names)

    rows = [level("ios", 30, 30), level("tv", 20, 2), level("web", 9, 15), level("car", 4, 0)]
    rows += [level("tv", 20, 3, hour=2), level("web", 5, 5, 1, "short"), level("ios", 5, 5, 1, "short")]
    rows += [level("ios", 4, 0, experiment="lone")]
    plan = {"segments": ["os", "plan"], "experiments": {"short": ENDS | {"segments": "os"}}}
    worst = {"segment": "os", "level": "tv", "visitors": {"control": 40, "b": 5}, "levels": 4}
    tied = {"segment": "os", "level": "ios", "visitors": {"control": 5, "b": 5}, "levels": 2, "p_value": 1}
    assert noted("worst_level", plan, pd.concat(rows), [1, 2]) == {
        "e": [worst | {"p_value": pytest.approx(split_p([40, 5], [0.5, 0.5]))}],
        "short": [tied],
        "lone": [],
    }


def test_a_split_that_is_declared_to_change_has_a_timeline_even_with_the_shortest_window():
    log = pd.DataFrame({"time": START + np.array([0, 1, 1]) * 10**6, "variant": ["b", "b", "control"]})
    found = fold({"split": "changing", "window": "1s"}, log.assign(experiment="e", y=1.0))
    assert found.facts["e"]["shares"]["visitors"] == {"b": [1, 1], "control": [0, 1]}


def test_cumulative_arrivals_wait_for_every_arm_that_has_begun_and_for_no_other(noted):
    """`b` has no row in the third hour, and `c` begins in the fourth."""
    rows = pd.concat([summaries([[5, 5, 0], [7, 8, 0], [9, 0, 0], [12, 13, 4]]), summaries([[5, 5]], "z")])
    plan = SUMMARIES | {"input": {"shape": "summaries", "cumulative": True}}
    plan["experiments"] = {"e": {"split": {"control": 1, "b": 1}}}
    (timeline,) = noted("shares", plan, rows)["e"]
    assert timeline["from"] == [START, START + HOUR, START + 3 * HOUR]
    assert timeline["visitors"] == {"control": [5, 2, 5], "b": [5, 3, 5], "c": [0, 0, 4]}


def test_no_other_timeline_is_shown_for_a_metric_whose_own_was_never_saved():
    def without_its_timeline(state):
        shares = state["compare"]["shares"]
        state["compare"]["shares"] = compact(select(shares, ~Names.of(shares, "metric").equals("z")))
        return state

    plan = SUMMARIES | {"metrics": {name: {"type": "mean"} for name in "xyz"}}
    rows = pd.concat(summaries([[90, 5 if name == "z" else 90]], metric=name) for name in "xyz")
    assert "shares" not in fold(plan, rows, [1], between=without_its_timeline).facts["e"]
