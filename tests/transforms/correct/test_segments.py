"""Which levels there are, their families, and the split in each."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from folds import HOUR, START, Y, assert_rows, fold, visitors
from naive_looks import Look, larger_of_two
from naive_rows import expected_rows
from random_plans import assert_naive
from scipy.stats import false_discovery_control

from peekproof.pipeline.report.splits import split_warnings
from peekproof.transforms.correct import segments
from peekproof.transforms.errors import UserError
from peekproof.transforms.plan import Plan

EVEN = {"experiments": {"e": {"split": {"control": 1, "b": 1}}}}


def people(levels, shares=((0.5, 0.5),) * 6, per_hour=1000):
    random = np.random.default_rng(0)
    rows = visitors(random, shares, per_hour)
    return rows.assign(os=random.choice(levels, len(rows)))


def test_empty_and_unlisted_cells_and_each_experiments_own_segments():
    rows = people(["ios", "web", "tv", ""])
    rows = pd.concat([rows.assign(experiment=name) for name in ("all", "listed", "without")])
    experiments = {"listed": {"segments": {"os": ["ios", "car"]}}, "without": {"segments": []}}
    found = fold({"segments": ["os"], "experiments": experiments}, rows).segments
    last = found[found.window_end == found.window_end.max()]
    assert last.groupby("experiment")["level"].agg(sorted).to_dict() == {
        "all": ["(none)", "ios", "tv", "web"],
        "listed": ["(none)", "(other)", "ios"],
    }
    assert last.groupby("family").family_size.agg(set).to_dict() == {"all": {4}, "listed": {3}}
    assert (last.n_control + last.n_variant).sum() == len(rows) / 3 * 2


@pytest.mark.parametrize(
    "split",
    [
        None,
        {"control": 1, "b": 1},
        [{"from": f"2026-01-01T0{h}:30:00Z", "shares": {"control": h + 4, "b": 4}} for h in (0, 2)],
    ],
)
def test_a_level_has_the_rows_of_an_experiment_of_its_own(split):
    rows = people(["ios", "web"]).eval("z = y + (time % 7)")
    metrics = Y | {"z": {"type": "mean", "column": "z", "role": "guardrail", "margin": 0.05}}
    settings = {"metrics": metrics, "correction": "none", "experiments": {"e": {"split": split}}}
    found = fold(settings | {"segments": "os"}, rows, [3]).segments
    alone = fold(settings, rows[rows.os == "ios"]).results
    assert_rows(found[found.level == "ios"], alone.drop(columns=["family", "family_size"]))


@pytest.mark.parametrize(
    ("hours", "shards"), [((), 1), ((), 2), ([1], 1)], ids=["at once", "shards", "steps"]
)
def test_more_than_250_levels_are_refused(hours, shards):
    def rows(count):
        names = {"experiment": "e", "variant": "b", "y": 1.0, "os": [f"os{n}" for n in range(count)]}
        return pd.DataFrame({"time": START + np.arange(count) % 2 * HOUR} | names)

    assert fold({"segments": "os"}, rows(250), hours, shards=shards).segments.level.nunique() == 250
    with pytest.raises(UserError, match=r"more than 250 levels.*segments = \{ os = \[\"os"):
        fold({"segments": "os"}, rows(251), hours, shards=shards)
    assert len(fold({"segments": {"os": ["os1"]}}, rows(300), hours, shards=shards).segments)


@pytest.mark.parametrize(
    ("levels", "words"), [(3, "It is worst where"), (40, "passes as a whole, but not where")]
)
def test_a_broken_split_names_its_worst_level(levels, words):
    rows = people([f"os{n}" for n in range(levels)], per_hour=2000)
    rows = rows[(rows.os != "os1") | (rows.variant == "control") | (rows.time % 4 == 0)]
    settings = EVEN | {"segments": "os"}
    found = fold(settings, rows, [3, 9])
    assert set(found.segments.query("srm_p_value < 0.001 or decision == 'check_split'").level) == {"os1"}
    latest = found.results.tail(1).to_dict("records")
    (warning,) = split_warnings(Plan.model_validate({"metrics": Y} | settings), "e", latest, found.facts["e"])
    assert f"{words} 'os' is 'os1'" in warning


@pytest.mark.parametrize("hours", [(), range(7)])
def test_a_change_in_the_whole_stops_the_verdicts_of_a_level_too_small_to_show_it(hours):
    rows = people(["web"] * 99 + ["tv"], [[0.6, 0.4]] * 3 + [[0.4, 0.6]] * 3)
    assert not fold({}, rows[rows.os == "tv"]).results.split_changed.any()
    found = fold({"segments": "os"}, rows, hours).segments
    assert found[found.level == "tv"].decision.tolist() == ["undecided"] * 3 + ["check_split"] * 3


def test_ebh_corrects_the_present_looks_difference():
    rows = people(["ios", "web"], [[0.5, 0.5]] * 2)
    first, helped = rows.time < START + HOUR, (rows.os == "ios") & (rows.variant == "b")
    rows["y"] += np.where(first, 1, -1) * helped
    found = fold({"segments": "os", "correction": "ebh"}, rows).segments.query("level == 'ios'")
    assert (found.differs_p_value < 0.001).all()
    assert (found.differs_q_value < 0.05).tolist() == [True, False]


@pytest.mark.parametrize("split", [None, "changing"])
def test_levels_wait_for_an_arm_that_is_missing(split):
    rows = people(["ios", "web"], [[1, 0], [0.5, 0.5]])
    for first, statuses in [
        (rows, ["ok"]),
        (rows.replace({"control": "b", "b": "control"}), ["no_control", "ok"]),
    ]:
        found = fold({"segments": "os", "split": split}, first, [1]).segments
        assert found[found.level == "ios"].status.tolist() == statuses


@cache  # so that `make mutation` works them out once
def aged(kind):
    """A plan with two periods of `by_age` and a segment, a log, and the naive rows of its levels."""
    random = np.random.default_rng(0)
    exposures = people(["ios", "web"], [[0.5, 0.5]] * 2, 60).assign(
        visitor=lambda rows: rows.index.astype(str)
    )
    orders = exposures[["time", "visitor"]].sample(frac=3, replace=True, random_state=0).assign(event="buy")
    orders["time"] += random.integers(2 * HOUR, size=len(orders))
    orders["value"] = random.integers(1, 9, len(orders)).astype(float)
    metric = {"type": "sum", "event": "buy", "by_age": "1h"} | ({"cap": "90%"} if kind == "capped" else {})
    plan = {"metrics": {"y": metric}, "conversion_window": "2h", "segments": ["os"], "min_visitors": 5}
    plan, log = plan | {"prior_sd": [0.3]}, pd.concat([exposures, orders], ignore_index=True)
    rows = expected_rows(plan, log, segments=True)
    tested = rows.dropna(subset="differs_p_value").groupby("window_end").differs_p_value
    return plan, log, rows.assign(differs_q_value=tested.transform(false_discovery_control))


@pytest.mark.parametrize("kind", ["plain", "capped"])
def test_periods_of_age_match_the_naive_loop_and_are_not_set_against_one_another(kind):
    plan, log, expected = aged(kind)
    found = fold(plan, log)
    assert_naive(plan, found.segments, expected)
    assert found.facts["e"]["worst_level"]["levels"] == 2


def test_an_idle_experiment_keeps_its_levels_and_one_that_has_ended_leaves_nothing():
    rows = people(["ios", "web"], [[0.5, 0.5]] * 3, 60)
    hour = (rows.time - START) // HOUR
    idle, short = rows[hour != 1].assign(experiment="idle"), rows[hour == 0].assign(experiment="short")
    plan = {"metrics": {"y": Y["y"] | {"cap": "90%"}}, "segments": "os", "min_visitors": 5}
    plan["experiments"] = {"short": {"end": "2026-01-01T01:00:00Z"}}
    found = fold(plan, pd.concat([rows.eval("y = 2 * y"), idle, short]), [1, 2])
    assert_rows(found.segments.query("experiment == 'idle'"), fold(plan, idle).segments)
    for stage in ("compare", "correct"):
        assert all(
            set(table["experiment"].to_pylist()) == {"e", "idle"} for table in found.state[stage].values()
        )


def cells(*counts):
    """Visitors of one window, from each cell's level, arm, count and mean. Their values are 1 either way."""
    rows = [(os, arm, mean + (-1.0) ** at) for os, arm, count, mean in counts for at in range(count)]
    return pd.DataFrame(rows, columns=["os", "variant", "y"]).assign(time=START, experiment="e")


@cache  # so that `make mutation` works them out once
def ending(*names):
    """An experiment that ends, in which `web` comes late and `bought` is counted two hours after `y`."""
    metrics = Y | {"bought": {"type": "binary", "event": "buy", "conversion_window": "2h"}}
    plan = {"metrics": {name: metrics[name] for name in names}, "segments": ["os"], "min_visitors": 5}
    plan |= {"prior_sd": [0.3], "experiments": {"e": {"end": "2026-01-01T02:00:00Z"}}}
    log = people(["ios", "web"], [[0.5, 0.5]] * 2, 60)
    log = log[(log.os == "ios") | (log.time >= START + HOUR)]
    log = log.assign(event=np.where(log.y > 10, "buy", None))
    return plan, log, expected_rows(plan, log, segments=True)


@pytest.mark.parametrize(("metrics", "hours"), [(("y", "bought"), [1]), (("bought",), [])])
def test_a_late_level_and_metrics_that_are_counted_at_other_times_match_the_naive_loop(
    metrics, hours, monkeypatch
):
    plan, log, expected = ending(*metrics)
    monkeypatch.setattr(segments, "CELLS", 1)
    assert_rows(fold(plan, log, hours).segments, expected)


def test_a_metric_keeps_its_totals_through_a_step_that_counts_only_another():
    plan, log, _ = ending("y", "bought")
    found = fold(plan | {"experiments": {}}, log, [2]).segments.query("metric == 'y' and level == 'ios'")
    assert (found.n_control + found.n_variant).tolist()[1:] == [(log.os == "ios").sum()] * 3


def test_a_lone_level_is_tested_while_it_has_only_its_control_and_an_undeclared_arm_breaks_its_split():
    rows = cells(("ios", "control", 20, 0))
    alone = fold(EVEN | {"segments": "os"}, rows)
    assert (alone.segments.empty, alone.facts["e"]["worst_level"]["visitors"]) == (True, {"control": 20})
    later = cells(("ios", "c", 1, 0)).assign(time=START + HOUR)
    (row,) = fold(EVEN | {"segments": "os"}, pd.concat([rows, later]), [1]).segments.itertuples()
    assert (row.n_control, row.n_variant, row.srm_p_value) == (20, 1, 0)


@pytest.mark.parametrize("metric", [Y["y"], {"type": "quantile", "quantile": 0.5, "column": "y"}])
def test_a_level_is_set_against_the_rest_only_once_that_has_enough_visitors(metric):
    rows = cells(
        ("ios", "control", 200, 5), ("ios", "b", 200, 50), ("web", "control", 60, 50), ("web", "b", 60, 5)
    )
    rows["y"] += np.random.default_rng(0).normal(size=len(rows))
    plan = {"metrics": {"y": metric}, "segments": "os", "prior_sd": [1]}
    enough, too_few = (fold(plan | {"min_visitors": least}, rows).segments for least in (60, 61))
    assert ((enough.differs_p_value < 0.05).all(), too_few.differs_p_value.tolist()) == (True, [1, 1])


def test_with_clusters_the_variance_of_the_rest_is_widened_by_the_levels_that_each_arm_has_in_it():
    """Every visitor is a cluster. The rest of `ios` has two levels in the control, and one in `b`."""
    counts = [("ios", "control", 40, 0), ("ios", "b", 40, 2), ("web", "control", 60, 0), ("web", "b", 50, 0)]
    rows = cells(*counts, ("tv", "control", 1, 0)).assign(account=lambda rows: rows.index.astype(str))
    plan = {"segments": "os", "columns": {"cluster": "account"}, "min_visitors": 5, "prior_sd": [0.5]}

    def compared(rows, levels):
        arms, figures = [rows.y[rows.variant == arm] for arm in ("control", "b")], []
        for y, count in zip(arms, levels, strict=True):
            clusters = len(y) / count
            figures += [clusters, y.var(ddof=0) * clusters / (clusters - 1)]
        return np.array(
            [arms[1].mean() - arms[0].mean(), larger_of_two(*figures)[0], arms[0].var() + arms[1].var()]
        )

    inside, rest = compared(rows[rows.os == "ios"], [1, 1]), compared(rows[rows.os != "ios"], [2, 1])
    gap = Look(rest[0], inside[0], inside[1] + rest[1], spread=(inside[2] + rest[2]) / 4, scales=[0.5])
    found = fold(plan, rows).segments.set_index("level").differs_p_value
    assert found["ios"] == pytest.approx(gap.p(), rel=1e-9)
