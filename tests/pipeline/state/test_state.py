"""Scheduled backfills with --state."""

import gzip
import json
import os
import shutil
import subprocess
from dataclasses import replace

import fasteners
import naive
import numpy as np
import pandas as pd
import pytest
from harness import START, assert_same, command, drop, read_expected, rejected, results, run, summary
from naive import HOUR, random_log

from peekproof.pipeline.job.write import Output
from peekproof.pipeline.state import appending
from peekproof.pipeline.state.checkpoint import Checkpoint
from peekproof.pipeline.state.manifest import Saved, read_saved
from peekproof.transforms.errors import UserError
from peekproof.transforms.steps.marks import Mark
from peekproof.transforms.tables.tally import Tally

PLAN, RICH = (f'lateness = "10m"\n{plan}' for plan in (naive.PLAN, naive.RICH))
JOINING = '[metrics.z]\ntype = "count"\nevent = "buy"\nstart = 2026-01-01T09:00:00Z'


@pytest.fixture
def resume(logs, tmp_path):
    return lambda plan=PLAN, *options: run(
        logs, plan, tmp_path / "out", "--state", str(tmp_path / "state"), *options
    )


def same_as_a_backfill(tmp_path):
    rows = results(tmp_path / "out")
    closed = pd.Timestamp(summary(tmp_path / "out")["closed"] or START)
    assert (
        rows.provisional == ((rows.window_end > closed) & (not summary(tmp_path / "out")["complete"]))
    ).all()
    assert_same(rows, results(tmp_path / "whole").drop(columns="provisional"))


def snapshot(tmp_path):
    paths = [path for name in ("out", "state") for path in (tmp_path / name).rglob("*") if path.is_file()]
    return {path: path.read_bytes() for path in paths if "refused" not in path.name}


def slices(log, length):
    return [rows for _, rows in log.groupby(pd.to_datetime(log.timestamp).dt.floor(length))]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shop", "metrics", "ramp", "planned"])
def test_a_public_case_in_scheduled_runs(name, cases, logs, resume, tmp_path):
    days = slices(pd.read_csv(cases / name / "input.csv.gz", dtype=str), "3D")
    for at, day in enumerate(days):
        drop(day, logs / f"{at}.csv")
        assert resume(cases / name / "plan.toml", *(["--complete"] if day is days[-1] else [])) == 0
    assert_same(results(tmp_path / "out"), read_expected(cases / name / "expected.csv"), rtol=1e-6)


def test_every_run_gives_what_a_backfill_of_its_files_gives(logs, resume, tmp_path):
    log = random_log(0)
    for at, rows in enumerate(slices(log[log.timestamp >= START], "5h")):
        drop(rows, logs / f"{at}.csv")
        assert resume(RICH, "--shards", "5") == run(logs, RICH, tmp_path / "whole") == 0
        same_as_a_backfill(tmp_path)
        assert_same(
            *(
                read_expected(tmp_path / name / "latest.csv").drop(columns="provisional")
                for name in ("out", "whole")
            )
        )
        resumed, whole = (
            summary(tmp_path / name) | dict.fromkeys(["run", "step", "state", "closed"])
            for name in ("out", "whole")
        )
        assert resumed == whole


@pytest.fixture
def second_half(logs, resume):
    """After a first run."""
    log = random_log(1)
    drop(log[log.timestamp < START + 12 * HOUR], logs / "0.csv")
    assert resume() == 0
    return log[log.timestamp >= START + 12 * HOUR]


def test_a_rerun_with_nothing_new_changes_nothing(second_half, logs, resume, tmp_path):
    def stamped():
        return {path: (path.stat().st_mtime_ns, data) for path, data in snapshot(tmp_path).items()}

    before = stamped()
    os.utime(logs / "0.csv")
    assert resume() == 0
    assert stamped() == before


def test_late_rows_are_rejected_and_a_stray_time_closes_nothing(second_half, logs, resume, tmp_path):
    drop(second_half.head(1).assign(timestamp=START + 90 * HOUR, visitor="stray"), logs / "1.csv")
    assert resume() == 0
    drop(pd.concat([second_half.head(1).assign(timestamp=START), second_half]), logs / "2.csv")
    assert resume() == 0
    assert [(row["position"], row["reason"][:4]) for row in rejected(tmp_path / "out")] == [
        ("line 2", "late")
    ]
    assert summary(tmp_path / "out")["rows_late"] == 1


@pytest.mark.parametrize(
    ("plan", "refused"),
    [
        ("alpha = 0.1\n" + PLAN, "'alpha'"),
        (PLAN.replace('"2h"', '"1h"'), "'metrics'"),
        (PLAN + '[experiments.x]\ncontrol = "b"', "'experiments.x.control'"),
        (PLAN + "[experiments.x]\nend = 2026-01-01T03:00:00Z", "'experiments.x.end'"),
        (PLAN + "[experiments.x]\nend = 2026-01-01T15:00:00Z", None),
        (PLAN + '[experiments.new]\ncontrol = "old"\nplanned_visitors = 50', None),
        ("planned_visitors = 50\n" + PLAN, "'experiments.x.planned_visitors'"),
        (PLAN + JOINING.replace("T09", "T03"), "'metrics'"),
        (PLAN + JOINING, None),
        (
            PLAN + JOINING + "\nwhere.value.above = 1",
            None,
        ),
        (PLAN + '[experiments.z]\nvariant = "event"', "'experiments.z.variant'"),
    ],
    ids=range(11),
)
@pytest.mark.slow
def test_only_a_plan_that_keeps_the_past_is_taken(plan, refused, second_half, logs, resume, tmp_path, capsys):
    drop(
        pd.concat(
            [second_half, second_half.assign(experiment="new", event_id=None).dropna(subset="variant")]
        ),
        logs / "1.csv",
    )
    assert resume(plan) == (2 if refused else 0)
    if refused:
        assert f"{refused} has changed" in capsys.readouterr().err
    else:
        assert run(logs, plan, tmp_path / "whole") == 0
        same_as_a_backfill(tmp_path)


def test_other_refusals(second_half, logs, resume, tmp_path, capsys):
    with fasteners.InterProcessLock(tmp_path / "state/lock"):
        other = command(logs, tmp_path / "out.toml", tmp_path / "out", "--state", tmp_path / "state")
        assert "another run is using it" in subprocess.run(other, capture_output=True, text=True).stderr
    assert resume(PLAN, "--until", "2026-01-01") == 2
    (logs / "0.csv").write_text((logs / "0.csv").read_text().replace("v1", "v2"))
    assert resume() == 2
    manifest = tmp_path / "state/state.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert resume() == 2
    closed, changed, newer = capsys.readouterr().err.splitlines()
    assert "are closed" in closed
    assert "0.csv: has changed" in changed
    assert "format 99" in newer


@pytest.mark.parametrize(
    ("owner", "method"), [(Checkpoint, "commit"), (Output, "_publish"), (Output, "_finish")]
)
@pytest.mark.slow
def test_a_crash_on_either_side_of_the_commit_loses_nothing(
    owner, method, second_half, logs, resume, tmp_path, monkeypatch
):
    drop(second_half, logs / "1.csv")
    with monkeypatch.context() as patch:
        patch.setattr(owner, method, lambda *_: 1 / 0)
        assert resume() == 1
    assert resume() == run(logs, PLAN, tmp_path / "whole") == 0
    same_as_a_backfill(tmp_path)
    assert summary(tmp_path / "out")["rows_read"] == summary(tmp_path / "whole")["rows_read"]


def test_an_ended_experiment_leaves_no_state(logs, resume, tmp_path):
    drop(random_log(2), logs / "0.csv")
    assert resume(PLAN + "[experiments.y]\nend = 2026-01-01T06:00:00Z", "--shards", "1") == 0
    checkpoint = Checkpoint(str(tmp_path / "state"), "", read_saved(str(tmp_path / "state")))
    checkpoint = replace(checkpoint, run=checkpoint.start.run)
    for stage, name in [
        ("attribute", "roll"),
        ("accumulate", "totals"),
        ("compare", "totals"),
        ("correct", "looks"),
    ]:
        assert set(checkpoint.load(f"{stage}-0", 2)[name]["experiment"].to_pylist()) == {"x"}
    assert set(results(tmp_path / "out").experiment) == {"x", "y"}


def test_a_job_left_running_cannot_commit_once_a_later_one_has_begun(logs, resume, tmp_path):
    drop(random_log(2), logs / "0.csv")
    (state := tmp_path / "state").mkdir()
    earlier = Checkpoint(str(state), "0" * 32, Saved("0" * 32, 16))
    earlier.claim()
    assert resume() == 0
    with pytest.raises(UserError, match="a later run has taken it over"):
        earlier.commit(2, Mark(0), Tally(), [], {})
    assert read_saved(str(state)).step == 1


@pytest.mark.slow
def test_orders_that_follow_their_exposures_count_by_default(logs, resume, tmp_path):
    log = random_log(3)
    for name, rows in (("exposures", log[log.event.isna()]), ("orders", log[log.event.notna()])):
        drop(rows, logs / f"{name}.csv")
        assert resume(naive.PLAN) == 0
    assert run(logs, PLAN, tmp_path / "whole") == 0
    same_as_a_backfill(tmp_path)
    assert results(tmp_path / "out").provisional.all()


@pytest.mark.slow
def test_too_many_late_rows_change_nothing_and_a_rebuild_counts_them(
    second_half, logs, resume, tmp_path, capsys
):
    before = snapshot(tmp_path)
    drop(
        second_half.assign(timestamp=second_half.timestamp - 12 * HOUR, visitor="w" + second_half.visitor),
        logs / "1.csv",
    )
    assert resume() == 2
    assert "are late" in (said := capsys.readouterr().err)
    assert "--rebuild" in said
    assert snapshot(tmp_path) == before
    assert resume(PLAN, "--rebuild") == run(logs, PLAN, tmp_path / "whole") == 0
    same_as_a_backfill(tmp_path)


@pytest.mark.slow
def test_a_rebuild_replaces_the_sinks_rows_but_only_if_it_succeeds(
    second_half, logs, resume, tmp_path, capsys
):
    sink = ["--sink", url := f"sqlite:///{tmp_path}/rows.db"]
    drop(second_half, logs / "1.csv")
    assert resume(PLAN, "--rebuild", *sink) == 0
    before, other = snapshot(tmp_path), PLAN.replace('"3h"', '"2h"').replace("clicks", "taps")
    assert resume(other.replace('"age"', '"event_id"'), "--rebuild", *sink) == 2
    (logs / "0.csv").rename(tmp_path / "0.csv")
    assert resume(other, "--rebuild", *sink) == 2
    assert "0.csv'. Restore them" in capsys.readouterr().err
    assert snapshot(tmp_path) == before

    (logs / "moved.gz").write_bytes(gzip.compress((tmp_path / "0.csv").read_bytes()))
    assert resume(other, "--rebuild", *sink) == run(logs, other, tmp_path / "whole") == 0
    same_as_a_backfill(tmp_path)
    sent = pd.read_sql_table("peekproof_results", url)
    assert_same(sent.assign(window_end=pd.to_datetime(sent.window_end, utc=True)), results(tmp_path / "out"))


@pytest.mark.slow
def test_any_plan_may_replace_one_that_used_no_row(logs, resume, tmp_path):
    drop(random_log(0).assign(variant=None, event=None, arm=random_log(0).variant), logs / "0.csv")
    assert resume() == 0
    mended = PLAN + '[columns]\nvariant = "arm"'
    assert resume(mended) == run(logs, mended, tmp_path / "whole") == 0
    same_as_a_backfill(tmp_path)
    assert len(results(tmp_path / "out"))


def test_a_filter_that_passes_nothing_is_refused_once_enough_rows_have_come(logs, resume, tmp_path, capsys):
    plan = PLAN + '[input]\nexposure = { experiment = "mistyped" }'
    log = pd.concat([random_log(0), random_log(1)]).sort_values("timestamp")
    drop(log[:300], logs / "0.csv")
    assert resume(plan) == 0
    assert any("No row passes" in warning for warning in summary(tmp_path / "out")["warnings"])
    drop(log[300:], logs / "1.csv")
    assert resume(plan) == 2
    assert "There is no exposure" in capsys.readouterr().err


@pytest.mark.slow
def test_a_lost_state_or_result_file_is_noticed(second_half, logs, resume, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(appending, "FULL_ROWS", 1)
    assert resume(PLAN, "--rebuild") == 0
    drop(second_half, logs / "1.csv")
    assert resume() == 0
    rows, (first, *_, last) = results(tmp_path / "out"), sorted((tmp_path / "out/results").iterdir())
    last.unlink()
    assert resume() == 0
    assert run(logs, PLAN, tmp_path / "out", "--state", str(tmp_path / "stat")) == 2
    assert run(logs, PLAN, tmp_path / "out") == 2
    assert results(tmp_path / "out").equals(rows)
    first.unlink()
    assert resume() == 2
    shutil.rmtree(tmp_path / "state")
    (logs / "0.csv").unlink()
    assert resume(PLAN, "--rebuild") == 2
    mistyped, forgotten, missing, gone = capsys.readouterr().err.splitlines()
    assert ("stat holds none" in mistyped, "no --state" in forgotten) == (True, True)
    assert (first.name in missing, "are gone" in gone) == (True, True)


@pytest.mark.parametrize("time", ["2099-01-01", "2026-03-01"])
@pytest.mark.slow
def test_stray_times_close_nothing(time, logs, resume, tmp_path):
    log = random_log(4, visitors=400)
    early = log.timestamp < START + 12 * HOUR
    strays = log.head(6).assign(timestamp=pd.Timestamp(time, tz="UTC"), event_id=None)
    for at, rows in enumerate([log[early], strays, log[~early]]):
        drop(rows, logs / f"{at}.csv")
        assert resume() == 0
    drop(log, tmp_path / "true.csv")
    assert run(tmp_path / "true.csv", PLAN, tmp_path / "whole") == 0
    same_as_a_backfill(tmp_path)


@pytest.mark.slow
def test_a_few_more_events_rewrite_little_of_the_state(logs, resume, tmp_path):
    def exposures(first, count):
        numbers = np.arange(first, first + count)
        columns = {"timestamp": START + numbers * HOUR / 2000, "visitor": numbers, "experiment": "x"}
        return pd.DataFrame(columns | {"variant": np.where(numbers % 2, "b", "control"), "event": "click"})

    plan = 'lateness = "10m"\n[metrics.y]\ntype = "count"\nevent = "click"\nconversion_window = "2h"'
    exposures(0, 200_000).to_parquet(logs / "0.parquet")
    assert resume(plan, "--shards", "2") == 0
    before = set((tmp_path / "state").glob("step-*"))
    pd.concat(
        [exposures(200_000, 1000), exposures(0, 10).assign(timestamp=START + 100 * HOUR, variant="b")]
    ).to_parquet(logs / "1.parquet")
    assert resume(plan) == 0
    sizes = {path: path.stat().st_size for path in (tmp_path / "state").glob("step-*")}
    assert sum(size for path, size in sizes.items() if path not in before) < sum(sizes.values()) / 10
    assert (
        resume(plan, "--shards", "3", "--complete") == run(logs, plan, tmp_path / "whole", "--complete") == 0
    )
    same_as_a_backfill(tmp_path)
    assert summary(tmp_path / "out")["crossovers"] == 5
