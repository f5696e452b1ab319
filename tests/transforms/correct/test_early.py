"""When the early look raises an alarm, and its figures against the naive loop."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from folds import HOUR, START, assert_rows, fold
from naive_rows import expected_early
from random_plans import PER_ORDER, PLAIN, random_log

BOUGHT = {"type": "binary", "event": "buy"}
NOW = START + 2 * HOUR


def shop(control, variant, sizes=(500, 500), hour=0):
    """Each arm's visitors, of whom these shares buy at once."""
    buys = np.concatenate(
        [np.arange(n) < rate * n for rate, n in zip((control, variant), sizes, strict=True)]
    )
    names = {
        "experiment": "e",
        "variant": np.repeat(["control", "b"], sizes),
        "event": np.where(buys, "buy", None),
    }
    return pd.DataFrame({"time": START + hour * HOUR} | names)


def early(log, metrics=None, **settings):
    return fold({"metrics": metrics or {"y": BOUGHT}} | settings, log, until=NOW).early.set_index("metric")


@pytest.mark.parametrize(("rate", "harmful", "harmless"), [(0.2, "up", "down"), (0.6, "down", "up")])
def test_harm_goes_against_the_direction_and_for_a_guardrail_beyond_its_margin(rate, harmful, harmless):
    """The lift is 50% either way."""
    against = BOUGHT | {"direction": harmful}
    metrics = {
        "goal": against | {"margin": 0.9},
        "gain": BOUGHT | {"direction": harmless},
        "tight": against | {"role": "guardrail", "margin": 0.49},
        "loose": against | {"role": "guardrail", "margin": 0.51},
        "monitor": against | {"role": "monitor"},
    }
    rows = early(shop(0.4, rate), metrics)
    assert set(rows.index[rows.harm]) == {"goal", "tight"}
    assert (rows.as_of == pd.Timestamp(NOW, unit="us", tz="UTC")).all()


def test_a_loss_within_chance_is_no_harm_and_an_earlier_alarm_is_not_remembered():
    assert not early(shop(0.4, 0.35)).harm.item()
    first, second = shop(0.4, 0.2), shop(0.2, 0.4, hour=1)
    assert early(first).harm.item()
    assert not fold({"metrics": {"y": BOUGHT}}, pd.concat([first, second]), [1], until=NOW).early.harm.item()


def test_errors_where_the_control_has_none_are_harm():
    rows = early(shop(0, 0.1), {"errors": BOUGHT | {"role": "guardrail", "margin": 0.1, "direction": "down"}})
    assert (rows.harm.item(), np.isnan(rows.lift.item())) == (True, True)


def test_only_a_split_that_stops_the_verdict_stops_the_alarm():
    uneven = shop(0.4, 0.1, (900, 300))
    assert early(uneven).harm.item()
    assert early(uneven, experiments={"e": {"split": {"control": 3, "b": 1}}}).harm.item()
    assert not early(uneven, experiments={"e": {"split": {"control": 1, "b": 1}}}).harm.item()
    ramp = pd.concat([uneven, shop(0.4, 0.1, (300, 900), hour=1)])
    assert not early(ramp).harm.item()
    assert early(ramp, split="changing").harm.item()


def test_a_row_needs_a_pending_visitor_in_one_of_its_arms():
    counted = pd.concat([shop(0.4, 0.2), shop(0.4, 0.2).replace({"b": "c"})])
    for sizes, variants in [((0, 0), []), ((0, 1), ["b"]), ((1, 0), ["b", "c"])]:
        log = pd.concat([counted, shop(0, 0, sizes, hour=2)])
        assert sorted(early(log, conversion_window="1h").variant) == variants


def test_a_variant_without_a_control_is_shown_but_not_tested():
    log = pd.concat([shop(0.4, 0.2).assign(experiment=name) for name in "az"] + [shop(0, 0.2, (0, 500))])
    row = early(log).set_index("experiment").loc["e"]
    assert (row.n_control, row.n_variant, row.q_value, row.harm) == (0, 500, 1, False)


@cache  # so that `make mutation` works them out once
def mixed():
    """A plan with two families, one of whose splits changes; a log; a time; and the naive rows."""
    metrics = {"bought": BOUGHT | {"role": "guardrail", "margin": 0.1}, "per_order": PER_ORDER}
    metrics |= {"cuped": PLAIN["cuped"], "score": PLAIN["score"]}
    plan = {"metrics": metrics, "window": "2h", "conversion_window": "5h", "min_visitors": 20, "alpha": 0.2}
    plan |= {"prior_sd": [0.5], "experiments": {"y": {"family": "own", "split": "changing"}}}
    log, until = random_log(0), START + 10 * HOUR
    return plan, log, until, expected_early(plan, log, until)


def test_the_rows_match_the_naive_loop():
    plan, log, until, expected = mixed()
    assert_rows(fold(plan, log, until=until).early, expected)
    assert 0 < expected.harm.sum() < len(expected)


def test_no_variant_stands_in_for_a_control_that_no_experiment_has():
    rows = early(shop(0.4, 0.2).replace({"control": "c"}))
    assert (sorted(rows.variant), rows.n_control.tolist()) == (["b", "c"], [0, 0])


def test_a_loss_of_exactly_the_margin_is_no_harm():
    rows = early(shop(0.5, 0.25, (512, 512)), {"y": BOUGHT | {"role": "guardrail", "margin": 0.5}})
    assert (rows.lift.item(), rows.q_value.item() < 0.05, rows.harm.item()) == (-0.5, True, False)
