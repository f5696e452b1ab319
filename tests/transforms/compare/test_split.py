"""The split test by phase, and what is found and said when shares move."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from folds import HOUR, START, Y, assert_rows, fold, visitors
from scipy.stats import dirichlet_multinomial, multinomial

from peekproof.pipeline.report.splits import split_sentence, split_warnings
from peekproof.transforms.compare.looks import CARRIED
from peekproof.transforms.compare.shares import MOST_PERIODS
from peekproof.transforms.compare.split import WATCHED, watch_shares
from peekproof.transforms.plan import Plan

RAMP = [[0.9, 0.1]] * 24 + [[0.5, 0.5]] * 24
SUMMARIES = {"metrics": {"y": {"type": "mean"}}, "input": {"shape": "summaries"}}
CUMULATIVE = SUMMARIES | {"input": {"shape": "summaries", "cumulative": True}}


def people(shares, per_hour=100):
    return visitors(np.random.default_rng(0), shares, per_hour)


def phases(second, at="2026-01-02T00:00:00Z"):
    split = [
        {"from": "2026-01-01T00:00:00Z", "shares": {"control": 9, "b": 1}},
        {"from": at, "shares": second},
    ]
    return {"experiments": {"e": {"split": split}}}


def warnings(settings, outcome, name="e"):
    rows = outcome.results.groupby(["metric", "variant"]).tail(1).replace(np.nan, None).to_dict("records")
    return list(
        split_warnings(Plan.model_validate({"metrics": Y} | settings), name, rows, outcome.facts[name])
    )


def summarised(rows):
    cells = rows.assign(time=rows.time // HOUR * HOUR).groupby(["experiment", "variant", "time"]).y
    return (
        cells.agg(n="size", mean="mean", m2=lambda y: y.var(ddof=0) * len(y)).reset_index().assign(metric="y")
    )


def snapshots(arrivals):
    hour, arm = np.indices(np.shape(arrivals)).reshape(2, -1)
    n = np.cumsum(arrivals, axis=0, dtype=float).ravel()
    names = {"experiment": "e", "metric": "y", "variant": np.array(["control", "b"])[arm]}
    return pd.DataFrame(names | {"time": START + hour * HOUR, "n": n, "mean": 1.0, "m2": n})


def test_a_ramp_is_flagged_at_once_with_its_time_and_the_cure():
    rows = people(RAMP)
    found = fold({}, rows)
    assert found.results.split_changed.tolist() == [False] * 24 + [True] * 24
    assert (found.results.decision == "check_split").tolist() == found.results.split_changed.tolist()
    (warning,) = warnings({}, found)
    assert "moved around 2026-01-02 00:00 UTC, from 10." in warning
    assert 'put split = "changing" under [experiments.e].' in warning
    assert "changed during" in split_sentence([{"split_changed": True}])
    hourly = pd.crosstab(rows.time // HOUR, rows.variant)
    assert found.facts["e"]["shares"]["visitors"] == hourly.to_dict("list")


def test_the_line_to_paste_is_toml_whatever_the_name():
    name = 'a "b".\x1b[c'
    (warning,) = warnings({}, fold({}, people(RAMP).assign(experiment=name)), name)
    assert tomllib.loads(warning[warning.index("[experiments") : -1]) == {"experiments": {name: {}}}


@pytest.mark.parametrize("late", [[1 / 3, 1 / 3, 1 / 3], [1, 0, 0]], ids=["added", "dropped"])
def test_an_arm_that_comes_or_goes_is_a_change_for_every_variant(late):
    found = fold({}, people([[0.5, 0.5, 0]] * 20 + [late] * 2)).results
    assert set(found[found.window_end == found.window_end.max()].decision) == {"check_split"}


def test_steps_change_nothing_and_the_timeline_stays_short():
    shares = [[0.55, 0.45]] * 240 + [[0.45, 0.55]] * 260
    rows = pd.concat([people(shares, 40), people([[0.7, 0.3]] * 30).assign(experiment="uneven")])
    rows = pd.concat([rows, people([[0.5, 0.5]] * 40).assign(experiment="steady")])
    settings = {"experiments": {"uneven": {"end": "2026-01-02T06:00:00Z"}}}
    whole, stepped = fold(settings, rows), fold(settings, rows, [1, 2, 7, 100, 201, 250, 251, 300, 600])
    assert_rows(stepped.results, whole.results)
    assert stepped.facts == whole.facts
    assert whole.results.groupby("experiment").split_changed.any().to_dict() == {
        "e": True,
        "steady": False,
        "uneven": False,
    }
    assert ["shares" in whole.facts[name] for name in ("e", "uneven", "steady")] == [True, True, False]
    timeline = whole.facts["e"]["shares"]
    assert MOST_PERIODS / 3 < len(timeline["from"]) <= MOST_PERIODS
    assert sum(map(sum, timeline["visitors"].values())) == (rows.experiment == "e").sum()
    (move,) = whole.facts["e"]["moved"]
    assert abs(pd.Timestamp(move["at"]) - pd.Timestamp("2026-01-11T00:00Z")) <= pd.Timedelta("12h")


def test_phases_multiply_their_ratios_by_exposure_time():
    """The second phase begins inside a window."""
    rows = people([[0.9, 0.1]] * 3 + [[0.55, 0.45]] * 5, 300)
    settings = phases({"control": 1, "b": 1}, "2026-01-01T03:00:00Z") | {"window": "2h"}
    found, least = fold(settings, rows, [4]).results, 1
    for hour, row in zip([2, 4, 6, 8], found.itertuples(), strict=True):
        log_ratio = 0
        for first, last, shares in [(0, 3, np.array([0.9, 0.1])), (3, 8, np.array([0.5, 0.5]))]:
            inside = rows[rows.time.between(START + first * HOUR, START + min(last, hour) * HOUR - 1)]
            counts = [(inside.variant == arm).sum() for arm in ("control", "b")]
            if n := len(inside):
                log_ratio += dirichlet_multinomial.logpmf(counts, 100 * shares, n) - multinomial.logpmf(
                    counts, n, shares
                )
        least = min(least, np.exp(-log_ratio))
        assert row.srm_p_value == pytest.approx(least)
    assert least < 0.5
    weighed = fold({"split": "changing", "window": "2h"}, rows).results
    assert weighed.srm_p_value.isna().all()
    assert_rows(found, weighed.drop(columns=["srm_p_value", "decision"]))


def test_a_wrong_phase_is_named():
    right = phases({"control": 1, "b": 1})
    found = fold(right, people(RAMP))
    assert (set(found.results.decision), warnings(right, found)) == ({"undecided"}, [])
    for second in ({"control": 7, "b": 3}, {"control": 1}):
        found = fold(phases(second), people(RAMP))
        assert (found.results.decision.iloc[-1], found.results.split_changed.any()) == ("check_split", False)
        (warning,) = warnings(phases(second), found)
        assert "in the phase from 2026-01-02 00:00 UTC" in warning


@pytest.mark.parametrize("settings", [{}, {"split": "changing"}, phases({"control": 6, "b": 4})])
def test_additive_summaries_give_the_rows_of_their_visitors(settings):
    rows = people(RAMP, 30)
    assert_rows(fold(SUMMARIES | settings, summarised(rows), [30]).results, fold(settings, rows).results)


def test_a_weighed_window_without_a_variance_is_skipped_and_then_borrows_one():
    rows = snapshots([[1000, 1000]] * 3).assign(n=1000.0, m2=[999, 999, 999, np.nan, 999, 999])
    found = fold(SUMMARIES | {"split": "changing"}, rows, [2]).results
    assert found.status.tolist() == ["ok", "no_variance", "ok"]
    assert found.std_error[2] == pytest.approx((2 / 3000) ** 0.5)


@pytest.mark.parametrize("hours", [(), range(12)])
def test_cumulative_summaries_are_only_warned_and_not_for_a_stale_snapshot(hours):
    found = fold(CUMULATIVE, snapshots([[900, 100]] * 5 + [[500, 500]] * 5), hours)
    assert found.results.split_changed.tolist() == [False] * 5 + [True] * 5
    assert set(found.results.decision) == {"undecided"}
    (warning,) = warnings(CUMULATIVE, found)
    assert "give each window's own rows" in warning

    stale = snapshots([[500, 500]] * 8 + [[500, 0], [500, 1000], [500, 500]])
    assert fold(CUMULATIVE, stale, hours).results.split_changed.tolist() == [False] * 8 + [True, False, False]
    by_turns = snapshots([[500, 500]] * 5).assign(time=lambda rows: START + np.arange(len(rows)) * HOUR)
    assert not fold(CUMULATIVE, by_turns, hours).results.split_changed.any()


def test_state_without_the_new_columns_carries_on():
    def as_released(state):
        columns = ["experiment", "variant", "metric", "window", "n", "mean", "m2", "split_evidence", *CARRIED]
        state["compare"] = {"totals": state["compare"]["totals"].select(columns)}
        state["correct"] = {"looks": state["correct"]["looks"].drop_columns("split_changed")}
        return state

    rows = pd.concat([people(RAMP), people(RAMP[:5]).assign(experiment="idle")])
    assert_rows(fold({}, rows, [10], between=as_released).results, fold({}, rows).results)


def watched(settings, arrivals, cut):
    """Whether the shares have changed by each look, in two steps. A third arm is new in the second."""
    plan, counts = Plan.model_validate(settings), np.cumsum([arrivals], axis=1, dtype=float)
    first, after = watch_shares(plan, counts[:, :cut], dict.fromkeys(WATCHED, np.full((1, 2), np.nan)))
    before = {name: np.append(column, [[np.nan]], axis=1) for name, column in after.items()}
    second, _ = watch_shares(plan, np.pad(counts[:, cut:], [(0, 0), (0, 0), (0, 1)]), before)
    return [*first[0], *second[0]]


@pytest.mark.parametrize("cut", [1, 9, 10, 11])
@pytest.mark.parametrize(("second", "stays"), [([500, 0], True), ([0, 0], False)])
def test_a_cumulative_change_is_final_once_a_second_look_with_new_visitors_shows_it(cut, second, stays):
    """Afterwards the arms are level again."""
    arrivals = [[500, 500]] * 8 + [[500, 0], second, [500, 1000 + second[0]], [500, 500]]
    assert watched(CUMULATIVE, arrivals, cut) == [False] * 8 + [True, True, stays, stays]


def test_a_change_stays_flagged_when_later_visitors_no_longer_show_it():
    arrivals = [[90, 10], [10, 90]] + [[10**7, 10**7]] * 20
    assert watched(SUMMARIES, arrivals, 21) == [False] + [True] * 21


def test_a_change_stops_a_small_level_in_a_step_that_begins_with_only_periods_of_age():
    rows = people([[0.8, 0.2], [0.2, 0.8]], 200).assign(event=None, os="web")
    rows.loc[rows.groupby("variant").head(2).index, "os"] = "tv"
    aged = {"type": "binary", "event": "buy", "by_age": "5h", "conversion_window": "10h"}
    found = fold({"metrics": Y | {"aged": aged}, "segments": "os"}, rows, [3]).segments
    assert found.query("level == 'tv' and metric == 'y'").split_changed.tolist() == [False] + [True] * 5
