"""Scheduled runs over a table that grows, and is changed, between them."""

import pandas as pd
import pytest
from harness import START, assert_same, drop, rejected, results, run, summary
from naive import HOUR, PLAN, expected_rows
from warehouses import into_sqlite, statements

from peekproof.pipeline import doubts
from peekproof.pipeline.sources import schedule
from peekproof.pipeline.sources.databases.sqlite import SQLite

DAY = 24 * HOUR


@pytest.fixture
def log(twelve_days):
    return twelve_days[0]


@pytest.fixture
def scheduled(tmp_path):
    """Replaces the table's rows, with times as milliseconds, and runs the job."""

    def step(rows, *options, plan=PLAN):
        milliseconds = (rows.timestamp - pd.Timestamp(0, tz="UTC")).dt.total_seconds() * 1000
        address = into_sqlite(tmp_path, events=rows.assign(timestamp=milliseconds.astype("Int64")))
        options = ["--state", str(tmp_path / "state"), "--shards", "2", *options]
        return run(f"{address}?table=events", plan, tmp_path / "out", *options)

    return step


def days(log, count):
    return log[log.timestamp < START + count * DAY]


def test_changes_in_the_open_windows_come_out_as_in_a_backfill(log, scheduled, tmp_path, monkeypatch):
    recent = log.timestamp >= START + 4 * DAY
    wrong = log.assign(
        value=log.value.mask(recent, 1000), variant=log.variant.mask(recent & (log.age > 60), "b")
    )
    bots = log[recent].assign(visitor=lambda rows: "bot" + rows.visitor)
    assert scheduled(days(pd.concat([wrong, bots]), 5)) == 0
    assert summary(tmp_path / "out")["closed"] == "2026-01-03T21:00:00Z"

    asked = statements(SQLite, monkeypatch)
    monkeypatch.setattr(doubts, "SAMPLE_ROWS", 100)
    monkeypatch.setattr(schedule, "_NEWEST_ROWS", 200)
    assert scheduled(days(log, 7)) == 0
    assert max(asked.values()) == (days(log, 7).timestamp >= "2026-01-03T21:00:00Z").sum()

    drop(days(log, 7), tmp_path / "log.csv")
    assert run(tmp_path / "log.csv", PLAN, tmp_path / "files", "--state", str(tmp_path / "their state")) == 0
    assert_same(results(tmp_path / "out"), results(tmp_path / "files"))
    ours, theirs = summary(tmp_path / "out"), summary(tmp_path / "files")
    for key in ("rows_read", "rows_used", "duplicates", "pending", "closed", "latest", "until", "events"):
        assert ours[key] == theirs[key], key


@pytest.mark.slow
def test_late_rows_are_counted_once_and_too_many_are_refused(log, scheduled, tmp_path, capsys):
    late = log[log.timestamp.between(START + DAY, START + 2 * DAY) & log.event.notna()]
    assert scheduled(days(log, 5).drop(late.index)) == 0
    assert scheduled(days(log, 6)) == 2
    assert (
        f"{len(late)} of {len(late) + len(days(log, 6)) - len(days(log, 5))} new rows are late"
        in capsys.readouterr().err
    )

    without = log.drop(late.index[3:])
    for count in (6, 7):
        assert scheduled(days(without, count)) == 0
        assert summary(tmp_path / "out")["rows_late"] == 3
        assert summary(tmp_path / "out")["rows_read"] == len(days(without, count))
    assert scheduled(days(log, 7), "--rebuild", "--complete") == 0
    assert_same(results(tmp_path / "out"), expected_rows(days(log, 7)))


@pytest.mark.slow
def test_rows_that_leave_closed_days_are_warned_of_and_stop_a_rebuild(log, scheduled, tmp_path, capsys):
    assert scheduled(days(log, 5)) == 0
    kept = days(log, 6).drop(days(log, 1).index)
    assert scheduled(kept, "--complete") == 0
    assert_same(results(tmp_path / "out"), expected_rows(days(log, 6)))
    (warning,) = (each for each in summary(tmp_path / "out")["warnings"] if "fewer" in each)
    assert f"has {len(days(log, 1))} fewer rows on 2026-01-01" in warning
    assert scheduled(kept, "--rebuild") == 2
    assert "no longer has its rows up to 2026-01-01" in capsys.readouterr().err

    # Rows that come back, as when a table is loaded afresh, are not late.
    assert scheduled(days(log, 6)) == 0
    assert summary(tmp_path / "out")["rows_late"] == 0
    assert warning not in summary(tmp_path / "out")["warnings"]


@pytest.mark.slow
def test_stray_times_close_nothing_and_each_faulty_row_is_listed_once(log, scheduled, tmp_path):
    def faulty(*times):
        stamps = pd.to_datetime(list(times), utc=True)
        return pd.DataFrame(
            {"timestamp": stamps, "visitor": [f"odd-{n}" for n in range(len(times))], "event": "buy"}
        )

    strays = ["2099-01-01", "2026-06-01", "2026-06-01", "2026-06-01", "2026-01-09", None]
    nameless = faulty("2026-01-04").assign(visitor=None)
    assert scheduled(pd.concat([days(log, 4), nameless, faulty(*strays)])) == 0
    assert summary(tmp_path / "out")["closed"] == "2026-01-02T21:00:00Z"
    for count in (5, 8):
        assert scheduled(pd.concat([days(log, count), nameless, faulty(*strays, None)])) == 0
        assert summary(tmp_path / "out")["rows_rejected"] == len(rejected(tmp_path / "out")) == 4


def test_too_many_faulty_rows_in_the_open_windows_are_refused(log, scheduled, capsys):
    assert scheduled(days(log, 4)) == 0
    rows = days(log, 5)
    assert scheduled(rows.assign(visitor=rows.visitor.mask(rows.timestamp >= START + 4 * DAY))) == 2
    assert "no visitor" in capsys.readouterr().err


def test_a_plan_may_not_reach_back_to_rows_that_were_never_read(log, scheduled, capsys):
    rows = days(log, 6).query("experiment != 'y'").drop(columns="experiment")
    plan = PLAN + "[experiments.experiment]\nstart = 2026-01-{}\n"
    assert scheduled(rows, plan=plan.format("07")) == 0
    assert scheduled(rows, plan=plan.format("06")) == 2
    assert "earlier runs did not read" in capsys.readouterr().err
