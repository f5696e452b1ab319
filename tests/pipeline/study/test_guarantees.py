"""The study shows what the docs say.

Each bound is over three standard errors from the true rate.
"""

import numpy as np
import pandas as pd
import pytest

from peekproof.pipeline.commands.cli import main
from peekproof.pipeline.study import alarms, decisions, early, kinds, limits, metrics, planning, ramps

pytestmark = pytest.mark.slow
NOT_TESTED_ABOVE = [
    "peeking",
    "priors",
    "rivals",
    "corrections",
    "counterexample",
    "steady_splits",
    "weighing_cost",
]


def table(study, runs):
    return pd.DataFrame(study(np.random.default_rng(1), runs).rows)


def test_a_changing_split_gives_no_false_verdicts_declared_or_not():
    rows = table(ramps.changing_splits, 1600)
    assert rows[["undeclared", "declared"]].max(axis=None) <= 0.05
    assert min(rows.pooled.max(), rows.flagged.min()) > 0.9


def test_the_planned_test_holds_its_level_and_has_its_power():
    rows = table(planning.planned_errors, 5000)
    assert rows["false alarms"].max() <= 0.05
    assert rows[["coverage, +20%", "coverage, -20%"]].min(axis=None) >= 0.95
    planned = table(planning.planned_power, 8000).set_index("test").loc["planned"]
    assert planned["false alarms by 3 ×"] <= 0.05
    assert planned["power by 1 ×"] >= 0.71
    rows = table(planning.sizes, 5000)
    assert (rows["power found"] - rows["power asked"]).abs().max() <= 0.03


def test_negligible_and_differing_levels_are_seldom_wrong():
    rows = table(decisions.negligible, 1000).set_index("true lift")
    assert rows.drop("0%").max(axis=None) <= 0.05 < 0.9 < rows.loc["0%"].min()
    rows = table(decisions.differing_levels, 1600)
    assert rows["when none differs"].max() <= 0.05 < 0.9 < rows["when the second gains 6 points"].min()


def test_the_shipped_defaults_hold_where_the_plug_in_variance_fails():
    rows = table(alarms.splits, 800)
    assert rows["false alarms"].max() <= 0.05
    assert rows[["coverage, +20%", "coverage, -20%"]].min(axis=None) >= 0.95
    assert rows["plug-in false alarms"].max() > 0.2


def test_lift_ratios_cuped_guardrails_and_the_split_test_hold():
    rows = table(metrics.guarantees, 1000)
    assert rows[["effect missed", "lift missed", "wrongly safe"]].max(axis=None) <= 0.05
    assert rows["variance kept"].iloc[-1] == pytest.approx(0.51, abs=0.1)
    fair, three, broken = table(metrics.split_test, 2000)["p ≤ 0.05"]
    assert max(fair, three) <= 0.05 < 0.95 < broken


def test_waiting_for_enough_orders_restores_the_guarantee():
    rows = table(limits.few_orders, 400)
    assert rows["false alarms"].max() <= 0.05 < 0.2 < rows["without the floor"].max()
    assert table(limits.large_effects, 400)["waiting for 500 buyers"].min() >= 0.95


def test_the_command_prints_the_tables_asked_for_and_draws_their_plots(tmp_path, capsys):
    assert main(["study", "--quick", "--plots", str(tmp_path), *NOT_TESTED_ABOVE]) == 0
    assert capsys.readouterr().out.count("### ") == len(NOT_TESTED_ABOVE)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["peeking.png", "rivals.png"]
    assert main(["study", "peking"]) == 2
    assert "'peeking'" in capsys.readouterr().err


def test_the_early_look_seldom_raises_a_false_alarm_and_soon_finds_a_dead_checkout():
    """Each rate is of 50 runs, so their mean is held to the level, and each to what chance allows."""
    rates = table(early.early_alarms, 400)[["rate", "count", "revenue", "ratio"]]
    assert rates.mean(axis=None) <= 0.05
    assert rates.max(axis=None) <= 0.12
    assert int(table(early.early_harm, 400)["minutes to find 90%"][0]) <= 20


def test_quantiles_of_tied_values_keep_their_coverage():
    rows = table(kinds.quantiles, 640)
    assert rows["false alarms"].max() <= 0.05
    assert rows["coverage"].min() >= 0.9
    assert rows["power"].max() > 0.3


@pytest.mark.parametrize("study", [kinds.caps, kinds.covariates, kinds.clusters, kinds.picks])
def test_the_other_kinds_hold_their_level(study):
    """Each rate is of 20 runs, so only their mean says much."""
    rows = table(study, 320).query("test != 'none'")
    assert rows["false alarms"].mean() <= 0.05 < 0.95 <= rows["coverage"].mean()
