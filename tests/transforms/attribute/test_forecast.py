"""The dates that a run foretells, and the share of variance that it says was removed."""

import numpy as np
import pandas as pd
import pytest
from harness import START, results, run, summary

PLAN = """
planned_visitors = 6000
conversion_window = "3d"
window = "6h"

[metrics.bought]
type = "binary"
event = "buy"
"""


def arrivals(per_day, shares=("control", "b", "b", "b")):
    """Evenly spaced exposures, from 05:00 on the first day."""
    days = np.concatenate([day + np.arange(count) / count for day, count in enumerate(per_day)])
    time = START + pd.to_timedelta(days * 86_400 + 5 * 3600, "s")
    return pd.DataFrame(
        {
            "timestamp": time,
            "visitor": range(len(time)),
            "variant": np.resize(shares, len(time)),
            "event": "view",
        }
    )


def facts(log, folder, *options):
    log.to_parquet(folder / "log.parquet")
    assert run(folder / "log.parquet", PLAN, folder / "out", *options) == 0
    return summary(folder / "out")["experiments"]["experiment"]


@pytest.mark.parametrize("seen_days", [14, 19])
def test_the_expected_end_is_when_the_size_is_reached_if_the_last_weeks_pace_holds(seen_days, tmp_path):
    """At 19 days enough have been exposed, and only their conversion windows remain."""
    log = arrivals([200] * 5 + [1200] * 20)
    foretold = facts(log, tmp_path, "--until", (START + pd.Timedelta(days=seen_days)).isoformat())
    assert foretold["first_counted"] is None
    assert facts(log, tmp_path, "--complete")["expected_end"] is None
    rows = results(tmp_path / "out")
    reached = rows[rows.progress >= 1].window_end.min()
    assert abs(pd.Timestamp(foretold["expected_end"]) - reached) <= pd.Timedelta(hours=6)


def test_the_first_visitors_are_counted_when_it_said(tmp_path):
    log = arrivals([400] * 5)
    foretold = facts(log, tmp_path, "--until", (START + pd.Timedelta(hours=9)).isoformat())
    facts(log, tmp_path)
    assert pd.Timestamp(foretold["first_counted"]) == results(tmp_path / "out").window_end.min()


def test_an_experiment_that_has_stopped_growing_has_no_expected_end(tmp_path):
    log = arrivals([400] * 2)
    assert (
        facts(log, tmp_path, "--until", (START + pd.Timedelta(days=12)).isoformat())["expected_end"] is None
    )


def test_the_variance_removed_is_that_of_the_standard_errors(tmp_path):
    random = np.random.default_rng(0)
    before = random.normal(size=2000)
    log = pd.DataFrame(
        {"variant": ["control", "b"] * 1000, "x": before, "y": before + random.normal(size=2000)}
    )
    log.to_parquet(tmp_path / "log.parquet")
    plan = """
    adjust = { numbers = ["x"] }
    metrics.adjusted = { type = "mean", column = "y" }
    metrics.plain = { type = "mean", column = "y", adjust = false }
    """
    assert run(tmp_path / "log.parquet", plan, tmp_path / "out") == 0
    error = results(tmp_path / "out").set_index("metric").std_error
    removed = summary(tmp_path / "out")["experiments"]["experiment"]["variance_removed"]
    assert removed == {"adjusted": {"b": pytest.approx(1 - (error.adjusted / error.plain) ** 2, abs=1e-4)}}
