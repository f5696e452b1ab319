"""Who is in a family at each window, as experiments and metrics begin and end."""

from functools import cache

import folds
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from folds import HOUR, START, Y, assert_rows, fold, visitors
from naive_rows import expected_rows

from peekproof.transforms.correct import fold as stage

PLAN = {
    "metrics": Y | {"bought": {"type": "binary", "event": "buy", "conversion_window": "2h"}},
    "experiments": {"short": {"end": "2026-01-01T02:00:00Z"}, "apart": {"family": "own"}},
    "min_visitors": 10,
    "prior_sd": [0.3],
}


@cache  # so that `make mutation` works them out once
def overlapping():
    """A log and its naive rows. `short` ends first, and `late` begins late and then pauses."""
    random, logs = np.random.default_rng(0), []
    for name, hour in [("short", 0), ("short", 1), ("late", 1), ("late", 4), ("apart", 2)]:
        logs.append(visitors(random, [[0.5, 0.5]], 40, hour).assign(experiment=name))
    log = pd.concat(logs, ignore_index=True)
    log["y"] += 0.7 * (log.variant == "b")
    log["event"] = np.where(random.random(len(log)) < 0.4, "buy", None)
    return log, expected_rows(PLAN, log)


@pytest.mark.parametrize(("hours", "cells"), [((), stage.CELLS), ((), 1), ((), 8), ((2, 5), stage.CELLS)])
def test_the_rows_match_the_naive_loop_in_any_steps_and_blocks(hours, cells, monkeypatch):
    log, expected = overlapping()
    monkeypatch.setattr(stage, "CELLS", cells)
    found = fold(PLAN, log, hours)
    assert_rows(found.results, expected)
    assert set(found.state["correct"]["looks"]["experiment"].to_pylist()) == {"late", "apart"}
    assert found.early.empty


def test_a_step_without_visitors_keeps_the_family_but_for_those_that_end():
    log = overlapping()[0]
    plan = PLAN | {"metrics": Y, "experiments": {"short": {"end": "2026-01-01T03:00:00Z"}}}
    found = fold(plan, log[log.time < START + 2 * HOUR], [2])
    assert found.state["correct"]["looks"]["experiment"].to_pylist() == ["late"]


def test_an_idle_experiment_stands_in_its_family_with_its_latest_look():
    """The first step has nobody."""
    log = overlapping()[0].query("experiment != 'apart'")
    rows = fold({}, log, [0, 2]).results.query("experiment == 'short'")
    counted = (log.experiment == "short").sum()
    assert (rows.n_control + rows.n_variant).tolist()[1:] == [counted, counted]


def test_counts_are_whole_and_what_is_undefined_is_null(monkeypatch):
    """The control's mean is 0, so the lift would be infinite. No look of `lone` is tested."""
    blocks = {}

    def correct(*arguments):
        folded = stage.correct(*arguments)
        folded.output = list(folded.output)
        blocks.update(item for block in folded.output for item in block.items())
        return folded

    monkeypatch.setattr(folds, "correct", correct)
    arms = {"variant": ["control", "b"] * 10, "y": [0.0, 1] * 10, "event": [None, "buy"] * 10}
    log = pd.DataFrame({"time": START, "experiment": ["e"] * 19 + ["lone"]} | arms)
    fold(PLAN, log, until=START + HOUR)
    assert set(blocks) == {"results", "early"}
    for table in blocks.values():
        assert table["n_control"].type == table["n_variant"].type == pa.int64()
        assert (table["lift"].null_count, table["mean_control"].null_count) == (2, 1)


def test_saved_looks_that_lack_newer_columns_have_no_planned_size_and_no_change_of_split():
    def older(state):
        looks = state["correct"]["looks"]
        newer = {"split_changed", "progress", "best_progress"}.intersection(looks.column_names)
        state["correct"]["looks"] = looks.drop_columns(list(newer))
        return state

    log = overlapping()[0].query("experiment != 'late'")
    plan = {"min_visitors": 10, "prior_sd": [0.3], "experiments": {"apart": {"planned_visitors": 50}}}
    assert_rows(fold(plan, log, [2], between=older).results, fold(plan, log).results)
