"""Changing splits, planned sizes and segments give the same rows however the job is run."""

import numpy as np
import pandas as pd
import pytest
from folds import assert_rows
from harness import CLOSING, drop, finished, read_expected, results, run, running, summary, wait_for
from naive import RICH, random_log

from peekproof.pipeline import analyze


def levels(output):
    return pd.read_parquet(output / "segments")


def assert_expected(case, output):
    for found, name in [(results, "expected.csv"), (levels, "expected_segments.csv")]:
        if (case / name).exists():
            assert_rows(found(output), read_expected(case / name), rtol=1e-6)


@pytest.mark.parametrize("name", ["ramp", "planned", "segments", "picks", "caps"])
def test_a_case_gives_its_expected_rows(cases, name, tmp_path):
    assert run(cases / name / "input.csv.gz", cases / name / "plan.toml", tmp_path, "--complete") == 0
    assert_expected(cases / name, tmp_path)
    assert not results(tmp_path).split_changed.any()


@pytest.mark.parametrize(
    ("name", "file", "options"),
    [
        ("adjust", "latest.csv", ["--complete"]),
        ("accounts", "latest.csv", ["--complete"]),
        ("early", "latest_early.csv", []),
    ],
)
def test_a_case_gives_its_expected_latest_rows(cases, name, file, options, tmp_path):
    assert run(cases / name / "input.csv.gz", cases / name / "plan.toml", tmp_path, *options) == 0
    assert_rows(pd.read_csv(tmp_path / file), pd.read_csv(cases / name / "expected_latest.csv"), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ramp", "planned", "segments"])
def test_a_case_gives_its_expected_rows_live(cases, name, logs, tmp_path):
    log, out = pd.read_csv(cases / name / "input.csv.gz", dtype=str), tmp_path / "out"
    early = log.timestamp < log.timestamp.sort_values().iloc[len(log) // 2]
    drop(log[early], logs / "0.csv")
    with running(logs, cases / name / "plan.toml", out, "--follow") as process:
        wait_for(out, process, lambda tallies: tallies["experiments"])
        drop(pd.concat([log[~early], CLOSING]), logs / "1.csv")
        wait_for(out, process, finished)
    assert_expected(cases / name, out)


@pytest.mark.slow
@pytest.mark.parametrize("split", ["", 'split = "changing"\n'])
def test_scheduled_runs_give_a_backfills_rows(split, logs, tmp_path):
    """Metrics wait for different times, an experiment ends, and the number of shards changes."""
    log, plan = random_log(0, 600), f'{split}planned_visitors = 40\nsegments = "os"\nlateness = "1h"\n{RICH}'
    log["os"] = np.random.default_rng(0).choice(["ios", "web", ""], len(log))
    log["os"] = log.groupby("event_id").os.transform("first")
    for number, (_, rows) in enumerate(log.groupby(log.timestamp.dt.floor("9h"))):
        drop(rows, logs / f"{number}.csv")
        assert (
            run(
                logs, plan, tmp_path / "out", "--state", str(tmp_path / "state"), f"--shards={4 + 6 * number}"
            )
            == 0
        )
    assert run(logs, plan, tmp_path / "whole") == 0
    for read in (results, levels):
        assert_rows(read(tmp_path / "out"), read(tmp_path / "whole").drop(columns="provisional"))
    assert summary(tmp_path / "out")["experiments"] == summary(tmp_path / "whole")["experiments"]


def test_an_added_arm_is_flagged_and_its_cure_works(cases, tmp_path, capsys):
    case = cases / "faults/added_arm"
    assert run(case / "input", case / "plan.toml", tmp_path / "out", "--complete") == 0
    assert "around 2026-01-08 00:00 UTC" in capsys.readouterr().out
    assert set(results(tmp_path / "out").decision) == {"undecided", "check_split"}
    cured = (case / "plan.toml").read_text() + '\n[experiments.checkout]\nsplit = "changing"'
    assert run(case / "input", cured, tmp_path / "out", "--complete") == 0
    assert set(results(tmp_path / "out").decision) == {"undecided"}


def test_a_log_without_times_is_one_look_whatever_its_metrics_wait_for():
    log = pd.DataFrame({"variant": ["control", "b"] * 200, "y": np.arange(400.0), "event": "buy"})
    metrics = {"now": {"type": "mean", "column": "y"}, "later": {"type": "count", "event": "buy"}}
    found = analyze(log, {"metrics": metrics}, complete=True)
    assert sorted(found.history["metric"].to_pylist()) == ["later", "now"]
