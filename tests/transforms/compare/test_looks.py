"""Changing splits, planned sizes and levels against a naive loop, in one step and in many."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from folds import HOUR, START, assert_rows, fold, visitors
from naive_rows import expected_rows

from peekproof.stats.estimates import Estimate
from peekproof.transforms.compare.fold import compare
from peekproof.transforms.compare.looks import look
from peekproof.transforms.correct import segments
from peekproof.transforms.metrics.assessed import Assessed
from peekproof.transforms.plan import Plan

Y, X = ({"type": "mean", "column": name} for name in "yx")
SETTINGS = {
    "prior_sd": (0.1, 0.6),
    "min_visitors": 8,
    "metrics": {
        "plain": Y,
        "cuped": Y | {"covariate": "x"},
        "ratio": {"type": "ratio", "numerator": Y, "denominator": X},
    },
}


@cache
def crowd():
    """Some windows lack an arm or have one visitor in it. An arm and a level come late, and an arm leaves."""
    random = np.random.default_rng(0)
    shares = [[0, 1, 0]] + [[0.93, 0.07, 0]] * 3 + [[0.4, 0.3, 0.3]] * 5 + [[0.5, 0, 0.5]] * 2
    rows = visitors(random, shares, [3, 20, 20, 20, 90, 2, 90, 90, 90, 60, 3])
    hour = (rows.time - START) // HOUR
    device = np.where(
        hour < 6, random.choice(["pc", "tv"], len(rows)), random.choice(["pc", "tv", "car"], len(rows))
    )
    x = random.gamma(20, 0.1, len(rows))
    y = rows.y + 2 * x + hour / 4 + 3 * ((rows.variant == "b") & (device == "tv"))
    return rows.assign(x=x, y=y, device=device, world="earth")


@pytest.fixture
def people():
    return crowd()


def settings_for(changing, planned):
    return SETTINGS | {"split": "changing" if changing else None, "planned_visitors": planned}


@cache  # so that `make mutation` works them out once
def naive_rows(changing, planned, segments=()):
    settings = settings_for(changing, planned) | {"segments": segments}
    rows = expected_rows(settings, crowd(), segments=bool(segments))
    # Undeclared, this split stops every verdict.
    return rows if changing else rows.drop(columns="decision")


@pytest.mark.parametrize(("changing", "planned"), [(True, None), (False, 60), (True, 60)])
def test_results_match_the_naive_loop(people, changing, planned):
    settings = settings_for(changing, planned)
    found = fold(settings, people).results
    assert_rows(found, naive_rows(changing, planned))
    assert found.significant.any()
    assert_rows(fold(settings, people, [1, 2, 6, 7, 10], shards=2).results, found)
    excludes = (found.adjusted_ci_low > 0) | (found.adjusted_ci_high < 0)
    assert (excludes == found.significant).all()
    assert (((found.lift_low > 0) | (found.lift_high < 0)) == found.significant).all()


@pytest.mark.parametrize("changing", [False, True])
def test_levels_match_the_naive_loop(people, changing, monkeypatch):
    settings = settings_for(changing, 60)
    plain = fold(settings, people).results
    settings["segments"] = ["device", "world"]
    found = fold(settings, people)
    assert_rows(found.segments, naive_rows(changing, 60, ("device", "world")))
    assert found.segments.differs_q_value.min() < 0.05
    assert found.segments.progress.isna().all()
    pd.testing.assert_frame_equal(found.results, plain)
    assert_rows(fold(settings, people, [1, 2, 6, 7, 10], shards=2).segments, found.segments)
    monkeypatch.setattr(segments, "CELLS", 100)
    assert_rows(fold(settings, people).segments, found.segments)


def test_one_window_gives_the_plain_rows(people):
    settings = SETTINGS | {"window": "1d"}
    plain = fold(settings, people).results.drop(columns=["srm_p_value"])
    assert_rows(fold(settings | {"split": "changing"}, people).results, plain)


def test_means_are_null_until_a_window_has_both_arms():
    rows = visitors(np.random.default_rng(0), [[0, 1], [1, 0], [0.5, 0.5]], 400)
    found = fold({"split": "changing"}, rows).results
    assert found.status.tolist() == ["no_control", "collecting", "ok"]
    assert found.mean_variant.isna().tolist() == found.mean_control.isna().tolist() == [True, True, False]
    assert found.n_variant.iloc[-1] == (rows.variant == "b").sum()


def test_a_planned_size_touches_only_its_own_experiment(people):
    both = pd.concat([people, people.assign(experiment="open")])
    settings = SETTINGS | {"correction": "none"}
    found = fold(settings | {"experiments": {"e": {"planned_visitors": 50}}}, both, [5]).results
    assert_rows(
        found[found.experiment == "open"],
        fold(settings, both[both.experiment == "open"]).results.drop(columns="family_size"),
    )
    sized = found[found.experiment == "e"]
    assert_rows(sized, fold(settings | {"planned_visitors": 50}, people).results.drop(columns="family_size"))
    harmonic = 2 * sized.n_control * sized.n_variant / (sized.n_control + sized.n_variant)
    np.testing.assert_allclose(sized.progress, harmonic / 50)


def test_a_metric_with_a_start_counts_only_later_visitors(people):
    metrics = {"y": {"type": "mean", "column": "y", "start": "2026-01-01T06:00:00Z"}}
    found = fold({"metrics": metrics}, people).results
    later = fold({}, people[people.time >= START + 6 * HOUR]).results
    assert_rows(found, later.drop(columns=["srm_p_value", "split_changed", "decision"]))


def test_a_control_whose_values_cancel_has_no_lift():
    arms = {"experiment": "e", "variant": ["control"] * 3 + ["b"], "y": [0.1, 0.2, -0.3, 1]}
    (row,) = fold({}, pd.DataFrame({"time": START} | arms)).results.itertuples()
    assert (row.mean_control, row.effect, np.isnan(row.lift)) == (0, 1, True)


@pytest.mark.parametrize(("split", "mean"), [(None, 7), ("changing", np.nan)])
def test_one_visitor_in_the_control_is_a_control(split, mean):
    """Under a changing split they have no mean yet, as the variant comes in a later window."""
    arms = {"experiment": "e", "variant": ["control", "b"], "y": [7, 9]}
    (row,) = fold({"split": split}, pd.DataFrame({"time": [START, START + HOUR]} | arms)).results.itertuples()
    assert (row.status, row.mean_control) == ("collecting", pytest.approx(mean, nan_ok=True))


@pytest.mark.parametrize(("mean", "variance"), [(-3, 1), (3, 0)])
def test_a_look_keeps_the_counts_of_its_estimate_and_a_control_that_is_negative_or_constant(mean, variance):
    estimate = Estimate(*np.array([[200.0], [mean], [variance], [300], [5], [1]]))
    found = look(Plan.model_validate(SETTINGS), "plain", Assessed.of(estimate, np.array([True])))
    assert [found[name].item() for name in ("n_control", "n_variant", "mean_control")] == [200, 300, mean]


def test_no_variant_stands_in_for_a_control_that_no_experiment_has():
    rows = fold({}, pd.DataFrame({"time": START, "experiment": "e", "variant": ["b", "c"], "y": 1.0})).results
    assert rows.set_index("variant").status.to_dict() == {"b": "no_control", "c": "no_control"}


def test_a_window_in_which_visitors_are_only_exposed_has_no_row():
    log = pd.DataFrame({"time": [START, START + 3 * HOUR], "experiment": "e", "variant": "b", "event": "buy"})
    rows = fold(
        {"metrics": {"y": {"type": "binary", "event": "buy"}}, "conversion_window": "2h"}, log
    ).results
    assert (rows.window_end.dt.hour.tolist(), rows.n_variant.tolist()) == ([3, 6], [1, 2])


def test_a_step_without_rows_sends_nothing_on():
    assert not compare(Plan.model_validate(SETTINGS), {}, {}, START).output


def test_only_the_experiment_whose_split_changes_is_weighed():
    """Both arms are 1 and then 5, while most visitors go to the control and then to `b`."""
    cells = [(0, "control", 1.0)] * 3 + [(0, "b", 1.0), (HOUR, "control", 5.0)] + [(HOUR, "b", 5.0)] * 3
    log = pd.DataFrame(cells, columns=["time", "variant", "y"]).assign(time=lambda rows: START + rows.time)
    both = pd.concat([log.assign(experiment=name) for name in ("plain", "weighed")])
    rows = fold({"experiments": {"weighed": {"split": "changing"}}}, both).results
    assert rows.groupby("experiment").effect.last().to_dict() == pytest.approx({"plain": 2, "weighed": 0})
